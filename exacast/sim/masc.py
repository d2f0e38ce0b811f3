"""The workload of the MASC paper, 4.3.3: utilisation and G-RIB size, day by day."""

import heapq
import itertools
import random
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Any, Literal

from exacast.sim.claims import Child, Domain, Top
from exacast.sim.progress import track
from masc.blocks import Block
from masc.planner import Planner
from masc.settings import MascTuning
from masc.thrift import ThriftyPlanner

HOUR, DAY = 3600, 86400
BLOCK = 256
LIFETIME = 30 * DAY
PAUSES = (1 * HOUR, 95 * HOUR)

_POOL = Block.of(ip_network("224.0.0.0/4"))
_SETTLED = 200 * DAY
_EARLY = "These figures include the start, when space is still being sorted out; try --days 360."

Report = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    algorithm: Literal["exacast", "paper"]
    domains: int
    children: int
    days: int
    wait_hours: int
    seed: int

    def run(self) -> Report:
        world = _World(self)
        days = [world.live(day) for day in track(range(1, self.days + 1), "Days")]
        steady = days[-max(1, self.days // 3) :]
        since = (steady[0]["day"] - 1) * DAY
        delays = [delay for c in world.children for asked, delay in c.delays if asked >= since]
        delays += [self.days * DAY - asked for c in world.children for asked in c.waiting]

        def mean(key: str) -> float:
            return round(statistics.fmean(day[key] for day in steady), 4)

        return vars(self) | {
            "utilization": mean("utilization"),
            "utilization_of_children": mean("utilization_of_children"),
            "grib_mean": round(mean("grib_mean"), 1),
            "grib_max": max(day["grib_max"] for day in steady),
            "leases": round(mean("leases")),
            "requests_delayed": round(statistics.fmean(map(bool, delays or [0])), 4),
            "mean_delay_hours": round(statistics.fmean(delays or [0]) / HOUR, 2),
            "overlaps": sum(day["overlaps"] for day in days),
            "by_day": days,
            "notes": [_EARLY] * (since < _SETTLED),
        }


class _World:
    def __init__(self, given: Experiment) -> None:
        paper = given.algorithm == "paper"
        tuning = MascTuning(wait=max(1, given.wait_hours * HOUR))
        # The workload has a generator to itself, so that both algorithms meet the same.
        self._workload, rng = random.Random(given.seed), random.Random(-given.seed - 1)
        self._events: list[tuple[int, int, Domain, bool]] = []
        self._order = itertools.count()
        self._woken: set[tuple[Domain, int]] = set()
        parts = (Planner if paper else ThriftyPlanner, tuning, rng, self._wake)
        self.tops = [Top(*parts) for _ in range(given.domains)]
        for top in self.tops:
            top.adopt(_POOL, list(self.tops), [Child(*parts) for _ in range(given.children)])
            for child in top.children:
                child.serve(top, BLOCK, LIFETIME, as_published=paper)
                self._request_later(child, 0)
        self.children = [child for top in self.tops for child in top.children]

    def live(self, day: int) -> Report:
        for top in self.tops:
            self._wake(top, (day - 1) * DAY)
        while self._events and self._events[0][0] <= day * DAY:
            now, _, domain, asks = heapq.heappop(self._events)
            if asks and isinstance(domain, Child):
                domain.waiting.append(now)
                self._request_later(domain, now)
            self._woken.discard((domain, now))
            domain.advance(now)
        return {"day": day} | self._measure(day * DAY)

    def _wake(self, domain: Domain, at: int) -> None:
        if (domain, at) not in self._woken:
            self._woken.add((domain, at))
            heapq.heappush(self._events, (at, next(self._order), domain, False))

    def _request_later(self, child: Child, now: int) -> None:
        at = now + self._workload.randint(*PAUSES)
        heapq.heappush(self._events, (at, next(self._order), child, True))

    def _measure(self, now: int) -> Report:
        """A domain's G-RIB has every top-level prefix, and those of one parent's children."""
        leases = [each.block for c in self.children for each in c.leases if each.expires > now]
        above = [block for top in self.tops for block in top.ranges]
        families = [
            [block for child in top.children for block in child.ranges] for top in self.tops
        ]
        below = [block for family in families for block in family]
        return {
            "utilization": _share(leases, above),
            "utilization_of_children": _share(leases, below),
            "grib_mean": round(len(above) + len(below) / len(families), 2),
            "grib_max": len(above) + max(map(len, families)),
            "leases": len(leases),
            "overlaps": sum(map(overlaps, (leases, above, below)))
            + sum(map(_outside, self.tops, families)),
        }


def overlaps(blocks: Iterable[Block]) -> int:
    """The blocks that start inside another."""
    count = end = 0
    for _, first, size in sorted(blocks):
        count += first < end
        end = max(end, first + size)
    return count


def _outside(top: Top, family: list[Block]) -> int:
    """The children's prefixes that their parent does not hold, and so another may."""
    held = top.ranges
    return sum(not any(each.covers(block) for each in held) for block in family)


def _share(part: list[Block], whole: list[Block]) -> float:
    return round(sum(b.size for b in part) / max(1, sum(b.size for b in whole)), 4)
