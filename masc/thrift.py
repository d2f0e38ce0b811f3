"""The claim algorithm that nodes run: the paper's, changed to waste less.

A domain aims at one main prefix and a small spare, rather than doubling when it is just over a
power of two. Children pack their parent's space tightly, where the paper scatters them. And space
goes back: an empty spare at once, and a parent's when its children fit into the rest.
"""

from collections.abc import Iterator
from dataclasses import replace

from masc.blocks import Block, round_up
from masc.planner import ACTIVE_PREFIXES, DOUBLE_AT, Claim, Holding, Plan, Planner
from masc.records import POOL

_SPARES_IN_A_MAIN = 8
_FULLEST_AFTER_COMPACTING = 0.97
_HALVE_BELOW = 3 / 8
_GRACE = 3
"""Claims' times for which a parent keeps what it has won, as a child may have asked ahead."""


class ThriftyPlanner(Planner):
    def plan(self) -> Plan:
        plan, twice = super().plan(), 2 * self.demand.expected
        if not (plan.short or plan.drain) and self._used + twice > self._size:
            # A parent that has no room must wait for a claim of its own before we can make ours.
            plan.hint = Planner.plan(
                replace(self, demand=self.demand._replace(expected=twice))
            ).hint
        return plan

    @property
    def _fullest(self) -> float:
        """Children keep room to spare of their own."""
        return 1 if self.demand.tenants else self.tuning.grow_at

    @property
    def _main_size(self) -> int:
        return self._active[0].block.size if self._active else 0

    def _best_size(self, wanted: list[int]) -> int:
        """Of the next prefix: a larger main one, or else a spare."""
        need = self._need(wanted)
        main = round_up(need) if need > DOUBLE_AT * round_up(need) else round_up(need) // 2
        least = max(self._lacks_block(wanted), self.tuning.min_space)
        if main > self._main_size:
            return max(main, least)
        # A new spare replaces the old one.
        return round_up(max(need - self._main_size, self._main_size // _SPARES_IN_A_MAIN, least))

    def _best_growth(self, wanted: list[int]) -> Claim | None:
        size, lacking = self._best_size(wanted), self._lacks_block(wanted)
        outgrown = (each for each in self._active if each.block.size < size and 2 * lacking <= size)
        claims = (self._enlarged(holding, size) for holding in outgrown)
        return next(filter(None, claims), None) or self._fresh(size, self._term(self._size))

    def _any_growth(self, wanted: list[int]) -> Claim | None:
        """Crumbs stay in the G-RIB for long, so only a refused request is worth one."""
        return super()._any_growth(wanted) if wanted else None

    def _hint(self, wanted: list[int]) -> int:
        return super()._hint(wanted) if wanted else self._best_size(wanted)

    def _pick(self, free: list[Block], size: int) -> Block | None:
        fitting = [block for block in free if block.size >= size]
        if not fitting:
            return None
        if any(offer.under == POOL for offer in self.offers):
            # The pool is roomy. A spare goes where the main prefix will grow over it.
            beside = self._active[0].block.buddy if size <= self._main_size else None
            near = [block for block in fitting if beside and beside.covers(block)]
            return min(near).resized(size) if near else super()._pick(free, size)

        def waste(block: Block) -> tuple[int, int, int]:
            around = max(offer.block.size for offer in self.offers if offer.block.covers(block))
            return -around, block.size, block.first

        return min(fitting, key=waste).resized(size)

    def _outgrown(self) -> list[Block]:
        if len(self._active) <= ACTIVE_PREFIXES:
            return []
        last = self._active[-1].block
        return [last] if self._size - last.size >= self._need([]) else []

    def _surplus(self) -> list[Block]:
        if self.demand.blocks or not self._active:
            return []
        need = max(self._need([]), self._all_used)
        just_won = self.now + self.tuning.long_claim - _GRACE * self.tuning.claim_time
        for holding, block in self._dispensable(need):
            awaited = self.demand.tenants and holding.expires > just_won
            clearable = not block.without(holding.free) or self._can_clear(block)
            if self._size - block.size >= need and clearable and not awaited:
                return [block]
        return []

    def _dispensable(self, need: int) -> Iterator[tuple[Holding, Block]]:
        """What could go and leave a good shape, the least useful first."""
        main, *spares = self._active
        least = max(self.tuning.min_space, self._main_size // _SPARES_IN_A_MAIN)
        yield from ((spare, spare.block) for spare in reversed(spares))
        yield from ((s, s.block.halves[1]) for s in reversed(spares) if s.block.size > least)
        if spares or main.block.size <= self.tuning.min_space:
            return
        lower, upper = main.block.halves
        slack = need <= max(_HALVE_BELOW * main.block.size, self.tuning.min_space)
        if self.demand.tenants or slack:
            yield from ((main, upper), (main, lower))
        if self.demand.tenants and upper.size > self.tuning.min_space:
            yield main, upper.halves[1]

    def _can_clear(self, block: Block) -> bool:
        """Whether the children in it have room elsewhere, as they are."""
        crowded = self._all_used > _FULLEST_AFTER_COMPACTING * (self._size - block.size)
        moving = [each.size for each in set(self.demand.tenants) if block.overlaps(each)]
        if crowded or not moving or not self.tuning.compact:
            return False
        free = [
            part.size for h in self._active for each in h.free for part in each.without([block])
        ]
        return all(
            sum(each for each in free if each >= size)
            >= sum(each for each in moving if each >= size)
            for size in set(moving)
        )
