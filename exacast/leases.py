"""Leasing group addresses from this domain's `frmd`. This module is public.

client = Client()
lease = client.alloc()
...  # send to lease.address, and renew before lease.expires
client.release(lease.address)
"""

import os
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from pathlib import Path
from typing import Literal

from frmd import control, paths
from mcastlib.errors import Failure

__all__ = ["Client", "Lease", "LeaseError"]

_Group = str | IPv4Address | IPv6Address


@dataclass(frozen=True, kw_only=True)
class Lease:
    address: IPv4Address | IPv6Address
    """The first of the block."""
    prefix: IPv4Network | IPv6Network
    expires: int
    """In seconds since 1970."""
    lost: bool
    """Another domain has won the range. Stop using it."""
    borrowed_from: int | None
    """The parent AS, if the addresses are from its space."""


class LeaseError(Exception):
    """The request failed, and the text says why."""

    expected: int | None = None
    """In a shortage, the earliest time at which there may be space, if there is one."""


class Client:
    """`socket` defaults to `EXACAST_SOCKET`, and then to /run/exacast/control.sock."""

    def __init__(self, socket: str | os.PathLike[str] | None = None) -> None:
        usual = os.environ.get("EXACAST_SOCKET") or paths.DEFAULT_RUN_DIR / paths.CONTROL_SOCKET
        self._socket = Path(socket or usual)

    def alloc(
        self,
        count: int = 1,
        *,
        family: Literal[4, 6] | None = None,
        long: bool = False,
        lifetime: int | None = None,
        exact: bool = False,
    ) -> Lease:
        """A block of at least `count`. Unless `exact`, it may last less than `lifetime` seconds."""
        fields = {"count": count, "family": family, "long": long, "lifetime": lifetime}
        return _lease(self._request({"alloc": fields | {"exact": exact}}))

    def renew(self, group: _Group, *, lifetime: int | None = None, exact: bool = False) -> Lease:
        fields = {"group": str(group), "lifetime": lifetime, "exact": exact}
        return _lease(self._request({"renew": fields}))

    def release(self, group: _Group) -> None:
        self._request({"release": {"group": str(group)}})

    def lookup(self, group: _Group) -> Lease | None:
        """The lease that holds this address, if there is one."""
        leases = self._request({"show": "leases", "group": str(group)})["leases"]
        return _lease(leases[0]) if leases else None

    def _request(self, request: control.Report) -> control.Report:
        try:
            return control.request(self._socket, request)
        except Failure as failure:
            error = LeaseError(str(failure))
            error.expected = failure.details.get("expected")
            raise error from None


def _lease(report: control.Report) -> Lease:
    prefix = ip_network(report["prefix"])
    return Lease(
        address=prefix.network_address,
        prefix=prefix,
        expires=report["expires"],
        lost=report["state"] == "lost",
        borrowed_from=report["borrowed_from"],
    )
