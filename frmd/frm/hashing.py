"""The hash functions of both Bloom filters. They are part of the wire format.

Hash number i of an item is MurmurHash3 (x86, 32 bits) with seed i. Deriving all k from two would
be cheaper, but in filters this small it costs more false positives than we aim for.
"""

import struct
from array import array
from collections.abc import Iterable

from mmh3 import mmh3_32_uintdigest as _murmur

from mcastlib.addresses import Channel

_EDGE = struct.Struct("!II")


def group_item(channel: Channel) -> bytes:
    """The group's address, after the source's if the join names one."""
    return channel.source + channel.group


def group_positions(item: bytes, hash_count: int, bits: int) -> list[int]:
    """The hashes' low bits, so that a filter can be halved by OR and doubled by repeating it."""
    return [_murmur(item, seed) & (bits - 1) for seed in range(hash_count)]


def edge_hashes(from_asn: int, to_asn: int, hash_count: int) -> list[int]:
    item = _EDGE.pack(from_asn, to_asn)
    return [_murmur(item, seed) for seed in range(hash_count)]


def edge_column(from_asn: int, to_asns: Iterable[int], seed: int) -> "array[int]":
    """One hash of many edges."""
    return array("I", [_murmur(_EDGE.pack(from_asn, to_asn), seed) for to_asn in to_asns])


def edge_position(edge_hash: int, bits: int) -> int:
    """A hash scaled to a filter of any length, with no division."""
    return edge_hash * bits >> 32
