"""Addresses of both families.

Whatever is looked up per packet or per group is *packed*: 4 or 16 bytes in network order.
Configuration and routes use `ipaddress` objects.
"""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import Generic, NamedTuple, TypeVar

import radix

from mcastlib.errors import BadInput

Address = IPv4Address | IPv6Address
Prefix = IPv4Network | IPv6Network

ANY_SOURCE = b""

GLOBAL_SCOPE = 14
_LINK_LOCAL_SCOPE = 2


class Channel(NamedTuple):
    """(S,G), or (*,G) when the source is `ANY_SOURCE`."""

    source: bytes
    group: bytes

    @property
    def any_source(self) -> "Channel":
        return Channel(ANY_SOURCE, self.group)

    def __str__(self) -> str:
        return f"({text(self.source) if self.source else '*'}, {text(self.group)})"


Value = TypeVar("Value")


class PrefixTable(Generic[Value]):
    """Longest-prefix match of packed addresses, in both families."""

    def __init__(self) -> None:
        self._tree = radix.Radix()

    def __setitem__(self, prefix: Prefix, value: Value) -> None:
        self._tree.add(**_radix_key(prefix)).data["value"] = value

    def set(self, prefix: Prefix, value: Value | None) -> None:
        """None removes the prefix."""
        if value is not None:
            self[prefix] = value
        elif self._tree.search_exact(**_radix_key(prefix)):
            self._tree.delete(**_radix_key(prefix))

    def longest_match(self, address: bytes) -> Value | None:
        node = self._tree.search_best(packed=address)
        return None if node is None else node.data["value"]

    def covering(self, prefix: Prefix) -> Value | None:
        """The value of this prefix, or else of the longest one around it."""
        node = self._tree.search_best(**_radix_key(prefix))
        return None if node is None else node.data["value"]

    def inside(self, prefix: Prefix) -> list[Value]:
        return [node.data["value"] for node in self._tree.search_covered(str(prefix))]


def _radix_key(prefix: Prefix) -> dict[str, object]:
    return {"packed": prefix.network_address.packed, "masklen": prefix.prefixlen}


def text(address: bytes) -> str:
    return str(ip_address(address))


def is_multicast(address: bytes) -> bool:
    return address[0] >> 4 == 0xE if len(address) == 4 else address[0] == 0xFF


def is_inside(prefix: Prefix, ranges: Iterable[Prefix]) -> bool:
    return any(prefix.network_address in r and prefix.prefixlen >= r.prefixlen for r in ranges)


def is_link_local(address: bytes) -> bool:
    """Whether this is an IPv6 unicast address in fe80::/10."""
    return len(address) == 16 and address[0] == 0xFE and address[1] >> 6 == 2


def scope_of(group: bytes) -> int:
    """An IPv6 group's scope (RFC 7346). An IPv4 group has none, and counts as global."""
    return group[1] & 0x0F if len(group) == 16 else GLOBAL_SCOPE


def is_routable_group(address: bytes) -> bool:
    """Whether this is a group that may leave its LAN."""
    if not is_multicast(address):
        return False
    if len(address) == 4:
        return not address.startswith(b"\xe0\x00\x00")
    return scope_of(address) > _LINK_LOCAL_SCOPE


def is_source_specific(group: bytes) -> bool:
    """Whether the group is in 232/8 or ff3x::/32 (RFC 4607)."""
    if len(group) == 4:
        return group[0] == 232
    return group[1] >> 4 == 3 and group[2:4] == b"\0\0"


def parse_group(value: str) -> Address:
    """A group address as a person typed it."""
    try:
        group = ip_address(value)
    except ValueError:
        raise BadInput(f"{value!r} is not an IP address; a group looks like 239.1.1.1") from None
    if not group.is_multicast:
        raise BadInput(f"{group} is not a multicast group; use one in 224.0.0.0/4 or ff00::/8")
    return group
