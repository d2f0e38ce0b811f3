"""Where a DCR sends its senders' packets: to the labelled DCRs, and perhaps to the border.

The border cannot list the groups that other domains want, since FRM announces Bloom filters. So it
is asked about each flow, and asked again for as long as the flow lasts.
"""

import functools
import itertools
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mcastlib.addresses import Channel
from mcastlib.forwarding import FlowKey
from migp.dcm import tunnels
from migp.dcm.messages import Topic
from migp.dcm.ranges import range_of
from migp.dcm.session import Session
from migp.dcm.settings import DcmSettings

QUESTIONS_IN_A_TICK = 2000

_GROUPS_IN_A_TURN = 500
_KNOWN_TREES = 4096
_UNKNOWN_WAY = 1 << 40


class Spread(NamedTuple):
    lists: Mapping[bytes, tuple[tunnels.Listed, ...]]
    """The DCRs that we send to, and those behind each."""
    border: bytes | None
    ready: bool
    """If not, the border has yet to answer."""


class Flows:
    """A relayed flow has come from the border, and does not go back."""

    def __init__(self, settings: DcmSettings, peers: list[Session], counters: Counter[str]) -> None:
        self.spreads: dict[FlowKey, Spread] = {}
        self.changes: dict[FlowKey, Spread | None] = {}
        """For the caller to take."""
        self.doubtful: list[bytes] = []
        """Groups whose trees may have changed with the peers."""
        self._settings = settings
        self._ours = settings.address.packed
        self._peers = peers
        self._counters = counters
        self._by_group: dict[bytes, set[FlowKey]] = {}
        self._exported: set[FlowKey] = set()
        self._unanswered: dict[FlowKey, float] = {}
        self._to_ask: deque[FlowKey] = deque()
        self._distances: dict[bytes, Mapping[int, int]] = {}
        self._serving: dict[bytes, frozenset[int]] = {}
        self._border: Session | None = None
        self._lists = functools.lru_cache(_KNOWN_TREES)(self._build_lists)

    def start(self, key: FlowKey, now: float) -> Spread:
        if key not in self.spreads and len(self.spreads) >= self._settings.max_flows:
            self._counters["flow_evicted"] += 1
            self.retire([next(iter(self.spreads))])
        self._by_group.setdefault(key.channel.group, set()).add(key)
        self.changes.pop(key, None)
        if self._border and not key.relayed:
            self._unanswered[key] = now + self._settings.hold_time
            self._border.questions[key.channel] = None
        spread = self.spreads[key] = self._spread(key)
        return spread

    def retire(self, keys: Iterable[FlowKey]) -> None:
        for key in keys:
            if self.spreads.pop(key, None):
                self.changes[key] = None
                self._exported.discard(key)
                self._unanswered.pop(key, None)
                if self._border:
                    self._border.questions.pop(key.channel, None)
                (others := self._by_group[key.channel.group]).remove(key)
                if not others:
                    del self._by_group[key.channel.group]

    def labels_changed(self, group: bytes) -> None:
        for key in self._by_group.get(group, ()):
            self._revise(key)

    def peers_changed(self, our_distances: Mapping[int, int]) -> None:
        heard = [each for each in self._peers if each.hello]
        distances = {each.address: each.status.distances for each in heard}
        distances[self._ours] = our_distances
        serving = {each.address: each.status.ranges for each in heard}
        border = next((each for each in heard if each.hello and each.hello.border), None)
        if (distances, serving, border) == (self._distances, self._serving, self._border):
            return
        if self._border and border is not self._border:
            self._border.questions.clear()
        self._distances, self._serving, self._border = distances, serving, border
        self._lists.cache_clear()
        self.doubtful = list(self._by_group)

    def take_turn(self) -> None:
        for _ in range(min(len(self.doubtful), _GROUPS_IN_A_TURN)):
            self.labels_changed(self.doubtful.pop())

    def answered(self, peer: Session, channels: Iterable[Channel], wanted: bool) -> None:
        for key in map(FlowKey, channels if peer is self._border else ()):
            if key in self.spreads:
                self._unanswered.pop(key, None)
                (self._exported.add if wanted else self._exported.discard)(key)
                self._revise(key)

    def tick(self, now: float) -> None:
        for key in list(
            itertools.takewhile(lambda k: self._unanswered[k] <= now, self._unanswered)
        ):
            del self._unanswered[key]
            self._revise(key)
        if self._border:
            self._to_ask = self._to_ask or deque(key for key in self.spreads if not key.relayed)
            for _ in range(min(len(self._to_ask), QUESTIONS_IN_A_TICK)):
                if (key := self._to_ask.popleft()) in self.spreads:
                    self._border.questions[key.channel] = None

    def _revise(self, key: FlowKey) -> None:
        if (spread := self._spread(key)) != self.spreads[key]:
            self.spreads[key] = self.changes[key] = spread

    def _spread(self, key: FlowKey) -> Spread:
        number = range_of(group := key.channel.group, self._settings.mask)
        labelled = frozenset(
            each.address for each in self._peers if each.heard[Topic.LABELS].has(number, group)
        )
        others = labelled.union(a for a, ranges in self._serving.items() if number in ranges)
        border = self._border.address if self._border and key in self._exported else None
        return Spread(self._lists(labelled, others), border, key not in self._unanswered)

    def _build_lists(
        self, labelled: frozenset[bytes], others: frozenset[bytes]
    ) -> dict[bytes, tuple[tunnels.Listed, ...]]:
        if len(labelled) <= 1:
            return dict.fromkeys(labelled, ())
        numbers = {each: tunnels.number_of(each) for each in (self._ours, *others)}

        def cost(a: bytes, b: bytes) -> int:
            """No relay is used between DCRs that do not hear each other."""
            there = self._distances.get(a, {}).get(numbers[b])
            back = self._distances.get(b, {}).get(numbers[a])
            if there is None or back is None:
                return _UNKNOWN_WAY - (a == self._ours)
            return max(there, back)

        tree = tunnels.shortest_tunnels(self._ours, labelled, others, cost)
        # Leaving out a relay may have joined two such DCRs after all.
        usable = {e: p if cost(p, e) < _UNKNOWN_WAY else self._ours for e, p in tree.items()}
        return tunnels.distribution_lists(usable)
