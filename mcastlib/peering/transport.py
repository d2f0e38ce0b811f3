"""Sockets and timers for the peer state machines."""

import asyncio
import logging
import os
import socket
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from typing import cast

from mcastlib.addresses import Address
from mcastlib.alarm import Alarm
from mcastlib.binding import IP_FREEBIND
from mcastlib.errors import Failure
from mcastlib.peering import machine
from mcastlib.peering.framing import HEADER, Notification
from mcastlib.peering.machine import Peering
from mcastlib.tcp_md5 import set_key

COUNTERS = {
    "stranger": "a connection from an address that is no peer",
    "session_lost": "an established session ended",
    "notification": "an error that we sent to a peer, or got from one",
    "slow_peer": "a session ended because the peer did not read what we sent",
}

MOST_UNSENT = 16 << 20

_LOG_INTERVAL = 10.0
_READ_SIZE = 16 << 10
"""Taken from one peer before timers and the others get their turn."""

log = logging.getLogger(__name__)

Event = machine.Up | machine.Down | machine.Update


@dataclass(eq=False)
class Peer:
    address: Address
    local_address: Address
    port: int
    password: bytes | None
    machine: Peering
    is_meant_by: Callable[[bytes], bool] = lambda _: True
    """Tells peers at one address apart by the body of their OPEN."""


