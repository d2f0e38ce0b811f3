"""IGMP or MLD on one LAN."""

import asyncio
import contextlib
import logging
import math
from collections import Counter

from frmd import socket_filters
from frmd.lan_socket import LanSocket, overflows
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Lan
from migp.igmp import igmp_codec, mld_codec, router
from migp.igmp.messages import MalformedMessage, Query, Report
from migp.igmp.settings import IgmpSettings
from migp.members import Members, Place

COUNTERS = router.COUNTERS | {
    "query_not_sent": "a query that the kernel would not take, as on a link that is down",
    "queue_overflow": "messages lost because frmd fell behind",
}

_PROTOCOLS = {
    4: ("igmp", socket_filters.IGMP, igmp_codec.decode_packet, igmp_codec.encode_packet),
    16: ("mld", socket_filters.MLD, mld_codec.decode_packet, mld_codec.encode_packet),
}

_WARNING_INTERVAL = 600.0

log = logging.getLogger(__name__)


class Listener:
    def __init__(self, lan: Lan, address: bytes, settings: IgmpSettings, members: Members) -> None:
        """The family of our `address` chooses the protocol."""
        self.lan = lan
        self.protocol, accept, self._decode, self._encode = _PROTOCOLS[len(address)]
        self._members = members
        self._quiet_until = -math.inf
        self._port = LanSocket(lan, accept)
        self._alarm = Alarm(self._advance)
        self.router = router.Router(address, settings, self._alarm.now())
        asyncio.get_running_loop().add_reader(self._port.socket, self._read)
        self._alarm.set(self.router.deadline)

    def counters(self) -> Counter[str]:
        return self.router.counters + Counter(queue_overflow=overflows(self._port.socket))

    def update(self, lan: Lan, settings: IgmpSettings, came_up: bool) -> None:
        self.lan = self._port.lan = lan
        self.router.configure(settings)
        if came_up:
            self.router.query_soon(self._alarm.now())
        self._alarm.set(self.router.deadline)

    def close(self) -> None:
        place = Place(self.lan.index, "report")
        for group in [
            g for g in self._members.groups_at(place.target) if len(g) == len(self.router.address)
        ]:
            self._members.update(place, group, None)
        self._alarm.cancel()
        asyncio.get_running_loop().remove_reader(self._port.socket)
        self._port.socket.close()

    def _read(self) -> None:
        now, reports = self._alarm.now(), []
        for packet in self._port.receive():
            try:
                if heard := self._decode(packet):
                    self.router.receive(*heard, now)
                    reports += [(heard[0], heard[1])] if isinstance(heard[1], Report) else []
            except MalformedMessage as error:
                self.router.counters["malformed_message"] += 1
                if now > self._quiet_until:
                    self._quiet_until = now + _WARNING_INTERVAL
                    log.warning(
                        "malformed %s on %s: %s", self.protocol.upper(), self.lan.name, error
                    )
        self._advance(now)
        for host, report in reports:
            for record in (each for each in report.records if each.asks_for_more):
                self._members.on_report(self.lan.index, record.group, host)

    def _advance(self, now: float) -> None:
        actions = self.router.advance(now)
        for group, interest in actions.interests.items():
            self._members.update(Place(self.lan.index, "report"), group, interest)
        for query in actions.queries:
            try:
                self._port.send(*self._encode(self.router.address, query))
            except OSError:
                self.router.counters["query_not_sent"] += 1
        self._alarm.set(self.router.deadline)


class QuerierWatch:
    """On a LAN where we send no IGMP queries: when someone else last did."""

    def __init__(self, lan: Lan) -> None:
        self._loop = asyncio.get_running_loop()
        self.ever_heard = False
        self.quiet_since = self._loop.time()
        self._port = LanSocket(lan, socket_filters.IGMP)
        self._loop.add_reader(self._port.socket, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._port.socket)
        self._port.socket.close()

    def _read(self) -> None:
        for packet in self._port.receive():
            with contextlib.suppress(MalformedMessage):
                if (heard := igmp_codec.decode_packet(packet)) and isinstance(heard[1], Query):
                    self.ever_heard, self.quiet_since = True, self._loop.time()
