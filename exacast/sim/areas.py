"""A domain of areas: the real DCM router and forwarding model in each node, on a virtual clock."""

import heapq
import itertools
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping
from ipaddress import ip_address
from typing import Any, NamedTuple

from exacast.sim.borders import LAN, SMALLEST_PACKET, datagram
from frmd.dataplane.areas import AreaForwarder
from frmd.dataplane.model import Copy, LanCopy, TunnelCopy
from frmd.dcm.tables import flow_of, tables_of, wiring_of
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from mcastlib.addresses import ANY_SOURCE, Channel
from mcastlib.forwarding import Flow, FlowKey
from migp.dcm import messages
from migp.dcm.router import Router
from migp.dcm.settings import DcmSettings
from migp.dcm.ways import Route

Link = frozenset[bytes]

_ASN = 1
_POLICY = GroupPolicy(FrmTuning())


class Layout(NamedTuple):
    """Nodes are their addresses. One without an area is in the backbone."""

    costs: dict[Link, int]
    areas: Mapping[bytes, int]
    candidates: Collection[bytes]


class Trip(NamedTuple):
    received: Counter[bytes]
    crossed: Counter[Link]


class Node:
    def __init__(self, settings: DcmSettings, clock: Callable[[], float], sequence: int) -> None:
        self.router = Router(_ASN, settings, clock())
        self.model = AreaForwarder(_ASN, self._flow, _POLICY, False, sequence)
        self.model.join_areas(wiring_of(settings, border=False))
        self.model.forwarding.add(LAN)
        self._clock = clock
        self._port = settings.tunnel_port

    def advance(self) -> None:
        while True:
            changes = self.router.advance(self._clock())
            self.model.change_areas(tables_of(changes, self._port))
            for key, spread in changes.flows.items():
                self.model.set_flow(key, spread and flow_of(spread, self._port))
            if self.router.deadline > self._clock():
                return

    def _flow(self, key: FlowKey, _: int) -> Flow:
        return flow_of(self.router.flows.start(key, self._clock()), self._port)


class Domain:
    def __init__(self, layout: Layout, **tuning: Any) -> None:
        self.layout = layout
        self.now = 1.0
        self.nodes: dict[bytes, Node] = {}
        self._tuning = tuning
        self._starts = itertools.count()
        self._connections: set[tuple[bytes, bytes]] = set()
        """Each from a teller to a listener."""
        self.reroute()
        for address in layout.areas:
            self.start(address)

    def start(self, address: bytes) -> None:
        _, areas, candidates = self.layout
        beside = (end for link in self.layout.costs if address in link for end in link - {address})
        settings = DcmSettings.model_validate(
            self._tuning
            | {
                "address": ip_address(address),
                "area": areas[address],
                "candidate": address in candidates,
                "neighbors": [ip_address(a) for a in beside if areas.get(a) == areas[address]],
                "peers": [str(ip_address(a)) for a in candidates if address in candidates],
            }
        )
        self.nodes[address] = Node(settings, lambda: self.now, next(self._starts) << 32)
        self._give_routes(address)

    def kill(self, address: bytes) -> None:
        """Its unicast goes on."""
        del self.nodes[address]
        self._connections = {each for each in self._connections if address not in each}

    def reroute(self) -> None:
        """After a change of `layout.costs`."""
        beside: dict[bytes, dict[bytes, int]] = {}
        for link, cost in self.layout.costs.items():
            for a, b in itertools.permutations(link):
                beside.setdefault(a, {})[b] = cost
        self._toward = {end: _routes_to(end, beside) for end in beside}
        for address in self.nodes:
            self._give_routes(address)

    def path(self, start: bytes, end: bytes) -> list[bytes]:
        path = [start]
        while path[-1] != end:
            path.append(self._toward[end][path[-1]].next_hop)
        return path

    def set_member(self, address: bytes, group: bytes, present: bool = True) -> None:
        node, lans = self.nodes[address], frozenset([LAN]) if present else None
        node.model.set_delivery(Channel(ANY_SOURCE, group), lans)
        node.router.set_members(group, present, present)

    def run(self, seconds: float = 0) -> None:
        """Messages take no time. Each is encoded, and decoded again."""
        end = self.now + seconds
        while True:
            self._exchange()
            self.now = min(end, *(node.router.deadline for node in self.nodes.values()))
            if self.now >= end:
                return self._exchange()

    def send(self, address: bytes, group: bytes) -> Trip:
        """One packet, from a host of this router."""
        trip, channel = Trip(Counter(), Counter()), Channel(address, group)
        copies = self.nodes[address].model.originate(channel, datagram(SMALLEST_PACKET, channel), 2)
        flying: deque[tuple[bytes, Copy]] = deque((address, copy) for copy in copies)
        while flying:
            sender, copy = flying.popleft()
            if isinstance(copy, LanCopy):
                trip.received[sender] += 1
            elif isinstance(copy, TunnelCopy) and (node := self.nodes.get(to := copy.to.address)):
                trip.crossed.update(map(frozenset, itertools.pairwise(self.path(sender, to))))
                flying += ((to, each) for each in node.model.from_tunnel(sender, copy.payload))
        return trip

    def _give_routes(self, address: bytes) -> None:
        routes = {end: self._toward[end][address] for end in self.layout.candidates}
        self.nodes[address].router.set_routes(routes, ())

    def _exchange(self) -> None:
        roused = dict.fromkeys(self.nodes)
        while roused:
            del roused[teller := next(iter(roused))]
            self.nodes[teller].advance()
            for listener in self.nodes[teller].router.sessions:
                if listener in self.nodes and self._tell(teller, listener):
                    roused[listener] = None

    def _tell(self, teller: bytes, listener: bytes) -> bool:
        ours, theirs = self.nodes[teller].router, self.nodes[listener].router
        if (teller, listener) not in self._connections:
            self._connections.add((teller, listener))
            ours.start_telling(listener)
        told = False
        while turn := ours.take(listener, self.now):
            for data in map(messages.encode, turn):
                told = True
                if not theirs.receive(teller, messages.decode(data), self.now):
                    self._connections.remove((teller, listener))
                    return True
        return told


def _routes_to(end: bytes, beside: Mapping[bytes, Mapping[bytes, int]]) -> dict[bytes, Route]:
    routes: dict[bytes, Route] = {}
    offers = [(0, end, end)]
    while offers:
        distance, node, next_hop = heapq.heappop(offers)
        if node not in routes:
            routes[node] = Route(next_hop, distance)
            for other, cost in beside[node].items():
                heapq.heappush(offers, (distance + cost, other, node))
    return routes
