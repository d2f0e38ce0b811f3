"""DCM against a PIM-SM shared tree on 128 nodes (the DCM paper, 4), and its heuristic against the
best tree."""

import itertools
import random
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from exacast.sim.areas import Domain, Layout, Link
from exacast.sim.progress import track
from migp.dcm import ranges, tunnels
from migp.dcm.messages import Topic

AREAS, IN_AN_AREA, IN_THE_BACKBONE = 4, 28, 16
SENDERS = 20

_BACKBONE_COST = 10
_EXTRA_LINKS = 0.3
"""For each node, beyond a tree's."""
_STEPS = 5
_GROUPS_SENT_TO = 100
_SMALL_GRAPHS = 200
_FIRST_GROUP = 0xEF000000

Report = dict[str, Any]


def generate(
    rng: random.Random, areas: int, in_an_area: int, backbone: int, candidates: int
) -> Layout:
    """Each part is a random tree with some more links. Only candidates touch the backbone."""
    costs: dict[Link, int] = {}

    def part(number: int, size: int, cost: int) -> list[bytes]:
        nodes = [bytes((10, 0, number, n + 1)) for n in range(size)]
        links = [{node, rng.choice(nodes[:n])} for n, node in enumerate(nodes) if n]
        links += [set(rng.sample(nodes, 2)) for _ in range(int(_EXTRA_LINKS * size))]
        costs.update(dict.fromkeys(map(frozenset, links), cost))
        return nodes

    core, area_of, edge = part(0, backbone, _BACKBONE_COST), dict[bytes, int](), []
    for area in range(1, areas + 1):
        nodes = part(area, in_an_area, 1)
        area_of |= dict.fromkeys(nodes, area)
        edge += rng.sample(nodes, candidates)
    costs |= {frozenset((each, rng.choice(core))): _BACKBONE_COST for each in edge}
    return Layout(costs, area_of, edge)


