"""The election of one LAN's forwarder, on the wire."""

import asyncio
import logging
import struct
from collections import Counter
from collections.abc import Callable

from frmd import socket_filters
from frmd.lan_socket import LanSocket
from mcastlib import packets
from mcastlib.alarm import Alarm
from mcastlib.forwarding import Lan
from migp.borders import messages
from migp.borders.election import Election
from migp.borders.settings import DomainSettings
from migp.members import Members

_ALL_ROUTERS = bytes((224, 0, 0, 2))

log = logging.getLogger(__name__)


class LanElection:
    """Hellos are IPv4 on every LAN, so that borders with different addresses there still meet."""

    def __init__(
        self,
        lan: Lan,
        address: bytes,
        us: bytes,
        settings: DomainSettings,
        connected: Callable[[], bool],
        members: Members,
        counters: Counter[str],
    ) -> None:
        self._lan = lan
        self._source = address if len(address) == 4 else bytes(4)
        self._udp_port = settings.port
        self._others = {other.packed for other in settings.other_borders}
        self._connected = connected
        self._members = members
        self._counters = counters
        self._forwarding = False
        self.port = LanSocket(lan, socket_filters.udp_to(_ALL_ROUTERS, settings.port))
        self._alarm = Alarm(self._advance)
        self._election = Election(us, settings, self._alarm.now())
        asyncio.get_running_loop().add_reader(self.port.socket, self._read)
        self._alarm.set(self._election.deadline)

    @property
    def forwarder(self) -> bytes | None:
        return self._election.forwarder(self._alarm.now())

    def close(self) -> None:
        self._alarm.cancel()
        asyncio.get_running_loop().remove_reader(self.port.socket)
        self.port.socket.close()

    def _read(self) -> None:
        for packet in self.port.receive():
            header = packets.read_header(packet)
            payload = packet[header.size + packets.UDP_HEADER : header.total] if header else b""
            try:
                hello = messages.decode(payload)
            except messages.MalformedMessage:
                self._counters["malformed_message"] += 1
                continue
            if isinstance(hello, messages.Hello) and hello.border in self._others:
                self._election.hear(hello, self._alarm.now())
            else:
                self._counters["unknown_border"] += 1
        self._apply()

    def _advance(self, now: float) -> None:
        self._read()  # if we have been held up, another may have taken over meanwhile
        self._election.connected = self._connected()
        if hello := self._election.advance(now):
            payload = messages.encode(hello)
            udp = struct.pack(
                "!4H", self._udp_port, self._udp_port, packets.UDP_HEADER + len(payload), 0
            )
            packet = packets.link_local_ipv4(self._source, _ALL_ROUTERS, packets.UDP, udp + payload)
            try:
                self.port.send(_ALL_ROUTERS, packet)
                sent = self.port.has_carrier()
            except OSError:
                sent = False
            if not sent:
                self._election.not_sent(now)
        self._apply()
        self._alarm.set(self._election.deadline)

    def _apply(self) -> None:
        self._members.set_forwarder(self._lan.index, self._election.forward_until)
        if self._forwarding != (self._alarm.now() < self._election.forward_until):
            self._forwarding = not self._forwarding
            log.info(
                "%s on %s", "forwarding" if self._forwarding else "standing by", self._lan.name
            )
