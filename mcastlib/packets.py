"""Reading and patching IP packets of both families, as far as a router needs to."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

IGMP = 2
UDP = 17

UDP_HEADER = 8

_IPV4_HEADER = 20
_IPV6_HEADER = 40
_DONT_FRAGMENT = 0x4000
_MORE_FRAGMENTS = 0x2000
_OFFSET_MASK = 0x1FFF
_IPV4_FIELDS = struct.Struct("!2xH2xHBB2x4s4s")


class IpHeader(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    ttl: int
    size: int
    """Bytes in the header."""
    total: int
    """Bytes in the packet. A frame may hold padding after them."""
    fragment: bool


def header_size(address: bytes) -> int:
    """The size of a plain IP header in this address's family."""
    return _IPV4_HEADER if len(address) == 4 else _IPV6_HEADER


def word_sum(data: bytes | bytearray) -> int:
    """The one's complement sum of 16-bit words (RFC 1071), which is the number modulo 0xFFFF."""
    number = int.from_bytes(data) << 8 * (len(data) & 1)
    return number % 0xFFFF or (0xFFFF if number else 0)


def checksum(data: bytes | bytearray) -> int:
    return 0xFFFF - word_sum(data)


def read_header(packet: bytes) -> IpHeader | None:
    """The packet's IP header, or None if it is cut short or damaged."""
    if len(packet) < _IPV4_HEADER:
        return None
    version = packet[0] >> 4
    if version == 4:
        size = (packet[0] & 0x0F) * 4
        total, flags, ttl, protocol, source, destination = _IPV4_FIELDS.unpack_from(packet)
        if not _IPV4_HEADER <= size <= total <= len(packet) or word_sum(packet[:size]) != 0xFFFF:
            return None
        fragment = flags & (_MORE_FRAGMENTS | _OFFSET_MASK) != 0
        return IpHeader(source, destination, protocol, ttl, size, total, fragment)
    if version == 6:
        total = _IPV6_HEADER + int.from_bytes(packet[4:6])
        if total > len(packet):
            return None
        source, destination = packet[8:24], packet[24:40]
        return IpHeader(source, destination, packet[6], packet[7], _IPV6_HEADER, total, False)
    return None


def decrement_ttl(packet: bytes, header: IpHeader) -> bytes:
    """The packet one hop later, without any padding."""
    head = bytearray(packet[: header.size])
    if len(header.source) == 4:
        head[8] -= 1
        _seal(head)
    else:
        head[7] -= 1
    return bytes(head) + packet[header.size : header.total]


def finish_udp_checksum(packet: bytes, header: IpHeader) -> bytes:
    """Complete a UDP checksum that its sender left to a network card.

    Across veth no card ever does, and a tunnel hides the kernel's note that one should. Such a
    packet shows itself by holding the pseudo-header's sum in the checksum field. If a finished
    checksum has that value by chance, computing it again gives the same packet.
    """
    length = header.total - header.size
    if header.protocol != UDP or header.fragment or length < UDP_HEADER:
        return packet
    field = header.size + 6
    if int.from_bytes(packet[field : field + 2]) != _pseudo_sum(header, length):
        return packet
    finished = checksum(packet[header.size : header.total]) or 0xFFFF
    return packet[:field] + finished.to_bytes(2) + packet[field + 2 :]


def split_udp_segments(packet: bytes, header: IpHeader, segment_size: int) -> Iterator[bytes]:
    """The datagrams in a packet that its sender left to a card to split (UDP_SEGMENT).

    Their checksums are left for `finish_udp_checksum`.
    """
    ports = packet[header.size : header.size + 4]
    payload = packet[header.size + UDP_HEADER : header.total]
    for number, start in enumerate(range(0, len(payload), segment_size)):
        part = payload[start : start + segment_size]
        length = UDP_HEADER + len(part)
        head = bytearray(packet[: header.size])
        if len(header.source) == 4:
            identification = (int.from_bytes(head[4:6]) + number) & 0xFFFF
            struct.pack_into("!HH", head, 2, header.size + length, identification)
            _seal(head)
        else:
            struct.pack_into("!H", head, 4, length)
        yield bytes(head) + ports + struct.pack("!HH", length, _pseudo_sum(header, length)) + part


def fragment(packet: bytes, mtu: int) -> list[bytes]:
    """A valid packet in pieces of at most `mtu` bytes; none if a router may not split it."""
    flags = int.from_bytes(packet[6:8])
    if packet[0] >> 4 != 4 or flags & _DONT_FRAGMENT:
        return []
    size = (packet[0] & 0x0F) * 4
    step = (mtu - size) // 8 * 8
    pieces = []
    for start in range(size, len(packet), step):
        part = packet[start : start + step]
        more = _MORE_FRAGMENTS if start + step < len(packet) else 0
        head = bytearray(packet[:size])
        struct.pack_into("!H", head, 2, size + len(part))
        struct.pack_into("!H", head, 6, (flags + (start - size) // 8) & 0xFFFF | more)
        _seal(head)
        pieces.append(bytes(head) + part)
    return pieces


def link_local_ipv4(source: bytes, destination: bytes, protocol: int, payload: bytes) -> bytes:
    """A control packet for one LAN: TTL 1, network-control precedence, Router Alert."""
    size = _IPV4_HEADER + 4
    fixed = struct.pack(
        "!BBHHHBBH", 0x46, 0xC0, size + len(payload), 0, _DONT_FRAGMENT, 1, protocol, 0
    )
    head = bytearray(fixed + source + destination + b"\x94\x04\0\0")
    _seal(head)
    return bytes(head) + payload


def link_local_ipv6(source: bytes, destination: bytes, next_header: int, payload: bytes) -> bytes:
    """A control packet for one LAN: hop limit 1, network-control class."""
    fixed = struct.pack("!IHBB", 6 << 28 | 0xC0 << 20, len(payload), next_header, 1)
    return fixed + source + destination + payload


def multicast_mac(group: bytes) -> bytes:
    """The Ethernet address of a group (RFC 1112, RFC 2464)."""
    if len(group) == 4:
        return bytes((0x01, 0x00, 0x5E, group[1] & 0x7F, group[2], group[3]))
    return b"\x33\x33" + group[12:]


def _pseudo_sum(header: IpHeader, length: int) -> int:
    return (int.from_bytes(header.source + header.destination) + UDP + length) % 0xFFFF or 0xFFFF


def _seal(head: bytearray) -> None:
    head[10:12] = b"\0\0"
    head[10:12] = checksum(head).to_bytes(2)
