"""One packet to a group, under each scheme; and the same over a range of groups and headers."""

import itertools
import random
from collections.abc import Callable, Collection
from dataclasses import dataclass
from ipaddress import ip_network
from pathlib import Path
from typing import Any

from exacast.sim import frm_state, tables
from exacast.sim.borders import Borders
from exacast.sim.graph import Graph
from exacast.sim.network import Network
from exacast.sim.policy import PolicyNetwork
from exacast.sim.progress import track
from exacast.sim.published import Published
from exacast.sim.traffic import Group, Traffic
from frmd.frm.settings import FrmSettings
from frmd.frm.shim import MAX_HOPS
from mcastlib.errors import BadInput

Report = dict[str, Any]

_DEFAULTS = FrmSettings(carrier=ip_network("192.0.2.0/24"))
_SWEPT_FILTERS = (64, 128, 256, 420)
_SWEPT_RATES = (1e-5, 1e-4, 1e-3, 3e-3)
_HEADLINE = ("efficiency_tree", "efficiency_topology", "efficiency_with_outer")

_TABLE_CAVEAT = (
    "A table holds only the links and routes that one router uses. That hides most stray copies "
    "and loops, and lets exacast drop its filter toward more neighbours than it really could."
)
_TRACE_CAVEAT = "This is a trace of updates, so the table has only the routes that changed in it."
_CUT_CAVEAT = "The file is truncated; these figures are for the part before the cut."


@dataclass(frozen=True)
class Experiment:
    seed: int
    members: float
    deployed: float
    payload: int
    source: int | None
    sweep: bool
    settings: FrmSettings = _DEFAULTS

    def on_graph(self, graph: Graph) -> Report:
        rng = random.Random(self.seed)
        if self.source is not None and self.source not in graph.providers:
            raise BadInput(f"AS{self.source} is not in the topology; give another --source")
        leaves = [a for a in graph.asns if len(graph.neighbors(a)) == len(graph.providers[a]) == 1]
        source = self.source or rng.choice(leaves or graph.asns)
        network = PolicyNetwork(graph, source, self._deploy(graph.asns, source, rng))
        return {"ases": len(graph.asns)} | self._run(network, rng, [])

    def on_table(self, path: Path, allow_truncated: bool) -> Report:
        rng, rib = random.Random(self.seed), tables.read(path, allow_truncated)
        source, routes = rib.view(self.source)
        asns = sorted({source}.union(*routes.values()))
        network = tables.TableNetwork(source, routes, self._deploy(asns, source, rng))
        notes = [_TABLE_CAVEAT, *[_TRACE_CAVEAT] * rib.is_trace, *[_CUT_CAVEAT] * rib.truncated]
        notes += [f"Skipped {count} {what}." for what, count in rib.skipped.items()]
        return {"ases": len(asns), "routes": len(routes)} | self._run(network, rng, notes)

    def _deploy(self, asns: list[int], source: int, rng: random.Random) -> Collection[int]:
        return {source, *rng.sample(asns, round(self.deployed * len(asns)))}

    def _run(self, network: Network, rng: random.Random, notes: list[str]) -> Report:
        if not (reachable := _within_reach(network)):
            raise BadInput(
                f"AS{network.source} has no route to another FRM domain; "
                "give another --source or --seed, or raise --deployed"
            )
        asked = max(1, round(self.members * (len(network.deployed) - (self.members == 1))))
        if (count := min(len(reachable), asked)) < asked:
            notes.append(f"The source reaches only {count} of the {asked} members asked for.")
        group = Group(network, rng.sample(reachable, count), self.payload)
        paper = Published(network)
        schemes = [
            {"scheme": name} | send().report()
            for name, send in track(self._schemes(group, paper).items(), "Sending")
        ]
        report = {
            "deployed": len(network.deployed),
            "source": network.source,
            "reachable": len(reachable),
            "members": count,
            "payload": self.payload,
            "seed": self.seed,
            **{key: schemes[0][key] for key in (*_HEADLINE, "missed", "duplicates")},
            "schemes": schemes,
            "filter_memory": frm_state.filters(network, self.settings),
            "header_memory": frm_state.headers(network, self.settings, self.payload, rng),
        }
        if self.sweep:
            report["by_group_size"] = self._by_group_size(network, paper, rng)
            report["by_header"] = self._by_header(group, paper)
        return report | {"notes": notes}

    def _schemes(self, group: Group, paper: Published) -> dict[str, Callable[[], Traffic]]:
        return {
            "exacast": lambda: Borders(group, self.settings).send(),
            "published": lambda: paper.send(group),
            "published, pruned": lambda: paper.send(group, prune=True),
            "published, aggregate edge": lambda: paper.send(group, aggregate=True),
            "unicast": lambda: _unicast(group),
            "ideal": lambda: _ideal(group),
        }

    def _by_group_size(
        self, network: Network, paper: Published, rng: random.Random
    ) -> list[Report]:
        reachable, rows = _within_reach(network), []
        sizes = {max(1, len(reachable) >> 2 * step) for step in range(8)}
        for size in track(sorted(sizes), "Group sizes"):
            schemes = self._schemes(
                Group(network, rng.sample(reachable, size), self.payload), paper
            )
            names = ("exacast", "published", "unicast", "ideal")
            rows.append(
                {"members": size} | {n: schemes[n]().report()["transmissions"] for n in names}
            )
        return rows

    def _by_header(self, group: Group, paper: Published) -> list[Report]:
        rows = []
        for size, rate in track(list(itertools.product(_SWEPT_FILTERS, _SWEPT_RATES)), "Headers"):
            tuning = {"max_tree_filter": size, "tree_false_positives": rate}
            sent = {
                "exacast": Borders(group, self.settings.model_copy(update=tuning)).send(),
                "published": paper.send(group, size, rate),
                "pruned": paper.send(group, size, rate, prune=True),
            }
            row = {name: each.report()["efficiency_topology"] for name, each in sent.items()}
            rows.append({"filter": size, "false_positives": rate} | row)
        return rows


def _within_reach(network: Network) -> list[int]:
    return sorted(asn for asn, path in network.paths.items() if len(path) <= MAX_HOPS)


def _unicast(group: Group) -> Traffic:
    traffic = Traffic(group)
    for path in group.as_paths:
        traffic.add(group.network.source, path, group.payload)
        traffic.received[path[-1]] += 1
    return traffic


def _ideal(group: Group) -> Traffic:
    traffic, source = Traffic(group), group.network.source
    for path in group.as_paths:
        for parent, asn in itertools.pairwise((source, *path)):
            if not traffic.received[asn]:
                traffic.add(parent, (asn,), group.payload)
                traffic.received[asn] = 1
    return traffic
