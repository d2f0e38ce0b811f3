"""Best routes in the kernel's main table, kept there through link flaps and restarts."""

import asyncio
import contextlib
import errno
import logging
import socket
from collections.abc import Callable
from ipaddress import ip_address, ip_network

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import rtnl

from mcastlib.addresses import Address, Prefix
from mcastlib.netlink import dump

PROTOCOL = 244
"""Marks our routes, for us and for `ip route show proto 244`."""
METRIC = 32
"""Connected and static routes win over ours."""

_IFF_RUNNING = 0x40
_AFTER_OVERRUN = 1.0

log = logging.getLogger(__name__)


class KernelRoutes:
    def __init__(self) -> None:
        self.refused = 0
        self._wanted: dict[Prefix, Address] = {}
        self._dirty: set[Prefix] = set()
        self._wake = asyncio.Event()
        self._busy = True

    @property
    def settled(self) -> bool:
        return not self._dirty and not self._busy

    def route(self, prefix: Prefix, next_hop: Address | None) -> None:
        if next_hop == self._wanted.get(prefix):
            return
        if next_hop is None:
            del self._wanted[prefix]
        else:
            self._wanted[prefix] = next_hop
        self._dirty.add(prefix)
        self._wake.set()

    def reinstall(self) -> None:
        """The kernel silently drops the routes of a link that goes down or loses its address."""
        self._dirty.update(self._wanted)
        self._wake.set()

    async def run(self) -> None:
        """Make the table match, starting with what an earlier process left in it."""
        async with AsyncIPRoute() as netlink:
            self._dirty.update(await _installed())
            while True:
                self._busy = True
                while self._dirty:
                    await self._apply(netlink, self._dirty.pop())
                self._busy = False
                self._wake.clear()
                await self._wake.wait()

    async def _apply(self, netlink: AsyncIPRoute, prefix: Prefix) -> None:
        next_hop = self._wanted.get(prefix)
        try:
            await _change(netlink, prefix, next_hop)
        except NetlinkError as error:
            self.refused += 1
            log.warning("the kernel refused the route to %s via %s: %s", prefix, next_hop, error)
            with contextlib.suppress(NetlinkError):  # the old one is not what we now advertise
                await _change(netlink, prefix, None)


async def remove_all() -> None:
    async with AsyncIPRoute() as netlink:
        for prefix in await _installed():
            await _change(netlink, prefix, None)


async def watch_links(on_gain: Callable[[], None], on_loss: Callable[[Address], None]) -> None:
    """Report a link or address that appears, and each local address of a link that fails."""
    while True:
        try:
            await _watch_links(on_gain, on_loss)
        except (NetlinkError, OSError) as error:  # such as an overrun in a burst of changes
            log.warning("some changes of interfaces went unheard: %s", error)
            await asyncio.sleep(_AFTER_OVERRUN)
            on_gain()


async def _watch_links(on_gain: Callable[[], None], on_loss: Callable[[Address], None]) -> None:
    async def report(failed: set[int]) -> None:
        for address in await dump("addr") if failed else ():
            if address["index"] in failed:
                on_loss(ip_address(address.get("local") or address.get("address")))

    async with AsyncIPRoute() as monitor:
        await monitor.bind(rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV6_IFADDR)
        failed = {link["index"] for link in await dump("link") if not link["flags"] & _IFF_RUNNING}
        await report(failed)
        while True:
            async for message in monitor.get():
                if message["event"] == "RTM_NEWLINK" and not message["flags"] & _IFF_RUNNING:
                    await report({message["index"]})
                elif message["event"] in ("RTM_NEWLINK", "RTM_NEWADDR"):
                    on_gain()


async def _installed() -> list[Prefix]:
    prefixes = []
    for family, default in ((socket.AF_INET, "0.0.0.0"), (socket.AF_INET6, "::")):
        for route in await dump("route", family=family, proto=PROTOCOL):
            prefixes.append(ip_network((route.get("dst") or default, route["dst_len"])))
    return prefixes


async def _change(netlink: AsyncIPRoute, prefix: Prefix, next_hop: Address | None) -> None:
    route = {"dst": str(prefix), "proto": PROTOCOL, "priority": METRIC}
    if next_hop is not None:
        await netlink.route("replace", gateway=str(next_hop), **route)
        return
    try:
        await netlink.route("del", **route)
    except NetlinkError as error:
        if error.code != errno.ESRCH:
            raise
