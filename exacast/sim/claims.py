"""MASC domains that decide with the real planner, and lease from the real table.

Thousands of real nodes would spend hours flooding records. Here siblings see a claim as it is
made, so none collide. What a claim, a drain and a release do to the space is as in `masc.claimant`.
"""

import math
import random
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator

from masc.blocks import Block, common, merged
from masc.demand import Forecast
from masc.leases import Lease, Leases
from masc.planner import Claim, Demand, Holding, Offer, Plan, Planner
from masc.records import POOL
from masc.settings import MascTuning

_LOOKS_IN_A_WAIT = 4

Wake = Callable[["Domain", int], None]
"""Have a domain advance at this time."""


class Domain(ABC):
    _under: int

    def __init__(
        self, planner: type[Planner], tuning: MascTuning, rng: random.Random, wake: Wake
    ) -> None:
        self.holdings: list[Holding] = []
        self.hint = 0
        self._claims: list[tuple[int, Claim]] = []
        """Each with the end of its wait."""
        self._drained_at: dict[Block, int] = {}
        self._withdrawn: list[Holding] = []
        self._planner = planner
        self._tuning = tuning
        self._rng = rng
        self._wake = wake

    @property
    def ranges(self) -> list[Block]:
        return merged(holding.block for holding in self.holdings)

    def occupied(self) -> Iterator[Block]:
        yield from (holding.block for holding in self.holdings)
        yield from (claim.block for _, claim in self._claims)

    def advance(self, now: int) -> None:
        ranges = self._settle(now)
        holdings, demand = self._survey(now)
        plan = self._plan(holdings, demand, now)
        ending = [space.block for space in self._spaces() if space.draining]
        plan.drain += [h.block for h in holdings if not h.draining and common([h.block], ending)]
        if plan.drain:
            for block in plan.drain:
                self._drain(block, now)
            self._wake(self, now)
        else:
            ranges |= not plan.short and self._release(holdings, now)
            self._claim(plan, now)
        hint, self.hint = self.hint, plan.hint
        if ranges or plan.drain or plan.growth or plan.hint != hint:
            self._changed(now)

    @abstractmethod
    def _spaces(self) -> list[Holding]:
        """What we claim from."""

    @abstractmethod
    def _siblings(self) -> list["Domain"]: ...

    @abstractmethod
    def _survey(self, now: int) -> tuple[list[Holding], Demand]: ...

    @abstractmethod
    def _changed(self, now: int) -> None: ...

    def _settle(self, now: int) -> bool:
        """Says whether our space has changed."""
        before = [holding.block for holding in self.holdings]
        while self._claims and self._claims[0][0] <= now:
            _, (_, block, expires) = self._claims.pop(0)
            self._carve(block)
            self.holdings.append(Holding(block, expires))
        self.holdings = sorted(holding for holding in self.holdings if holding.expires > now)
        return before != [holding.block for holding in self.holdings]

    def _plan(self, holdings: list[Holding], demand: Demand, now: int) -> Plan:
        def given(vacant: Callable[[Block], list[Block]]) -> Plan:
            offers = [
                Offer(self._under, space.block, space.expires, tuple(vacant(space.block)))
                for space in self._spaces()
                if not space.draining
            ]
            pending = [claim.block for _, claim in self._claims]
            return self._planner(
                self._tuning, self._rng, now, holdings, offers, demand, pending
            ).plan()

        # Finding what is vacant takes most of the time, and only a plan that lacks room needs it.
        if not (plan := given(lambda _: [])).hint:
            return plan
        self._withdrawn = [each for each in self._withdrawn if each.expires > now]
        taken = [
            block for each in self._siblings() if each is not self for block in each.occupied()
        ]
        taken += [each.block for each in self._withdrawn + [h for h in holdings if h.draining]]
        return given(lambda space: space.without(taken))

    def _claim(self, plan: Plan, now: int) -> None:
        claims = [plan.growth] if plan.growth else []
        claims += [
            r for r in plan.renewals if not (plan.growth and r.block.overlaps(plan.growth.block))
        ]
        self._claims += [(now + self._tuning.wait, claim) for claim in claims]
        if claims:
            self._wake(self, now + self._tuning.wait)

    def _drain(self, block: Block, now: int) -> None:
        if whole := next((each for each in self.holdings if each.block.covers(block)), None):
            self._carve(block)
            self.holdings.append(Holding(block, whole.expires, draining=True))
            self._drained_at[block] = now

    def _release(self, holdings: list[Holding], now: int) -> bool:
        known = now - self._tuning.wait - self._tuning.clock_skew if isinstance(self, Top) else now
        idle = [
            each
            for each in holdings
            if each.draining and not each.used and self._drained_at.get(each.block, 0) <= known
        ]
        for each in idle:
            self._carve(each.block)
            self._drained_at.pop(each.block, None)
        self._withdrawn += idle
        return bool(idle)

    def _carve(self, block: Block) -> None:
        self.holdings = [
            holding._replace(block=part)
            for holding in self.holdings
            for part in holding.block.without([block])
        ]


