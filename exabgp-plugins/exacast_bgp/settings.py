"""The [bgp] section of a node's configuration."""

import re
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from mcastlib.settings import (
    AddressValue,
    AnyCase,
    Asn,
    Count,
    Port,
    PrefixValue,
    Section,
    TcpSession,
)

Relation = Literal["customer", "peer", "provider"]

PREFERENCES: dict[Relation, int] = {"customer": 300, "peer": 200, "provider": 100}


CODES = range(244, 254)


def _refuse_assigned(code: int) -> int:
    if code not in CODES:
        raise ValueError(
            f"attribute code {code} is assigned or used by routers, which would drop the route "
            "or reset the session; choose from 244 to 253"
        )
    return code


_Code = Annotated[Count, AfterValidator(_refuse_assigned)]


class AttributeCodes(Section):
    bfval: _Code = 244
    update: _Code = 245
    param: _Code = 246
    ranges: _Code = 247

    @property
    def frm(self) -> tuple[int, int, int]:
        """FRM's three."""
        return self.bfval, self.update, self.param

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({*self.frm, self.ranges}) < 4:
            raise ValueError("bfval, update, param and ranges need four different codes")
        return self


def _read_community(value: str) -> str:
    parts = re.fullmatch(r"(\d+):(\d+)", value, re.ASCII)
    if parts is None or max(int(parts[1]), int(parts[2])) > 0xFFFF:
        raise ValueError(f'{value!r} is not a community, such as "64512:244"')
    return value


class Session(TcpSession):
    port: Port = 179
    """The port to connect to."""
    max_prefixes: Annotated[Count, Field(ge=1)] = 100_000
    """Further routes are ignored and counted. A sidecar counts only those that it keeps. The
    multicast RIB may have as many again."""
    group_routes: bool = False
    """Exchange [group routes](masc.md#group-routes) and the multicast RIB, in the multicast SAFI.
    On an IPv6 session ExaBGP then offers every family that it knows."""

    @property
    def safis(self) -> tuple[str, ...]:
        return ("unicast", "multicast") if self.group_routes else ("unicast",)


class Neighbor(Session):
    """An external session."""

    asn: Asn
    """Its domain."""
    relation: Annotated[Relation, AnyCase]
    """What it is to us: `customer`, `peer` or `provider`."""
    frm: bool = False
    """Exchange FRM attributes with it; mind [the risk](routers.md#the-risk). Otherwise they are
    stripped both ways, and the routes stay."""
    preference: Annotated[Count, Field(ge=0, le=0xFFFFFFFF)] | None = None
    """The local preference of its routes; by default 300, 200 or 100, by relation."""
    prepend: Annotated[Count, Field(ge=0, le=16)] = 0
    """Extra copies of our AS in the paths that we send it."""
    accept: tuple[PrefixValue, ...] | None = None
    """If given, take only routes inside these prefixes. Include the carriers of all FRM domains
    behind it."""
    group_ranges: tuple[PrefixValue, ...] | None = None
    """Take and offer only group routes inside these ranges. With `[masc]` the default is its `pool`
    and BGMP's `ranges` and `always`."""

    @property
    def rank(self) -> int:
        """The local preference of this neighbour's routes."""
        return PREFERENCES[self.relation] if self.preference is None else self.preference


class BgpSettings(Section):
    neighbors: tuple[Neighbor, ...] = ()
    routers: tuple[Session, ...] = ()
    borders: tuple[Session, ...] = ()
    announce: tuple[PrefixValue, ...] = ()
    """Our other prefixes."""
    announce_sources: tuple[PrefixValue, ...] = ()
    """Our prefixes for the [multicast RIB](bgmp.md#sources-and-branches)."""
    carrier_communities: Annotated[
        tuple[Annotated[str, AfterValidator(_read_community)], ...], Field(max_length=32)
    ] = ()
    """Communities for our carrier routes, such as `["64512:244"]`, for routers to filter on."""
    router_id: AddressValue | None = None
    """By default the first IPv4 forwarder or local address."""
    hold_time: Annotated[Count, Field(ge=3, le=0xFFFF)] = 90
    """How long a silent peer is given."""
    restart_time: Annotated[Count, Field(ge=0, le=4095)] = 0
    """Turns on [graceful restart](architecture.md#graceful-restart), for at most this long."""
    listen_port: Port = 179
    """The TCP port that we listen on."""
    kernel_routes: bool = False
    """Standalone only. Put best routes in the main table, with protocol 244 and metric 32. Tunnels
    follow the kernel's routes, so without this you must provide them."""
    keep_unicast: bool = False
    """Sidecar only. Keep every route that the router sends, for BGMP to find sources by."""
    existing_exabgp_user: str | None = None
    """Sidecar only. Start no ExaBGP: one that runs as this user has our `process` block."""
    attribute_codes: AttributeCodes = AttributeCodes()
    """A table of `bfval` (244), `update` (245), `param` (246) and `ranges` (247), each from 244 to
    253. All domains must use the same."""

    @property
    def sessions(self) -> tuple[Session, ...]:
        return *self.neighbors, *self.borders, *self.routers

    @property
    def is_sidecar(self) -> bool:
        return bool(self.routers)

    @property
    def owns_exabgp(self) -> bool:
        """If not, its sessions and its other routes are the operator's, and we leave them be."""
        return self.existing_exabgp_user is None

    @property
    def packed_carrier_communities(self) -> bytes:
        halves = (half for each in self.carrier_communities for half in each.split(":"))
        return b"".join(int(half).to_bytes(2) for half in halves)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.neighbors or self.borders) and self.routers:
            raise ValueError(
                "list neighbors and borders to be standalone, or routers to be a sidecar; not both"
            )
        if self.routers and self.kernel_routes:
            raise ValueError("a sidecar installs no unicast routes; drop kernel_routes")
        if not self.owns_exabgp and not self.routers:
            raise ValueError("with existing_exabgp_user, list its iBGP sessions as routers")
        if not self.owns_exabgp and self.restart_time:
            raise ValueError("restart_time is for an ExaBGP that frmd starts; drop it")
        for address, times in Counter(session.address for session in self.sessions).items():
            if times > 1:
                raise ValueError(f"{address} is listed {times} times; keep one")
        if self.router_id is not None and self.router_id.version != 4:
            raise ValueError("router_id is written as an IPv4 address, also in IPv6 networks")
        for key in ("announce", "announce_sources"):
            for prefix in getattr(self, key):
                if prefix.is_multicast:
                    raise ValueError(f"{key} takes unicast prefixes, and {prefix} is multicast")
        return self
