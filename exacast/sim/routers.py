"""One group's BGMP: the real router and forwarding model in each domain that it may touch."""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping
from ipaddress import ip_network

from bgmp import attributes, updates
from bgmp.rib import Route, Table
from bgmp.router import Router
from bgmp.settings import BgmpTuning
from bgmp.ways import Neighbor
from exacast.sim.borders import CHANNEL, LAN, SMALLEST_PACKET, asn_at, datagram, endpoint
from frmd.dataplane.model import Forwarder, LanCopy, TunnelCopy
from frmd.dataplane.trees import Trees
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.tree import Path
from mcastlib.forwarding import Flow, TreePeer
from mcastlib.interest import EVERYTHING

_SETTINGS = BgmpTuning(handover=0)
_POLICY = GroupPolicy(FrmTuning())
_RANGE, _SOURCES = ip_network(CHANNEL.group), ip_network(CHANNEL.source)

Paths = Mapping[int, Path]
"""Each domain's path to one place."""


class Routers:
    def __init__(
        self, members: Collection[int], source: int, to_root: Paths, to_source: Paths
    ) -> None:
        self._source = source
        self._members = members
        neighbors: dict[int, set[int]] = defaultdict(set)
        for paths, starts in ((to_root, {*members, source}), (to_source, members)):
            for asn in {asn for start in starts for asn in (start, *paths[start])}:
                for next_hop in paths[asn][:1]:
                    neighbors[asn].add(next_hop)
                    neighbors[next_hop].add(asn)
        self._routers: dict[int, Router] = {}
        self._models: dict[int, Forwarder] = {}
        for asn, others in neighbors.items():
            self._start(asn, sorted(others), to_root.get(asn), to_source.get(asn))
        for asn in members:
            self._routers[asn].lans_want(CHANNEL.group, EVERYTHING)
            self._models[asn].set_delivery(CHANNEL.any_source, frozenset([LAN]))
        self._settle(self._routers)

    def send(self) -> tuple[dict[int, int], Counter[int]]:
        """The hops that one packet took to each member, and how often each got it."""
        hops, received = {}, Counter[int]()
        copies = self._models[self._source].originate(CHANNEL, datagram(SMALLEST_PACKET))
        flying = deque((self._source, 0, copy) for copy in copies)
        while flying:
            asn, travelled, copy = flying.popleft()
            if isinstance(copy, LanCopy):
                hops[asn] = travelled
                received[asn] += 1
                continue
            assert isinstance(copy, TunnelCopy)
            onward = self._models[asn_at(copy.to)].from_tunnel(endpoint(asn).address, copy.payload)
            flying += ((asn_at(copy.to), travelled + 1, each) for each in onward)
        return hops, received

    def look(self) -> None:
        """Members see how packets have come, as frmd does every second, and start branches."""
        for asn in self._members:
            arrivals, self._models[asn].arrivals = self._models[asn].arrivals, set()
            self._routers[asn].observe(sorted(arrivals), 0)
        self._settle(self._members)

    def _start(
        self, asn: int, others: list[int], to_root: Path | None, to_source: Path | None
    ) -> None:
        router = Router(asn, asn, _SETTINGS, (Neighbor(endpoint(each), each) for each in others))
        for each in others:
            router.peer_up(endpoint(each), each)
        if to_root is not None:
            router.ways.rib.set_group_routes({_RANGE: Route(Table.MULTICAST, to_root)}, 0)
        if to_source is not None:
            router.ways.rib.set_source_route(
                _SOURCES, Table.UNICAST, Route(Table.UNICAST, to_source)
            )
        trees = Trees(asn, (TreePeer(each, endpoint(each)) for each in others), {})
        self._routers[asn] = router
        self._models[asn] = Forwarder(asn, lambda *_: Flow(), _POLICY, False, 0, trees)
        self._models[asn].forwarding.add(LAN)

    def _settle(self, roused: Collection[int]) -> None:
        waiting = deque(roused)
        while waiting:
            router = self._routers[asn := waiting.popleft()]
            while router.deadline <= 0:
                changes, trees = router.advance(0), self._models[asn].trees
                assert trees is not None
                trees.apply(changes.tables)
                for peer, bodies in changes.updates.items():
                    waiting.append(asn_at(peer))
                    for body in bodies:
                        operations = updates.operations(attributes.decode(body)[0])
                        self._routers[asn_at(peer)].receive(endpoint(asn), operations)
