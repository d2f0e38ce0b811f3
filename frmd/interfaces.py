"""The machine's links and addresses, as they are when the node starts."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv6Interface, ip_interface

from pyroute2 import AsyncIPRoute

from frmd.interior import Attachment
from frmd.interior.settings import LanSettings
from mcastlib.addresses import is_link_local
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan
from mcastlib.settings import suggest

_ARPHRD_ETHER = 1


@dataclass(frozen=True, slots=True)
class Interface:
    index: int
    name: str
    mac: bytes | None
    """None if it is not Ethernet."""
    mtu: int
    addresses: list[IPv4Interface | IPv6Interface] = field(default_factory=list)


class Interfaces:
    def __init__(self, interfaces: Iterable[Interface]) -> None:
        self._by_name = {interface.name: interface for interface in interfaces}

    @classmethod
    async def read(cls) -> "Interfaces":
        found = {}
        async with AsyncIPRoute() as netlink:
            async for link in await netlink.link("dump"):
                ethernet = link["ifi_type"] == _ARPHRD_ETHER
                mac = bytes.fromhex(link.get("address").replace(":", "")) if ethernet else None
                index = link["index"]
                found[index] = Interface(index, link.get("ifname"), mac, link.get("mtu"))
            async for entry in await netlink.addr("dump"):
                address = (entry.get("local") or entry.get("address"), entry["prefixlen"])
                if interface := found.get(entry["index"]):
                    interface.addresses.append(ip_interface(address))
        return cls(found.values())

    def lan(self, settings: LanSettings) -> Attachment:
        interface = self._ethernet(settings.interface, "lans")
        ipv4 = [each.ip.packed for each in interface.addresses if each.version == 4]
        ipv6 = [each.ip.packed for each in interface.addresses if is_link_local(each.ip.packed)]
        if not ipv4 and not ipv6:
            raise Failure(f"lans: {interface.name} has no address to send queries from; is it up?")
        sources = (*(address.network for address in interface.addresses), *settings.sources)
        lan = Lan(interface.index, interface.name, interface.mac or b"", interface.mtu, sources)
        return Attachment(lan, settings, (*ipv4[:1], *ipv6[:1]))

    def uplinks(self, names: Iterable[str] | None) -> tuple[int, ...]:
        if names is None:
            return tuple(interface.index for interface in self._by_name.values() if interface.mac)
        return tuple(self._ethernet(name, "dataplane.uplinks").index for name in names)

    def _ethernet(self, name: str, key: str) -> Interface:
        interface = self._by_name.get(name)
        if interface is None:
            raise Failure(f"{key}: there is no interface {name}; {suggest(name, self._by_name)}")
        if interface.mac is None:
            raise Failure(f"{key}: {name} is not an Ethernet interface")
        return interface
