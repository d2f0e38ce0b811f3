"""Probes: packets that follow a group's tree, and that borders answer instead of delivering.

A probe is given to the forwarding model like any packet, so it shows what the tables really do.
docs/wire-formats.md has the layouts.
"""

import asyncio
import contextlib
import secrets
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from enum import IntEnum
from ipaddress import ip_address
from typing import Annotated

from pydantic import Field

from frmd.control import Handler, Report
from frmd.dataplane import counters
from frmd.dataplane.held import Held
from frmd.dataplane.model import Copy, TunnelCopy
from frmd.frm import shim
from frmd.frm.shim import Shim
from frmd.frm_service import FrmService
from mcastlib import packets
from mcastlib.addresses import (
    Channel,
    is_link_local,
    is_routable_group,
    is_source_specific,
    parse_group,
    text,
)
from mcastlib.binding import bind
from mcastlib.errors import BadInput, Failure
from mcastlib.forwarding import Endpoint, sending_endpoints
from mcastlib.rate import Allowance
from mcastlib.settings import AddressValue, Number, Section, validate

ANSWERS_A_SECOND = 50
MAX_ANSWERS = 10_000

COUNTERS = {
    "probes_answered": "a probe that we answered",
    "probe_limited": f"a probe left unanswered, beyond {ANSWERS_A_SECOND} a second",
    "probe_refused": "a probe or answer that is malformed, not awaited, or from or for a stranger",
    "probe_not_sent": "a probe or answer that the kernel would not take",
}

_PROTOCOL = 253  # for experiments (RFC 3692); no host ever gets it
_QUESTION = struct.Struct("!BBH8s")
_QUESTION_SIZE = 64  # so that no answer is larger than its probe
_ANSWER = struct.Struct("!4xBBBxI8s")
_ECHO = Channel(bytes((192, 0, 0, 8)), bytes((239, 255, 255, 255)))
_STAND_INS = {4: _ECHO.source, 16: ip_address("100::1").packed}
_NEVER_FRAGMENT = {4: (socket.IPPROTO_IP, 10, 3), 16: (socket.IPPROTO_IPV6, 23, 3)}


class Mode(IntEnum):
    PING = 0
    """Borders with members answer."""
    TRACE = 1
    """Every border answers."""
    ECHO = 2
    """The first border answers, and passes nothing on."""


@dataclass(frozen=True, slots=True)
class Answer:
    asn: int
    forwarder: str
    previous: str
    """The forwarder that it had the probe from."""
    members: bool
    dropped: str | None
    """The counter that a packet would have raised there."""
    delay_ms: float


class _Request(Section):
    group: str
    source: AddressValue | None = None
    trace: bool = False
    wait: Annotated[Number, Field(gt=0, le=20)] = 1.0


async def _refuse(_: Report) -> Report:
    raise Failure("probes start at a border; give this node an [frm] section, or ask one")


WITHOUT_FRM: dict[str, Handler] = {"probe": _refuse}


