"""The paper's upstream filters: a domain asks the previous hop to stop a stream it does not want.

`Requests` is the asking side, and `Rules` the side that is asked. Rules are soft state. The side
that holds one drops it by itself as soon as anyone behind the asker may want the stream, so that
no domain can cut off another, by mistake or on purpose.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from frmd.frm.directory import Carrier, Directory
from frmd.frm.messages import MAX_STOPS, Message, Stop, Stopped
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel
from mcastlib.forwarding import Endpoint, NeighborChannel
from mcastlib.timers import Timers

COUNTERS = {
    "stops_asked": "a stream that we asked the previous hop to stop",
    "stop_not_sent": "a request to stop that was not answered; it is sent again",
    "stop_over_quota": "a stream not stopped, because the neighbour's stop_quota is used up",
    "stop_wanted_beyond": "a stream not stopped, because a domain behind the neighbour may want it",
}

MAX_NEIGHBORS = 1024

_RETRY = 0.5
_ASK_AGAIN = 10.0
"""If a stream still comes, its rule was refused or lost. This long after, we ask anew."""


class Rules:
    def __init__(self, settings: FrmSettings, directory: Directory, counters: Counter[str]) -> None:
        self.held: dict[int, set[Channel]] = {}
        self.changes: dict[NeighborChannel, bool] = {}
        """Rules that have come or gone, until the caller takes them."""
        self.timers: Timers[NeighborChannel] = Timers()
        self._epochs: dict[int, int] = {}
        self._quota = settings.stop_quota
        self._directory = directory
        self._counters = counters

    def stops(self, asn: int, channel: Channel) -> bool:
        return channel in self.held.get(asn, ())

    def replace(self, asn: int, request: Stop, now: float) -> Stopped:
        quota = self._quota if asn in self.held or len(self.held) < MAX_NEIGHBORS else 0
        granted: dict[Channel, int] = {}
        for channel, seconds in request.channels:
            if len(granted) >= quota:
                self._counters["stop_over_quota"] += 1
            elif self._wanted_beyond(asn, channel):
                self._counters["stop_wanted_beyond"] += 1
            else:
                granted[channel] = seconds
        self._drop(asn, self.held.get(asn, set()) - granted.keys())
        for channel, seconds in granted.items():
            if not self.stops(asn, channel):
                self.held.setdefault(asn, set()).add(channel)
                self.changes[NeighborChannel(asn, channel)] = True
            self._epochs[asn] = request.epoch
            self.timers.start(NeighborChannel(asn, channel), now + seconds)
        return Stopped(quota)

    def carrier_changed(self, carrier: Carrier) -> None:
        for asn in self.held.keys() & carrier.hops[:-1]:
            self._drop(asn, [c for c in self.held[asn] if carrier.behind or carrier.wants(c)])
        # A domain that has restarted no longer knows what it would have to take back.
        if self._epochs.get(carrier.origin, carrier.param.epoch) != carrier.param.epoch:
            self._drop(carrier.origin, list(self.held[carrier.origin]))

    def advance(self, now: float) -> None:
        for asn, channel in self.timers.expire(now):
            self._drop(asn, [channel])

    def _wanted_beyond(self, asn: int, channel: Channel) -> bool:
        directory = self._directory
        unsure = (directory.carriers[prefix] for prefix in directory.behind)
        return any(asn in each.hops[:-1] for each in (*directory.matching(channel), *unsure))

    def _drop(self, asn: int, channels: Iterable[Channel]) -> None:
        for channel in channels:
            self.held[asn].remove(channel)
            self.timers.stop(NeighborChannel(asn, channel))
            self.changes[NeighborChannel(asn, channel)] = False
        if asn in self.held and not self.held[asn]:
            del self.held[asn], self._epochs[asn]


@dataclass(slots=True)
class _Upstream:
    asked: dict[Channel, float] = field(default_factory=dict)
    """When each request runs out."""
    quota: int = MAX_STOPS
    held_until: float = -math.inf
    """Until then it may hold a rule of ours, so a request that takes one back must get through."""
    busy: bool = False
    changed: bool = False


class Request:
    """Send `request` to `to`, and feed the answer to `receive`."""

    def __init__(self, asn: int, to: Endpoint, request: Stop, attempt: int) -> None:
        self.asn = asn
        self.to = to
        self.request = request
        self.attempt = attempt
        self.quota: int | None = None

    def receive(self, message: Message) -> bool:
        if isinstance(message, Stopped):
            self.quota = message.quota
        return False


class Requests:
    def __init__(
        self, settings: FrmSettings, directory: Directory, counters: Counter[str], epoch: int
    ) -> None:
        self.upstreams: dict[int, _Upstream] = {}
        self.timers: Timers[int] = Timers()
        self._suspects: set[NeighborChannel] = set()
        self._failures: Counter[int] = Counter()
        self._seconds = settings.stop_time
        self._epoch = epoch
        self._directory = directory
        self._counters = counters

    def observe(self, unwanted: set[NeighborChannel], now: float) -> None:
        """Take what came unwanted since the last call. Only a stream seen twice running counts."""
        persistent, self._suspects = unwanted & self._suspects, unwanted
        self._forget_lapsed(now)
        for asn, channel in persistent if self._seconds else ():
            if asn not in self.upstreams and len(self.upstreams) >= MAX_NEIGHBORS:
                continue
            upstream = self.upstreams.setdefault(asn, _Upstream())
            until = upstream.asked.get(channel)
            if until is None and len(upstream.asked) >= upstream.quota:
                continue
            if until is None or now > until - self._seconds + _ASK_AGAIN:
                self._counters["stops_asked"] += 1
                upstream.asked[channel] = upstream.held_until = now + self._seconds
                self._send_soon(asn, now)

    def take_back(self, wanted: Callable[[Channel], bool], now: float) -> None:
        for asn, upstream in self.upstreams.items():
            for channel in [channel for channel in upstream.asked if wanted(channel)]:
                del upstream.asked[channel]
                self._send_soon(asn, now)

    def start_due(self, now: float) -> list[Request]:
        started = []
        for asn in self.timers.expire(now):
            upstream = self.upstreams[asn]
            if not self._directory.runs_frm(asn):
                self.timers.start(asn, now + _RETRY)
                continue
            upstream.busy, upstream.changed = True, False
            left = (
                (c, math.ceil(until - now)) for c, until in upstream.asked.items() if until > now
            )
            stop = Stop(self._epoch, tuple(left))
            started.append(Request(asn, self._directory.forwarder(asn), stop, self._failures[asn]))
        return started

    def finish(self, request: Request, now: float) -> None:
        upstream = self.upstreams[request.asn]
        upstream.busy = False
        if request.quota is None:
            self._counters["stop_not_sent"] += 1
            self._failures[request.asn] += 1
            self.timers.start(request.asn, now + _RETRY)
            return
        del self._failures[request.asn]
        upstream.quota = min(MAX_STOPS, request.quota)
        if upstream.changed:
            self.timers.start(request.asn, now)

    def _send_soon(self, asn: int, now: float) -> None:
        # One at a time, so that an old list never overtakes a new one.
        self.upstreams[asn].changed = True
        if not self.upstreams[asn].busy:
            self.timers.start(asn, now)

    def _forget_lapsed(self, now: float) -> None:
        for asn, upstream in list(self.upstreams.items()):
            upstream.asked = {c: until for c, until in upstream.asked.items() if until > now}
            # Its rules may outlast ours by the second to which we round, and the time in transit.
            if now > upstream.held_until + _ASK_AGAIN and not upstream.busy:
                del self.upstreams[asn], self._failures[asn]
                self.timers.stop(asn)