class Top(Domain):
    _under = POOL

    def adopt(self, pool: Block, tops: list[Domain], children: list["Child"]) -> None:
        self.children = children
        self._pool = [Holding(pool, 1 << 62)]
        self._tops = tops

    def _spaces(self) -> list[Holding]:
        return self._pool

    def _siblings(self) -> list[Domain]:
        return self._tops

    def _survey(self, now: int) -> tuple[list[Holding], Demand]:
        taken = [block for child in self.children for block in child.occupied()]
        tenants = tuple(taken)
        taken += [each.block for c in self.children if c.hint for each in c._withdrawn]
        holdings = [each._replace(free=tuple(each.block.without(taken))) for each in self.holdings]
        return holdings, Demand(tuple(c.hint for c in self.children if c.hint), tenants=tenants)

    def _changed(self, now: int) -> None:
        for child in self.children:
            self._wake(child, now)


class Child(Domain):
    _under = POOL + 1

    def serve(self, parent: Top, size: int, lifetime: int, as_published: bool) -> None:
        """The paper's server makes no forecast, and leases nothing from a draining prefix."""
        self.leases = Leases()
        self.waiting: deque[int] = deque()
        """When each request that is not yet met was made."""
        self.delays: list[tuple[int, int]] = []
        """When each of the others was made, and how long it waited."""
        self._parent = parent
        self._size = size
        self._lifetime = lifetime
        self._forecast = None if as_published else Forecast(self._tuning.claim_time)
        self._looked_at = 0

    def _spaces(self) -> list[Holding]:
        return self._parent.holdings

    def _siblings(self) -> list[Domain]:
        return list(self._parent.children)

    def _survey(self, now: int) -> tuple[list[Holding], Demand]:
        self._catch_up(now)
        self.leases.expire(now)
        holdings = self.leases.stand_on(self.holdings, lambda _: False)
        barred = [] if self._forecast else [each.block for each in holdings if each.draining]
        while self.waiting:
            found = self.leases.find(4, self._size, now + self._lifetime, now, True)
            if found is None or common([found[0]], barred):
                break
            self.leases.put(Lease(*found, long=True))
            self.delays.append((asked := self.waiting.popleft(), now - asked))
            holdings = []
        holdings = holdings or self.leases.stand_on(self.holdings, lambda _: False)
        self.leases.changed.clear()
        if self._forecast is None:
            return holdings, Demand((self._size,) * len(self.waiting))
        if self.waiting:
            self._forecast.refused(self._size, True, now)
        else:
            self._forecast.served(self._size)
        return holdings, self._forecast.demand(self.leases.addresses(4, "leased"), 0, 0, now)

    def _catch_up(self, now: int) -> None:
        """A real node shows its forecast the use several times in each wait."""
        step = math.ceil(self._tuning.claim_time / _LOOKS_IN_A_WAIT)
        for then in range(max(self._looked_at + step, now - _LOOKS_IN_A_WAIT * step), now, step):
            self.leases.expire(then)
            if self._forecast:
                self._forecast.demand(self.leases.addresses(4, "leased"), 0, 0, then)
        self._looked_at = now

    def _changed(self, now: int) -> None:
        self._wake(self._parent, now)
