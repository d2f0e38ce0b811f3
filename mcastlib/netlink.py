"""Reading the kernel's tables while they change."""

from typing import Any, Literal

from pyroute2 import AsyncIPRoute
from pyroute2.netlink.exceptions import NetlinkDumpInterrupted


async def dump(table: Literal["link", "addr", "route"], **match: Any) -> list[Any]:
    """One that a change interrupts is begun again, on a socket that holds none of its remains."""
    while True:
        async with AsyncIPRoute() as netlink:
            try:
                return [entry async for entry in await getattr(netlink, table)("dump", **match)]
            except NetlinkDumpInterrupted:
                continue