@dataclass(frozen=True)
class Experiment:
    groups: int
    candidates: int
    seed: int

    def run(self) -> Report:
        rng = random.Random(self.seed)
        layout = generate(rng, AREAS, IN_AN_AREA, IN_THE_BACKBONE, self.candidates)
        domain = Domain(layout)
        domain.run(3)
        pim, routers = _SharedTrees(domain), sorted(layout.areas)
        groups = [(_FIRST_GROUP + n).to_bytes(4) for n in rng.sample(range(1 << 24), self.groups)]
        receivers, rows = dict[bytes, bytes](), []
        for count in track(
            sorted({-(-self.groups * n // _STEPS) for n in range(1, _STEPS + 1)}), "Joins"
        ):
            for group in groups[len(receivers) : count]:
                receivers[group] = rng.choice(routers)
                domain.set_member(receivers[group], group)
                pim.join(receivers[group], group)
            domain.run()
            rows.append({"groups": count} | _state(domain) | pim.state())
        faults, ours = Counter(missed=0, duplicates=0), Counter[Link]()
        for group in track(groups[:_GROUPS_SENT_TO], "Packets"):
            for sender in rng.sample(routers, SENDERS):
                received, crossed = domain.send(sender, group)
                faults["missed"] += receivers[group] not in received
                faults["duplicates"] += received.total() - (receivers[group] in received)
                ours += crossed
                pim.send(sender, receivers[group], group)
        traffic = [
            {"protocol": name} | _traffic(layout, crossed)
            for name, crossed in (("dcm", ours), ("pim-sm", pim.crossed))
        ]
        summary = vars(self) | {"nodes": AREAS * IN_AN_AREA + IN_THE_BACKBONE} | rows[-1] | faults
        return summary | {"by_groups": rows, "traffic": traffic, "heuristic": heuristic(rng)}


def _state(domain: Domain) -> Report:
    routers = [node.router for node in domain.nodes.values()]
    entries = [sum(map(len, each.tree.values())) for each in routers]
    labels = [sum(peer.heard[Topic.LABELS].count for peer in each.peers) for each in routers]
    return {
        "largest_table": max(entries),
        "largest_with_labels": max(a + b for a, b in zip(entries, labels, strict=True)),
        "joins": sum(each.counters["joins_received"] for each in routers),
        "labels": sum(each.counters["labels_received"] for each in routers),
    }


def _traffic(layout: Layout, crossed: Counter[Link]) -> Report:
    in_backbone = (n for link, n in crossed.items() if not link <= layout.areas.keys())
    return {
        "transmissions": crossed.total(),
        "in_backbone": sum(in_backbone),
        "most_on_a_link": max(crossed.values(), default=0),
    }


class _SharedTrees:
    """PIM-SM, as sums over unicast paths. Its rendezvous points are DCM's candidates."""

    def __init__(self, domain: Domain) -> None:
        self.crossed: Counter[Link] = Counter()
        self._domain = domain
        self._mask = next(iter(domain.nodes.values())).router.settings.mask
        self._points = ranges.elect(self._mask, domain.layout.candidates)
        self._entries: Counter[bytes] = Counter()
        self._joins = 0

    def join(self, receiver: bytes, group: bytes) -> None:
        self._entries.update(path := self._to_point(receiver, group))
        self._joins += len(path) - 1

    def send(self, sender: bytes, receiver: bytes, group: bytes) -> None:
        for end in (sender, receiver):
            self.crossed.update(map(frozenset, itertools.pairwise(self._to_point(end, group))))

    def state(self) -> Report:
        backbone = [n for node, n in self._entries.items() if node not in self._domain.layout.areas]
        return {
            "pim_largest_table": max(self._entries.values()),
            "pim_backbone_table": round(sum(backbone) / IN_THE_BACKBONE, 1),
            "pim_joins": self._joins,
        }

    def _to_point(self, start: bytes, group: bytes) -> list[bytes]:
        return self._domain.path(start, self._points[ranges.range_of(group, self._mask)])


def heuristic(rng: random.Random, graphs: int = _SMALL_GRAPHS) -> list[Report]:
    """Its cost over the least, which trying every set of relays finds."""
    rows = []
    for size in (4, 6, 8, 10):
        ratios, stars = [], []
        for _ in range(graphs):
            nodes, cost = small_graph(rng, size)
            source, *others = nodes
            labelled = rng.sample(others, rng.randint(2, min(4, len(others))))
            relays = [each for each in others if each not in labelled]
            sets = (s for n in range(len(relays) + 1) for s in itertools.combinations(relays, n))
            least = min(_cost(tunnels.spanning(source, [*labelled, *s], cost), cost) for s in sets)
            ratios.append(
                _cost(tunnels.shortest_tunnels(source, labelled, others, cost), cost) / least
            )
            stars.append(sum(cost(source, each) for each in labelled) / least)
        rows.append(
            {
                "dcrs": size,
                "optimal": round(ratios.count(1) / graphs, 3),
                "mean_over_optimum": round(statistics.fmean(ratios), 4),
                "worst_over_optimum": round(max(ratios), 3),
                "unicast_over_optimum": round(statistics.fmean(stars), 3),
            }
        )
    return rows


def small_graph(rng: random.Random, size: int) -> tuple[list[bytes], Callable[[bytes, bytes], int]]:
    """Shortest distances over random links."""
    far = {(a, b): 0 if a == b else 1 << 20 for a in range(size) for b in range(size)}
    links = [(n, rng.randrange(n)) for n in range(1, size)]
    for a, b in (*links, *(rng.sample(range(size), 2) for _ in range(size))):
        far[a, b] = far[b, a] = rng.randint(1, 20)
    for via, a, b in itertools.product(range(size), repeat=3):
        far[a, b] = min(far[a, b], far[a, via] + far[via, b])
    return [bytes((10, 0, 0, n)) for n in rng.sample(range(size), size)], lambda a, b: far[
        a[3], b[3]
    ]


def _cost(tree: tunnels.Tree, cost: tunnels.Cost) -> int:
    return sum(itertools.starmap(cost, tree.items()))
