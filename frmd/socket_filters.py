"""Classic BPF programs, which keep from a packet socket the frames that are not its business."""

import ctypes
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from mcastlib import packets

_SO_ATTACH_FILTER = 26
_IP = 14  # where the IP header starts
_PACKET_TYPE, _INTERFACE = 0xFFFFF004, 0xFFFFF008  # SKF_AD_PKTTYPE and SKF_AD_IFINDEX
_HOP_BY_HOP, _ICMPV6 = 0, 58
_LOADS = {1: 0x30, 2: 0x28, 4: 0x20}
_AND, _JUMP_EQUAL, _RETURN = 0x54, 0x15, 0x06


class _Test(NamedTuple):
    offset: int
    size: int
    value: int
    equal: bool = True
    mask: int = 0xFFFFFFFF


class Accept(NamedTuple):
    """Frames of one EtherType that pass all the tests."""

    ethertype: int
    tests: Sequence[_Test]


IPV4, IPV6 = 0x0800, 0x86DD
# Frames of a VLAN that this machine is not on arrive typed as being for another host, and those
# that the eBPF engine has routed, as broadcast.
_FOR_US = _Test(_PACKET_TYPE, 4, socket.PACKET_OTHERHOST, equal=False)
_MULTICAST = _Test(_PACKET_TYPE, 4, socket.PACKET_MULTICAST)

IGMP = Accept(IPV4, [_FOR_US, _Test(_IP + 9, 1, packets.IGMP)])

MLD = Accept(IPV6, [_FOR_US, _Test(_IP + 6, 1, _HOP_BY_HOP), _Test(_IP + 40, 1, _ICMPV6)])

ROUTABLE_MULTICAST = {
    4: Accept(
        IPV4,
        [
            _MULTICAST,
            _Test(_IP + 9, 1, packets.IGMP, equal=False),
            _Test(_IP + 16, 1, 0xE0, mask=0xF0),
            _Test(_IP + 16, 4, 0xE0000000, equal=False, mask=0xFFFFFF00),
        ],
    ),
    16: Accept(
        IPV6,
        [
            _MULTICAST,
            _Test(_IP + 8, 2, 0xFE80, equal=False, mask=0xFFC0),
            _Test(_IP + 24, 1, 0xFF),
            _Test(_IP + 25, 1, 2, equal=False, mask=0x0F),
        ],
    ),
}
"""By the size of the family's addresses."""


def udp_to(group: bytes, port: int) -> Accept:
    """As `packets.link_local_ipv4` makes it, with one option in its header."""
    tests = [_FOR_US, _Test(_IP, 1, 0x46), _Test(_IP + 9, 1, packets.UDP)]
    return Accept(
        IPV4, [*tests, _Test(_IP + 16, 4, int.from_bytes(group)), _Test(_IP + 26, 2, port)]
    )


def attach(sock: socket.socket, accept: Accept, ifindex: int) -> None:
    # A socket on an interface is also given the frames of the VLANs on top of it.
    tests = [_Test(_INTERFACE, 4, ifindex), *accept.tests]
    steps = []
    for number, (offset, size, value, equal, mask) in enumerate(tests, 1):
        to_reject = 3 * (len(tests) - number) + 1
        jumps = (0, to_reject) if equal else (to_reject, 0)
        steps += [(_LOADS[size], 0, 0, offset), (_AND, 0, 0, mask), (_JUMP_EQUAL, *jumps, value)]
    steps += [(_RETURN, 0, 0, 0x7FFFFFFF), (_RETURN, 0, 0, 0)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
