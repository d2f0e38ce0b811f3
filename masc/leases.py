"""The allocation server's table: who has which addresses, and until when."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from masc.blocks import Block, FreeList, merged
from masc.planner import Holding
from mcastlib.timers import Timers

log = logging.getLogger(__name__)

Key = tuple[int, int]
"""A lease's family and first address."""
Tally = Literal["leased", "brief", "borrowed"]


@dataclass(frozen=True, slots=True)
class Lease:
    block: Block
    expires: int
    long: bool = False
    lost: bool = False
    """The space under it went to another domain."""
    borrower: int = 0
    """The child that we lent it to."""
    lender: int = 0
    """The parent that lent it to us."""
    lender_node: int = 0

    @property
    def key(self) -> Key:
        return self.block.family, self.block.first


class Leases:
    def __init__(self, leases: Iterable[Lease] = ()) -> None:
        self.changed: set[Key] = set()
        """For the store to clear."""
        self._leases: dict[Key, Lease] = {}
        self._expiry: Timers[Key] = Timers()
        self._holdings: dict[Block, Holding] = {}
        self._free: dict[Block, FreeList] = {}
        self._sums: Counter[tuple[int, Tally | int]] = Counter()
        self._borrowed: set[Key] = set()
        self._ground: list[Block] | None = None
        for lease in leases:
            self.put(lease)
        self.changed.clear()

    def __iter__(self) -> Iterator[Lease]:
        return iter(self._leases.values())

    def __len__(self) -> int:
        return len(self._leases)

    @property
    def deadline(self) -> float:
        return self._expiry.deadline

    def get(self, key: Key) -> Lease | None:
        return self._leases.get(key)

    def around(self, block: Block) -> Lease | None:
        """The lease that holds this block's first address."""
        for order in range(block.first.bit_length()):
            lease = self._leases.get((block.family, block.first >> order << order))
            if lease and lease.block.overlaps(block):
                return lease
        return None

    def addresses(self, family: int, which: Tally | int) -> int:
        """How many are leased in all, briefly, from a parent, or to the child with this AS."""
        return self._sums[family, which]

    def put(self, lease: Lease) -> None:
        """A new lease, or a new version of one."""
        if old := self._leases.get(lease.key):
            self._count(old, -1)
        else:
            self._mark(lease.block, FreeList.take)
        self._leases[lease.key] = lease
        self._count(lease, 1)
        self._expiry.start(lease.key, lease.expires)

    def remove(self, key: Key) -> None:
        lease = self._leases.pop(key)
        self._count(lease, -1)
        self._expiry.stop(key)
        self._mark(lease.block, FreeList.give)

    def expire(self, now: float) -> None:
        for key in self._expiry.expire(now):
            self.remove(key)

    def stand_on(self, holdings: list[Holding], is_lent: Callable[[Lease], bool]) -> list[Holding]:
        """Take these as our space, and return them with what is free in each."""
        self._holdings = {holding.block: holding for holding in holdings}
        self._free = {
            block: self._free.get(block) or self._survey(block) for block in self._holdings
        }
        ground = merged(self._holdings)
        for key in list(self._borrowed if ground == self._ground else self._leases):
            lease = self._leases[key]
            stands = is_lent(lease) if lease.lender else not lease.block.without(ground)
            if not stands and not lease.lost:
                log.warning("the lease of %s is lost; its users must move", lease.block)
                self.put(replace(lease, lost=True))
        self._ground = ground
        return [holding._replace(free=tuple(self._free[holding.block])) for holding in holdings]

    def find(
        self, family: int, size: int, until: int, now: float, long: bool = False
    ) -> tuple[Block, int] | None:
        """A free block, and how near to `until` it can be leased."""

        def merit(holding: Holding) -> tuple[bool, int, int]:
            # Long leases fill the largest prefix, so that small ones can empty. Others take the
            # soonest to expire that will do, which keeps them out of long prefixes.
            rank = -holding.block.size if long else holding.expires
            return holding.draining, max(0, until - holding.expires), rank

        for holding in sorted(self._holdings.values(), key=merit):
            usable = holding.block.family == family and not holding.closed and holding.expires > now
            if usable and (block := self._free[holding.block].find(size)):
                return block, min(until, holding.expires)
        return None

    def longest(self, lease: Lease) -> int:
        """Until when the space under a lease is ours."""
        under = (each for each in self._holdings.values() if each.block.overlaps(lease.block))
        return min((lease.expires if h.closed else h.expires for h in under), default=lease.expires)

    def _survey(self, block: Block) -> FreeList:
        return FreeList(block, (lease.block for lease in self))

    def _mark(self, block: Block, change: Callable[[FreeList, Block], None]) -> None:
        for whole, free in self._free.items():
            if whole.overlaps(block):
                change(free, block if whole.covers(block) else whole)

    def _count(self, lease: Lease, sign: int) -> None:
        self.changed.add(lease.key)
        if lease.lender:
            (self._borrowed.add if sign > 0 else self._borrowed.discard)(lease.key)
        tallies: list[Tally | int] = ["borrowed"] if lease.lender else ["leased", lease.borrower]
        tallies += [] if lease.long or lease.lender else ["brief"]
        for tally in () if lease.lost else tallies:
            self._sums[lease.block.family, tally] += sign * lease.block.size
