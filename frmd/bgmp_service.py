"""Drives the BGMP core: its peers, routes from BGP, and its changes to the data plane."""

import asyncio
import math

from bgmp import attributes, updates
from bgmp.opening import Opening
from bgmp.rib import Route, Table
from bgmp.router import Router
from bgmp.settings import BgmpPeer, BgmpSettings
from bgmp.ways import Neighbor
from exacast_bgp.grib import GroupRib
from exacast_bgp.routes import SourceRoute
from frmd.config import NodeConfig
from frmd.frm_service import FrmService
from mcastlib.addresses import Prefix
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Endpoint
from mcastlib.interest import Interest
from mcastlib.interior import InsideSide
from mcastlib.peering import machine
from mcastlib.peering.framing import ProtocolError
from mcastlib.peering.transport import Event, Peer, Transport
from mcastlib.rate import Allowance

COUNTERS = {"skipped_attribute": "an attribute of an unknown type, or with a wrong address or mask"}

_STREAM_POLL = 0.5
_COMPLAINTS_A_SECOND = 1


class BgmpService:
    """The `TreeSide` of mcastlib.interior. Set `inside` before the event loop next runs."""

    inside: InsideSide

    def __init__(
        self, config: NodeConfig, settings: BgmpSettings, frm: FrmService, grib: GroupRib
    ) -> None:
        self.settings = settings
        self.router = Router(config.asn, int(config.router_id), settings, (), self._allows)
        self.peers: dict[Endpoint, Peer] = {}
        self._config = config
        self._engine = frm.engine
        self._policy = frm.border.policy
        self._grib = grib
        self._grib_changed = True
        self._own: set[Prefix] = set()
        self._listed: dict[Endpoint, BgmpPeer] = {}
        self._half_applied = False
        self._forwarders: dict[Peer, Endpoint] = {}
        self._transport = Transport("BGMP", self._handle, self.router.counters)
        self._complaints: dict[Peer, Allowance] = {}
        self._alarm = Alarm(self._advance)

    async def apply(self, config: NodeConfig, own_prefixes: set[Prefix]) -> None:
        """The data plane must have been told first."""
        for prefix in own_prefixes ^ self._own:
            route = Route(Table.LOCAL) if prefix in own_prefixes else None
            self.router.ways.rib.set_source_route(prefix, Table.LOCAL, route)
        self._own = own_prefixes
        if self._policy is not self._engine.wiring.policy:
            self._policy = self._engine.wiring.policy
            self.router.policy_changed()
        self.group_routes_changed()
        if (listed := config.bgmp_peers) == self._listed and not self._half_applied:
            return
        self._half_applied = True
        kept = {at: peer for at, peer in self.peers.items() if listed.get(at) == self._listed[at]}
        await self._transport.set_peers(list(kept.values()), self.settings.listen_port)
        for gone in self.peers.keys() - kept.keys():  # it may have been restarting
            self.router.peer_down(gone)
        self.peers, self._listed = kept, {at: listed[at] for at in kept}
        self.router.ways.set_neighbors(
            Neighbor(at, p.asn, p.address.packed, p.link) for at, p in listed.items()
        )
        peers = {at: kept.get(at) or self._peer(each) for at, each in listed.items()}
        self._forwarders = {peer: at for at, peer in peers.items()}
        self._complaints = {peer: Allowance(_COMPLAINTS_A_SECOND, 1) for peer in peers.values()}
        await self._transport.set_peers(list(peers.values()), self.settings.listen_port)
        self.peers, self._listed, self._half_applied = peers, listed, False

    def leave_peers(self) -> None:
        self._transport.close()

    def close(self) -> None:
        self.leave_peers()
        self._alarm.cancel()

    @property
    def in_step(self) -> bool:
        """Every peer has told us its joins, and the data plane has them."""
        return self.router.complete >= self.peers.keys() and not self.router.busy

    def set_relearning(self, relearning: bool) -> None:
        self.router.relearning = relearning
        self._wake()

    def lans_want(self, group: bytes, interest: Interest | None) -> None:
        self.router.lans_want(group, interest)
        self._wake()

    def border_wants(self, border: Endpoint, group: bytes, interest: Interest | None) -> None:
        self.router.border_wants(border, group, interest)
        self._wake()

    def group_routes_changed(self) -> None:
        self._grib_changed = True
        self._wake()

    def source_route_changed(self, prefix: Prefix, mrib: bool, route: SourceRoute | None) -> None:
        table = Table.MULTICAST if mrib else Table.UNICAST
        ours = (
            Route(table, route.hops, route.peer.packed, route.internal, route.detour)
            if route
            else None
        )
        self.router.ways.rib.set_source_route(prefix, table, ours)
        self._wake()

    async def watch_streams(self) -> None:
        while True:
            await asyncio.sleep(_STREAM_POLL)
            self.router.observe(self._engine.take_arrivals(), self._alarm.now())
            self._wake()

    def _allows(self, asn: int, outbound: bool, group: bytes) -> bool:
        if asn == self._config.asn:
            return self._policy.crosses_boundary(group)
        return self._policy.allows(asn, outbound, group)

    def _peer(self, settings: BgmpPeer) -> Peer:
        hold_time, retry = self.settings.hold_time, self.settings.connect_retry
        if settings.asn == self._config.asn:  # a failed exit is replaced as soon as a forwarder is
            domain = self._config.domain
            hold_time, retry = max(3, math.ceil(domain.dead_interval)), 2 * domain.hello_interval
        restart_time = self.settings.restart_time if self._engine.outlives_us else 0
        if self._config.other_borders:  # one of those takes over
            restart_time = min(restart_time, int(self._config.domain.dead_interval))
        opening = Opening(self._config.router_id.packed, hold_time, restart_time)
        peering = machine.Peering(opening, retry, settings.passive)
        return Peer(
            settings.address, settings.local_address, settings.port, settings.md5_key, peering
        )

    def _handle(self, peer: Peer, event: Event) -> None:
        match event:
            case machine.Up(identifier, restart_time):
                self.router.peer_up(self._forwarders[peer], identifier)
                if restart_time is None:  # it will never say so
                    self.router.receive(self._forwarders[peer], [updates.Complete()])
            case machine.Down(_, restart_time):
                seconds = min(restart_time, self.settings.restart_time)
                self.router.peer_down(
                    self._forwarders[peer], self._alarm.now() + seconds if seconds else None
                )
            case machine.Update(body):
                self._read_update(peer, body)
        self._wake()

    def _read_update(self, peer: Peer, body: bytes) -> None:
        try:
            read, complaints = attributes.decode(body)
        except ProtocolError as error:
            self._transport.complain(peer, error.notification)
            return
        counters = self.router.counters
        counters["skipped_attribute"] += len(complaints)
        if complaints and self._complaints[peer].take(self._alarm.now()):
            self._transport.complain(peer, complaints[0])
        self.router.receive(self._forwarders[peer], updates.operations(read))

    def _wake(self) -> None:
        self._alarm.set(-math.inf if self._grib_changed else self.router.deadline)

    def _advance(self, now: float) -> None:
        if self._grib_changed:
            self._grib_changed = False
            routes = {
                each.prefix: Route(
                    Table.UNICAST if each.source == "attribute" else Table.MULTICAST,
                    each.hops,
                    each.peer.packed if each.peer else b"",
                    each.internal,
                    each.detour,
                )
                for each in self._grib.routes
            }
            self.router.ways.rib.set_group_routes(routes, now)
        changes = self.router.advance(now)
        self._engine.change_trees(changes.tables)
        for group, interest in changes.inside.items():
            self.inside.join_inside(group, interest)
        for forwarder, bodies in changes.updates.items():
            for body in bodies:
                self._transport.send(self.peers[forwarder], body)
        self._wake()
