"""A group's trees, as the cells that each forwarder is to hold."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from mcastlib.addresses import ANY_SOURCE
from mcastlib.forwarding import DISCARD, OUTSIDE, Endpoint
from mcastlib.interest import Interest, union
from migp.cm.messages import Seat
from migp.cm.network import Network
from migp.cm.tables import Cell, Column
from migp.cm.trees import Tree

Item = int | Endpoint
"""A port, with a tunnel given by its far end. In the columns that hold a number, that number."""
Cells = dict[Cell, frozenset[Item]]
Plan = dict[bytes, Cells]


@dataclass(slots=True)
class Demand:
    """What a group's trees must join."""

    lans: dict[Seat, Interest | None] = field(default_factory=dict)
    """Those that were admitted. One with no listener yet has no interest."""
    senders: dict[bytes, Seat] = field(default_factory=dict)
    barred: dict[bytes, Seat] = field(default_factory=dict)
    doors: dict[bytes, set[Item]] = field(default_factory=dict)
    """The ports of each router that lead out of the domain."""
    shortest: bool = False

    @property
    def has_hosts(self) -> bool:
        return bool(self.lans or self.senders)


class Trees:
    """Of one group. The shared tree grows by grafting, so it follows the order of the joins."""

    def __init__(self, group: bytes, port: int) -> None:
        self.shared: Tree[bytes] = Tree()
        self.of_senders: dict[bytes, Tree[bytes]] = {}
        self.demand = Demand()
        self._group = group
        self._port = port

    def update(self, network: Network, demand: Demand) -> None:
        self.demand = demand
        receivers = [*demand.doors, *(router for router, _ in demand.lans)]
        first_hops = [router for router, _ in demand.senders.values()]
        on_shared = receivers + first_hops
        self.of_senders = {}
        if demand.shortest:
            on_shared = receivers if demand.doors else []
            self.of_senders = {r: network.shortest_paths(r, receivers) for r in set(first_hops)}
        self.shared.prune(set(on_shared))
        network.graft(self.shared, on_shared)

    def way(
        self, network: Network, source: bytes, receiver: bytes
    ) -> Iterator[tuple[bytes, bytes]]:
        """The hops that a packet takes between two routers, last first."""
        tree = self.shared
        if self.demand.shortest and (source in self.of_senders or source not in self.demand.doors):
            tree = self.of_senders.get(source) or network.shortest_paths(source, [receiver])
        parents = tree.parents(source)
        while receiver != source:
            yield parents[receiver], receiver
            receiver = parents[receiver]

    def plan(self) -> Plan:
        demand, group, plan = self.demand, self._group, defaultdict[bytes, Cells](dict)
        outlets = defaultdict[bytes, set[Item]](set, {r: {*d} for r, d in demand.doors.items()})
        for router, lan in demand.lans:
            outlets[router].add(lan)

        def add_row(router: bytes, source: bytes, incoming: Item, ports: Collection[Item]) -> None:
            plan[router][Cell(Column.INCOMING, group, source)] = frozenset([incoming])
            if outgoing := frozenset(ports) - {incoming}:
                plan[router][Cell(Column.OUTGOING, group, source)] = outgoing

        def ports_on(tree: Tree[bytes], router: bytes) -> set[Item]:
            return outlets[router].union(Endpoint(r, self._port) for r in tree.beside[router])

        for router in self.shared.beside:
            if ports := ports_on(self.shared, router):
                plan[router][Cell(Column.IO_SET, group)] = frozenset(ports)
        for source, (first_hop, lan) in demand.senders.items():
            tree = self.of_senders.get(first_hop, self.shared)
            add_row(first_hop, source, lan, ports_on(tree, first_hop))
            for router, parent in tree.parents(first_hop).items() if demand.shortest else ():
                add_row(router, source, Endpoint(parent, self._port), ports_on(tree, router))
        for source, (first_hop, lan) in demand.barred.items():
            add_row(first_hop, source, lan, [DISCARD])
        wanted = union(demand.lans.values())
        for border in (router for router, doors in demand.doors.items() if OUTSIDE in doors):
            for source in () if not wanted else [ANY_SOURCE] if wanted.exclude else wanted.sources:
                plan[border][Cell(Column.IMPORT, group, source)] = frozenset([1])
        return dict(plan)
