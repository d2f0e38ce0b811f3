"""The claim algorithm of the MASC paper, 4.3.3: what to claim, renew and give up.

A domain is short of space when it must refuse a request, or its children hold 75%. It doubles a
prefix if it would then be 75% full. Otherwise it claims a second, just large enough. With two that
cannot be doubled, it claims one for all that is in use, and the old ones drain. A new prefix is the
start of a random one of the largest free blocks.

Nodes run the refinement in `thrift`.
"""

import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from masc.blocks import Block, round_up, total
from masc.settings import MascTuning

DOUBLE_AT = 0.75
ACTIVE_PREFIXES = 2
_RENEWALS_IN_A_TERM = 8


class Holding(NamedTuple):
    block: Block
    expires: int
    draining: bool = False
    """It serves what it has, and is not renewed."""
    closed: bool = False
    """Another may be using it too, so nothing more is given from it."""
    free: tuple[Block, ...] = ()

    @property
    def used(self) -> int:
        return self.block.size - sum(block.size for block in self.free)


class Offer(NamedTuple):
    """Space that we may claim from now."""

    under: int
    block: Block
    expires: float
    vacant: tuple[Block, ...]
    """What no other has, or claims."""


class Demand(NamedTuple):
    blocks: tuple[int, ...] = ()
    """The sizes that have been asked for and not given."""
    expected: int = 0
    """How many more addresses will be in use by the time that a claim is won."""
    brief: int = 0
    """How much of the use and of the blocks is for short leases."""
    tenants: tuple[Block, ...] = ()
    """The prefixes and claims of our children."""


class Claim(NamedTuple):
    under: int
    block: Block
    expires: int


@dataclass
class Plan:
    short: bool = False
    growth: Claim | None = None
    renewals: list[Claim] = field(default_factory=list)
    drain: list[Block] = field(default_factory=list)
    hint: int = 0
    """The size to ask a parent for, since it has no room."""


def pick(free: Iterable[Block], size: int, rng: random.Random) -> Block | None:
    blocks = sorted(free)
    largest = max((block.size for block in blocks), default=0)
    if largest < size:
        return None
    return rng.choice([block for block in blocks if block.size == largest]).resized(size)


