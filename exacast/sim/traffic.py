"""What one packet to a group costs, as part 5.2.2 of the FRM paper counts it."""

import itertools
import math
from collections import Counter
from collections.abc import Collection
from typing import Any

from exacast.sim.network import Network
from frmd.frm.tree import Edge, Path
from mcastlib.packets import UDP_HEADER

_IP_HEADER, _MTU = 20, 1500


class Group:
    def __init__(self, network: Network, members: Collection[int], payload: int) -> None:
        self.network = network
        self.members = frozenset(members)
        self.payload = payload
        self.as_paths = [network.paths[member] for member in members]
        self.paths = sorted(frm_hops(network, path) for path in self.as_paths)
        self.edges = {e for path in self.paths for e in itertools.pairwise((network.source, *path))}
        self.tree_size = len({asn for path in self.as_paths for asn in path})
        """Ideal multicast enters each AS once, though the union of the paths may not be a tree."""


def frm_hops(network: Network, path: Path) -> Path:
    return tuple(asn for asn in path if asn in network.deployed)


class Traffic:
    def __init__(self, group: Group) -> None:
        self.received: Counter[int] = Counter()
        self._group = group
        self._copies: Counter[Edge] = Counter()
        self._strays = self._bytes = self._stray_bytes = self._outer_bytes = 0

    def add(
        self, start: int, route: Path, size: int, copies: int = 1, tunnelled: bool = False
    ) -> None:
        """Copies of `size` bytes that cross each link of a route."""
        for link in itertools.pairwise((start, *route)):
            self._copies[link] += copies
        self._bytes += copies * len(route) * size
        if tunnelled:
            fragments = math.ceil((UDP_HEADER + size) / (_MTU - _IP_HEADER))
            self._outer_bytes += copies * len(route) * (UDP_HEADER + fragments * _IP_HEADER)

    def add_hop(
        self, start: int, route: Path, size: int, copies: int = 1, tunnelled: bool = False
    ) -> None:
        """The same from one FRM domain to the next, which may be off the tree."""
        self.add(start, route, size, copies, tunnelled)
        if (start, route[-1]) not in self._group.edges:
            self._strays += copies
            self._stray_bytes += copies * len(route) * size

    def report(self) -> dict[str, Any]:
        group, per_link = self._group, Counter(self._copies.values())
        ideal = group.tree_size * group.payload
        return {
            "efficiency_tree": round(ideal / (self._bytes - self._stray_bytes), 4),
            "efficiency_topology": round(ideal / self._bytes, 4),
            "efficiency_with_outer": round(ideal / (self._bytes + self._outer_bytes), 4),
            "transmissions": self._copies.total(),
            "strays": self._strays,
            "links_with_one_copy": round(per_link[1] / len(self._copies), 4),
            "most_on_a_link": max(per_link),
            "missed": sum(not self.received[member] for member in group.members),
            "duplicates": sum(max(0, self.received[member] - 1) for member in group.members),
            "copies_per_link": [list(each) for each in sorted(per_link.items())],
        }
