"""The headers of the flows whose trees start at this border.

An entry is rebuilt when a change in the directory touches it, and at no other time. The data
plane swaps old headers for new, so a running stream never falls back to the slow path.

A tree of over some 500 members takes several turns, between which other flows are served. Turns go
to the smallest such tree and to the oldest, so that none waits for long behind a larger one.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from frmd.frm.directory import Carrier, Directory, items_of
from frmd.frm.index import Shape
from frmd.frm.planning import Plan, Planner, Steps
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel
from mcastlib.forwarding import Flow

COUNTERS = {
    "cache_miss": "a flow's first packet, or one larger than its headers were sized for",
    "cache_rebuild": "a flow's headers rebuilt after a change of membership or routes",
    "cache_eviction": "a flow pushed out by a new one at max_flows",
}

_WORK_PER_TURN = 2500
_WORK_OF_A_FLOW = 5
_INDEXED_SHAPES = 8
_FLIPS_PER_TEST = 100  # looked up in about the time that testing one flow takes


class _Build(NamedTuple):
    magnitude: int
    """The bits in its number of members. Of each magnitude only the oldest has begun."""
    steps: Steps


class HeaderCache:
    def __init__(
        self,
        settings: FrmSettings,
        directory: Directory,
        counters: Counter[str],
        serves: Callable[[Channel, Carrier], bool],
        first_number: int = 0,
    ) -> None:
        """`serves` picks the members that belong on these trees. Call `touch` if it changes."""
        self.plans: dict[Channel, Plan] = {}
        self.changes: dict[Channel, Flow | None] = {}
        """What the data plane has yet to be told. None removes a flow."""
        self._planner = Planner(settings, directory, serves, first_number)
        self._directory = directory
        self._settings = settings
        self._counters = counters
        self._stale: set[Channel] = set()
        self._building: dict[Channel, _Build] = {}
        self._turns = itertools.count()
        self._work = 0
        self._of_source: dict[bytes, dict[Channel, None]] = {}
        self._busiest = b""
        self._by_bit: dict[Shape, dict[int, set[Channel]]] = {}

    @property
    def pending(self) -> bool:
        return bool(self._stale or self._building or self.changes)

    def flow(self, channel: Channel, size: int) -> Flow:
        """Headers for a packet of `size` bytes. The caller installs them. If they take long, it
        gets the old ones, or a flow that is not ready, and the new ones among `changes`."""
        self._counters["cache_miss"] += 1
        if channel not in self.plans:
            self._make_room(channel)
            for shape in self._by_bit:
                self._index(shape, channel)
            self.plans[channel] = Plan(size, Flow(ready=False))
        if channel not in self._building:
            self._start(channel, size)
        self.changes.pop(channel, None)
        return self.plans[channel].flow

    def plan(self, channel: Channel, size: int) -> Plan:
        """The tree as it would be now, however long that takes. Nothing is stored."""
        steps = self._planner.steps(channel, size)
        while (plan := self._take_turn(steps)) is None:
            pass
        return plan

    def carrier_changed(self, old: Carrier | None, new: Carrier | None) -> None:
        """Mark the flows that this change of the directory bears on."""
        self._planner.directory_changed()
        if old and new and old.routed_like(new):
            suspects: Iterable[Channel] = self.plans
            flipped = old.bits ^ new.bits if old.shape == new.shape else None
            if flipped is not None and flipped.count() <= _FLIPS_PER_TEST * len(self.plans):
                suspects = self._with_bits(new.shape, flipped.search(1))
            self._stale.update(c for c in suspects if old.wants(c) != new.wants(c))
            return
        # The domain may also have begun or ceased to be a hop on the way to others.
        self._stale.update(self._building)
        origins = {carrier.origin for carrier in (old, new) if carrier}
        self._stale.update(
            channel
            for channel, plan in self.plans.items()
            if not origins.isdisjoint(plan.crossed) or (new and new.wants(channel))
        )

    def touch(self, channel: Channel) -> None:
        if channel in self.plans:
            self._stale.add(channel)

    def refresh(self) -> None:
        """Rebuild stale flows, but only so many that timers and packets get their turn."""
        self._work, overtaken = 0, self._stale.intersection(self._building)
        self._stale -= overtaken  # each is finished first, or churn could starve it
        while self._stale and self._work < _WORK_PER_TURN:
            channel = self._stale.pop()
            self._counters["cache_rebuild"] += 1
            self._start(channel, self.plans[channel].size)
        self._stale |= overtaken
        if building := self._building:
            by_size = next(self._turns) % 2
            channel = min(building, key=lambda each: by_size and building[each].magnitude)
            if plan := self._take_turn(building[channel].steps):
                del self._building[channel]
                self._store(channel, plan)

    def retire(self, idle: Iterable[Channel]) -> None:
        for channel in idle:
            self._remove(channel)

    def _start(self, channel: Channel, size: int) -> None:
        self._stale.discard(channel)
        steps = self._planner.steps(channel, size)
        if plan := self._take_turn(steps):
            self._store(channel, plan)
            return
        magnitude = self._directory.count(channel).bit_length()
        if any(each.magnitude == magnitude for each in self._building.values()):
            steps = self._planner.steps(channel, size)  # it holds no memory while it waits
        self._building[channel] = _Build(magnitude, steps)

    def _take_turn(self, steps: Steps) -> Plan | None:
        self._work += _WORK_OF_A_FLOW
        end = self._work + _WORK_PER_TURN
        try:
            while self._work < end:
                self._work += next(steps)
        except StopIteration as finished:
            plan: Plan = finished.value
            return plan
        return None

    def _store(self, channel: Channel, plan: Plan) -> None:
        if plan.flow != self.plans[channel].flow:
            self.changes[channel] = plan.flow
        self.plans[channel] = plan

    def _make_room(self, channel: Channel) -> None:
        """The sender with most flows loses its newest, so a spray cannot push out a stream."""
        sources = self._of_source
        rivals = self._busiest, channel.source, next(reversed(sources), b"")
        self._busiest = max(rivals, key=lambda source: len(sources.get(source, ())))
        if len(self.plans) >= self._settings.max_flows:
            self._counters["cache_eviction"] += 1
            self._remove(next(reversed(sources[self._busiest])))
        sources.setdefault(channel.source, {})[channel] = None

    def _remove(self, channel: Channel) -> None:
        del self.plans[channel]
        del self._of_source[channel.source][channel]
        if not self._of_source[channel.source]:
            del self._of_source[channel.source]
        self._stale.discard(channel)
        self._building.pop(channel, None)
        self.changes[channel] = None
        for shape, channels_at in self._by_bit.items():
            for position in _positions(shape, channel):
                channels_at[position].remove(channel)
                if not channels_at[position]:
                    del channels_at[position]

    def _with_bits(self, shape: Shape, positions: Iterable[int]) -> set[Channel]:
        """The flows that use any of these bits in a filter of this shape."""
        if shape not in self._by_bit:
            if len(self._by_bit) >= _INDEXED_SHAPES:
                del self._by_bit[next(iter(self._by_bit))]
            self._by_bit[shape] = {}
            for channel in self.plans:
                self._index(shape, channel)
        channels_at = self._by_bit[shape]
        return {channel for position in positions for channel in channels_at.get(position, ())}

    def _index(self, shape: Shape, channel: Channel) -> None:
        for position in _positions(shape, channel):
            self._by_bit[shape].setdefault(position, set()).add(channel)


def _positions(shape: Shape, channel: Channel) -> set[int]:
    return {position for item in items_of(channel) for position in shape.positions(item)}
