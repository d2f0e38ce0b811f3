"""Drives the FRM core: time from asyncio, routes from BGP, and its changes to the data plane."""

import asyncio
import secrets
from collections.abc import Sequence
from dataclasses import replace

from exacast_bgp.routes import CarrierRoute
from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.dataplane.engines import start_engine
from frmd.dataplane.model import EXPIRED_CAPACITY
from frmd.dataplane.settings import TreeWiring, Wiring
from frmd.dataplane.switch import SenderSink
from frmd.dcm.tables import wiring_of
from frmd.forwarder_link import ForwarderLink
from frmd.frm.accounting import Ledger
from frmd.frm.border import Border, Errand
from frmd.frm.messages import Message
from frmd.frm.misses import MissLimit
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel, Prefix
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Course, Flow, FlowKey, Lan, Targets, TreePeer
from mcastlib.interior import InsideSide
from mcastlib.roots import RootTable

EXPIRED_MEMORY = 60.0

_STREAM_POLL = 1.0


class FrmService:
    """The `BorderSide` of mcastlib.interior. Set `inside` before the event loop next runs."""

    inside: InsideSide

    def __init__(
        self,
        config: NodeConfig,
        settings: FrmSettings,
        bgp: BgpLink,
        resuming: bool,
        on_sender: SenderSink | None = None,
    ) -> None:
        """Until `take_over` we announce nothing and, if `resuming`, leave old eBPF tables be."""
        self.border = Border(
            config.asn,
            settings,
            config.frm_customers,
            epoch=secrets.randbits(32),
            has_members=lambda channel: self.inside.wants(channel),
            other_borders=[other.address for other in config.other_borders],
        )
        self.border.advertiser.held = True
        self.carrier = settings.carrier
        self.ledger = Ledger()
        self.expired: dict[Channel, float] = {}
        """Streams that were sent with TTL 1, and when they last were."""
        self._settings = settings
        self._customers = config.frm_customers
        self._misses = [MissLimit(settings.max_misses, settings.max_flows) for _ in range(2)]
        """For our own senders, and for those whose packets we relay."""
        self._bgp = bgp
        self._resuming = resuming
        self._alarm = Alarm(self._advance)
        self._errands: set[asyncio.Task[None]] = set()
        pins = config.bgmp.pins if config.bgmp else {}
        self._pins: RootTable[None] = RootTable(pins)
        wiring = Wiring(
            asn=config.asn,
            endpoints=tuple(settings.endpoints.values()),
            mtu=settings.mtu,
            lans=(),
            uplinks=(),
            flow_source=self._flow,
            policy=self.border.policy,
            relays=bool(settings.aggregate),
            other_borders=config.other_borders,
            trees=TreeWiring((), pins) if config.bgmp else None,
            areas=wiring_of(config.dcm, border=True) if config.dcm else None,
            on_sender=on_sender,
        )
        self.engine, self.engine_reason = start_engine(config.dataplane.engine, wiring, resuming)
        self.link = ForwarderLink(
            wiring.endpoints, settings.md5_key, self._knows, self._answer, self.border.counters
        )
        self._wake()

    def apply(self, config: NodeConfig, lans: Sequence[Lan], uplinks: tuple[int, ...]) -> None:
        if config.frm and (config.frm, config.frm_customers) != (self._settings, self._customers):
            self._settings, self._customers = config.frm, config.frm_customers
            self.border.configure(self._settings, self._customers)
            for channel in self.inside.channels():
                self.members_here(channel, True)
            self._wake()
        wiring = self.engine.wiring
        peers = tuple(TreePeer(peer.asn, at) for at, peer in config.bgmp_peers.items())
        trees = replace(wiring.trees, peers=peers) if wiring.trees else None
        self.engine.rewire(
            replace(
                wiring, lans=tuple(lans), uplinks=uplinks, policy=self.border.policy, trees=trees
            )
        )

    def take_over(self) -> None:
        self.border.advertiser.held = False
        self._advance(self._alarm.now())
        if self._resuming:
            self.engine.take_over()

    def close(self) -> None:
        for task in self._errands:
            task.cancel()
        self._alarm.cancel()
        self.link.close()
        self.engine.close()

    def members_here(self, channel: Channel, present: bool) -> None:
        # A group that a group route gives to BGMP is announced all the same, so that a sender
        # can go back to FRM at any moment.
        if not self._pins.pin(channel.group):
            self.border.set_wanted(channel, present, self._alarm.now())
        self._members_changed()

    def deliver(self, channel: Channel, targets: Targets | None) -> None:
        self.engine.set_delivery(channel, targets)
        self._members_changed()

    def accept_from(self, lan: int, until: float) -> None:
        self.engine.set_forwarder(lan, until)

    def wanted_outside(self, channel: Channel) -> bool:
        """Whether a packet of our domain may have anywhere to go."""
        model = self.engine.model
        root = model.rootward(channel.group)
        if root and model.trees and model.trees.onward(channel, Course.UP, None, root.parent):
            return True
        by_frm = (root is None or root.also_frm) and model.policy.crosses_boundary(channel.group)
        return by_frm and any(self.border.directory.search(channel))

    def route_changed(self, prefix: Prefix, route: CarrierRoute | None) -> None:
        self.border.route_changed(prefix, route, self._alarm.now())
        self._wake()

    async def retire_idle_flows(self) -> None:
        """The kernel forwards without telling us, so a flow's use shows only in its count."""
        before: dict[FlowKey, int] = {}
        while True:
            await asyncio.sleep(self._settings.flow_idle)
            counts = {key: self.engine.usage(key).packets for key in self.border.plans()}
            idle = {key for key, count in counts.items() if count == before.get(key)}
            self.border.retire(idle)
            before = {key: count for key, count in counts.items() if key not in idle}
            self._wake()

    async def watch_streams(self) -> None:
        while True:
            await asyncio.sleep(_STREAM_POLL)
            now = self._alarm.now()
            self.border.saw_unwanted(self.engine.take_unwanted(), now)
            recent = self.expired | dict.fromkeys(self.engine.take_expired(), now)
            kept = [(c, at) for c, at in recent.items() if now < at + EXPIRED_MEMORY]
            self.expired = dict(kept[-EXPIRED_CAPACITY:])
            self._wake()

    def _flow(self, key: FlowKey, size: int) -> Flow | None:
        if not self._misses[key.relayed].allows(key.channel.source, self._alarm.now()):
            return None
        flow = self.border.flow(key, size)
        self._wake()
        return flow

    def _members_changed(self) -> None:
        self.border.members_changed()
        self._wake()

    def _knows(self, address: bytes) -> bool:
        return address in self.border.transit.current.senders

    def _answer(self, address: bytes, request: Message) -> list[Message]:
        answers = self.border.answer(address, request, self._alarm.now())
        self._wake()
        return answers

    async def _run(self, errand: Errand) -> None:
        await self.link.run(errand)
        self.border.finish(errand, self._alarm.now())
        self._wake()

    def _wake(self) -> None:
        self._alarm.set(self.border.deadline)

    def _advance(self, now: float) -> None:
        changes = self.border.advance(now)
        if changes.transit is not None:
            self.engine.set_transit(changes.transit)
        for stream, stopped in changes.stops.items():
            self.engine.set_stop(stream, stopped)
        for key, flow in changes.flows.items():
            if flow is None:
                self.ledger.add(key.channel.group, self.engine.usage(key))
            self.engine.set_flow(key, flow)
        for prefix, values in changes.announcements.items():
            self._bgp.announce(prefix, values)
        if changes.covered is not None:
            self._bgp.cover(changes.covered)
        for errand in changes.errands:
            self._errands.add(task := asyncio.create_task(self._run(errand)))
            task.add_done_callback(self._errands.discard)
        self._wake()
