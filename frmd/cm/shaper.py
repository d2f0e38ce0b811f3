"""Reservations as HTB classes. A reserved packet names its class in its priority.

Under a root class at the link's capacity are one class for routing protocols and our own sessions,
one for each reservation, and one for all else. Each may borrow what the others leave.
"""

import asyncio
import contextlib
import errno
import logging
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from mcastlib.forwarding import SHAPER

COUNTERS = {"shaping_failed": "a change of HTB's classes that the kernel has refused"}

_WHOLE, _CONTROL, _REST = 1, 2, 3
_ROOT = 0xFFFFFFFF
_SHARE_OF_EACH = 0.05
"""What `_CONTROL` and `_REST` are sure of."""
_QUEUE_SECONDS, _SHORTEST_QUEUE, _PACKET_BITS = 0.05, 32, 12_000
_RETRY = 5.0
_CONTROL_FILTERS = {
    0x0806: "0x0/0x0+0",  # ARP
    0x0800: "0x00c0/0x00c0+0",  # CS6 and CS7
    0x86DD: "0x0c00/0x0c00+0",
}

log = logging.getLogger(__name__)


class Shaped(NamedTuple):
    name: str
    capacity: int


class Shaper:
    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._links: Mapping[int, Shaped] = {}
        self._rates: Mapping[tuple[int, int], int] = {}
        self._installed: dict[int, dict[int, int]] = {}
        self._stale = asyncio.Event()

    def set_links(self, links: Mapping[int, Shaped]) -> None:
        self._links = links
        self._installed = {index: each for index, each in self._installed.items() if index in links}
        self._stale.set()

    def set_rates(self, rates: Mapping[tuple[int, int], int]) -> None:
        self._rates = rates
        self._stale.set()

    async def run(self) -> None:
        while await self._stale.wait():
            self._stale.clear()
            for index, link in self._links.items():
                rates = {c: rate for (at, c), rate in self._rates.items() if at == index}
                try:
                    if rates != self._installed.get(index):
                        await self._shape(index, link.capacity, rates)
                except (NetlinkError, OSError) as error:
                    self._counters["shaping_failed"] += 1
                    self._installed.pop(index, None)
                    asyncio.get_running_loop().call_later(_RETRY, self._stale.set)
                    log.error("no reservation holds on %s, as HTB fails: %s", link.name, error)

    async def close(self) -> None:
        for index in self._installed:
            async with AsyncIPRoute() as netlink:
                with contextlib.suppress(NetlinkError):  # the interface has gone
                    await netlink.tc("del", index=index, parent=_ROOT)

    async def _shape(self, index: int, capacity: int, rates: dict[int, int]) -> None:
        async with AsyncIPRoute() as netlink:
            if (before := self._installed.get(index)) is None:
                await _begin(netlink, index, capacity)
                before = self._installed[index] = {}
            for number in before.keys() - rates.keys():
                await netlink.tc("del-class", index=index, handle=SHAPER | number)
                del before[number]
            for number, rate in rates.items() - before.items():
                await _set_class(netlink, index, number, rate, capacity, number in before)
                before[number] = rate


async def _begin(netlink: AsyncIPRoute, index: int, capacity: int) -> None:
    try:
        await netlink.tc("del", index=index, parent=_ROOT)
    except NetlinkError as error:
        if error.code not in (errno.ENOENT, errno.EINVAL):  # it has the kernel's default
            raise
    await netlink.tc("add", "htb", index, SHAPER, default=_REST)
    await netlink.tc(
        "add-class", "htb", index, SHAPER | _WHOLE, parent=SHAPER, **_rates(capacity, capacity)
    )
    for number in (_CONTROL, _REST):
        await _set_class(netlink, index, number, int(capacity * _SHARE_OF_EACH), capacity, False)
    for rank, (protocol, key) in enumerate(_CONTROL_FILTERS.items(), 1):
        match = {"prio": rank, "protocol": protocol, "keys": [key]}
        await netlink.tc(
            "add-filter", "u32", index, parent=SHAPER, target=SHAPER | _CONTROL, **match
        )


async def _set_class(
    netlink: AsyncIPRoute, index: int, number: int, rate: int, capacity: int, exists: bool
) -> None:
    handle, verb = SHAPER | number, "change-class" if exists else "add-class"
    await netlink.tc(verb, "htb", index, handle, parent=SHAPER | _WHOLE, **_rates(rate, capacity))
    if not exists:
        packets = max(_SHORTEST_QUEUE, int(capacity * _QUEUE_SECONDS / _PACKET_BITS))
        await netlink.tc("add", "pfifo", index, 0, parent=handle, limit=packets)


def _rates(rate: int, ceiling: int) -> dict[str, int]:
    """In bytes. A burst of 10 ms lets a timer be late."""
    rate, ceiling = max(rate, 8000) // 8, ceiling // 8
    bursts = {"burst": rate // 100 + 3200, "cburst": ceiling // 100 + 3200}
    return {"rate": rate, "ceil": ceiling, "quantum": 1514, **bursts}
