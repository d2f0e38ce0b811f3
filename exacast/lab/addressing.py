"""A lab's addresses. IPv4 comes from 198.18.0.0/15, the range set aside for benchmarks.

The Nth LAN       198.18.N.0/24     fd00:18:N::/64     borders from 1, hosts from 11
The Nth border    198.19.0.N/32     fd00:19::N/128     its carrier prefix and forwarder
The Nth router    198.19.2.N/32     fd00:19:2::N/128   inside a domain
The Nth link      198.19.128.0/17   fd00:20:N::/64     a /30 of the first; in Docker a /29
"""

from collections.abc import Collection
from ipaddress import IPv4Address, IPv4Interface, IPv6Interface, ip_interface

from mcastlib.addresses import Address
from mcastlib.errors import BadInput

Interface = IPv4Interface | IPv6Interface

FIRST_HOST = 11


def on_lan(lan: int, number: int, families: Collection[int]) -> tuple[Interface, ...]:
    return _of(families, f"198.18.{lan}.{number}/24", f"fd00:18:{lan}::{number}/64")


def on_link(link: int, end: int, families: Collection[int], length: int) -> tuple[Interface, ...]:
    ipv4 = IPv4Address("198.19.128.0") + (link << 32 - length) + end
    if ipv4 > IPv4Address("198.19.255.255"):
        raise BadInput(f"there are addresses for {1 << length - 17} links, and this lab has more")
    return _of(families, f"{ipv4}/{length}", f"fd00:20:{link}::{end}/64")


def forwarders(border: int, families: Collection[int]) -> tuple[Address, ...]:
    return tuple(each.ip for each in _of(families, f"198.19.0.{border}", f"fd00:19::{border}"))


def inner_router(number: int, families: Collection[int]) -> tuple[Address, ...]:
    return tuple(each.ip for each in _of(families, f"198.19.2.{number}", f"fd00:19:2::{number}"))


def router_id(border: int, stock_router: bool = False) -> IPv4Address:
    return IPv4Address(f"198.19.{int(stock_router)}.{border}")


def _of(families: Collection[int], *written: str) -> tuple[Interface, ...]:
    return tuple(each for each in map(ip_interface, written) if each.version in families)
