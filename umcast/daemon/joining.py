"""Runs an agent."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import SystemRandom

from mcastlib import host
from mcastlib.addresses import text
from mcastlib.alarm import Alarm
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint
from umcast import sap, sealing
from umcast.agent import Agent, Delivery, Multicast
from umcast.daemon import sockets, status
from umcast.island import State
from umcast.messages import DATA_HEADER
from umcast.sealing import Sealer
from umcast.settings import CONTROL_PORT, Gid, Options

DEFAULT_PORTS = (5004,)

_LARGEST_PAYLOAD = sockets.LARGEST_DATAGRAM - sealing.OVERHEAD - DATA_HEADER
_ANNOUNCES = 2
"""Intervals between two announcements. A newcomer listens for one more."""
_MOST_TAKEN = 4096

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Request:
    gid: Gid
    rendezvous: Endpoint
    master: bytes
    options: Options
    group: bytes | None = None
    ports: tuple[int, ...] = ()
    """These two are the island's, unless they are given."""
    ifindex: int = 0
    address: bytes | None = None
    listen: int = 0


async def run(request: Request, on_ready: Callable[[status.Report], None]) -> None:
    """Until SIGTERM or SIGINT, and the hand-over after it. A second one cuts that short."""
    loop, signals = asyncio.get_running_loop(), asyncio.Queue[None]()
    for how in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(how, signals.put_nowait, None)
    looking, stopping = asyncio.create_task(_look_up(request)), asyncio.create_task(signals.get())
    await asyncio.wait([looking, stopping], return_when=asyncio.FIRST_COMPLETED)
    if stopping.done():
        return
    mapping = looking.result()
    with contextlib.ExitStack() as opened:
        joined = _Joined(request, mapping, opened, lambda: signals.put_nowait(None))
        async with status.serving(joined.core.id, joined.report):
            on_ready(joined.report())
            await stopping
            joined.leave()
            await signals.get()


async def _look_up(request: Request) -> sap.Mapping:
    """In the island's session directory."""
    if request.group and request.ports:
        return sap.Mapping(request.group, request.ports)
    loop, taken, found = asyncio.get_running_loop(), set[bytes](), asyncio.Queue[sap.Mapping]()

    def read(sock: socket.socket) -> None:
        for packet, _, _ in sockets.receive(sock):
            if heard := sap.read(request.master, request.gid, packet):
                if heard.is_ours and request.group in (None, heard.mapping.group):
                    found.put_nowait(heard.mapping)
                elif len(taken) < _MOST_TAKEN:
                    taken.add(heard.mapping.group)

    with contextlib.ExitStack() as opened, contextlib.suppress(TimeoutError):
        for group in sap.GROUPS.values():
            with contextlib.suppress(Failure):  # a host may lack either family
                sock = opened.enter_context(
                    sockets.multicast(group.packed, sap.PORT, request.ifindex)
                )
                loop.add_reader(sock, read, sock)
                opened.callback(loop.remove_reader, sock)
        theirs = await asyncio.wait_for(found.get(), (_ANNOUNCES + 1) * request.options.interval)
        return sap.Mapping(theirs.group, request.ports or theirs.ports)
    group_ = request.group or sap.choose(request.master, request.gid, taken)
    return sap.Mapping(group_, request.ports or DEFAULT_PORTS)


