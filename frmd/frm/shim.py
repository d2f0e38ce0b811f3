"""The header between the tunnel's UDP header and the original packet.

docs/wire-formats.md has the layout. dataplane/bpf/forward.c reads and writes the same bytes.
"""

import functools
import struct
from typing import NamedTuple

from mcastlib.packets import checksum, word_sum

FIXED_SIZE = 20
MIN_HASHES = 4
MAX_HASHES = 15
MAX_HOPS = 64

_FOR_FRM, _FOR_BGMP = 0x10, 0x11  # version 1, and the type
FOR_DCM, FOR_CM = 0x15, 0x16
_PROBE = 0x02
ANSWER = 0x14
_FIXED = struct.Struct("!BHBBBHIQ")
_STAMPED = struct.Struct("!BH5sIQ")
_KNOWN_HEADERS = 4096


class BadShim(Exception):
    """The argument is the name of the counter to raise."""


class Shim(NamedTuple):
    origin: int
    hop_limit: int
    """How many more domains may see the packet, the receiver of this copy included."""
    number: int = 0
    """Tells apart the headers under which one packet travels. For BGMP, it is the course."""
    hash_count: int = 0
    tree: bytes = b""
    """The Bloom filter of edges. Empty when the receiver has nothing to pass on."""
    sequence: int = 0
    bgmp: bool = False

    @property
    def size(self) -> int:
        return FIXED_SIZE + len(self.tree)

    def encode(self) -> bytes:
        origin, hop_limit, number, hash_count, tree, sequence, bgmp = self
        kind = _FOR_BGMP if bgmp else _FOR_FRM
        return pack(kind, hop_limit, number, origin, sequence, hash_count, tree)

    @staticmethod
    def decode(data: bytes) -> "Shim":
        """The shim at the start of `data`, if it passes the guards that need no other state."""
        if len(data) >= FIXED_SIZE and data[4] not in (_FOR_FRM, _FOR_BGMP):
            raise BadShim("unknown_version")
        head = unpack(data)
        if head.tree and head.hash_count < MIN_HASHES:
            raise BadShim("too_few_hashes")
        if head.tree and overfull(head.tree):
            raise BadShim("overfull_filter")
        return head

    def onward(self) -> tuple[bytes, bytes]:
        """Encoded for the next domains: as it is, and with no filter for a leaf."""
        origin, hop_limit, number, hash_count, tree, sequence, _ = self
        whole = pack(_FOR_FRM, hop_limit - 1, number, origin, sequence, hash_count, tree)
        return whole, pack(_FOR_FRM, hop_limit - 1, number, origin, sequence, 0, b"")


def pack(
    kind: int, hop_limit: int, number: int, origin: int, sequence: int, hashes: int, tree: bytes
) -> bytes:
    words = len(tree) // 4
    first, high = hashes << 4 | words & 0x0F, words >> 4
    seal = _seal(first, high, kind, hop_limit, number + origin + sequence, tree)
    return _FIXED.pack(first, seal, high, kind, hop_limit, number, origin, sequence) + tree


def unpack(data: bytes) -> Shim:
    """Of any type, if it is whole."""
    if len(data) < FIXED_SIZE:
        raise BadShim("malformed_shim")
    first, seal, high, kind, hop_limit, number, origin, sequence = _FIXED.unpack_from(data)
    size = FIXED_SIZE + filter_size(data)
    if len(data) < size or (kind in (_FOR_BGMP, FOR_CM) and size > FIXED_SIZE):
        raise BadShim("malformed_shim")
    tree = data[FIXED_SIZE:size]
    if seal != _seal(first, high, kind, hop_limit, number + origin + sequence, tree):
        raise BadShim("bad_checksum")
    return Shim(origin, hop_limit, number, first >> 4, tree, sequence, kind == _FOR_BGMP)


def filter_size(data: bytes) -> int:
    return 4 * (data[3] << 4 | data[0] & 0x0F)


def is_for_bgmp(data: bytes) -> bool:
    return len(data) >= FIXED_SIZE and data[4] == _FOR_BGMP


def is_for_dcm(data: bytes) -> bool:
    return len(data) >= FIXED_SIZE and data[4] == FOR_DCM


def is_for_cm(data: bytes) -> bool:
    return len(data) >= FIXED_SIZE and data[4] == FOR_CM


def is_probing(data: bytes) -> bool:
    """A probe, or the answer to one."""
    return len(data) >= FIXED_SIZE and _FOR_FRM | _PROBE <= data[4] <= ANSWER


def toggle_probe(data: bytes) -> bytes:
    """A packet as a probe, or a probe as a packet. A wrong checksum stays wrong."""
    size = FIXED_SIZE + filter_size(data)
    toggled = data[:4] + bytes([data[4] ^ _PROBE]) + data[5:size]
    return (_sealed(toggled) if _sealed(data[:size]) == data[:size] else toggled) + data[size:]


def stamp(header: bytes, origin: int, sequence: int) -> bytes:
    """An encoded shim, made that of a particular packet."""
    first, middle, tree, their_sum = _parts(header)
    seal = -(their_sum + origin + sequence) % 0xFFFF  # as in `_seal`
    return _STAMPED.pack(first, seal, middle, origin, sequence) + tree


@functools.lru_cache(_KNOWN_HEADERS)
def _parts(header: bytes) -> tuple[int, bytes, bytes, int]:
    middle, tree = header[3:8], header[FIXED_SIZE:]
    return header[0], middle, tree, word_sum(header[:1] + b"\0\0" + middle + tree)


def most_ones(size: int) -> int:
    """The fill cap for a filter of `size` bytes: five bits in eight."""
    return size * 5


def overfull(tree: bytes) -> bool:
    return int.from_bytes(tree).bit_count() > most_ones(len(tree))


def _seal(first: int, high: int, kind: int, hop_limit: int, numbers: int, tree: bytes) -> int:
    """The checksum, from the fields. The sum of a number's words is that number modulo 0xFFFF."""
    return -((first + kind << 8) + high + hop_limit + numbers + int.from_bytes(tree)) % 0xFFFF


def _sealed(header: bytes) -> bytes:
    first, rest = header[:1], header[3:]
    return first + checksum(first + b"\0\0" + rest).to_bytes(2) + rest
