"""Aligned ranges of addresses. Two of them are either apart, or one is inside the other."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from mcastlib.addresses import Prefix

BITS = {4: 32, 6: 128}


class Block(NamedTuple):
    family: int
    first: int
    size: int

    @classmethod
    def of(cls, prefix: Prefix) -> "Block":
        return cls(prefix.version, int(prefix.network_address), prefix.num_addresses)

    def __str__(self) -> str:
        return str(self.prefix)

    @property
    def prefix(self) -> Prefix:
        length = BITS[self.family] - self.size.bit_length() + 1
        return (IPv4Network if self.family == 4 else IPv6Network)((self.first, length))

    @property
    def end(self) -> int:
        return self.first + self.size

    @property
    def halves(self) -> tuple["Block", "Block"]:
        lower = self.resized(self.size // 2)
        return lower, lower.buddy

    @property
    def buddy(self) -> "Block":
        return Block(self.family, self.first ^ self.size, self.size)

    def resized(self, size: int) -> "Block":
        """The block of this size that holds our first address."""
        return Block(self.family, self.first - self.first % size, size)

    def covers(self, other: "Block") -> bool:
        return self.size >= other.size and self.overlaps(other)

    def overlaps(self, other: "Block") -> bool:
        return self.family == other.family and self.first < other.end and other.first < self.end

    def without(self, others: Iterable["Block"]) -> list["Block"]:
        """The largest blocks that are left."""
        left, start = list[Block](), self.first
        for other in sorted(filter(self.overlaps, others)):
            left += _between(self.family, start, other.first)
            start = max(start, other.end)
        return [*left, *_between(self.family, start, self.end)]


def round_up(count: int) -> int:
    """To a power of two."""
    return 1 << max(0, count - 1).bit_length()


def merged(blocks: Iterable[Block]) -> list[Block]:
    """The fewest blocks that hold the same addresses."""
    runs: list[list[int]] = []
    for family, first, size in sorted(blocks):
        if runs and runs[-1][0] == family and first <= runs[-1][2]:
            runs[-1][2] = max(runs[-1][2], first + size)
        else:
            runs.append([family, first, first + size])
    return [block for run in runs for block in _between(*run)]


def total(blocks: Iterable[Block]) -> int:
    return sum(block.size for block in merged(blocks))


def common(some: Iterable[Block], others: list[Block]) -> list[Block]:
    return merged(a if a.size < b.size else b for a in some for b in others if a.overlaps(b))


class FreeList:
    """What is free of one block: a buddy allocator that prefers low addresses."""

    def __init__(self, whole: Block, taken: Iterable[Block]) -> None:
        self._whole = whole
        self._by_size: dict[int, set[Block]] = defaultdict(set)
        for block in whole.without(taken):
            self._by_size[block.size].add(block)

    def __iter__(self) -> Iterator[Block]:
        return (block for blocks in self._by_size.values() for block in blocks)

    def find(self, size: int) -> Block | None:
        sizes = [each for each, blocks in self._by_size.items() if each >= size and blocks]
        return min(self._by_size[min(sizes)]).resized(size) if sizes else None

    def take(self, block: Block) -> None:
        """`block` must be free."""
        while block not in self._by_size[block.size]:
            assert block.size < self._whole.size
            self._by_size[block.size].add(block.buddy)
            block = block.resized(2 * block.size)
        self._by_size[block.size].remove(block)

    def give(self, block: Block) -> None:
        while block.buddy in self._by_size[block.size]:
            self._by_size[block.size].remove(block.buddy)
            block = block.resized(2 * block.size)
        self._by_size[block.size].add(block)


def _between(family: int, start: int, end: int) -> Iterator[Block]:
    while start < end:
        size = 1 << (end - start).bit_length() - 1
        size = min(size, start & -start or size)
        yield Block(family, start, size)
        start += size
