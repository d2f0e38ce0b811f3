"""The inside of the domain: an IGMP router on each LAN, and their members merged."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable

from frmd import socket_filters
from frmd.lan_socket import LanSocket, overflows
from mcastlib import packets
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Lan
from migp.igmp import codec, router
from migp.igmp.settings import IgmpSettings
from migp.members import MemberChanges, Members

COUNTERS = router.COUNTERS | {
    "query_not_sent": "a query that the kernel would not take, as on a link that is down",
    "queue_overflow": "messages lost because frmd fell behind",
}

log = logging.getLogger(__name__)


class Interior:
    def __init__(
        self,
        lans: Iterable[tuple[Lan, bytes]],
        settings: IgmpSettings,
        on_change: Callable[[MemberChanges], None],
    ) -> None:
        self.members = Members()
        self.lans = {
            lan.index: IgmpLan(lan, address, settings, self.members, on_change)
            for lan, address in lans
        }

    def counters(self) -> Counter[str]:
        return sum((lan.counters() for lan in self.lans.values()), Counter())

    def close(self) -> None:
        for lan in self.lans.values():
            lan.close()


class IgmpLan:
    def __init__(
        self,
        lan: Lan,
        address: bytes,
        settings: IgmpSettings,
        members: Members,
        on_change: Callable[[MemberChanges], None],
    ) -> None:
        self.lan = lan
        self._members = members
        self._on_change = on_change
        self._port = LanSocket(lan, socket_filters.IGMP)
        self._alarm = Alarm(self._advance)
        self.router = router.Router(address, settings, self._alarm.now())
        asyncio.get_running_loop().add_reader(self._port.socket, self._read)
        self._alarm.set(self.router.deadline)

    def counters(self) -> Counter[str]:
        return self.router.counters + Counter(queue_overflow=overflows(self._port.socket))

    def close(self) -> None:
        self._alarm.cancel()
        asyncio.get_running_loop().remove_reader(self._port.socket)
        self._port.socket.close()

    def _read(self) -> None:
        now = self._alarm.now()
        for packet in self._port.receive():
            try:
                if heard := codec.decode_packet(packet):
                    self.router.receive(*heard, now)
            except codec.MalformedMessage as error:
                self.router.counters["malformed_message"] += 1
                log.debug("malformed IGMP on %s: %s", self.lan.name, error)
        self._advance(now)

    def _advance(self, now: float) -> None:
        actions = self.router.advance(now)
        for group, interest in actions.interests.items():
            self._on_change(self._members.update(self.lan.index, group, interest))
        for query in actions.queries:
            to = query.group or codec.ALL_SYSTEMS
            payload = codec.encode_query(query)
            try:
                self._port.send(
                    to, packets.link_local_ipv4(self.router.address, to, packets.IGMP, payload)
                )
            except OSError:
                self.router.counters["query_not_sent"] += 1
        self._alarm.set(self.router.deadline)
