"""Drives the forwarder, between its LANs' members and the data plane."""

import asyncio
import math
from collections import Counter
from collections.abc import Coroutine, Sequence
from typing import Any

from frmd.cm.hosts import HostPort
from frmd.cm.links import Links
from frmd.cm.shaper import Shaped, Shaper
from frmd.dataplane.sockets import SocketEngine
from frmd.interfaces import Interfaces
from mcastlib.addresses import Channel
from mcastlib.alarm import Alarm
from mcastlib.forwarding import AREAS, Lan, Targets
from mcastlib.interest import Interest, union
from migp.cm.forwarder import Forwarder
from migp.cm.messages import MOST_INTERFACES, Interface, Ports, Relayed
from migp.cm.settings import CmSettings
from migp.members import Members, Place

_SENDER_POLL = 5.0


class ForwarderService:
    """To its LANs it is the `BorderSide` of mcastlib.interior. Call `attach` first."""

    def __init__(
        self, asn: int, settings: CmSettings, links: Links, counters: Counter[str]
    ) -> None:
        assert settings.forwarder is not None
        self.core = Forwarder(asn, settings, counters)
        self.settings = settings
        self.tuning = settings.forwarder
        self.hosts = HostPort(settings, self._relay, counters)
        self.shaper = Shaper(counters)
        self._links = links
        self._alarm = Alarm(self._advance)
        self._members = Members(self)
        self._members.on_change, self._members.on_report = self._members_changed, self._reported
        self._written_at = math.inf
        links.add(self.core, self._wake)

    @property
    def in_step(self) -> bool:
        """A gateway has written to us, and seems to have finished."""
        return self._alarm.now() > self._written_at + self.settings.keepalive

    def attach(self, engine: SocketEngine, outside: Members | None = None) -> Members:
        """Returns the members of our LANs. The border's own are `outside`."""
        self._engine = engine
        self._outside = outside
        if outside:
            outside.set_forwarder(AREAS, math.inf)
        return self._members

    def apply(self, interfaces: Interfaces, lans: Sequence[Lan]) -> None:
        """After the data plane has been told of the LANs."""
        capacity, indexes = self.tuning.capacity, {lan.index for lan in lans}
        told = []
        for each in interfaces.by_name.values():
            addresses = [a for a in each.addresses if not a.is_link_local][:8]
            if each.index > 1 and (addresses or each.index in indexes):
                told.append(
                    Interface(
                        index=each.index,
                        name=each.name,
                        subnets=tuple(str(a.network) for a in addresses),
                        addresses=tuple(a.ip.packed for a in addresses),
                        capacity=capacity.get(each.name, 0),
                    )
                )
        ports = Ports(interfaces=tuple(told[:MOST_INTERFACES]), border=self._outside is not None)
        self.core.set_ports(ports, indexes)
        self.hosts.set_lans(lans)
        self.shaper.set_links({i.index: Shaped(i.name, i.capacity) for i in told if i.capacity})
        self._advance(self._alarm.now())

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self.shaper.run(), self._watch_senders()]

    def close(self) -> None:
        self._alarm.cancel()
        self.hosts.close()

    def host_sent(self, lan: int, channel: Channel) -> bool:
        """The data plane's `SenderSink`."""
        reported = self.core.host_sent(lan, channel, self._alarm.now())
        self._alarm.set(self.core.deadline)
        return reported

    def written(self) -> None:
        """Before the gateway has its answer, as it may then let packets flow our way."""
        self._written_at = self._alarm.now()
        self._advance(self._written_at)

    def members_here(self, channel: Channel, present: bool) -> None:
        """The gateway is told whole interests, from `Members.on_change`."""

    def deliver(self, channel: Channel, targets: Targets | None) -> None:
        """Only the gateway's rows deliver."""

    def accept_from(self, lan: int, until: float) -> None:
        self._engine.set_forwarder(lan, until)

    async def _watch_senders(self) -> None:
        while True:
            await asyncio.sleep(_SENDER_POLL)
            for lan, channel in self._engine.take_senders():
                self.host_sent(lan, channel)

    def _members_changed(self, group: bytes) -> None:
        lans: dict[int, Interest] = {}
        for (lan, _), interest in self._members.groups.get(group, {}).items():
            if isinstance(lan, int) and (wanted := union([lans.get(lan), interest])):
                lans[lan] = wanted
        self.core.set_listeners(group, lans)
        self._wake()

    def _reported(self, lan: int, group: bytes, host: bytes) -> None:
        self.core.host_reported(lan, group, host)
        self._alarm.set(self.core.deadline)

    def _relay(self, request: Relayed) -> None:
        self.core.relay(request)
        self._wake()

    def _wake(self) -> None:
        self._alarm.set(0)

    def _advance(self, now: float) -> None:
        changes = self.core.advance(now)
        self._engine.change_switch(changes.switch)
        if changes.rates is not None:
            self.shaper.set_rates(changes.rates)
        for group, interest in changes.imports.items():
            if self._outside:
                self._outside.update(Place(AREAS, "cm"), group, interest)
        for verdict in changes.verdicts:
            self.hosts.answer(verdict)
        self._links.rouse(self.core)
        self._alarm.set(self.core.deadline)
