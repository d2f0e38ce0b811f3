"""A domain's forwarders, and the hops between them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from migp.cm.messages import Interface, Ports
from migp.cm.settings import Link
from migp.cm.trees import Graph, Tree, explore

_MOST_TUNNELS = 16
"""To routers of unknown place, from one router, while there is another to choose."""


class Topology(NamedTuple):
    """All routers, whether they forward multicast or not."""

    graph: Graph[bytes]
    owners: Mapping[bytes, bytes]
    """The node that has each address."""

    @classmethod
    def of(cls, links: Iterable[Link]) -> "Topology":
        graph: dict[bytes, dict[bytes, int]] = defaultdict(dict)
        for link in links:
            a, b = (end.packed for end in link.between)
            graph[a][b] = graph[b][a] = link.cost
        return cls(dict(graph), {node: node for node in graph})


class Network:
    """A hop may cross routers that are no forwarders, or that we cannot program."""

    def __init__(
        self, topology: Topology, ports: Mapping[bytes, Ports], usable: Collection[bytes]
    ) -> None:
        self.ports = ports
        self.usable = frozenset(usable)
        self.border = min((r for r, each in ports.items() if each.border), default=None)
        forwarder_at = {}
        for router, each in ports.items():
            addresses = (router, *(a for interface in each.interfaces for a in interface.addresses))
            if node := next(filter(None, map(topology.owners.get, addresses)), None):
                forwarder_at[node] = router
        self.hops: dict[bytes, dict[bytes, int]] = {router: {} for router in ports}
        for start, router in forwarder_at.items():
            around = explore(
                topology.graph, start, lambda n: forwarder_at.get(n) not in self.usable
            )
            for node, distance, _ in around:
                if node in forwarder_at:
                    self.hops[router][forwarder_at[node]] = distance

    def interface(self, router: bytes, index: int) -> Interface | None:
        return next((each for each in self.ports[router].interfaces if each.index == index), None)

    def exit(self, router: bytes, toward: bytes) -> Interface | None:
        """The interface on a subnet that both are on. None means that the hop is a tunnel."""
        theirs = {subnet for each in self.ports[toward].interfaces for subnet in each.subnets}
        shared = (
            each for each in self.ports[router].interfaces if theirs.intersection(each.subnets)
        )
        return next(shared, None)

    def carries(self, tree: Tree[bytes]) -> bool:
        """Whether a tree of an earlier network is still whole in this one."""
        inner = (router for router, others in tree.beside.items() if len(others) > 1)
        return self.usable.issuperset(inner) and all(
            b in self.hops.get(a, ()) for a, b in tree.edges
        )

    def graft(self, tree: Tree[bytes], routers: Iterable[bytes]) -> None:
        for router in sorted(routers, key=lambda each: each not in self.usable):
            if not tree:
                tree.plant(router)
            elif router not in tree and not tree.graft(router, self.hops, self.usable.__contains__):
                tree.link(router, self._tunnel_end_for(router, tree))

    def shortest_paths(self, source: bytes, routers: Collection[bytes]) -> Tree[bytes]:
        ways = explore(self.hops, source, self.usable.__contains__)
        tree = Tree((node, before) for node, _, before in ways)
        tree.plant(source)
        tree.prune({source, *routers})
        self.graft(tree, sorted(routers))
        return tree

    def _tunnel_end_for(self, router: bytes, tree: Tree[bytes]) -> bytes:
        """With no topology, a similar address is the only sign of nearness."""
        return min(
            tree.beside,
            key=lambda other: (
                other not in self.usable,
                len(tree.beside[other]) // _MOST_TUNNELS,
                int.from_bytes(other) ^ int.from_bytes(router),
            ),
        )
