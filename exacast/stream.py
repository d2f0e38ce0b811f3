"""A numbered test stream over plain UDP sockets, as any program would send and receive one."""

import contextlib
import errno
import itertools
import math
import secrets
import socket
import struct
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcastlib import host
from mcastlib.addresses import Address
from mcastlib.errors import BadInput, Failure

PORT = 5004

_MAGIC = b"XCS\x01"
_HEADER = struct.Struct("!4sIQQ")  # magic and version, run, number, time sent in ns
SMALLEST, LARGEST = _HEADER.size, 65507

_AFTERGLOW = 0.3
"""How long to listen for duplicates after the last packet that was expected."""
_WINDOW = 1 << 16
_MAX_SENDERS = 1024


def send(group: Address, port: int, count: int, rate: float, size: int, ttl: int) -> dict[str, Any]:
    """Send `count` packets, or with 0, until interrupted."""
    run, padding, sent = secrets.randbits(32), bytes(size - _HEADER.size), 0
    started = time.monotonic()
    with _socket(group) as sock, contextlib.suppress(KeyboardInterrupt):
        host.set_ttl(sock, ttl)
        for number in range(count) if count else itertools.count():
            time.sleep(max(0, started + number / rate - time.monotonic()))
            try:
                sock.sendto(
                    _HEADER.pack(_MAGIC, run, number, time.time_ns()) + padding, (str(group), port)
                )
            except OSError as error:
                raise _failure(f"send to {group}", error) from None
            sent += 1
    seconds = round(time.monotonic() - started, 3)
    return {"group": str(group), "port": port, "sent": sent, "size": size, "seconds": seconds}


@dataclass
class _Run:
    """What has come from one run of `send`."""

    first: int
    last: int
    received: int = 0
    recent: set[int] = field(default_factory=set)


class Tally:
    def __init__(self) -> None:
        self.received = self.duplicates = self.reordered = self.foreign = 0
        self._runs: dict[tuple[str, int], _Run] = {}
        self._least, self._most, self._total = math.inf, -math.inf, 0.0

    def add(self, source: str, payload: bytes, now_ns: int) -> None:
        if len(payload) < _HEADER.size or not payload.startswith(_MAGIC):
            self.foreign += 1
            return
        _, run_id, number, sent_ns = _HEADER.unpack_from(payload)
        if (source, run_id) not in self._runs and len(self._runs) >= _MAX_SENDERS:
            self.foreign += 1
            return
        run = self._runs.setdefault((source, run_id), _Run(number, number))
        if number in run.recent:
            self.duplicates += 1
            return
        self.received += 1
        self.reordered += number < run.last
        run.received += 1
        run.first, run.last = min(run.first, number), max(run.last, number)
        run.recent.add(number)
        if len(run.recent) > 2 * _WINDOW:
            run.recent = {recent for recent in run.recent if recent > run.last - _WINDOW}
        delay = (now_ns - sent_ns) / 1e6
        self._least, self._most = min(self._least, delay), max(self._most, delay)
        self._total += delay

    def report(self, expected: int) -> dict[str, Any]:
        """Missed are the gaps in each sender's numbers, or all that lacks of `expected`."""
        gaps = sum(run.last - run.first + 1 - run.received for run in self._runs.values())
        delays = {"min": self._least, "mean": self._total / (self.received or 1), "max": self._most}
        return {
            "received": self.received,
            "missed": max(gaps, expected - self.received),
            "duplicates": self.duplicates,
            "reordered": self.reordered,
            "foreign": self.foreign,
            "senders": sorted({source for source, _ in self._runs}),
            "delay_ms": {k: round(v, 3) for k, v in delays.items()} if self.received else None,
        }


@dataclass(frozen=True)
class Join:
    group: Address
    only: Sequence[Address] = ()
    all_but: Sequence[Address] = ()


def receive(
    join: Join,
    port: int,
    count: int,
    duration: float | None,
    progress: Callable[[Tally], None],
) -> dict[str, Any]:
    """Listen until `count` packets have come, `duration` is over, or we are interrupted."""
    tally, group = Tally(), join.group
    with _socket(group) as sock, contextlib.suppress(KeyboardInterrupt):
        _join(sock, join, port)
        end = time.monotonic() + (duration or math.inf)
        next_progress = time.monotonic() + 1
        while (now := time.monotonic()) < end:
            if now >= next_progress:
                progress(tally)
                next_progress = now + 1
            sock.settimeout(min(end, next_progress) - now)
            with contextlib.suppress(TimeoutError):
                payload, (sender, *_) = sock.recvfrom(0xFFFF)
                tally.add(sender, payload, time.time_ns())
            if count and tally.received >= count:
                end = min(end, time.monotonic() + _AFTERGLOW)
    return {"group": str(group), "port": port, **tally.report(count)}


def _socket(group: Address) -> socket.socket:
    try:
        return socket.socket(host.family_of(group), socket.SOCK_DGRAM)
    except OSError as error:
        raise _failure(f"use IPv{group.version}", error) from None


def _join(sock: socket.socket, join: Join, port: int) -> None:
    group = join.group
    for source in (*join.only, *join.all_but):
        if source.version != group.version:
            raise BadInput(f"source {source} and group {group} are of different IP families")
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        sock.bind((str(group), port))
        for wanted in join.only or (None,):
            host.join(sock, group, wanted)
        for source in join.all_but:
            host.exclude(sock, group, source)
    except OSError as error:
        raise _failure(f"join {group} on port {port}", error) from None


def _failure(doing: str, error: OSError) -> Failure:
    no_route = error.errno in (errno.ENODEV, errno.ENETUNREACH)
    mend = "; this machine needs a default route, or one for the group" if no_route else ""
    return Failure(f"cannot {doing}: {error.strerror}{mend}")