@dataclass
class Planner:
    tuning: MascTuning
    rng: random.Random
    now: int
    holdings: list[Holding]
    offers: list[Offer]
    demand: Demand
    pending: list[Block] = field(default_factory=list)
    largest_claim: float = float("inf")
    """Lower after a denial."""

    def __post_init__(self) -> None:
        self._active = sorted(filter(self._is_active, self.holdings), key=_largest_first)
        self._size = sum(holding.block.size for holding in self._active)
        self._all_used = sum(holding.used for holding in self.holdings)
        # What is used of the draining prefixes will be asked for again, in the active ones.
        in_active = sum(holding.used for holding in self._active)
        self._used = max(in_active, self._all_used - in_active)

    def plan(self) -> Plan:
        wanted = sorted(self.demand.blocks)
        plan = Plan(short=not self._suffices(wanted))
        plan.drain = self._outgrown() or ([] if plan.short or self.pending else self._surplus())
        if plan.drain:
            return plan
        plan.renewals = list(self._renewals())
        if not plan.short or any(b.without(h.block for h in self._active) for b in self.pending):
            return plan
        plan.growth = self._growth(wanted)
        if plan.growth is None:
            plan.hint = self._hint(wanted)
        while plan.growth is None and wanted:  # one that cannot be met must not starve the rest
            wanted = [size for size in wanted if size < wanted[-1]]
            plan.growth = None if self._suffices(wanted) else self._growth(wanted)
        return plan

    def _is_active(self, holding: Holding) -> bool:
        renewable = holding.expires > self.now + self.tuning.wait
        lasts = renewable or any(block.covers(holding.block) for block in self.pending)
        return lasts and not holding.draining and not holding.closed

    @property
    def _fullest(self) -> float:
        """The share in use at which we claim more. An allocation server waits until it refuses."""
        return DOUBLE_AT if self.demand.tenants else 1

    def _need(self, wanted: list[int]) -> int:
        foreseen = self._used + sum(wanted)
        ahead = max(foreseen + self.demand.expected, foreseen / self._fullest)
        return max(self.tuning.min_space, round(ahead))

    def _lacks_block(self, wanted: list[int]) -> int:
        """The largest size wanted, if there is no room for it."""
        room = max((block.size for each in self._active for block in each.free), default=0)
        return wanted[-1] if wanted and wanted[-1] > room else 0

    def _suffices(self, wanted: list[int]) -> bool:
        return self._need(wanted) <= self._size and not self._lacks_block(wanted)

    def _extra(self, wanted: list[int]) -> int:
        lacking = self._need(wanted) - self._size
        return round_up(max(lacking, self._lacks_block(wanted), self.tuning.min_space))

    def _hint(self, wanted: list[int]) -> int:
        # Room to spare is not worth a hint so large that the parent cannot meet it.
        return max(self._lacks_block(wanted) or self._extra(wanted), self.tuning.min_space)

    def _growth(self, wanted: list[int]) -> Claim | None:
        return self._best_growth(wanted) or self._any_growth(wanted)

    def _best_growth(self, wanted: list[int]) -> Claim | None:
        need, extra = self._need(wanted), self._extra(wanted)
        for doubled, added in self._doublings(wanted):
            if DOUBLE_AT <= need / (self._size + added) <= 1:
                return doubled
        if len(self._active) >= ACTIVE_PREFIXES:
            usage = self._used + sum(wanted)
            return self._fresh(round_up(max(usage, extra, self._size)), self.tuning.long_claim)
        return self._fresh(extra, self._term(self._size))

    def _any_growth(self, wanted: list[int]) -> Claim | None:
        """The paper has no answer for crowded space."""
        claim, size = next((each for each, _ in self._doublings(wanted)), None), self._extra(wanted)
        while claim is None and size >= max(self._lacks_block(wanted), self.tuning.min_space):
            claim = self._fresh(size, self._term(self._size))
            size //= 2
        return claim

    def _doublings(self, wanted: list[int]) -> Iterator[tuple[Claim, int]]:
        """Each that is possible and of use, smallest first, with the addresses that it adds."""
        ours = [holding.block for holding in self._active]
        for holding in reversed(self._active):
            if doubled := self._enlarged(holding, 2 * holding.block.size):
                added = total(doubled.block.without(ours))
                if added >= max(self._lacks_block(wanted), 1):
                    yield doubled, added

    def _enlarged(self, holding: Holding, size: int) -> Claim | None:
        block, end = holding.block.resized(size), self.now + self._term_of(holding)
        for offer in self._lasting_offers():
            if size <= self.largest_claim and not block.without(offer.vacant):
                return Claim(offer.under, block, int(min(max(holding.expires, end), offer.expires)))
        return None

    def _fresh(self, size: int, term: int) -> Claim | None:
        ours = [holding.block for holding in self._active]
        free = {
            block: Claim(offer.under, block, int(min(self.now + term, offer.expires)))
            for offer in self._lasting_offers()
            for vacant in offer.vacant
            for block in vacant.without(ours)
            if size <= min(block.size, self.largest_claim)
        }
        longest = max((claim.expires - self.now for claim in free.values()), default=0)
        lasting = [block for block, c in free.items() if c.expires - self.now >= longest / 2]
        if chosen := self._pick(lasting, size):
            return next(c for block, c in free.items() if block.covers(chosen))._replace(
                block=chosen
            )
        return None

    def _pick(self, free: list[Block], size: int) -> Block | None:
        return pick(free, size, self.rng)

    def _lasting_offers(self) -> list[Offer]:
        return [offer for offer in self.offers if offer.expires > self.now + 2 * self.tuning.wait]

    def _term(self, ahead: int) -> int:
        """Space is claimed briefly if `ahead` of it is enough for all but the short leases."""
        steady = self._used + sum(self.demand.blocks) - self.demand.brief
        brief = self.demand.brief and ahead and steady <= ahead * self.tuning.grow_at
        return self.tuning.short_claim if brief else self.tuning.long_claim

    def _term_of(self, holding: Holding) -> int:
        ahead = self._active[: self._active.index(holding)]
        return self._term(sum(each.block.size for each in ahead))

    def _renewals(self) -> Iterator[Claim]:
        for holding in self._active:
            offers = (offer for offer in self.offers if offer.block.covers(holding.block))
            offer = min(offers, key=lambda each: each.block.size, default=None)
            if offer is None or any(map(holding.block.overlaps, self.pending)):
                continue
            term = self._term_of(holding)
            gain = int(min(self.now + term, offer.expires)) - holding.expires
            pressing = gain > 0 and holding.expires - self.now < term / 2
            if pressing or gain >= term / _RENEWALS_IN_A_TERM:
                yield Claim(offer.under, holding.block, holding.expires + gain)

    def _outgrown(self) -> list[Block]:
        """The old prefixes, once one has been won that is as large as all of them."""
        if len(self._active) > ACTIVE_PREFIXES and 2 * self._active[0].block.size >= self._size:
            newcomer, *rest = self._active
            if newcomer.used + sum(each.used for each in rest) <= newcomer.block.size:
                return [each.block for each in rest]
        return []

    def _surplus(self) -> list[Block]:
        """What we can do without. The paper gives up only what it has outgrown."""
        return []


def _largest_first(holding: Holding) -> tuple[int, int, Block]:
    return -holding.block.size, -holding.expires, holding.block
