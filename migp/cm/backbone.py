"""The tunnels that join one group's domains, at the root controller responsible for it."""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable

from mcastlib.timers import NEVER
from migp.cm.settings import MemberDomain
from migp.cm.trees import Tree, explore

MOST_TUNNELS = 32
"""Of one domain for one group, while there is another domain to choose."""

_FAR = 1 << 20
_CENTRES_TRIED = 4


class Distances:
    def __init__(self, domains: Iterable[MemberDomain]) -> None:
        self._graph: dict[int, dict[int, int]] = defaultdict(dict)
        for domain in domains:
            for other, cost in domain.distances.items():
                self._graph[domain.asn][int(other)] = self._graph[int(other)][domain.asn] = cost
        self._from = functools.cache(self._measure)

    def __call__(self, a: int, b: int) -> int:
        return self._from(a).get(b, _FAR)

    def _measure(self, start: int) -> dict[int, int]:
        return {start: 0} | {asn: distance for asn, distance, _ in explore(self._graph, start)}


class Backbone:
    def __init__(
        self, distance: Distances, serial: bytes, tunnels: Iterable[tuple[int, int]]
    ) -> None:
        """`tunnels` are an earlier controller's. Any that would close a loop is left out."""
        self.serial = serial
        self.tree: Tree[int] = Tree()
        self.former: set[tuple[int, int]] = set()
        """Tunnels that stay until the tree is built."""
        self.ready = False
        self.switch_at = NEVER
        self.leaving: dict[int, float] = {}
        self._distance = distance
        if inherited := Tree(tunnels):
            self.tree = Tree(inherited.parents(min(inherited.beside)).items())

    @property
    def depth(self) -> int:
        return self.tree.diameter(self._distance)

    def beside(self, asn: int) -> set[int]:
        return {
            *self.tree.beside.get(asn, ()),
            *(a + b - asn for a, b in self.former if asn in (a, b)),
        }

    def follow(self, members: Collection[int], now: float, patience: float) -> bool:
        """A domain that has left stays for a while, as it may be moving to another controller.

        Says whether the tree has changed.
        """
        before, size = self.tree.edges, len(self.tree)
        self.leaving = {
            asn: self.leaving.get(asn, now + patience)
            for asn in self.tree.beside
            if asn not in members
        }
        for asn in [asn for asn, at in self.leaving.items() if at <= now]:
            del self.leaving[asn]
            self._bypass(asn)
        for asn in members:
            if not self.tree:
                self.tree.plant(asn)
            elif asn not in self.tree:
                self.tree.link(asn, self._nearest(asn, self.tree.beside))
        self.former |= before - self.tree.edges
        return (before, size) != (self.tree.edges, len(self.tree))

    def switch(self) -> bool:
        """To shortest paths from a central member, if the farthest two then come nearer."""
        members = sorted(self.tree.beside)
        central = sorted(members, key=lambda asn: max(self._distance(asn, m) for m in members))
        trees = (self._around(centre, members) for centre in central[:_CENTRES_TRIED])
        best = min(trees, key=lambda tree: tree.diameter(self._distance), default=self.tree)
        if best.diameter(self._distance) >= self.depth:
            return False
        self.former |= self.tree.edges - best.edges
        self.tree = best
        return True

    def _bypass(self, asn: int) -> None:
        joined: list[int] = []
        for orphan in sorted(self.tree.remove(asn)):
            if joined:
                self.tree.link(orphan, self._nearest(orphan, joined))
            joined.append(orphan)

    def _nearest(self, asn: int, others: Iterable[int]) -> int:
        def rank(other: int) -> tuple[int, int]:
            return len(self.tree.beside[other]) // MOST_TUNNELS, self._distance(asn, other)

        return min(others, key=rank)

    def _around(self, centre: int, members: Iterable[int]) -> Tree[int]:
        tree: Tree[int] = Tree()
        tree.plant(centre)
        depths = {centre: 0}
        for asn in sorted(set(members) - {centre}, key=lambda m: (self._distance(centre, m), m)):
            # Of the ways that are as short, the one with the shortest last tunnel.
            _, depths[asn], _, parent = min(
                (
                    len(tree.beside[p]) // MOST_TUNNELS,
                    depth + (last := self._distance(p, asn)),
                    last,
                    p,
                )
                for p, depth in depths.items()
            )
            tree.link(asn, parent)
        return tree
