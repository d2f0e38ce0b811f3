"""The Bloom filter of the groups that this domain wants."""

import math
from array import array

from bitarray import bitarray

from exacast_bgp.attributes import MAX_HASHES, MIN_FILTER
from frmd.frm.hashing import group_positions


def hash_count_for(false_positives: float) -> int:
    return min(MAX_HASHES, math.ceil(-math.log2(false_positives)))


def size_for(items: int, false_positives: float) -> int:
    """Bytes for this many items: the paper's formula, rounded up to a power of two."""
    hashes = hash_count_for(false_positives)
    bits = -hashes * items / math.log(1 - false_positives ** (1 / hashes))
    return max(MIN_FILTER, 1 << (math.ceil(bits / 8) - 1).bit_length())


class GroupFilter:
    """Each bit counts the items that set it, so removing one clears only the bits it alone held.

    The filter grows as soon as its false-positive rate would pass the target, up to `max_size`
    bytes. It shrinks only when a quarter would do, so that a join and a leave cannot make it flap.
    """

    def __init__(self, false_positives: float, max_size: int, min_size: int = MIN_FILTER) -> None:
        self.hash_count = hash_count_for(false_positives)
        self._target = false_positives
        self._max_size = max_size
        self._min_size = min_size
        self._items: set[bytes] = set()
        self._rebuild(min_size)

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, item: bytes) -> bool:
        return item in self._items

    @property
    def size(self) -> int:
        return len(self.bits) // 8

    def add(self, item: bytes) -> None:
        if item not in self._items:
            self._items.add(item)
            self._count(item, +1)
            self._resize()

    def remove(self, item: bytes) -> None:
        self._items.remove(item)
        self._count(item, -1)
        self._resize()

    def set_min_size(self, size: int) -> None:
        self._min_size = size
        self._resize()

    def _resize(self) -> None:
        needed = size_for(len(self._items), self._target)
        size = needed if needed > self.size else min(self.size, 2 * needed)
        size = min(self._max_size, max(self._min_size, size))
        if size != self.size:
            self._rebuild(size)

    def _rebuild(self, size: int) -> None:
        self.bits = bitarray(size * 8)
        self._counts = array("I", [0]) * (size * 8)
        for item in self._items:
            self._count(item, +1)

    def _count(self, item: bytes, change: int) -> None:
        counts, bits = self._counts, self.bits
        for position in group_positions(item, self.hash_count, len(bits)):
            counts[position] += change
            bits[position] = counts[position] > 0
