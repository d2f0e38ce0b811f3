"""The running streams that a branch could bring by a shorter way."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping

from bgmp.settings import BgmpTuning
from mcastlib.addresses import Channel
from mcastlib.forwarding import Arrival, Endpoint
from mcastlib.timers import Timers

COUNTERS = {
    "branches_started": "a stream that we began to take by a source-specific branch",
    "too_many_branches": "a stream left on the shared tree because of max_branches",
}

_REST = 60.0


class Streams:
    """A stream is taken up once two looks in a row have seen it, and dropped when it falls idle.

    After it has moved to a branch, only packets from there keep it. So if the branch breaks where
    nobody can repair it, the stream goes back to the shared tree.
    """

    def __init__(
        self, settings: BgmpTuning, on_change: Callable[[bytes], None], counters: Counter[str]
    ) -> None:
        self.timers: Timers[Channel] = Timers()
        self._settings = settings
        self._on_change = on_change
        self._counters = counters
        self._groups: dict[bytes, dict[bytes, Endpoint | None]] = {}
        self._resting: Timers[Channel] = Timers()
        self._seen_last: set[Channel] = set()

    def of(self, group: bytes) -> Mapping[bytes, Endpoint | None]:
        """For each source, the peer whose branch has brought its packets, once one has."""
        return self._groups.get(group, {})

    def observe(self, detours: Collection[Channel], by_branch: list[Arrival], now: float) -> None:
        """`detours` have come down the shared tree, though their sources lie another way."""
        idle = now + self._settings.branch_idle
        for _ in self._resting.expire(now):
            pass
        for channel in detours:
            source, group = channel
            if channel in self.timers:
                if self._groups[group][source] is None:
                    self.timers.start(channel, idle)
            elif channel in self._seen_last and len(self.timers) >= self._settings.max_branches:
                self._counters["too_many_branches"] += 1
            elif channel in self._seen_last:
                self._set(channel, None, idle)
        self._seen_last = {channel for channel in detours if channel not in self._resting}
        for channel, peer, _ in by_branch:
            if channel in self.timers:
                self._counters["branches_started"] += not self._groups[channel.group][
                    channel.source
                ]
                self._set(channel, peer, idle)

    def advance(self, now: float) -> None:
        for channel in self.timers.expire(now):
            self._drop(channel)

    def give_up(self, channel: Channel, now: float) -> None:
        """Its branch is of no use now. That may be the branch's own doing, so it is not tried
        again at once."""
        self._drop(channel)
        self._seen_last.discard(channel)
        self._resting.start(channel, now + _REST)

    def _drop(self, channel: Channel) -> None:
        self.timers.stop(channel)
        del self._groups[channel.group][channel.source]
        if not self._groups[channel.group]:
            del self._groups[channel.group]
        self._on_change(channel.group)

    def _set(self, channel: Channel, peer: Endpoint | None, idle: float) -> None:
        sources = self._groups.setdefault(channel.group, {})
        if (channel.source, peer) not in sources.items():
            sources[channel.source] = peer
            self._on_change(channel.group)
        self.timers.start(channel, idle)
