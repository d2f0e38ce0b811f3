"""Fetching what BGP did not bring of a large filter, and serving others who lack some."""

from collections import Counter

from bitarray import bitarray

from frmd.frm.directory import Directory
from frmd.frm.messages import (
    Block,
    Fetch,
    Fetched,
    MalformedMessage,
    Message,
    Reason,
    Refused,
    block_hash,
    block_size,
    split_blocks,
)
from frmd.frm.mirror import Mirror
from frmd.frm.versions import History
from mcastlib.addresses import Prefix
from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER, Timers

COUNTERS = {
    "repairs": "a filter brought up to date over TCP",
    "repair_failed": "a repair that was refused, cut off or overtaken; it is tried again",
    "repair_bytes": "bytes of filter fetched",
    "repairs_served": "a repair that we answered with a filter",
}

MAX_UNDER_WAY = 4

_SEGMENT_PATIENCE = 0.5
"""With no gap so far, how long we wait for BGP to bring the rest."""
_FIRST_RETRY = 0.05
_LONGEST_RETRY = 4.0
_TRIES_OF_NEIGHBOR = 3
"""It may be repairing too. After that we go round the path, as far as the origin."""


class Repair:
    """One attempt. Send `request` to `to`, and feed the answers to `receive`."""

    def __init__(self, prefix: Prefix, mirror: Mirror, to: Endpoint, attempt: int) -> None:
        self.to = to
        self.attempt = attempt
        self.mirror = mirror
        self.received = 0
        size = mirror.param.filter_size
        self.asked_for = tuple(param for param in mirror.awaited if param.filter_size == size)
        self.bits = mirror.starting_point(size)
        hashes = tuple(map(block_hash, split_blocks(self.bits.tobytes())))
        self.request = Fetch(prefix, size, tuple(p.digest for p in self.asked_for), hashes)

    def receive(self, message: Message) -> bool:
        """Take an answer, and say whether more are to come."""
        if not isinstance(message, Block):
            return False
        size, step = self.request.filter_size, block_size(self.request.filter_size)
        if len(message.data) != step or message.index * step >= size or self.received >= size:
            raise MalformedMessage("a block that is no part of the filter")
        start = message.index * step * 8
        self.bits[start : start + step * 8] = bitarray(buffer=message.data)
        self.received += step
        return True


class Repairs:
    """When to ask, and whom."""

    def __init__(self, directory: Directory, counters: Counter[str]) -> None:
        self._directory = directory
        self._counters = counters
        self._timers: Timers[Prefix] = Timers()
        self._failures: Counter[Prefix] = Counter()
        self._under_way: set[Prefix] = set()

    @property
    def deadline(self) -> float:
        return self._timers.deadline if len(self._under_way) < MAX_UNDER_WAY else NEVER

    def review(self, prefix: Prefix, now: float) -> None:
        """Look at a carrier that has changed."""
        mirror = self._directory.mirrors.get(prefix)
        if mirror is None or not mirror.behind:
            self._timers.stop(prefix)
            del self._failures[prefix]
        elif prefix not in self._under_way and not self._failures[prefix]:
            due, set_for = now + (0 if mirror.gap else _SEGMENT_PATIENCE), self._timers.due(prefix)
            if set_for is None or due < set_for:
                self._timers.start(prefix, due)

    def start_due(self, now: float) -> list[Repair]:
        started = []
        while self.deadline <= now:
            prefix = next(self._timers.expire(now))
            attempt, mirror = self._failures[prefix], self._directory.mirrors[prefix]
            self._under_way.add(prefix)
            started.append(Repair(prefix, mirror, self._server(prefix, attempt), attempt))
        return started

    def finish(self, repair: Repair, now: float) -> bool:
        """End an attempt, however far it got. Says whether the mirror has a newer version."""
        prefix, mirror = repair.request.prefix, repair.mirror
        self._under_way.remove(prefix)
        self._counters["repair_bytes"] += repair.received
        current = self._directory.mirrors.get(prefix) is mirror and mirror.behind
        repaired = current and mirror.offer(repair.bits, repair.asked_for)
        if repaired:
            self._counters["repairs"] += 1
            del self._failures[prefix]
        elif current:
            self._counters["repair_failed"] += 1
            self._failures[prefix] += 1
            pause = min(_LONGEST_RETRY, _FIRST_RETRY * 2 ** min(repair.attempt, 10))
            self._timers.start(prefix, now + pause)
        else:
            del self._failures[prefix]
        self.review(prefix, now)
        return repaired

    def _server(self, prefix: Prefix, attempt: int) -> Endpoint:
        carrier = self._directory.carriers[prefix]
        hops = self._directory.frm_hops(carrier)
        turn, place = divmod(max(0, attempt + 1 - _TRIES_OF_NEIGHBOR), len(hops))
        if hops[place] == carrier.origin:  # whose other borders hold no copy
            return carrier.param.forwarder
        forwarders = sorted(self._directory.forwarders(hops[place]))
        return forwarders[turn % len(forwarders)]


def serve(request: Fetch, history: History | None) -> list[Message]:
    found = history.newest_of(request.digests) if history else None
    if found is None or len(found) != request.filter_size * 8:
        return [Refused(Reason.NOT_HELD)]
    blocks = enumerate(zip(split_blocks(found.tobytes()), request.block_hashes, strict=True))
    return [*(Block(n, data) for n, (data, held) in blocks if block_hash(data) != held), Fetched()]
