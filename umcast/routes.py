"""Source trees: each island's packets travel the reverse of the best routes to it.

Routes are path vectors of island numbers. An island's DMs pool those that each has from its own
neighbours, and the one with the best asks its neighbour for that island's packets.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping

from mcastlib.timers import NEVER
from umcast.messages import LONGEST_PATH, MOST_COST, Route, Routes
from umcast.settings import OVERLAP

MOST_ISLANDS = 256
ENDING = 1 << 24
"""Added to the cost of a way that is about to end."""

COUNTERS = {"too_many_islands": f"a route that was ignored, as its sender has told {MOST_ISLANDS}"}

Table = dict[int, Route]


class Router:
    def __init__(self, ours: int, interval: float, counters: Counter[str]) -> None:
        self.best: Table = {}
        """The island's."""
        self.own: Table = {}
        """The best of our own neighbours'."""
        self.feeds: dict[int, dict[int, float]] = {}
        """For each island, the neighbours that we ask for its packets, and until when."""
        self.deadline = NEVER
        self._ours = ours
        self._overlap = OVERLAP * interval
        self._counters = counters
        self._heard: dict[int, Table] = {}
        self._parts: dict[int, dict[int, Routes]] = {}
        self._inputs: object = None

    def cost_to(self, island: int) -> int | None:
        route = self.best.get(island)
        return route.cost if route and route.cost < ENDING else None

    def wants(self, neighbor: int, island: int) -> bool:
        route = self._heard.get(neighbor, {}).get(island)
        return route is not None and route.wanted

    def hear(self, agent: int, message: Routes) -> bool:
        """From a neighbour, or from another DM of our island. Says whether it is news."""
        parts = self._parts.setdefault(agent, {})
        if parts.get(message.low) == message:
            return False
        for low in [
            low for low, part in parts.items() if low <= message.high and message.low <= part.high
        ]:
            del parts[low]
        if len(parts) < MOST_ISLANDS:
            parts[message.low] = message
        before = self._heard.get(agent, {})
        table = {n: route for n, route in before.items() if not message.low <= n <= message.high}
        for route in message.routes:
            if len(table) < MOST_ISLANDS:
                table[route.island] = route
            else:
                self._counters["too_many_islands"] += 1
        if table != before:
            self._heard[agent], self._inputs = table, None
        return table != before

    def update(
        self, island: int, neighbors: Mapping[int, int], siblings: Collection[int], now: float
    ) -> bool:
        """`neighbors` has the cost of each tunnel. Says whether there is news to tell."""
        inputs = island, neighbors, set(siblings)
        if inputs == self._inputs and now < self.deadline:
            return False
        self._inputs, before = inputs, (self.best, self.own, self._asked())
        for gone in (self._heard.keys() | self._parts.keys()) - {*neighbors, *siblings}:
            self._heard.pop(gone, None)
            self._parts.pop(gone, None)
        own: dict[int, tuple[int, int, Route]] = {}
        for agent, cost in neighbors.items():
            for far, route in self._heard.get(agent, {}).items():
                if (
                    far != island
                    and island not in route.path
                    and 0 < len(route.path) < LONGEST_PATH
                ):
                    offer = min(MOST_COST, route.cost + cost), agent, route
                    own[far] = min(own.get(far, offer), offer)
        self.own = {
            far: Route(far, cost, False, route.path) for far, (cost, _, route) in own.items()
        }
        best = {far: (route.cost, self._ours, route) for far, route in self.own.items()}
        for agent in siblings:
            for far, route in self._heard.get(agent, {}).items():
                if far != island and island not in route.path and len(route.path) < LONGEST_PATH:
                    best[far] = min(
                        best.get(far, (route.cost, agent, route)), (route.cost, agent, route)
                    )
        upstream = {far: own[far][1] for far, (_, agent, _) in best.items() if agent == self._ours}
        self._change_feeds(upstream, neighbors, now)
        self.best = {far: route for far, (_, _, route) in sorted(best.items())[: MOST_ISLANDS - 1]}
        return before != (self.best, self.own, self._asked())

    def table_for(self, neighbor: int, island: int, is_leaf: bool) -> Iterator[Route]:
        """A leaf offers no way through, but must still say what it wants."""
        yield Route(island, 0, False, (island,))
        for far in self.best.keys() | self.feeds.keys():
            route, wanted = self.best.get(far), neighbor in self.feeds.get(far, ())
            if route and not is_leaf:
                yield Route(far, route.cost, wanted, (island, *route.path))
            elif wanted:
                yield Route(far, MOST_COST, True)

    def _asked(self) -> set[tuple[int, int]]:
        return {(far, agent) for far, feeds in self.feeds.items() for agent in feeds}

    def _change_feeds(
        self, upstream: Mapping[int, int], neighbors: Collection[int], now: float
    ) -> None:
        for far in self.feeds.keys() | upstream.keys():
            feeds = {
                agent: min(ends, now + self._overlap)
                for agent, ends in self.feeds.pop(far, {}).items()
                if agent in neighbors and now < ends
            }
            if far in upstream:
                feeds[upstream[far]] = NEVER
            if feeds:
                self.feeds[far] = feeds
        self.deadline = min((min(feeds.values()) for feeds in self.feeds.values()), default=NEVER)
