"""The TCP connections of CM's sessions, for all of a node's roles on one port."""

import asyncio
import contextlib
import logging
import os
import secrets
import socket
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address

from frmd.streams import until_shutdown
from mcastlib import tcp_md5
from mcastlib.addresses import text
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint
from migp.cm import channel
from migp.cm.channel import GREETING, LENGTH, Channel, Greeting, Role, Side, WrongKey
from migp.cm.messages import MalformedMessage
from migp.cm.peer import Core, Peer
from migp.cm.settings import CmSettings

MOST_STRANGERS = 256
MOST_OF_ONE_STRANGER = 8

COUNTERS = {
    "malformed_message": "a greeting, message or host's request that breaks its format",
    "wrong_key": "a connection that was ended, as its other end has another password",
    "unknown_peer": "a connection for a role that we lack, from a node or AS that we do not list, "
    "or from a host on none of our LANs",
    "too_many_connections": "a connection that was closed, as too many have yet to prove "
    "themselves or to be answered",
}

_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_TROUBLES = (OSError, EOFError, MalformedMessage, WrongKey)

log = logging.getLogger(__name__)


def mark_as_control(sock: socket.socket) -> None:
    """CS6, which the shaper lets past a full link."""
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0xC0)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0xC0)


@dataclass(slots=True)
class _Session:
    core: Core
    writer: asyncio.StreamWriter
    news: asyncio.Event = field(default_factory=asyncio.Event)


