"""TCP MD5 signatures (RFC 2385), which keep out all who lack the key."""

import asyncio
import socket
import struct
from collections.abc import Callable

from mcastlib.addresses import text
from mcastlib.binding import bind
from mcastlib.forwarding import Endpoint

_TCP_MD5SIG_EXT = 32
_FLAG_PREFIX = 1
_READ_LIMIT = 1 << 16


def set_key(sock: socket.socket, key: bytes, peer: bytes | None = None) -> None:
    """For one peer's address, or else for all."""
    # struct tcp_md5sig: a sockaddr_storage, flags, a prefix length, then the key.
    where = bytes(2 if sock.family == socket.AF_INET else 6) + (peer or b"")
    fields = sock.family, where, _FLAG_PREFIX, 8 * len(peer or b""), len(key), key
    sock.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, struct.pack("H126sBBH4x80s", *fields))


def bound(at: Endpoint, key: bytes | None) -> socket.socket:
    """A socket that signs for, and expects the key of, whomever it talks to."""
    family = socket.AF_INET if len(at.address) == 4 else socket.AF_INET6
    sock = socket.socket(family, proto=socket.IPPROTO_TCP)  # or asyncio leaves Nagle's delay on
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if key:
            set_key(sock, key)
        bind(sock, (text(at.address), at.port))
    except OSError:
        sock.close()
        raise
    return sock


async def connect(
    to: Endpoint,
    source: bytes,
    key: bytes | None,
    buffer: int | None = None,
    prepare: Callable[[socket.socket], None] = lambda _: None,
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """`buffer` bounds the bytes that wait to be read, in the kernel and in the reader."""
    with bound(Endpoint(source, 0), key) as sock:
        prepare(sock)
        if buffer:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        await asyncio.get_running_loop().sock_connect(sock, (text(to.address), to.port))
        return await asyncio.open_connection(sock=sock.dup(), limit=buffer or _READ_LIMIT)
