"""Packet sockets on one LAN, which see multicast whether or not this machine has joined it."""

import errno
import fcntl
import socket
import struct
from collections.abc import Iterator

from frmd import socket_filters
from mcastlib import packets
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan

_ETHERNET_HEADER = 14

_SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP = 1
_PACKET_MR_ALLMULTI = 2
_PACKET_VNET_HDR = 15
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_MEMINFO_DROPS = 8
_SIOCGIFFLAGS = 0x8913
_IFF_RUNNING = 0x40

# struct virtio_net_hdr: how the kernel tells a packet socket about offloads
_OFFLOADS = struct.Struct("=BBHHHH")
_GSO_UDP_L4 = 5
_FRAME = memoryview(bytearray(1 << 17))

RECEIVE_BUFFER = 4 << 20
BATCH = 64
"""Packets read from one socket before timers and other sockets get their turn."""


class LanSocket:
    """Bound to one EtherType, so it sees only incoming frames that tc ingress has let through."""

    def __init__(self, lan: Lan, accept: socket_filters.Accept) -> None:
        self.lan = lan
        try:
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        except PermissionError:
            raise Failure(
                f"cannot open a packet socket on {lan.name}; run frmd as root or with CAP_NET_RAW"
            ) from None
        self.socket.setblocking(False)
        socket_filters.attach(self.socket, accept, lan.index)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        every_group = struct.pack("iHH8x", lan.index, _PACKET_MR_ALLMULTI, 0)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, every_group)
        enlarge_buffers(self.socket)
        self.socket.bind((lan.name, accept.ethertype))
        self._ip_version = 4 if accept.ethertype == socket_filters.IPV4 else 6
        self._ethertype = accept.ethertype.to_bytes(2)

    def receive(self) -> Iterator[bytes]:
        """The IP packets that are waiting, up to a batch. One that is no such packet is empty."""
        for _ in range(BATCH):
            try:
                size = self.socket.recv_into(_FRAME)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    return  # nothing more, or the link has just gone down
                yield b""  # an older kernel cannot describe a segmented packet, and has dropped it
                continue
            packet = bytes(_FRAME[_OFFLOADS.size + _ETHERNET_HEADER : size])
            _, segmentation, _, segment_size, _, _ = _OFFLOADS.unpack_from(_FRAME)
            if segmentation == _GSO_UDP_L4 and (header := packets.read_header(packet)):
                yield from packets.split_udp_segments(packet, header, segment_size)
            else:
                yield packet if packet and packet[0] >> 4 == self._ip_version else b""

    def has_carrier(self) -> bool:
        answer = fcntl.ioctl(
            self.socket, _SIOCGIFFLAGS, struct.pack("16s24x", self.lan.name.encode())
        )
        return bool(struct.unpack_from("16xH", answer)[0] & _IFF_RUNNING)

    def send(self, group: bytes, packet: bytes) -> None:
        ethernet = packets.multicast_mac(group) + self.lan.mac + self._ethertype
        self.socket.send(bytes(_OFFLOADS.size) + ethernet + packet)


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
