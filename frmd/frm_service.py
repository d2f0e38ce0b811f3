"""Drives the FRM core: time from asyncio, routes from BGP, and its changes to the data plane."""

import asyncio
import secrets
from collections.abc import Callable

from exacast_bgp.attributes import FrmValues
from exacast_bgp.routes import CarrierRoute
from frmd.dataplane.engines import start_engine
from frmd.dataplane.settings import EngineChoice, Wiring
from frmd.forwarder_link import ForwarderLink
from frmd.frm.accounting import Ledger
from frmd.frm.border import Border, Errand
from frmd.frm.messages import Message
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel, Prefix
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Flow, FlowKey, Lan
from migp.members import MemberChanges

_UNWANTED_POLL = 1.0


class FrmService:
    def __init__(
        self,
        asn: int,
        settings: FrmSettings,
        is_customer: dict[int, bool],
        lans: tuple[Lan, ...],
        uplinks: tuple[int, ...],
        choice: EngineChoice,
        announce: Callable[[Prefix, FrmValues], None],
        resuming: bool,
    ) -> None:
        """If `resuming`, we announce nothing and leave old eBPF tables be until `take_over`."""
        self.border = Border(asn, settings, is_customer, secrets.randbits(32), self._has_members)
        self.border.advertiser.held = resuming
        self.ledger = Ledger()
        self._settings = settings
        self._announce = announce
        self._alarm = Alarm(self._advance)
        self._errands: set[asyncio.Task[None]] = set()
        endpoints = tuple(settings.endpoints.values())
        policy, relays = self.border.policy, bool(settings.aggregate)
        wiring = Wiring(asn, endpoints, settings.mtu, lans, uplinks, self._flow, policy, relays)
        self.engine, self.engine_reason = start_engine(choice, wiring, resuming)
        self.link = ForwarderLink(endpoints, self._knows, self._answer, self.border.counters)
        self._wake()

    def take_over(self) -> None:
        self.border.advertiser.held = False
        self._advance(self._alarm.now())
        self.engine.take_over()

    def close(self) -> None:
        for task in self._errands:
            task.cancel()
        self._alarm.cancel()
        self.link.close()
        self.engine.close()

    def members_changed(self, changes: MemberChanges) -> None:
        for channel, lans in changes.deliveries.items():
            self.engine.set_delivery(channel, lans)
        for channel, wanted in changes.wanted.items():
            self.border.set_wanted(channel, wanted, self._alarm.now())
        self.border.members_changed()
        self._wake()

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

    async def watch_unwanted(self) -> None:
        while True:
            await asyncio.sleep(_UNWANTED_POLL)
            self.border.saw_unwanted(self.engine.take_unwanted(), self._alarm.now())
            self._wake()

    def _flow(self, key: FlowKey, size: int) -> Flow:
        flow = self.border.flow(key, size)
        self._wake()
        return flow

    def _has_members(self, channel: Channel) -> bool:
        return bool(self.engine.model.lans_of(channel))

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
            self._announce(prefix, values)
        for errand in changes.errands:
            self._errands.add(task := asyncio.create_task(self._run(errand)))
            task.add_done_callback(self._errands.discard)
        self._wake()
