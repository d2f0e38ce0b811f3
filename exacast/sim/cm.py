"""The cost of a join in Centralized Multicast: figures 10 and 11 of its paper."""

import itertools
import random
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from exacast.sim.progress import track
from mcastlib.interest import EVERYTHING
from migp.cm.messages import Ports
from migp.cm.network import Network, Topology
from migp.cm.plans import Demand, Trees

_GROUP = bytes([239, 1, 1, 1])
_LAN = 2
_MEMBERS = (1, 2, 3, 4, 6, 8, 16, 32, 64, 128)
_NETWORKS, _JOINS = 3, 8
_TRANSIT_ROUTERS, _STUBS_OF_A_ROUTER, _STUB_ROUTERS = 4, 3, 8
_OF_A_TRANSIT_DOMAIN = _TRANSIT_ROUTERS * (1 + _STUBS_OF_A_ROUTER * _STUB_ROUTERS)
_REPORT_AND_VERDICT = 2


def experiment(largest: int, trials: int, seed: int) -> dict[str, Any]:
    rng = random.Random(seed)
    sizes = sorted(
        {max(1, round(largest / share / _OF_A_TRANSIT_DOMAIN)) for share in (33, 10, 3, 1)}
    )
    costs: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
    for size, _ in track(list(itertools.product(sizes, range(_NETWORKS))), "Networks"):
        network = transit_stub(size, rng)
        for _ in range(trials):
            for members, hops, written in _grow(network, rng):
                costs[len(network.ports), members].append((hops, written))
    rows = [
        {
            "routers": routers,
            "members": members,
            "hops": round(statistics.fmean(hops for hops, _ in samples), 2),
            "messages": round(statistics.fmean(n for _, n in samples) + _REPORT_AND_VERDICT, 2),
        }
        for (routers, members), samples in sorted(costs.items())
    ]
    return {"seed": seed, "joins_measured": sum(map(len, costs.values())), "by_size": rows}


def transit_stub(transit_domains: int, rng: random.Random) -> Network:
    """After Zegura and Calvert: random graphs of transit routers, each with stub domains."""
    graph: dict[bytes, dict[bytes, int]] = defaultdict(dict)
    names = (number.to_bytes(4) for number in itertools.count(1))

    def link(a: bytes, b: bytes) -> None:
        graph[a][b] = graph[b][a] = 1

    def domain(size: int, density: float) -> list[bytes]:
        routers = list(itertools.islice(names, size))
        for a, b in _connected_pairs(size, density, rng):
            link(routers[a], routers[b])
        return routers

    transits = [domain(_TRANSIT_ROUTERS, 0.6) for _ in range(transit_domains)]
    for a, b in _connected_pairs(transit_domains, 0.5, rng):
        link(rng.choice(transits[a]), rng.choice(transits[b]))
    for router in itertools.chain(*transits):
        for _ in range(_STUBS_OF_A_ROUTER):
            link(router, rng.choice(domain(_STUB_ROUTERS, 0.42)))
    ports = dict.fromkeys(graph, Ports())
    return Network(Topology(graph, {router: router for router in graph}), ports, ports)


def _connected_pairs(size: int, density: float, rng: random.Random) -> Iterator[tuple[int, int]]:
    """Each pair with that chance, and at least one link from each node to an earlier one."""
    for node in range(1, size):
        earlier = [other for other in range(node) if rng.random() < density]
        yield from ((node, other) for other in earlier or [rng.randrange(node)])


def _grow(network: Network, rng: random.Random) -> Iterator[tuple[int, int, int]]:
    """At each size of one group, some joins: their hops, and the forwarders written to."""
    routers, trees = list(network.ports), Trees(_GROUP, 0)
    rng.shuffle(routers)
    for size in (size for size in _MEMBERS if size < len(routers)):
        trees.update(network, _demand(routers[:size]))
        before, on_tree = trees.plan(), len(trees.shared)
        for joiner in rng.choices(routers[size:], k=_JOINS):
            trees.update(network, _demand([*routers[:size], joiner]))
            written = sum(cells != before.get(router) for router, cells in trees.plan().items())
            yield size, len(trees.shared) - on_tree, written


def _demand(members: Sequence[bytes]) -> Demand:
    return Demand(lans={(router, _LAN): EVERYTHING for router in members})
