"""The kernel's unicast routes to other routers, whichever protocol has put them there."""

import asyncio
import contextlib
import socket
from collections.abc import Iterable
from ipaddress import ip_address

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import rtnl

from mcastlib.addresses import text
from migp.dcm.ways import Route

_RTM_F_FIB_MATCH = 0x2000
_EVENTS = rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV6_ROUTE


async def look_up(destinations: Iterable[bytes]) -> dict[bytes, Route]:
    routes = {}
    async with AsyncIPRoute() as netlink:
        for destination in destinations:
            with contextlib.suppress(NetlinkError):  # there is none
                # The first answer has chosen among equal next hops, and the second has the metric.
                (way,) = await netlink.route("get", dst=text(destination))
                (entry,) = await netlink.route("get", dst=text(destination), flags=_RTM_F_FIB_MATCH)
                gateway = way.get("gateway") or (way.get("via") or {}).get("addr")
                next_hop = ip_address(gateway).packed if gateway else destination
                routes[destination] = Route(next_hop, entry.get("priority") or 0)
    return routes


class RouteWatch:
    """Sets `stale` when a route or link has changed."""

    def __init__(self, stale: asyncio.Event) -> None:
        self._stale = stale
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        self._socket.bind((0, _EVENTS))
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        self._stale.set()
        with contextlib.suppress(OSError):  # all is read; or an overrun, which is news too
            while True:
                self._socket.recv(1)
