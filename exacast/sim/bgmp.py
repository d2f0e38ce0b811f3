"""Path lengths on shared trees against unicast's (the MASC/BGMP paper, 5.4)."""

import random
import statistics
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from exacast.sim.graph import Graph
from exacast.sim.progress import track
from exacast.sim.routers import Paths, Routers
from frmd.frm.tree import Path
from mcastlib.errors import BadInput

SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
TREES = ("unidirectional", "bidirectional", "hybrid")

_LOOKS = 3
"""Two to start a branch, and one to prune the shared tree."""
_ATTEMPTS = 100

Report = dict[str, Any]


def paths_to(graph: Graph, end: int, policy: bool) -> dict[int, Path]:
    """The shortest path from each AS, or with `policy` the one that `exacast.sim.policy` has."""
    paths: dict[int, Path] = {end: ()}

    def offer(level: list[int], *tables: Mapping[int, list[int]]) -> list[int]:
        reached = []
        for asn in sorted(level):
            for other in (other for table in tables for other in table[asn] if other not in paths):
                paths[other] = (asn, *paths[asn])
                reached.append(other)
        return reached

    def by_length() -> list[list[int]]:
        longest = max(map(len, paths.values()))
        return [[asn for asn in paths if len(paths[asn]) == n] for n in range(longest + 1)]

    level = [end]
    while level:
        level = offer(level, graph.providers, *(() if policy else (graph.peers, graph.customers)))
    if policy:
        for each in by_length():
            offer(each, graph.peers)
        levels = by_length()
        while level or levels:
            level = offer(level + (levels.pop(0) if levels else []), graph.customers)
    return paths


@dataclass(frozen=True)
class Experiment:
    trials: int
    policy: bool
    seed: int

    def run(self, graph: Graph) -> Report:
        rng, faults = random.Random(self.seed), Counter(missed=0, duplicates=0)
        sizes = [size for size in SIZES if size < len(graph.asns)]
        stretches = {size: {tree: list[float]() for tree in TREES} for size in sizes}
        for _ in track(range(self.trials), "Groups"):
            source, root, to_root, to_source = self._choose_ends(graph, rng)
            others = sorted(to_root.keys() & to_source.keys() - {source, root})
            for size in (size for size in sizes if size <= len(others)):
                members = rng.sample(others, size)
                for tree, hops in _hops(members, source, to_root, to_source, faults).items():
                    stretches[size][tree] += [n / len(to_source[asn]) for asn, n in hops.items()]
        rows = [
            {"members": size}
            | {tree: round(statistics.fmean(found[tree]), 3) for tree in TREES}
            | {f"worst_{tree}": round(max(found[tree]), 2) for tree in TREES}
            for size, found in stretches.items()
            if all(found.values())
        ]
        if not rows:
            raise BadInput("a source, a root and a member need three ASes that reach each other")
        stretch = {tree: round(statistics.fmean(row[tree] for row in rows), 3) for tree in TREES}
        summary = {"ases": len(graph.asns), **vars(self), "stretch": stretch, **faults}
        return summary | {"by_group_size": rows}

    def _choose_ends(self, graph: Graph, rng: random.Random) -> tuple[int, int, Paths, Paths]:
        for _ in range(_ATTEMPTS):
            source, root = rng.sample(graph.asns, 2)
            to_root, to_source = (paths_to(graph, end, self.policy) for end in (root, source))
            if source in to_root and root in to_source:
                return source, root, to_root, to_source
        raise BadInput(f"of {_ATTEMPTS} pairs of ASes, none has a route: the topology is in pieces")


def _hops(
    members: list[int], source: int, to_root: Paths, to_source: Paths, faults: Counter[str]
) -> dict[str, dict[int, int]]:
    """To each member on each tree. BGMP has no unidirectional one, so that is a sum."""
    routers, sent = Routers(members, source, to_root, to_source), []
    for look in range(_LOOKS + 1):
        if look:
            routers.look()
        hops, received = routers.send()
        sent.append(hops)
        faults["missed"] += len(members) - len(received)
        faults["duplicates"] += received.total() - len(received)
    by_root = {asn: len(to_root[source]) + len(to_root[asn]) for asn in members}
    return dict(zip(TREES, (by_root, sent[0], sent[-1]), strict=True))
