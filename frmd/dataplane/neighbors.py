"""Keeping the MAC addresses of next hops true.

The kernel checks a neighbour entry again when its own stack uses it. The eBPF program only reads
the entry, so without this it would go on sending to a router that has been replaced.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterable

from pyroute2 import AsyncIPRoute, NetlinkError

from mcastlib.addresses import text

_NTF_USE = 0x01
_PERMANENT_OR_NOARP = 0xC0
INTERVAL = 5.0


async def keep_fresh(destinations: Callable[[], Iterable[bytes]]) -> None:
    async with AsyncIPRoute() as netlink:
        while True:
            await asyncio.sleep(INTERVAL)
            for destination in list(destinations()):
                with contextlib.suppress(NetlinkError):  # no route, or not yet resolved
                    await _use(netlink, text(destination))


async def _use(netlink: AsyncIPRoute, destination: str) -> None:
    for route in await netlink.route("get", dst=destination):
        via = {"ifindex": route.get("oif"), "dst": route.get("gateway") or destination}
        for entry in await netlink.neigh("get", **via):
            if not entry["state"] & _PERMANENT_OR_NOARP:  # NTF_USE would make it an ordinary one
                await netlink.neigh("replace", flags=_NTF_USE, state=0, **via)
