"""A group's range, and the DCR that serves a range (the paper, 3.1)."""

import hashlib
from collections.abc import Collection

MOST_MASK_BITS = 8


def range_of(group: bytes, mask: int) -> int:
    return int.from_bytes(group[-4:]) & mask


def all_ranges(mask: int) -> list[int]:
    ranges = [0]
    for bit in (1 << place for place in range(32) if mask >> place & 1):
        ranges += [each | bit for each in ranges]
    return ranges


def elect(mask: int, candidates: Collection[bytes]) -> dict[int, bytes]:
    """By highest random weight, so that a candidate that comes or goes moves only its own."""

    def winner(number: bytes) -> bytes:
        return max(candidates, key=lambda address: hashlib.sha256(number + address).digest())

    return {each: winner(each.to_bytes(4)) for each in all_ranges(mask)} if candidates else {}
