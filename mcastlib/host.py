"""Joining and sending as an ordinary host does, in either family (RFC 3678)."""

import socket
import struct

from mcastlib.addresses import Address

_JOIN_GROUP = 42
_BLOCK_SOURCE = 43
_JOIN_SOURCE_GROUP = 46


def family_of(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def join(
    sock: socket.socket, group: Address, source: Address | None = None, ifindex: int = 0
) -> None:
    """With no `ifindex`, the kernel's routes choose the interface."""
    if source is None:
        _request(sock, _JOIN_GROUP, ifindex, group)
    else:
        _request(sock, _JOIN_SOURCE_GROUP, ifindex, group, source)


def exclude(sock: socket.socket, group: Address, source: Address) -> None:
    _request(sock, _BLOCK_SOURCE, 0, group, source)


def set_ttl(sock: socket.socket, ttl: int) -> None:
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)


def _request(sock: socket.socket, option: int, ifindex: int, *addresses: Address) -> None:
    level = socket.IPPROTO_IP if sock.family == socket.AF_INET else socket.IPPROTO_IPV6
    # struct group_req or group_source_req: the index, aligned like a pointer, then sockaddrs
    request = struct.pack("I0P", ifindex)
    for address in addresses:
        layout = "H2x4s120x" if address.version == 4 else "H6x16s104x"
        request += struct.pack(layout, family_of(address), address.packed)
    sock.setsockopt(level, option, request)
