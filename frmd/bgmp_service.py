"""Drives the BGMP core: its peers, routes from BGP, and its changes to the data plane."""

import asyncio
import logging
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
from mcastlib.addresses import Prefix, text
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Endpoint
from mcastlib.interest import Interest
from mcastlib.interior import InsideSide
from mcastlib.peering import machine
from mcastlib.peering.framing import ProtocolError
from mcastlib.peering.transport import Event, Peer, Transport

COUNTERS = {"skipped_attribute": "an attribute of an unknown type, or with a wrong address or mask"}

_STREAM_POLL = 0.5
_COMPLAINT_INTERVAL = 1.0
_WARNING_INTERVAL = 60.0
_REFUSALS = ("too_many_joins", "too_wide", "too_many_preferences")

log = logging.getLogger(__name__)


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
        self._forwarders: dict[Peer, Endpoint] = {}
        self._transport = Transport("BGMP", self._handle, self.router.counters)
        self._quiet_until: dict[tuple[Peer, str], float] = {}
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
        if (listed := config.bgmp_peers) == self._listed:
            return
        kept = {at: peer for at, peer in self.peers.items() if listed.get(at) == self._listed[at]}
        await self._transport.set_peers(list(kept.values()), self.settings.listen_port)
        self.peers, self._listed = kept, {at: listed[at] for at in kept}
        self.router.ways.set_neighbors(
            Neighbor(at, p.asn, p.address.packed, p.link) for at, p in listed.items()
        )
        peers = {at: kept.get(at) or self._peer(each) for at, each in listed.items()}
        self._forwarders = {peer: at for at, peer in peers.items()}
        await self._transport.set_peers(list(peers.values()), self.settings.listen_port)
        self.peers, self._listed, self._quiet_until = peers, listed, {}

    def close(self) -> None:
        self._transport.close()
        self._alarm.cancel()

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
        opening = Opening(self._config.router_id.packed, hold_time)
        peering = machine.Peering(opening, retry, settings.passive)
        return Peer(
            settings.address, settings.local_address, settings.port, settings.md5_key, peering
        )

    def _handle(self, peer: Peer, event: Event) -> None:
        match event:
            case machine.Up(identifier):
                self.router.peer_up(self._forwarders[peer], identifier)
            case machine.Down():
                self.router.peer_down(self._forwarders[peer])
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
        if complaints and self._may_speak(peer, "complaint", _COMPLAINT_INTERVAL):
            self._transport.complain(peer, complaints[0])
        before = {name: counters[name] for name in _REFUSALS}
        self.router.receive(self._forwarders[peer], updates.operations(read))
        for name, count in before.items():
            if counters[name] > count and self._may_speak(peer, name, _WARNING_INTERVAL):
                forwarder = text(self._forwarders[peer].address)
                log.warning(
                    "ignoring some of what %s asks; see the counter bgmp.%s", forwarder, name
                )

    def _may_speak(self, peer: Peer, topic: str, interval: float) -> bool:
        if allowed := self._alarm.now() >= self._quiet_until.get((peer, topic), -math.inf):
            self._quiet_until[peer, topic] = self._alarm.now() + interval
        return allowed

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
