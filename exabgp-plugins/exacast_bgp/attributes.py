"""FRM_GRP_BFVAL, FRM_GRP_UPDATE and FRM_GRP_PARAM. docs/wire-formats.md has the layouts."""

import hashlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from bitarray import bitarray
from bitarray.util import ba2int, int2ba

from mcastlib.forwarding import Endpoint

VERSION = 1

MAX_TOTAL = 2500
"""Bytes of FRM attribute values in one UPDATE. Stock routers mishandle much more."""
MAX_WHOLE_FILTER = 2048
"""A filter up to this size goes whole in every announcement."""
MIN_FILTER = 32
MAX_FILTER = 4 << 20
MAX_HASHES = 32
DIGEST_SIZE = 16

_PARAM = struct.Struct(f"!HBBIIII{DIGEST_SIZE}sH")
_BFVAL = struct.Struct("!II")
_SENDS_FROM = 1
_MAX_SENDS_FROM = 2
_ADDRESS_SIZES = {1: 4, 2: 16}  # by IANA address family number


class MalformedAttribute(Exception):
    """The value breaks its format. The text says how."""


@dataclass(frozen=True, slots=True)
class Param:
    """FRM_GRP_PARAM: which filter the origin has now, and where its forwarder is."""

    hash_count: int
    origin: int
    filter_size: int
    epoch: int
    """Drawn at random when the origin starts. Generations compare only within one epoch."""
    generation: int
    digest: bytes
    forwarder: Endpoint
    sends_from: tuple[bytes, ...] = ()
    """Where the origin's packets come from, if not from this forwarder."""

    def encode(self) -> bytes:
        address, port = self.forwarder
        family = 1 if len(address) == 4 else 2
        identity = (self.origin, self.filter_size, self.epoch, self.generation, self.digest)
        options = b"".join(bytes((_SENDS_FROM, len(each))) + each for each in self.sends_from)
        return _PARAM.pack(self.hash_count, VERSION, family, *identity, port) + address + options

    @classmethod
    def decode(cls, value: bytes) -> "Param":
        if len(value) > 2 and value[2] != VERSION:
            raise MalformedAttribute(f"PARAM has version {value[2]}; we speak {VERSION}")
        if len(value) < _PARAM.size:
            raise MalformedAttribute(f"PARAM is cut short at {len(value)} bytes")
        hashes, _, family, origin, size, epoch, generation, digest, port = _PARAM.unpack_from(value)
        if family not in _ADDRESS_SIZES:
            raise MalformedAttribute(f"PARAM has unknown address family {family}")
        address = value[_PARAM.size : _PARAM.size + _ADDRESS_SIZES[family]]
        if len(address) < _ADDRESS_SIZES[family]:
            raise MalformedAttribute("PARAM ends inside its forwarder address")
        if not 1 <= hashes <= MAX_HASHES:
            raise MalformedAttribute(f"PARAM has {hashes} hashes; the range is 1 to {MAX_HASHES}")
        if port == 0:
            raise MalformedAttribute("PARAM has forwarder port 0")
        check_filter_size(size)
        sends_from = _read_options(value[_PARAM.size + len(address) :])
        forwarder = Endpoint(address, port)
        return cls(hashes, origin, size, epoch, generation, digest, forwarder, sends_from)

    @property
    def addresses(self) -> tuple[int, Endpoint, tuple[bytes, ...]]:
        """Who it is and where: all that does not change with the filter."""
        return self.origin, self.forwarder, self.sends_from

    @property
    def is_emptied(self) -> bool:
        """An aggregating provider has taken the groups out."""
        return self.epoch == self.generation == 0

    def older_than(self, other: "Param") -> bool:
        """By serial number arithmetic (RFC 1982), so that generations may wrap."""
        behind = (other.generation - self.generation) & 0xFFFFFFFF
        return self.epoch == other.epoch and 0 < behind < 0x80000000


@dataclass(frozen=True, slots=True)
class Segment:
    """FRM_GRP_BFVAL: a filter, or a run of its bytes."""

    filter_size: int
    offset: int
    data: bytes

    def encode(self) -> bytes:
        return _BFVAL.pack(self.filter_size, self.offset) + self.data

    @classmethod
    def decode(cls, value: bytes) -> "Segment":
        if len(value) <= _BFVAL.size:
            raise MalformedAttribute(f"BFVAL is cut short at {len(value)} bytes")
        size, offset = _BFVAL.unpack_from(value)
        check_filter_size(size)
        data = value[_BFVAL.size :]
        if offset + len(data) > size:
            raise MalformedAttribute(f"BFVAL runs past the end of its {size}-byte filter")
        return cls(size, offset, data)


def encode_flips(positions: Sequence[int], filter_size: int) -> bytes:
    """FRM_GRP_UPDATE: the bits to flip, each position as wide as the filter's size needs."""
    width = position_width(filter_size)
    bits = bitarray()
    for position in positions:
        bits += int2ba(position, width)
    return bits.tobytes()


def decode_flips(value: bytes, filter_size: int) -> list[int]:
    # A position is at least 8 bits wide, so padding is never mistaken for one.
    width = position_width(filter_size)
    bits = bitarray(buffer=value)
    end = len(bits) - len(bits) % width
    if len(bits) - end >= 8 or bits[end:].any():
        raise MalformedAttribute(f"UPDATE is not a list of {width}-bit positions")
    return [ba2int(bits[start : start + width]) for start in range(0, end, width)]


def position_width(filter_size: int) -> int:
    return (filter_size * 8).bit_length() - 1


def digest_of(group_filter: bitarray) -> bytes:
    return hashlib.sha256(memoryview(group_filter)).digest()[:DIGEST_SIZE]


@dataclass(frozen=True, slots=True)
class FrmValues:
    """The three attributes of one announcement, as they travel."""

    param: bytes
    bfval: bytes | None = None
    update: bytes | None = None

    @property
    def size(self) -> int:
        return len(self.param) + len(self.bfval or b"") + len(self.update or b"")

    def emptied(self) -> "FrmValues":
        """The same forwarder with a filter that holds nothing, and that never changes."""
        nothing = bitarray(MIN_FILTER * 8)
        origin, forwarder, sends_from = Param.decode(self.param).addresses
        param = Param(1, origin, MIN_FILTER, 0, 0, digest_of(nothing), forwarder, sends_from)
        return FrmValues(param.encode(), Segment(MIN_FILTER, 0, nothing.tobytes()).encode())


def _read_options(data: bytes) -> tuple[bytes, ...]:
    """The sending addresses among PARAM's options. Options of other types are skipped."""
    addresses = []
    while data:
        if len(data) < 2 or len(data) < 2 + data[1]:
            raise MalformedAttribute("PARAM ends inside an option")
        if data[0] == _SENDS_FROM:
            addresses.append(data[2 : 2 + data[1]])
        data = data[2 + data[1] :]
    if len(addresses) > _MAX_SENDS_FROM or any(len(each) not in (4, 16) for each in addresses):
        raise MalformedAttribute("PARAM's sending addresses are too many, or of no family")
    return tuple(addresses)


def check_filter_size(size: int) -> None:
    if not MIN_FILTER <= size <= MAX_FILTER or size & (size - 1):
        raise MalformedAttribute(
            f"a filter of {size} bytes is not a power of two from {MIN_FILTER} to {MAX_FILTER}"
        )