class Links:
    def __init__(self, asn: int, settings: CmSettings, counters: Counter[str]) -> None:
        self._asn = asn
        self._settings = settings
        self._address = settings.address.packed
        self._counters = counters
        self._loop = asyncio.get_running_loop()
        self._cores: dict[Role, Core] = {}
        self._wakers: dict[Role, Callable[[], None]] = {}
        self._sessions: dict[Peer, _Session] = {}
        self._callers: dict[Role, dict[Peer, asyncio.Task[None]]] = {}
        self._strangers: Counter[bytes] = Counter()
        self._server: asyncio.Server | None = None
        self._domain_keys: Mapping[int, bytes] = {
            each.asn: each.key for each in (settings.root.domains if settings.root else ())
        }

    def add(self, core: Core, wake: Callable[[], None]) -> None:
        """`wake` is called when the core has been told something."""
        self._cores[core.role], self._wakers[core.role], self._callers[core.role] = core, wake, {}

    async def start(self) -> None:
        if self._settings.gateway or self._settings.root:
            ours = Endpoint(self._address, self._settings.port)
            try:
                mark_as_control(sock := tcp_md5.bound(ours, None))
                self._server = await asyncio.start_server(until_shutdown(self._serve), sock=sock)
            except OSError as error:
                raise Failure(f"cm.port: cannot listen on {ours}: {error.strerror}") from None

    def close(self) -> None:
        for callers in self._callers.values():
            for task in callers.values():
                task.cancel()
        self._sessions, self._cores = {}, {}
        if self._server:
            self._server.close()

    def rouse(self, core: Core) -> None:
        """It may have something to tell, or others to call."""
        if core.role not in self._cores:
            return
        callers, wanted = self._callers[core.role], set(core.to_call())
        for peer in callers.keys() - wanted:
            callers.pop(peer).cancel()
        for peer in wanted - callers.keys():
            callers[peer] = asyncio.create_task(self._keep_calling(core, peer))
        for peer, session in self._sessions.items():
            if peer.has_news:
                session.news.set()

    async def _keep_calling(self, core: Core, peer: Peer) -> None:
        settings, logged = self._settings, None
        while True:
            try:
                async with asyncio.timeout(settings.hold_time / 2):
                    to = Endpoint(peer.address, settings.port)
                    streams = await tcp_md5.connect(
                        to, self._address, None, prepare=mark_as_control
                    )
                with contextlib.closing(streams[1]):
                    await self._call(core, peer, streams)
            except _TROUBLES as error:
                peer.last_error = self._explain(error)
                if isinstance(error, MalformedMessage | WrongKey) and peer.last_error != logged:
                    logged = peer.last_error
                    log.warning("cannot work with %s: %s", text(peer.address), logged)
            await asyncio.sleep(settings.keepalive / 2)

    async def _call(self, core: Core, peer: Peer, streams: _Streams) -> None:
        reader, writer = streams
        ours = self._greeting(core.role, peer.role)
        async with asyncio.timeout(self._settings.hold_time):
            writer.write(ours.encode())
            theirs = Greeting.decode(await reader.readexactly(GREETING.size))
            if (theirs.sender, theirs.receiver) != (peer.role, core.role):
                raise MalformedMessage("it has answered in another role")
            sealed = await self._shake_hands(ours, Side(theirs, peer.address), streams)
        await self._converse(core, peer, sealed, theirs, streams)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        name = writer.get_extra_info("peername")
        address, peer = ip_address(name[0]).packed if name else b"", None
        try:
            if accepted := await self._accept(address, (reader, writer)):
                core, peer, sealed, theirs = accepted
                await self._converse(core, peer, sealed, theirs, (reader, writer))
        except _TROUBLES as error:
            reason = self._explain(error)
            if peer and not peer.up:
                peer.last_error = reason
            if isinstance(error, MalformedMessage | WrongKey):
                log.warning("cannot work with %s: %s", text(address), reason)
        finally:
            writer.close()

    async def _accept(
        self, address: bytes, streams: _Streams
    ) -> tuple[Core, Peer, Channel, Greeting] | None:
        waiting = self._strangers
        if waiting.total() >= MOST_STRANGERS or waiting[address] >= MOST_OF_ONE_STRANGER:
            self._counters["too_many_connections"] += 1
            return None
        waiting[address] += 1
        try:
            async with asyncio.timeout(self._settings.hold_time):
                theirs = Greeting.decode(await streams[0].readexactly(GREETING.size))
                core = self._cores.get(theirs.receiver)
                if core and self._password(core.role, theirs.sender, theirs.asn):
                    ours = self._greeting(core.role, theirs.sender)
                    streams[1].write(ours.encode())
                    sealed = await self._shake_hands(ours, Side(theirs, address), streams)
                    if peer := core.caller(theirs.sender, address, theirs.asn):
                        return core, peer, sealed, theirs
        finally:
            self._strangers -= Counter([address])
        self._counters["unknown_peer"] += 1
        log.warning(
            "refused %s, a %s of AS%d that calls a %s",
            *(text(address), theirs.sender.name.lower(), theirs.asn, theirs.receiver.name.lower()),
        )
        return None

    def _greeting(self, ours: Role, theirs: Role) -> Greeting:
        return Greeting(ours, theirs, self._asn, self._settings.hold_time, secrets.token_bytes(16))

    def _password(self, ours: Role, theirs: Role, their_asn: int) -> bytes | None:
        settings = self._settings
        match ours, theirs:
            case Role.ROOT, Role.ROOT:
                return settings.root.key if settings.root else None
            case Role.ROOT, Role.GATEWAY:
                return self._domain_keys.get(their_asn)
            case Role.GATEWAY, Role.ROOT:
                roots = settings.gateway and settings.gateway.roots
                return roots.key if roots else None
            case (Role.FORWARDER, Role.GATEWAY) | (Role.GATEWAY, _):
                return settings.key
        return None

    async def _shake_hands(self, ours: Greeting, theirs: Side, streams: _Streams) -> Channel:
        password = self._password(ours.sender, ours.receiver, theirs.greeting.asn)
        assert password is not None
        sealed = Channel(channel.master_key(password), Side(ours, self._address), theirs)
        reader, writer = streams
        writer.write(sealed.seal([]))
        sealed.open(await reader.readexactly(sealed.size_of(await reader.readexactly(LENGTH.size))))
        return sealed

    async def _converse(
        self, core: Core, peer: Peer, sealed: Channel, theirs: Greeting, streams: _Streams
    ) -> None:
        reader, writer = streams
        self._end(peer)
        peer.asn = theirs.asn
        session = self._sessions[peer] = _Session(core, writer)
        core.opened(peer, self._loop.time())
        self._wakers[core.role]()
        pace = min(theirs.hold_time, self._settings.hold_time) / 4
        teller = asyncio.create_task(self._tell(peer, session, sealed, pace))
        try:
            while True:
                async with asyncio.timeout(self._settings.hold_time):
                    size = sealed.size_of(await reader.readexactly(LENGTH.size))
                    batch = sealed.open(await reader.readexactly(size))
                if self._sessions.get(peer) is not session:
                    return
                for message in batch:
                    core.receive(peer, message, self._loop.time())
                if batch:
                    self._wakers[core.role]()
                await asyncio.sleep(0)
        finally:
            teller.cancel()
            if self._sessions.get(peer) is session:
                self._end(peer)

    async def _tell(self, peer: Peer, session: _Session, sealed: Channel, pace: float) -> None:
        with contextlib.suppress(OSError):  # the reading side will notice
            while self._sessions.get(peer) is session:
                session.news.clear()
                session.writer.write(sealed.seal(peer.take()))
                await session.writer.drain()
                await asyncio.sleep(0)
                if not peer.has_news:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(pace):
                            await session.news.wait()

    def _end(self, peer: Peer) -> None:
        if session := self._sessions.pop(peer, None):
            session.writer.transport.abort()
            session.core.closed(peer, self._loop.time())
            self._wakers[session.core.role]()

    def _explain(self, error: Exception) -> str:
        if isinstance(error, MalformedMessage | WrongKey):
            self._counters["wrong_key" if isinstance(error, WrongKey) else "malformed_message"] += 1
            return str(error)
        if isinstance(error, EOFError):
            return "it has hung up; does it run that role, and list us?"
        number = getattr(error, "errno", None)
        return os.strerror(number) if number else "no answer"