class Prober:
    def __init__(self, asn: int, frm: FrmService) -> None:
        self.handlers: dict[str, Handler] = {"probe": self._probe}
        self.counters: Counter[str] = Counter()
        self._asn = asn
        self._engine = frm.engine
        self._model = frm.engine.model
        self._ours = sending_endpoints(frm.engine.wiring.endpoints)
        self._loop = asyncio.get_running_loop()
        self._awaited: dict[bytes, tuple[float, list[Answer]]] = {}
        self._allowance = Allowance(ANSWERS_A_SECOND, ANSWERS_A_SECOND)
        frm.engine.on_probe = self._hear

    async def echo(self, to: Endpoint, sizes: Sequence[int], wait: float) -> list[int]:
        """Those of these outer sizes that reach the forwarder whole. 0 stands for the least."""
        ours = next((e for e in self._ours if len(e.address) == len(to.address)), self._ours[0])
        by_bgmp = self._model.sender_at(to.address, for_bgmp=True) is not None
        head = Shim(self._asn, hop_limit=1, bgmp=by_bgmp).encode()
        overhead = packets.header_size(to.address) + packets.UDP_HEADER + len(head)
        family = socket.AF_INET if len(ours.address) == 4 else socket.AF_INET6
        with contextlib.ExitStack() as stack:
            sock = stack.enter_context(
                socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            )
            sock.setsockopt(*_NEVER_FRAGMENT[len(ours.address)])
            bind(sock, (text(ours.address), 0))
            heard = {}
            for size in sizes:
                number, heard[size] = stack.enter_context(self._awaiting())
                packet = _question(_ECHO, Mode.ECHO, number, ours, size - overhead)
                with contextlib.suppress(OSError):  # too large for the first link, or no route
                    sock.sendto(shim.toggle_probe(head + packet), (text(to.address), to.port))
            deadline = self._loop.time() + wait
            while not heard[max(sizes)] and self._loop.time() < deadline:
                await asyncio.sleep(wait / 20)
        return [size for size, answers in heard.items() if answers]

    async def _probe(self, fields: Report) -> Report:
        request = validate(_Request, fields, "probe")
        channel, mode = self._channel(request), Mode.TRACE if request.trace else Mode.PING
        with self._awaiting() as (number, answers):
            packet = _question(channel, mode, number, self._ours[0])
            members, dropped = self._pass_on(lambda: self._model.originate(channel, packet))
            await asyncio.sleep(request.wait)
        here = Answer(self._asn, text(self._ours[0].address), "", members, dropped, 0.0)
        return {
            "group": text(channel.group),
            "source": text(channel.source),
            "here": asdict(here) | {"previous": None},
            "answers": list(map(asdict, answers)),
        }

    def _channel(self, request: _Request) -> Channel:
        group = parse_group(request.group).packed
        if not is_routable_group(group):
            raise BadInput(f"{request.group} is link-local, so it never leaves its LAN")
        if request.source is None and is_source_specific(group):
            raise BadInput(f"{request.group} is source-specific; name its sender with --source")
        ours = (each.address for each in self._ours if len(each.address) == len(group))
        source = request.source.packed if request.source else next(ours, _STAND_INS[len(group)])
        if len(source) != len(group) or is_link_local(source) or ip_address(source).is_multicast:
            raise BadInput(f"{request.source} cannot be a source of {request.group}")
        return Channel(source, group)

    @contextlib.contextmanager
    def _awaiting(self) -> Iterator[tuple[bytes, list[Answer]]]:
        number = secrets.token_bytes(8)
        answers: list[Answer] = []
        self._awaited[number] = self._loop.time(), answers
        try:
            yield number, answers
        finally:
            del self._awaited[number]

    def _pass_on(self, decide: Callable[[], list[Copy]]) -> tuple[bool, str | None]:
        """Send the model's copies as probes, and let it remember and count nothing of them.

        Returns whether any was for members here, and the reason for a copy that was not made.
        """
        model = self._model
        kept = model.counters, model.unwanted, model.arrivals, model.held
        model.held = Held()
        model.counters, model.unwanted, model.arrivals = (counted := Counter[str]()), set(), set()
        try:
            copies = decide()
        finally:
            model.counters, model.unwanted, model.arrivals, model.held = kept
        # A probe ends at the border of a domain that runs DCM or CM.
        tunnelled = (copy for copy in copies if isinstance(copy, TunnelCopy))
        onward = [
            c for c in tunnelled if not (shim.is_for_dcm(c.payload) or shim.is_for_cm(c.payload))
        ]
        for copy in onward:
            if not self._send(copy.to, shim.toggle_probe(copy.payload)):
                counted["send_failed"] += 1
        reason = next((name for name in counted if name in counters.DROPS), None)
        return len(onward) < len(copies), reason

    def _hear(self, sender: bytes, payload: bytes) -> None:
        understood = self._hear_answer if payload[4] == shim.ANSWER else self._hear_probe
        if not understood(sender, payload):
            self.counters["probe_refused"] += 1

    def _hear_probe(self, sender: bytes, probe: bytes) -> bool:
        payload = shim.toggle_probe(probe)
        try:
            head = Shim.decode(payload)
        except shim.BadShim:
            return False
        question = _read_question(payload[head.size :])
        if question is None or self._model.sender_at(sender, head.bgmp) is None:
            return False
        mode, number, asker = question
        members, dropped = False, None
        if mode != Mode.ECHO:
            members, dropped = self._pass_on(lambda: self._model.from_tunnel(sender, payload))
        if mode == Mode.PING and not members:
            return True
        if self._domain_of(asker.address) != head.origin:  # or anyone could aim our answers
            return False
        if not self._allowance.take(self._loop.time()):
            self.counters["probe_limited"] += 1
        else:
            fixed = _ANSWER.pack(shim.ANSWER, members, len(sender), self._asn, number)
            self.counters["probes_answered"] += self._send(
                asker, fixed + sender + (dropped or "").encode()
            )
        return True

    def _hear_answer(self, sender: bytes, payload: bytes) -> bool:
        _, members, size, asn, number = _ANSWER.unpack_from(payload)
        previous, reason = payload[_ANSWER.size :][:size], payload[_ANSWER.size + size :]
        if (
            number not in self._awaited
            or len(previous) not in (4, 16)
            or self._domain_of(sender) != asn
        ):
            return False
        sent, answers = self._awaited[number]
        dropped = reason.decode(errors="replace")
        dropped = dropped if dropped in counters.DROPS or not dropped else "unknown"
        delay = round(1000 * (self._loop.time() - sent), 2)
        if len(answers) < MAX_ANSWERS:
            answers.append(
                Answer(asn, text(sender), text(previous), bool(members), dropped or None, delay)
            )
        return True

    def _domain_of(self, address: bytes) -> int | None:
        known = self._model.sender_at(address, False) or self._model.sender_at(address, True)
        return known.asn if known else None

    def _send(self, to: Endpoint, payload: bytes) -> bool:
        try:
            self._engine.send_aside(to, payload)
        except OSError:
            self.counters["probe_not_sent"] += 1
            return False
        return True


def _question(channel: Channel, mode: Mode, number: bytes, asker: Endpoint, size: int = 0) -> bytes:
    """The IP packet inside a probe, padded to `size`."""
    wrap = packets.link_local_ipv4 if len(channel.group) == 4 else packets.link_local_ipv6
    body = _QUESTION.pack(mode, len(asker.address), asker.port, number) + asker.address
    room = size - len(wrap(*channel, _PROTOCOL, b""))
    return wrap(*channel, _PROTOCOL, body.ljust(max(room, _QUESTION_SIZE), b"\0"))


def _read_question(packet: bytes) -> tuple[int, bytes, Endpoint] | None:
    header = packets.read_header(packet)
    if header is None or header.total - header.size < _QUESTION_SIZE:
        return None
    mode, size, port, number = _QUESTION.unpack_from(packet, header.size)
    return mode, number, Endpoint(packet[header.size + _QUESTION.size :][:size], port)