class Transport:
    def __init__(
        self,
        name: str,
        handle: Callable[[Peer, Event], None],
        counters: Counter[str],
    ) -> None:
        self._name = name
        self._peers: Sequence[Peer] = ()
        self._handle = handle
        self._counters = counters
        self._alarms: dict[Peer, Alarm] = {}
        self._servers: dict[Address, asyncio.Server] = {}
        self._dials: dict[Peer, asyncio.Task[None]] = {}
        self._undecided: dict[Address, list[_Link]] = defaultdict(list)
        """Connections whose OPEN has yet to say which of several peers they are for."""
        self._acting: set[Peer] = set()
        self._logged: dict[Peer, float] = {}
        self._loop = asyncio.get_running_loop()

    async def set_peers(self, peers: Sequence[Peer], port: int) -> None:
        """The sessions of those that stay are not disturbed."""
        changed = {peer.local_address for peer in {*peers} ^ {*self._peers}}
        for peer in [each for each in self._peers if each not in peers]:
            self._remove(peer)
        for local in changed & self._servers.keys():  # a listener holds its peers' passwords
            self._servers.pop(local).close()
        for local in {peer.local_address for peer in peers} - self._servers.keys():
            try:
                sock = _bound(local, port, [p for p in peers if p.local_address == local])
                self._servers[local] = await self._loop.create_server(
                    lambda: _Link(self), sock=sock
                )
            except OSError as error:
                raise Failure(
                    f"cannot listen for {self._name} on {local} port {port}: {error.strerror}; "
                    "check that the port is free, and that we may bind it"
                ) from None
        self._peers = peers
        for peer in [each for each in peers if each not in self._alarms]:
            self._alarms[peer] = self._alarm_for(peer)
            self._drive(peer, peer.machine.advance)

    def close(self) -> None:
        for server in self._servers.values():
            server.close()
        for peer in self._peers:
            self._remove(peer)

    def send(self, peer: Peer, body: bytes) -> None:
        self._drive(peer, lambda now: peer.machine.send_update(body, now))

    def complain(self, peer: Peer, notification: Notification) -> None:
        self._drive(peer, lambda now: peer.machine.complain(notification, now))

    def _remove(self, peer: Peer) -> None:
        if dial := self._dials.pop(peer, None):
            dial.cancel()
        self._drive(peer, peer.machine.stop)
        self._alarms.pop(peer).cancel()
        self._peers = [each for each in self._peers if each is not peer]
        self._logged.pop(peer, None)

    def _alarm_for(self, peer: Peer) -> Alarm:
        return Alarm(lambda _: self._drive(peer, peer.machine.advance))

    def _drive(self, peer: Peer, event: Callable[[float], None]) -> None:
        if peer not in self._alarms:  # it has been removed
            return
        event(self._loop.time())
        if peer in self._acting:  # a handler is answering; the loop below sends it in turn
            return
        self._acting.add(peer)
        try:
            while actions := peer.machine.actions:
                peer.machine.actions = []
                for action in actions:
                    self._act(peer, action)
        finally:
            self._acting.remove(peer)
        self._alarms[peer].set(peer.machine.deadline)

    def _act(self, peer: Peer, action: machine.Action) -> None:
        match action:
            case machine.Dial():
                if peer in self._dials:
                    self._dials[peer].cancel()
                self._dials[peer] = asyncio.create_task(self._dial(peer))
            case machine.Send(_Link() as link, data) if not link.transport.is_closing():
                link.transport.write(data)
                if link.transport.get_write_buffer_size() > MOST_UNSENT:
                    self._counters["slow_peer"] += 1
                    link.given_up = True
                    link.transport.abort()
            case machine.Close(_Link() as link):
                stuck = link.transport.get_write_buffer_size()
                (link.transport.abort if stuck else link.transport.close)()
            case machine.Trouble(words):
                self._counters["notification"] += 1
                if self._loop.time() >= self._logged.get(peer, 0):
                    self._logged[peer] = self._loop.time() + _LOG_INTERVAL
                    log.warning("%s with %s: %s", self._name, peer.address, words)
            case machine.Up():
                log.info("%s with %s is up", self._name, peer.address)
                self._handle(peer, action)
            case machine.Down(reason):
                log.warning("%s with %s is down: %s", self._name, peer.address, reason)
                self._counters["session_lost"] += 1
                self._handle(peer, action)
            case machine.Update():
                self._handle(peer, action)

    async def _dial(self, peer: Peer) -> None:
        try:
            with _bound(peer.local_address, 0, [peer]) as sock:
                await self._loop.sock_connect(sock, (str(peer.address), peer.port))
                await self._loop.create_connection(lambda: _Link(self, peer), sock=sock.dup())
        except OSError as error:
            reason = f"cannot connect: {os.strerror(error.errno or 0)}"
            peer.machine.dial_failed(reason, self._loop.time())

    def _made(self, link: "_Link") -> None:
        if link.peer is not None:
            self._adopt(link, link.peer, dialled=True)
        elif not (peers := self._peers_on(link)):
            self._counters["stranger"] += 1
            link.transport.abort()
        elif len(peers) == 1:
            self._adopt(link, peers[0], dialled=False)
        else:
            waiting = self._undecided[peers[0].address]
            waiting.append(link)
            if len(waiting) > len(peers):
                waiting.pop(0).transport.abort()

    def _heard(self, link: "_Link", data: bytes) -> None:
        if link.peer is None:
            data = link.opening = link.opening + data
            if len(data) < max(HEADER.size, int.from_bytes(data[:2])):
                return
            if not (peers := self._peers_on(link)):
                link.transport.abort()
                return
            self._undecided[peers[0].address].remove(link)
            meant = (peer for peer in peers if peer.is_meant_by(data[HEADER.size :]))
            self._adopt(link, next(meant, peers[0]), dialled=False)
        if peer := link.peer:
            self._drive(peer, lambda now: peer.machine.received(link, data, now))

    def _lost(self, link: "_Link") -> None:
        if peer := link.peer:
            self._drive(peer, lambda now: peer.machine.lost(link, now, link.given_up))

    def _adopt(self, link: "_Link", peer: Peer, dialled: bool) -> None:
        link.peer = peer
        self._drive(peer, lambda now: peer.machine.connected(link, dialled, now))

    def _peers_on(self, link: "_Link") -> list[Peer]:
        names = map(link.transport.get_extra_info, ("peername", "sockname"))
        ends = [ip_address(name[0]) for name in names if name]
        return [peer for peer in self._peers if [peer.address, peer.local_address] == ends]


class _Link(asyncio.BufferedProtocol):
    def __init__(self, owner: Transport, peer: Peer | None = None) -> None:
        self.peer = peer
        self.opening = b""
        self.given_up = False
        self._owner = owner
        self._buffer = bytearray(_READ_SIZE)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._owner._made(self)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._owner._heard(self, bytes(self._buffer[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        self._owner._lost(self)


def _bound(address: Address, port: int, peers: Sequence[Peer]) -> socket.socket:
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    sock = socket.socket(family, proto=socket.IPPROTO_TCP)  # or asyncio leaves Nagle's delay on
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if port:  # so that we can listen on an address that is yet to come
            sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
        for peer in peers:
            if peer.password:
                set_key(sock, peer.password, peer.address.packed)
        sock.bind((str(address), port))
    except OSError:
        sock.close()
        raise
    return sock
