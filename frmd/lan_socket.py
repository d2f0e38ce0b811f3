"""Packet sockets on one LAN, which see multicast whether or not this machine has joined it."""

import ctypes
import socket
import struct
from collections.abc import Iterator, Sequence

from mcastlib import packets
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan

_ETH_P_IP = 0x0800
_ETHERNET_HEADER = 14

_SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP = 1
_PACKET_MR_ALLMULTI = 2
_PACKET_VNET_HDR = 15
_SO_ATTACH_FILTER = 26
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_MEMINFO_DROPS = 8

# struct virtio_net_hdr: how the kernel tells a packet socket about offloads
_OFFLOADS = struct.Struct("=BBHHHH")
_GSO_UDP_L4 = 5

RECEIVE_BUFFER = 4 << 20
BATCH = 64
"""Packets read from one socket before timers and other sockets get their turn."""

_Instruction = tuple[int, int, int, int]
_LOAD_BYTE, _LOAD_WORD, _AND, _JUMP_EQUAL, _RETURN = 0x30, 0x20, 0x54, 0x15, 0x06
_PACKET_TYPE, _MARK = 0xFFFFF004, 0xFFFFF014  # SKF_AD_PKTTYPE and SKF_AD_MARK
_ROUTED_MARK = 0xE6000000  # set by dataplane/bpf/forward.c
_PROTOCOL, _DESTINATION = _ETHERNET_HEADER + 9, _ETHERNET_HEADER + 16
_ACCEPT, _REJECT = (_RETURN, 0, 0, 0x7FFFFFFF), (_RETURN, 0, 0, 0)

# Classic BPF. A jump counts the instructions to skip if equal, then if not. Frames of a VLAN
# that this machine is not on arrive marked as being for another host.
IGMP_ONLY: Sequence[_Instruction] = (
    (_LOAD_WORD, 0, 0, _PACKET_TYPE),
    (_JUMP_EQUAL, 3, 0, socket.PACKET_OTHERHOST),
    (_LOAD_BYTE, 0, 0, _PROTOCOL),
    (_JUMP_EQUAL, 0, 1, packets.IGMP),
    _ACCEPT,
    _REJECT,
)
ROUTABLE_MULTICAST: Sequence[_Instruction] = (
    (_LOAD_WORD, 0, 0, _MARK),
    (_JUMP_EQUAL, 10, 0, _ROUTED_MARK),
    (_LOAD_WORD, 0, 0, _PACKET_TYPE),
    (_JUMP_EQUAL, 0, 8, socket.PACKET_MULTICAST),
    (_LOAD_BYTE, 0, 0, _PROTOCOL),
    (_JUMP_EQUAL, 6, 0, packets.IGMP),
    (_LOAD_WORD, 0, 0, _DESTINATION),
    (_AND, 0, 0, 0xFFFFFF00),
    (_JUMP_EQUAL, 3, 0, 0xE0000000),
    (_AND, 0, 0, 0xF0000000),
    (_JUMP_EQUAL, 0, 1, 0xE0000000),
    _ACCEPT,
    _REJECT,
)


class LanSocket:
    """Bound to one EtherType, so it sees only incoming frames that tc ingress has let through."""

    def __init__(self, lan: Lan, accept: Sequence[_Instruction]) -> None:
        self.lan = lan
        try:
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        except PermissionError:
            raise Failure(
                f"cannot open a packet socket on {lan.name}; run frmd as root or with CAP_NET_RAW"
            ) from None
        self.socket.setblocking(False)
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in accept))
        program = struct.pack("HP", len(accept), ctypes.addressof(code))
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        every_group = struct.pack("iHH8x", lan.index, _PACKET_MR_ALLMULTI, 0)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, every_group)
        enlarge_buffers(self.socket)
        self.socket.bind((lan.name, _ETH_P_IP))
        self._from_us = lan.mac + _ETH_P_IP.to_bytes(2)

    def receive(self) -> Iterator[bytes]:
        """The IP packets that are waiting, up to a batch."""
        for _ in range(BATCH):
            try:
                frame = self.socket.recv(1 << 17)
            except OSError:  # nothing more, or the link has just gone down
                return
            packet = frame[_OFFLOADS.size + _ETHERNET_HEADER :]
            _, segmentation, _, segment_size, _, _ = _OFFLOADS.unpack_from(frame)
            if segmentation == _GSO_UDP_L4 and (header := packets.read_header(packet)):
                yield from packets.split_udp_segments(packet, header, segment_size)
            else:
                yield packet

    def send(self, group: bytes, packet: bytes) -> None:
        self.socket.send(
            bytes(_OFFLOADS.size) + packets.multicast_mac(group) + self._from_us + packet
        )


def enlarge_buffers(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, RECEIVE_BUFFER)
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, RECEIVE_BUFFER)
    except PermissionError:  # then net.core.rmem_max has the last word
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)


def overflows(sock: socket.socket) -> int:
    """Packets that the kernel has dropped because the socket's queue was full."""
    info = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 4 * (_MEMINFO_DROPS + 1))
    return memoryview(info).cast("I")[_MEMINFO_DROPS]
