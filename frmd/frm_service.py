"""Drives the FRM core: time from asyncio, routes from BGP, and its changes to the data plane."""

import asyncio
import secrets
from collections.abc import Callable

from exacast_bgp.attributes import FrmValues
from exacast_bgp.routes import CarrierRoute
from frmd.config import NodeConfig
from frmd.dataplane.sockets import SocketEngine
from frmd.frm.border import Border
from mcastlib.addresses import Channel, Prefix
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Flow
from migp.members import MemberChanges


class FrmService:
    """`start` completes it: the engine cannot be built without `flow`, nor the link without us."""

    def __init__(self, config: NodeConfig) -> None:
        self.border = Border(config.asn, config.frm, config.frm_customers, secrets.randbits(32))
        self._settings = config.frm
        self._alarm = Alarm(self._advance)

    def start(self, engine: SocketEngine, announce: Callable[[Prefix, FrmValues], None]) -> None:
        self._engine = engine
        self._announce = announce
        self._advance(self._alarm.now())

    def close(self) -> None:
        self._alarm.cancel()

    def flow(self, channel: Channel, size: int) -> Flow:
        flow = self.border.cache.flow(channel, size)
        self._alarm.set(self.border.deadline)
        return flow

    def members_changed(self, changes: MemberChanges) -> None:
        for channel, lans in changes.deliveries.items():
            self._engine.set_delivery(channel, lans)
        for channel, wanted in changes.wanted.items():
            self.border.set_wanted(channel, wanted, self._alarm.now())
        self._alarm.set(self.border.deadline)

    def route_changed(self, prefix: Prefix, route: CarrierRoute | None) -> None:
        self.border.route_changed(prefix, route)
        self._alarm.set(self.border.deadline)

    async def retire_idle_flows(self) -> None:
        """The kernel forwards without telling us, so a flow's use shows only in its count."""
        before: dict[Channel, int] = {}
        while True:
            await asyncio.sleep(self._settings.flow_idle)
            counts = {
                channel: self._engine.flow_packets(channel) for channel in self.border.cache.plans
            }
            idle = [channel for channel, count in counts.items() if count == before.get(channel)]
            self.border.cache.retire(idle)
            before = {channel: counts[channel] for channel in self.border.cache.plans}
            self._alarm.set(self.border.deadline)

    def _advance(self, now: float) -> None:
        changes = self.border.advance(now)
        if changes.transit is not None:
            self._engine.set_transit(changes.transit)
        for channel, flow in changes.flows.items():
            self._engine.set_flow(channel, flow)
        if changes.announcement is not None:
            self._announce(self._settings.carrier, changes.announcement)
        self._alarm.set(self.border.deadline)