class _Joined:
    def __init__(
        self,
        request: Request,
        mapping: sap.Mapping,
        opened: contextlib.ExitStack,
        on_left: Callable[[], None],
    ) -> None:
        self._request, self._mapping, self._on_left = request, mapping, on_left
        self._loop, self._alarm = asyncio.get_running_loop(), Alarm(self._advance)
        self._counters: Counter[str] = Counter()
        self._past_overflows = 0
        self._tunnel = opened.enter_context(
            sockets.unicast(len(request.rendezvous.address), request.listen, request.address)
        )
        self._island = opened.enter_context(self._member(CONTROL_PORT))
        for port in mapping.ports:  # so that what would fail in a DM fails now
            self._member(port).close()
        self._programs: dict[socket.socket, int] = {}
        self._ttl = 0
        self._announces_at = 0.0
        self._told: object = None
        self._uncarried: set[int] = set()
        self._began_calling = self._loop.time()

        random = SystemRandom()
        at = Endpoint(
            request.address or sockets.source_toward(request.rendezvous),
            self._tunnel.getsockname()[1],
        )
        self.core = Agent(
            random.getrandbits(63) + 1,
            replace(request.options, ports=mapping.ports),
            at,
            request.rendezvous,
            sockets.is_local,
            random,
            self._counters,
            self._loop.time(),
        )
        self._sealer = Sealer(request.master, self.core.id, self._counters)
        for sock in (self._tunnel, self._island):
            self._loop.add_reader(sock, self._read_agents, sock)
            opened.callback(self._loop.remove_reader, sock)
        opened.callback(self._capture, False)
        opened.callback(self._alarm.cancel)
        self._alarm.set(0)

    def leave(self) -> None:
        if any(self.core.links):
            log.info("handing over; interrupt again to stop at once")
        self.core.leave(self._loop.time())
        self._alarm.set(0)

    def report(self) -> status.Report:
        lost = sum(map(sockets.overflows, (self._tunnel, self._island, *self._programs)))
        self._counters["queue_overflow"] = self._past_overflows + lost
        about = {"kind": "agent", "gid": str(self._request.gid), "group": text(self._mapping.group)}
        return (
            {**about, "ports": list(self._mapping.ports)}
            | status.of_agent(self.core, self._loop.time())
            | status.counted(status.OF_AN_AGENT, self._counters)
        )

    def _member(self, port: int) -> socket.socket:
        return sockets.multicast(self._mapping.group, port, self._request.ifindex)

    def _capture(self, wanted: bool) -> None:
        """Only a DM reads the programs' packets."""
        for sock in [] if wanted else list(self._programs):
            self._past_overflows += sockets.overflows(sock)
            self._loop.remove_reader(sock)
            del self._programs[sock]
            sock.close()
        for port in set(self._mapping.ports).difference(self._programs.values()) if wanted else ():
            try:
                self._programs[sock := self._member(port)] = port
                self._loop.add_reader(sock, self._read_programs, sock)
            except Failure as error:
                log.error("%s", error)

    def _read_agents(self, sock: socket.socket) -> None:
        now = self._loop.time()
        for datagram, sender, ttl in sockets.receive(sock):
            if (opened := self._sealer.open(datagram)) is None:
                continue
            if opened.number != self._request.gid.number:
                self._counters["stray"] += 1
            elif sock is self._island:
                self.core.from_island(opened.sender, opened.message, ttl, now)
            else:
                self.core.from_tunnel(opened.sender, sender, opened.message, now)
        self._flush()

    def _read_programs(self, sock: socket.socket) -> None:
        now, port = self._loop.time(), self._programs[sock]
        for payload, sender, _ in sockets.receive(sock):
            if len(payload) > _LARGEST_PAYLOAD:
                self._counters["too_big"] += 1
            else:
                self.core.from_program(sender, port, payload, now)
        self._flush()

    def _advance(self, now: float) -> None:
        core = self.core
        core.advance(now)
        self._capture(core.island.forwards)
        self._flush()
        if core.island.state is State.DM and now >= self._announces_at:
            self._announces_at = now + (_ANNOUNCES - 0.5) * core.options.interval
            self._announce()
        self._log_changes(now)
        self._check_ports()
        if core.has_left:
            self._on_left()

    def _flush(self) -> None:
        outbox, self.core.outbox = self.core.outbox, []
        number, group, ttl = self._request.gid.number, self._mapping.group, self.core.options.ttl
        for each in outbox:
            if isinstance(each, Delivery):
                self._multicast(each.payload, Endpoint(group, each.port), ttl)
            elif isinstance(each, Multicast):
                sealed = self._sealer.seal(number, each.message)
                self._multicast(sealed, Endpoint(group, CONTROL_PORT), each.ttl)
            else:
                sealed = self._sealer.seal(number, each.message)
                for to in each.to:
                    self._send(self._tunnel, sealed, to)
        self._alarm.set(self.core.deadline)

    def _announce(self) -> None:
        request, ttl = self._request, self.core.options.ttl
        packet = sap.announcement(
            request.master, request.gid, self._mapping, self.core.at.address, ttl
        )
        directory = sap.GROUPS[4 if len(self._mapping.group) == 4 else 6]
        self._multicast(packet, Endpoint(directory.packed, sap.PORT), ttl)

    def _multicast(self, datagram: bytes, to: Endpoint, ttl: int) -> None:
        if ttl != self._ttl:
            host.set_ttl(self._island, ttl)
            self._ttl = ttl
        self._send(self._island, datagram, to)

    def _send(self, sock: socket.socket, datagram: bytes, to: Endpoint) -> None:
        try:
            sock.sendto(datagram, sockets.name_of(to, sock.family))
        except OSError:
            self._counters["send_failed"] += 1

    def _check_ports(self) -> None:
        others = (each.said.ports for each in self.core.island.siblings.values())
        uncarried = {
            port for theirs in others for port in self._mapping.ports if port not in theirs
        }
        for port in uncarried - self._uncarried:
            log.warning(
                "a DM of this island does not pick up port %d; give all the same --port", port
            )
        self._uncarried = uncarried

    def _log_changes(self, now: float) -> None:
        core, island, parent = self.core, self.core.island, self.core.overlay.parent
        if island.state is not State.DM:
            self._began_calling = now
        is_unheard = (
            not core.hears_rendezvous(now) and now > self._began_calling + 4 * core.options.interval
        )
        facts = island.state, island.is_head, island.leaf, parent and parent.contact.at, is_unheard
        if facts == self._told:
            return
        self._told = facts
        words = {State.MEMBER: "a member", State.DM: "a DM", State.QUITTING: "a DM that quits"}[
            island.state
        ]
        words = f"the Head DM of island {island.number}" if island.is_head else words
        words += f", below {parent.contact.at}" if parent else ""
        log.info(
            "we are %s%s",
            words,
            ", and a leaf, as others cannot call us" * (island.leaf and island.forwards),
        )
        if is_unheard:
            log.warning(
                "the rendezvous at %s does not answer: it is down, or has another key",
                core.rendezvous,
            )
