"""The machine's links and addresses, and word of when they change."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncIterator, Collection, Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv6Interface, ip_interface

from pyroute2.netlink import rtnl

from frmd.interior.lan import Attachment
from frmd.interior.settings import LanSettings
from mcastlib.addresses import Address, is_link_local
from mcastlib.forwarding import Lan
from mcastlib.netlink import dump
from mcastlib.settings import suggest

_ARPHRD_ETHER = 1
_IFF_RUNNING = 0x40
_IFA_F_TENTATIVE = 0x40
_LINK_EVENT = struct.Struct("IH10xB3xi")  # an nlmsghdr, and the start of an ifinfomsg
_SETTLE = 0.05


@dataclass(frozen=True, slots=True)
class Interface:
    index: int
    name: str
    mac: bytes | None
    """None if it is not Ethernet."""
    mtu: int
    running: bool
    master: int | None
    """The bridge or bond that it is a port of."""
    addresses: list[IPv4Interface | IPv6Interface] = field(default_factory=list)


class Interfaces:
    def __init__(self, interfaces: Iterable[Interface]) -> None:
        self.by_name = {interface.name: interface for interface in interfaces}

    @classmethod
    async def read(cls) -> "Interfaces":
        found = {}
        for link in await dump("link"):
            ethernet = link["ifi_type"] == _ARPHRD_ETHER
            mac = bytes.fromhex(link.get("address").replace(":", "")) if ethernet else None
            state = link.get("mtu"), bool(link["flags"] & _IFF_RUNNING), link.get("master")
            found[link["index"]] = Interface(link["index"], link.get("ifname"), mac, *state)
        for entry in await dump("addr"):
            address = (entry.get("local") or entry.get("address"), entry["prefixlen"])
            if entry["index"] in found and not entry["flags"] & _IFA_F_TENTATIVE:
                found[entry["index"]].addresses.append(ip_interface(address))
        return cls(found.values())

    def without(self, indexes: Collection[int]) -> "Interfaces":
        return Interfaces(each for each in self.by_name.values() if each.index not in indexes)

    def holder_of(self, address: Address) -> Interface | None:
        for each in self.by_name.values():
            if any(
                own.ip == address or (own.is_loopback and address in own.network)
                for own in each.addresses
            ):
                return each
        return None

    def lan(self, settings: LanSettings) -> Attachment | str:
        """How we stand on the LAN, or else why we cannot yet."""
        if settings.address:
            if (interface := self.holder_of(settings.address)) is None:
                return f"no interface has the address {settings.address}"
        elif (interface := self.by_name.get(settings.name)) is None:
            return f"there is no interface {settings.name}; {suggest(settings.name, self.by_name)}"
        if interface.mac is None:
            return f"{interface.name} is not an Ethernet interface"
        ipv4 = [each.ip.packed for each in interface.addresses if each.version == 4]
        ipv6 = [each.ip.packed for each in interface.addresses if is_link_local(each.ip.packed)]
        if not ipv4 and not ipv6:
            return f"{interface.name} has no address to send queries from; is it up?"
        sources = (*(address.network for address in interface.addresses), *settings.sources)
        lan = Lan(interface.index, interface.name, interface.mac, interface.mtu, sources)
        return Attachment(lan, settings, (*ipv4[:1], *ipv6[:1]), interface.running)

    def uplinks(self, names: Collection[str] | None) -> tuple[int, ...]:
        chosen = (each for each in self.by_name.values() if names is None or each.name in names)
        return tuple(each.index for each in chosen if each.mac)


class Monitor:
    """Open it before the first `Interfaces.read`, so that no change falls between the two."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        self._socket.bind((0, rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV6_IFADDR))

    def close(self) -> None:
        self._socket.close()

    async def changes(self) -> AsyncIterator[set[int]]:
        """After each burst of changes, the links that were deleted. They may be back already."""
        loop = asyncio.get_running_loop()
        while True:
            events = []
            with contextlib.suppress(OSError):  # an overrun is news too
                events.append(await loop.sock_recv(self._socket, _LINK_EVENT.size))
            await asyncio.sleep(_SETTLE)
            with contextlib.suppress(OSError):
                while True:
                    events.append(self._socket.recv(_LINK_EVENT.size))
            yield {
                index
                for _, kind, family, index in map(_LINK_EVENT.unpack, events)
                if kind == rtnl.RTM_DELLINK and family == socket.AF_UNSPEC
            }
