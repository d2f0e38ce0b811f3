"""One DM in each island against several: figures 9 to 12 of the Universal Multicast paper."""

import functools
import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Callable
from random import Random
from typing import Any

from exacast.sim.graph import Graph
from exacast.sim.hosts import Host, Hosts
from exacast.sim.progress import track
from mcastlib.errors import BadInput
from migp.cm.trees import explore
from umcast.overlay import IMPROVEMENT
from umcast.settings import Options

ISLAND_SIZES = (50, 100, 200, 500)

_ROUTINGS = "shared", "source"
_OPTIONS = Options(scope=1, degree=32)
"""With a small degree, the load would only ever show that limit."""
_LINK_DELAYS = 3, 10
"""In milliseconds."""
_WAXMAN_REACH, _LINKS_OF_A_ROUTER = 0.2, 2
_ROUNDS_OF_IMPROVEMENT = 3
_SENDERS = 60

_Delays = dict[int, dict[int, int]]
_Place = tuple[int, int]
"""An island's AS, and one of its routers."""


class _Internet:
    """Delays along shortest paths. Each link to another AS ends at a random router of an island."""

    def __init__(self, graph: Graph, islands: int, routers: int, members: int, rng: Random) -> None:
        delays: _Delays = defaultdict(dict)
        for a, b in ((x, y) for x in graph.asns for y in graph.neighbors(x) if x < y):
            delays[a][b] = delays[b][a] = rng.randint(*_LINK_DELAYS)
        ases = rng.sample(graph.asns, islands)
        self.members = [
            (asn, router) for asn in ases for router in rng.sample(range(routers), members)
        ]
        self._inside: dict[_Place, dict[int, int]] = {}
        for asn in ases:
            waxman = _waxman(routers, rng)
            for _, router in (each for each in self.members if each[0] == asn):
                self._inside[asn, router] = {router: 0} | {
                    r: d for r, d, _ in explore(waxman, router)
                }
        exits = {(a, b): rng.randrange(routers) for a in ases for b in delays[a]}
        self._ways: dict[tuple[int, int], tuple[int, int, int]] = {}
        for start in ases:
            first = {start: start}
            for asn, delay, before in explore(delays, start):
                first[asn] = asn if before == start else first[before]
                if (asn, before) in exits:
                    self._ways[start, asn] = exits[start, first[asn]], delay, exits[asn, before]
        if len(self._ways) < islands * (islands - 1):
            raise BadInput("this topology falls apart, and some islands cannot reach each other")

    def delay(self, a: _Place, b: _Place) -> float:
        if a[0] == b[0]:
            return self._inside[a][b[1]] / 1000
        a, b = sorted((a, b))
        leaves, between, enters = self._ways[a[0], b[0]]
        return (self._inside[a][leaves] + between + self._inside[b][enters]) / 1000


def experiment(graph: Graph, islands: int, members: int, trials: int, seed: int) -> dict[str, Any]:
    if islands > len(graph.asns):
        raise BadInput(f"{islands} islands need as many ASes, and there are {len(graph.asns)}")
    rng, missed, duplicates = Random(seed), 0, 0
    samples: dict[tuple[str, int], dict[str, list[float]]] = {
        case: defaultdict(list) for case in itertools.product(_ROUTINGS, ISLAND_SIZES)
    }
    for size, _ in track(list(itertools.product(ISLAND_SIZES, range(trials))), "Networks"):
        internet = _Internet(graph, islands, size, members, rng)
        for routing, dms in itertools.product(_ROUTINGS, ("one", "several")):
            run = _Run(
                internet, routing == "source", 1 if dms == "one" else max(1, members // 2), rng
            )
            samples[routing, size][f"penalty_{dms}"].append(run.penalty)
            samples[routing, size][f"load_{dms}"].append(run.load)
            missed, duplicates = missed + run.missed, duplicates + run.duplicates

    def table(of: Callable[[list[float]], float]) -> list[dict[str, object]]:
        return [
            {"routing": routing, "routers": size}
            | {name: round(float(of(each)), 2) for name, each in sorted(measured.items())}
            for (routing, size), measured in samples.items()
        ]

    about = {"ases": len(graph.asns), "islands": islands, "members": members, "trials": trials}
    return about | {
        "seed": seed,
        "missed": missed,
        "duplicates": duplicates,
        "by_island_size": table(statistics.fmean),
        "standard_errors": table(_standard_error) if trials > 1 else [],
    }


def _standard_error(samples: list[float]) -> float:
    return statistics.stdev(samples) / math.sqrt(len(samples))


class _Run:
    def __init__(self, internet: _Internet, by_source: bool, dms: int, rng: Random) -> None:
        places: dict[Host, _Place] = {}

        def delay(a: Host, b: Host) -> float:
            return internet.delay(places[a], places[b])

        world = Hosts(delay, by_source, rng)
        places |= {world.add(*place): place for place in internet.members}
        for host in (each for hosts in world.islands.values() for each in rng.sample(hosts, dms)):
            world.later(rng.uniform(0, IMPROVEMENT), functools.partial(world.start, host, _OPTIONS))
        world.run(IMPROVEMENT * (1 + _ROUNDS_OF_IMPROVEMENT))
        senders = rng.sample(list(places), min(_SENDERS, len(places)))
        # An island's first packet waits, for its DMs to learn which of them delivers such.
        for tag in (b"first", b"measured"):
            sent = world.now
            for sender in senders:
                world.send(sender, tag + sender.at.address)
            world.run(2)
        penalties: list[float] = []
        self.missed = self.duplicates = 0
        for sender, host in itertools.product(senders, places):
            times = world.arrivals[b"measured" + sender.at.address][host]
            self.missed += not times
            self.duplicates += max(0, len(times) - 1)
            if times and host is not sender:
                penalties.append((min(times) - sent) / delay(sender, host))
        self.penalty = statistics.fmean(penalties)
        self.load = max(
            len({link.contact.agent for link in host.agent.links if not link.ending})
            for host in places
            if host.agent
        )


def _waxman(routers: int, rng: Random) -> _Delays:
    """Each new router links to earlier ones, and the nearer on a plane are the likelier."""
    spots = [(rng.random(), rng.random()) for _ in range(routers)]
    delays: _Delays = defaultdict(dict)
    for router in range(1, routers):
        nearness = [math.exp(-math.dist(spots[router], s) / _WAXMAN_REACH) for s in spots[:router]]
        for other in rng.choices(range(router), nearness, k=_LINKS_OF_A_ROUTER):
            delays[router][other] = delays[other][router] = rng.randint(*_LINK_DELAYS)
    return delays
