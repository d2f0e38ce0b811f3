"""FRM as its paper has it, which frmd cannot run.

Every header is of one size and stays whole to the end. A domain tests its edge to every neighbour
and delivers every copy. Only the TTL ends a loop. The paper's listing would even send a packet
back, but its shortest loop has three domains, and its figures are out of reach if one does.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from bitarray import bitarray

from exacast.sim.network import Network
from exacast.sim.traffic import Group, Traffic, frm_hops
from frmd.frm import tree
from frmd.frm.edges import Edges
from frmd.frm.hashing import edge_hashes, edge_position

HEADER = 256
FALSE_POSITIVES = 1e-4
TTL = 32

_EVERYONE = 0
"""The far end of an aggregate edge. No AS has this number."""
_AGGREGATE_AT = 0.5
"""The share of a domain's neighbours. The paper says only that it is large."""


def capacity(header: int, false_positives: float) -> int:
    return int(8 * header * math.log(2) ** 2 / -math.log(false_positives))


class Published:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._on_paths: dict[int, set[int]] = defaultdict(set)
        for path in network.paths.values():
            for a, b in itertools.pairwise((network.source, *frm_hops(network, path))):
                self._on_paths[a].add(b)
        self._direct = functools.cache(lambda asn: frozenset(network.neighbors(asn)))
        self._all_edges = functools.cache(lambda asn: Edges(asn, self._neighbors(asn)))
        self._used_edges = functools.cache(lambda asn: Edges(asn, sorted(self._on_paths[asn])))

    def send(
        self,
        group: Group,
        header: int = HEADER,
        false_positives: float = FALSE_POSITIVES,
        prune: bool = False,
        aggregate: bool = False,
    ) -> Traffic:
        """`prune` tests only the edges on the source's paths. `aggregate` lets one edge stand for
        all of a domain's."""
        room = capacity(header, false_positives)
        hash_count = round(math.log(2) * 8 * header / room)
        edges_of, traffic = self._used_edges if prune else self._all_edges, Traffic(group)
        for branch in tree.pack(self._aggregated(group) if aggregate else group.paths, room):
            bits = bitarray(8 * header)
            for edge in branch.edges:
                bits[
                    [edge_position(each, len(bits)) for each in edge_hashes(*edge, hash_count)]
                ] = 1

            @functools.cache
            def onward(asn: int, written: bytes = bits.tobytes()) -> Iterable[int]:
                if aggregate and Edges(asn, [_EVERYONE]).named(written, hash_count):
                    return self._neighbors(asn)
                return edges_of(asn).named(written, hash_count)

            self._spread(branch.first_hop, onward, group.payload + header, traffic)
        return traffic

    def _spread(
        self,
        first_hop: int,
        onward: Callable[[int], Iterable[int]],
        size: int,
        traffic: Traffic,
    ) -> None:
        """Copies on one edge at one TTL are followed together, as loops can make billions."""
        flying = Counter([(self._network.source, first_hop)])
        crossed: Counter[tree.Edge] = Counter()
        for _ in range(TTL):
            if not flying:
                break
            crossed.update(flying)
            arriving, flying = flying, Counter()
            for (previous, asn), copies in arriving.items():
                for neighbor in onward(asn):
                    if neighbor != previous:
                        flying[asn, neighbor] += copies
        for (a, b), copies in crossed.items():
            route = (b,) if b in self._direct(a) else self._network.route(a, b)
            traffic.add_hop(a, route, size, copies)
            traffic.received[b] += copies

    def _neighbors(self, asn: int) -> list[int]:
        """With partial deployment, only the tunnels that the source's paths use are known."""
        direct = (each for each in self._network.neighbors(asn) if each in self._network.deployed)
        return sorted(self._on_paths[asn].union(direct))

    def _aggregated(self, group: Group) -> list[tree.Path]:
        children = Counter(a for a, _ in group.edges)
        wide = {
            a for a, n in children.items() if n > max(1, _AGGREGATE_AT * len(self._neighbors(a)))
        }
        return sorted(
            {(*p[:-1], _EVERYONE) if len(p) > 1 and p[-2] in wide else p for p in group.paths}
        )
