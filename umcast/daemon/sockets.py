"""UDP sockets, with addresses as the cores have them."""

import contextlib
import errno
import functools
import socket
import struct
from collections.abc import Iterator
from ipaddress import ip_address

from mcastlib import host
from mcastlib.addresses import text
from mcastlib.binding import bind
from mcastlib.errors import BadInput, Failure
from mcastlib.forwarding import Endpoint

BATCH = 64
LARGEST_DATAGRAM = 65507

_BUFFER = 4 << 20
_MAPPED = bytes(10) + b"\xff\xff"
_IP_MTU_DISCOVER, _IP_RECVTTL, _IP_MULTICAST_ALL = 10, 12, 49
_SO_BINDTOIFINDEX, _SO_MEMINFO, _MEMINFO_DROPS = 62, 55, 8

SocketAddress = tuple[str, int]


def resolve(name: str, port: int) -> Endpoint:
    """IPv4 if the name has both, as members of one group must agree."""
    try:
        found = socket.getaddrinfo(name, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "that is no host name"
        raise Failure(f"cannot find the rendezvous {name}: {reason}") from None
    address = ip_address(min(found, key=lambda each: each[0])[4][0])
    if address.is_multicast or address.is_unspecified:
        raise BadInput(
            f"a GID starts with the address of its rendezvous, which {address} cannot be"
        )
    return Endpoint(address.packed, port)


def interface_index(name: str | None) -> int:
    try:
        return socket.if_nametoindex(name) if name else 0
    except OSError:
        names = ", ".join(each for _, each in socket.if_nameindex())
        raise BadInput(f"there is no interface {name}; this host has {names}") from None


def source_toward(to: Endpoint) -> bytes:
    """Nothing is sent."""
    with _socket(len(to.address)) as sock:
        try:
            sock.connect((text(to.address), to.port))
        except OSError as error:
            raise Failure(f"cannot reach the rendezvous at {to}: {error.strerror}") from None
        return endpoint(sock.getsockname()).address


def is_local(address: bytes) -> bool:
    with contextlib.suppress(OSError, Failure), _socket(len(address)) as sock:
        sock.bind((text(address), 0))
        return True
    return False


def unicast(size: int, port: int, address: bytes | None = None) -> socket.socket:
    """`size` is that of an address. Without one, an IPv6 socket takes IPv4 too."""
    sock = _socket(size)
    try:
        if size == 16:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        bind(sock, (text(address) if address else "", port))
    except OSError as error:
        sock.close()
        raise Failure(
            f"cannot use UDP port {port}: {error.strerror}; see --listen and --address"
        ) from None
    return sock


def multicast(group: bytes, port: int, ifindex: int) -> socket.socket:
    """A member that shares its port with programs, and learns each packet's TTL."""
    sock = _socket(len(group))
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if len(group) == 4:
            sock.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", ifindex))
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, ifindex)
        if ifindex:
            sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, ifindex)
        sock.bind((text(group), port))
        host.join(sock, ip_address(group), None, ifindex)
    except OSError as error:
        sock.close()
        mends = {
            errno.ENODEV: "; give this host a default route, or name an --interface",
            errno.EADDRINUSE: "; a program here has it without SO_REUSEADDR",
            errno.EACCES: "; an ordinary user can carry only ports from 1024",
        }
        mend = mends.get(error.errno or 0, "")
        raise Failure(f"cannot join {text(group)} on port {port}: {error.strerror}{mend}") from None
    return sock


def receive(sock: socket.socket) -> Iterator[tuple[bytes, Endpoint, int]]:
    """The datagrams that are waiting, up to a batch, with their senders and TTLs."""
    for _ in range(BATCH):
        try:
            data, notes, _, sender = sock.recvmsg(0xFFFF, socket.CMSG_SPACE(4))
        except OSError:
            return
        yield data, endpoint(sender), struct.unpack("i", notes[0][2])[0] if notes else 0


@functools.lru_cache(1024)
def endpoint(name: SocketAddress) -> Endpoint:
    packed = ip_address(name[0].partition("%")[0]).packed
    return Endpoint(packed.removeprefix(_MAPPED), name[1])


@functools.lru_cache(1024)
def name_of(at: Endpoint, family: socket.AddressFamily) -> SocketAddress:
    is_mapped = family == socket.AF_INET6 and len(at.address) == 4
    return "::ffff:" * is_mapped + text(at.address), at.port


def overflows(sock: socket.socket) -> int:
    info = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 4 * (_MEMINFO_DROPS + 1))
    return memoryview(info).cast("I")[_MEMINFO_DROPS]


def _socket(size: int) -> socket.socket:
    try:
        sock = socket.socket(socket.AF_INET if size == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
    except OSError as error:
        raise Failure(f"cannot use IPv{4 if size == 4 else 6}: {error.strerror}") from None
    sock.setblocking(False)
    for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        sock.setsockopt(socket.SOL_SOCKET, buffer, _BUFFER)
    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)  # fragment, and let routers do so
    return sock
