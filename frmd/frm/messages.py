"""What forwarders say to each other over TCP: repairs of filters, and requests to stop a stream.

A connection holds one request and its answer. docs/wire-formats.md has the layouts.
"""

import hashlib
import struct
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import ip_network

from exacast_bgp.attributes import DIGEST_SIZE, MalformedAttribute, check_filter_size
from mcastlib.addresses import Channel, Prefix, is_routable_group

VERSION = 1
HEADER = struct.Struct("!BBH")

MAX_STOPS = 1024
MAX_STOP_TIME = 3600
MAX_DIGESTS = 64

_MAX_BLOCKS = 512
_SMALLEST_BLOCK = 256
_BLOCK_HASH_SIZE = 8


class MalformedMessage(Exception):
    pass


class Reason(IntEnum):
    NOT_HELD = 1
    UNKNOWN_FORWARDER = 2
    BUSY = 3
    NOT_UNDERSTOOD = 4


@dataclass(frozen=True, slots=True)
class Fetch:
    """Asks for the newest of these versions of a carrier's filter, less the blocks that we hold."""

    prefix: Prefix
    filter_size: int
    digests: tuple[bytes, ...]
    block_hashes: tuple[bytes, ...]


@dataclass(frozen=True, slots=True)
class Block:
    index: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Fetched:
    """No more blocks follow."""


@dataclass(frozen=True, slots=True)
class Stop:
    """All that we want stopped, each with its seconds. It replaces what we asked for before."""

    channels: tuple[tuple[Channel, int], ...]


@dataclass(frozen=True, slots=True)
class Stopped:
    quota: int


@dataclass(frozen=True, slots=True)
class Refused:
    reason: int


Message = Fetch | Block | Fetched | Stop | Stopped | Refused

_TYPES: dict[type, int] = {Fetch: 1, Block: 2, Fetched: 3, Stop: 4, Stopped: 5, Refused: 6}


def block_size(filter_size: int) -> int:
    return min(filter_size, max(_SMALLEST_BLOCK, filter_size // _MAX_BLOCKS))


def split_blocks(content: bytes) -> list[bytes]:
    step = block_size(len(content))
    return [content[start : start + step] for start in range(0, len(content), step)]


def block_hash(block: bytes) -> bytes:
    return hashlib.sha256(block).digest()[:_BLOCK_HASH_SIZE]


def encode(message: Message) -> bytes:
    match message:
        case Fetch(prefix, size, digests, hashes):
            body = _sized(prefix.network_address.packed)
            body += struct.pack("!BIB", prefix.prefixlen, size, len(digests))
            body += b"".join(digests + hashes)
        case Block(index, data):
            body = index.to_bytes(2) + data
        case Fetched():
            body = b""
        case Stop(channels):
            entries = (_sized(c.source) + c.group + seconds.to_bytes(2) for c, seconds in channels)
            body = b"".join(entries)
        case Stopped(quota):
            body = quota.to_bytes(2)
        case Refused(reason):
            body = bytes([reason])
    return HEADER.pack(VERSION, _TYPES[type(message)], len(body)) + body


def decode(frame: bytes) -> Message:
    reader = _Reader(frame)
    version, kind, length = reader.number(1), reader.number(1), reader.number(2)
    if version != VERSION or length != reader.left:
        raise MalformedMessage(f"version {version}, with {reader.left} of {length} bytes")
    message: Message
    match kind:
        case 1:
            message = _decode_fetch(reader)
        case 2:
            message = Block(reader.number(2), reader.take(reader.left))
        case 3:
            message = Fetched()
        case 4:
            message = _decode_stop(reader)
        case 5:
            message = Stopped(reader.number(2))
        case 6:
            message = Refused(reader.number(1))
        case _:
            raise MalformedMessage(f"unknown type {kind}")
    if reader.left:
        raise MalformedMessage(f"{reader.left} bytes too many")
    return message


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.left = len(data)

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise MalformedMessage("cut short")
        start = len(self._data) - self.left
        self.left -= size
        return self._data[start : start + size]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def address(self) -> bytes:
        size = self.number(1)
        if size not in (4, 16):
            raise MalformedMessage(f"an address of {size} bytes")
        return self.take(size)


def _sized(address: bytes) -> bytes:
    return bytes([len(address)]) + address


def _decode_fetch(reader: _Reader) -> Fetch:
    try:
        prefix = ip_network((reader.address(), reader.number(1)))
        check_filter_size(size := reader.number(4))
    except (ValueError, MalformedAttribute) as error:
        raise MalformedMessage(str(error)) from None
    count = reader.number(1)
    if not 1 <= count <= MAX_DIGESTS:
        raise MalformedMessage(f"{count} digests")
    digests = tuple(reader.take(DIGEST_SIZE) for _ in range(count))
    hashes = tuple(reader.take(_BLOCK_HASH_SIZE) for _ in range(size // block_size(size)))
    return Fetch(prefix, size, digests, hashes)


def _decode_stop(reader: _Reader) -> Stop:
    channels: list[tuple[Channel, int]] = []
    while reader.left:
        source = reader.address()
        group, seconds = reader.take(len(source)), reader.number(2)
        if not is_routable_group(group) or len(channels) == MAX_STOPS:
            raise MalformedMessage("too many channels, or one without a group")
        channels.append((Channel(source, group), seconds))
    return Stop(tuple(channels))
