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
from frmd.frm.messages import MAX_STOP_TIME, MAX_STOPS, Message, Stop, Stopped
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
                granted[channel] = min(seconds, MAX_STOP_TIME)
        self._drop(asn, self.held.get(asn, set()) - granted.keys())
        for channel, seconds in granted.items():
            if not self.stops(asn, channel):
                self.held.setdefault(asn, set()).add(channel)
                self.changes[NeighborChannel(asn, channel)] = True
            self.timers.start(NeighborChannel(asn, channel), now + seconds)
        return Stopped(quota)

    def carrier_changed(self, old: Carrier | None, new: Carrier | None) -> None:
        if new:
            for asn in [asn for asn in self.held if new.lies_behind(asn)]:
                self._drop(asn, [c for c in self.held[asn] if new.unsure or new.wants(c)])
        if old and new and new.origin in self.held:  # a join that shows, whoever was to tell us
            held = self.held[new.origin]
            self._drop(new.origin, [c for c in held if new.wants(c) and not old.wants(c)])
        # A border that has gone or restarted cannot take back what it asked for.
        if old and old.origin in self.held and (new is None or new.param.epoch != old.param.epoch):
            self._drop(old.origin, list(self.held[old.origin]))

    def advance(self, now: float) -> None:
        for asn, channel in self.timers.expire(now):
            self._drop(asn, [channel])

    def _wanted_beyond(self, asn: int, channel: Channel) -> bool:
        directory = self._directory
        unsure = (directory.carriers[prefix] for prefix in directory.unsure)
        return any(each.lies_behind(asn) for each in (*directory.matching(channel), *unsure))

    def _drop(self, asn: int, channels: Iterable[Channel]) -> None:
        for channel in channels:
            self.held[asn].remove(channel)
            self.timers.stop(NeighborChannel(asn, channel))
            self.changes[NeighborChannel(asn, channel)] = False
        if asn in self.held and not self.held[asn]:
            del self.held[asn]


@dataclass(slots=True)
class _Upstream:
    asn: int
    asked: dict[Channel, float] = field(default_factory=dict)
    """When each request runs out."""
    quota: int = MAX_STOPS
    held_until: float = -math.inf
    """Until then it may hold a rule of ours, so a request that takes one back must get through."""
    failures: int = 0
    busy: bool = False
    changed: bool = False


class Request:
    """Send `request` to `to`, and feed the answer to `receive`."""

    def __init__(self, to: Endpoint, request: Stop, attempt: int) -> None:
        self.to = to
        self.request = request
        self.attempt = attempt
        self.quota: int | None = None

    def receive(self, message: Message) -> bool:
        if isinstance(message, Stopped):
            self.quota = message.quota
        return False


class Requests:
    """We ask every forwarder of the previous hop, since any of its borders may be sending."""

    def __init__(self, settings: FrmSettings, directory: Directory, counters: Counter[str]) -> None:
        self.upstreams: dict[Endpoint, _Upstream] = {}
        self.timers: Timers[Endpoint] = Timers()
        self._suspects: set[NeighborChannel] = set()
        self._seconds = settings.stop_time
        self._directory = directory
        self._counters = counters

    def observe(self, unwanted: set[NeighborChannel], now: float) -> None:
        """Take what came unwanted since the last call. Only a stream seen twice running counts."""
        persistent, self._suspects = unwanted & self._suspects, unwanted
        self._forget_lapsed(now)
        for asn, channel in persistent if self._seconds else ():
            for forwarder in self._directory.forwarders(asn):
                if forwarder in self.upstreams or len(self.upstreams) < MAX_NEIGHBORS:
                    self.upstreams.setdefault(forwarder, _Upstream(asn))
                    self._ask(forwarder, channel, now)

    def take_back(self, wanted: Callable[[Channel], bool], now: float) -> None:
        for forwarder, upstream in self.upstreams.items():
            for channel in [channel for channel in upstream.asked if wanted(channel)]:
                del upstream.asked[channel]
                self._send_soon(forwarder, now)

    def start_due(self, now: float) -> list[Request]:
        started = []
        for forwarder in self.timers.expire(now):
            upstream = self.upstreams[forwarder]
            upstream.busy, upstream.changed = True, False
            left = (
                (c, math.ceil(until - now)) for c, until in upstream.asked.items() if until > now
            )
            started.append(Request(forwarder, Stop(tuple(left)), upstream.failures))
        return started

    def finish(self, request: Request, now: float) -> None:
        upstream = self.upstreams[request.to]
        upstream.busy = False
        if request.quota is None:
            self._counters["stop_not_sent"] += 1
            upstream.failures += 1
            self.timers.start(request.to, now + _RETRY)
            return
        upstream.failures, upstream.quota = 0, min(MAX_STOPS, request.quota)
        if upstream.changed:
            self.timers.start(request.to, now)

    def _ask(self, forwarder: Endpoint, channel: Channel, now: float) -> None:
        upstream = self.upstreams[forwarder]
        if channel in upstream.asked:
            due = now > upstream.asked[channel] - self._seconds + _ASK_AGAIN
        else:
            due = len(upstream.asked) < upstream.quota
        if due:
            self._counters["stops_asked"] += 1
            upstream.asked[channel] = upstream.held_until = now + self._seconds
            self._send_soon(forwarder, now)

    def _send_soon(self, forwarder: Endpoint, now: float) -> None:
        # One at a time, so that an old list never overtakes a new one.
        self.upstreams[forwarder].changed = True
        if not self.upstreams[forwarder].busy:
            self.timers.start(forwarder, now)

    def _forget_lapsed(self, now: float) -> None:
        for forwarder, upstream in list(self.upstreams.items()):
            upstream.asked = {c: until for c, until in upstream.asked.items() if until > now}
            # Its rules may outlast ours by the second to which we round, and the time in transit.
            if now > upstream.held_until + _ASK_AGAIN and not upstream.busy:
                del self.upstreams[forwarder]
                self.timers.stop(forwarder)
