"""One border's BGMP: events and `now` go in; UPDATEs and table changes come out."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from bgmp import streams, updates, ways, wishes
from bgmp.attributes import Attribute
from bgmp.blocks import Blocks
from bgmp.plan import Plan, SharedEntry, Situation, plan
from bgmp.reliance import Reliance
from bgmp.restarts import Restarts
from bgmp.settings import BgmpTuning
from bgmp.updates import Complete, Membership, Operation, Poison, Preference, Repeat
from bgmp.ways import Neighbor, Way
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import Arrival, Endpoint, Rootward, TreeChanges
from mcastlib.interest import Interest
from mcastlib.timers import Timers

MOST_IN_UPDATE = 1024

COUNTERS = wishes.COUNTERS | ways.COUNTERS | streams.COUNTERS
COUNTERS |= {"too_wide": f"a prefix that takes one UPDATE past {MOST_IN_UPDATE:,} entries"}

_PER_TURN = 256
_REPEAT_INTERVAL = 5.0
_NO_PLAN = Plan()

Policy = Callable[[int, bool, bytes], bool]
"""Whether a group may go to (True) or come from an AS. For our own, whether it may leave at all."""


@dataclass(slots=True)
class Changes:
    tables: TreeChanges = field(default_factory=TreeChanges)
    inside: dict[bytes, Interest | None] = field(default_factory=dict)
    updates: dict[Endpoint, list[bytes]] = field(default_factory=dict)


class Router:
    """After any event, call `advance` by `deadline` and carry out what it returns."""

    def __init__(
        self,
        asn: int,
        identifier: int,
        settings: BgmpTuning,
        neighbors: Iterable[Neighbor],
        policy: Policy = lambda *_: True,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.ways = ways.Ways(asn, identifier, settings, neighbors, self.counters)
        self._stale: set[bytes] = set()
        self.wishes = wishes.Wishes(settings.max_joins, self._stale.add, self.counters)
        self.streams = streams.Streams(settings, self._stale.add, self.counters)
        self.plans: dict[bytes, Plan] = {}
        self.entries: Blocks[SharedEntry] = Blocks()
        self.complete: set[Endpoint] = set()
        """The established peers that have said all that they had to say at first."""
        self.relearning = False
        """We have restarted, and may not know all that we knew. Peers keep our old joins."""
        self._not_told_complete: set[Endpoint] = set()
        self._restarts = Restarts(settings.max_joins + settings.max_preferences)
        self._asn = asn
        self._settings = settings
        self._policy = policy
        self.lans: dict[bytes, Interest] = {}
        self._borders: dict[bytes, dict[Endpoint, Interest]] = {}
        self._poisoned: dict[bytes, set[tuple[bytes, Endpoint]]] = {}
        self._reliance = Reliance()
        self._outbox: dict[Endpoint, list[Attribute]] = {}
        self._repeats: Timers[tuple[Endpoint, bool]] = Timers()
        """When to ask a peer to repeat its joins, or (True) to repeat ours."""
        self._asked_to_repeat: set[Endpoint] = set()
        self._shared_plan = functools.lru_cache(maxsize=1024)(_itself)

    @property
    def established(self) -> Collection[Endpoint]:
        return self._outbox.keys()

    @property
    def busy(self) -> bool:
        return bool(self._stale or self.ways.rib.changed)

    @property
    def deadline(self) -> float:
        owing = self._not_told_complete and not self.relearning
        if self.busy or owing or self._asked_to_repeat or any(self._outbox.values()):
            return -math.inf
        timed = self.ways, self.streams.timers, self._repeats, self._restarts.timers
        return min(each.deadline for each in timed)

    def root_of(self, group: bytes) -> Way | None:
        """None if BGMP does not carry the group."""
        return self.ways.root_of(group) if self._policy(self._asn, True, group) else None

    def policy_changed(self) -> None:
        self._stale.update(self.lans, self._borders, self.wishes.groups)

    def peer_up(self, peer: Endpoint, identifier: int) -> None:
        self.ways.peer_up(peer, identifier)
        outbox = self._outbox[peer] = []
        for prefix, way in self.ways.all.items() if peer in self.ways.voters else ():
            if preference := self.ways.preference_for(peer, way):
                outbox.append(updates.preference(prefix, preference))
        self._repeat_joins(peer)
        self._not_told_complete.add(peer)

    def peer_down(self, peer: Endpoint, keep_until: float | None = None) -> None:
        """With `keep_until`, it is restarting and forwards on. It may be down already."""
        self._outbox.pop(peer, None)
        self._not_told_complete.discard(peer)
        self.complete.discard(peer)
        if keep_until is not None:
            self._restarts.begin(peer, keep_until)
        elif peer in self.ways.identifiers:
            self._restarts.end(peer)
            self._forget(peer)

    def receive(self, peer: Endpoint, operations: Iterable[Operation]) -> None:
        """Those of one UPDATE."""
        room, fitting = MOST_IN_UPDATE, []
        for operation in operations:
            if (size := updates.size(operation)) > room:
                self.counters["too_wide"] += 1
            else:
                room -= size
                fitting.append(operation)
        if peer not in self._restarts.timers:
            self._apply(peer, fitting)
        elif self._restarts.hold(peer, fitting):
            self._end_restart(peer)

    def lans_want(self, group: bytes, interest: Interest | None) -> None:
        if interest:
            self.lans[group] = interest
        else:
            self.lans.pop(group, None)
        self._stale.add(group)

    def border_wants(self, border: Endpoint, group: bytes, interest: Interest | None) -> None:
        borders = self._borders.pop(group, {})
        borders.pop(border, None)
        if borders := borders | ({border: interest} if interest else {}):
            self._borders[group] = borders
        self._stale.add(group)

    def observe(self, arrivals: Iterable[Arrival], now: float) -> None:
        """The streams that have reached our LANs since the last call."""
        detours, by_branch = set(), []
        for arrival in arrivals if self._settings.source_branches else ():
            if arrival.by_branch:
                by_branch.append(arrival)
            elif self._is_detour(arrival):
                detours.add(arrival.channel)
        self.streams.observe(detours, by_branch, now)

    def advance(self, now: float) -> Changes:
        """Does only so much at once that timers and packets get their turn."""
        changes, moved = Changes(), set[Prefix]()
        for peer in self._restarts.timers.expire(now):
            self._end_restart(peer)
        for prefix, old, new in self.ways.advance(now, _PER_TURN):
            moved.add(prefix if old else self.ways.around(prefix))
            self._way_changed(prefix, old, new, changes)
        for prefix in moved:
            self._stale.update(self._reliance.on(prefix))
        self.streams.advance(now)
        self._advance_repeats(now)
        work = 0
        while self._stale and work < _PER_TURN:
            work += self._replan(self._stale.pop(), changes, now)
        for span, entry in self.entries.take_changes().items():
            changes.tables.shared[span.prefix] = (entry.children or None) if entry else None
        while self._not_told_complete and not (self.relearning or self.busy):
            self._outbox[self._not_told_complete.pop()].append(updates.COMPLETE)
        for peer, outbox in self._outbox.items():
            if outbox:
                changes.updates[peer] = updates.pack(outbox)
                outbox.clear()
        return changes

    def _apply(self, peer: Endpoint, operations: list[Operation]) -> None:
        for operation in operations:
            match operation:
                case Membership():
                    self.wishes.apply(peer, operation)
                case Preference(span, value):
                    self.ways.hear(peer, span.prefix, value)
                case Poison():
                    self._hear_poison(peer, operation)
                case Repeat():
                    self._asked_to_repeat.add(peer)
                case Complete():
                    self.complete.add(peer)

    def _forget(self, peer: Endpoint) -> None:
        self.ways.peer_down(peer)
        self.wishes.forget(peer)
        for group, poisoned in self._poisoned.items():
            poisoned -= {each for each in poisoned if each[1] == peer}
            self._stale.add(group)

    def _end_restart(self, peer: Endpoint) -> None:
        """Plans are made only afterwards, so what it has joined again is never seen to go."""
        identifier, said = self.ways.identifiers[peer], self._restarts.end(peer)
        self._forget(peer)
        if peer in self._outbox:
            self.ways.peer_up(peer, identifier)
            self._apply(peer, said)
            # It has discarded our poison reverse for the branches that it had yet to make again.
            self._asked_to_repeat.add(peer)

    def _advance_repeats(self, now: float) -> None:
        """Each waits a while, so that a peer at its limit costs little."""
        for peers, ours in ((self.wishes.relieved, False), (self._asked_to_repeat, True)):
            while peers:
                if (key := (peers.pop(), ours)) not in self._repeats:
                    self._repeats.start(key, now + _REPEAT_INTERVAL)
        for peer, ours in self._repeats.expire(now):
            if ours and peer in self._outbox:
                self._repeat_joins(peer)
            elif peer in self._outbox:
                self._outbox[peer].append(updates.REPEAT)

    def _repeat_joins(self, peer: Endpoint) -> None:
        for group, held in self.plans.items():
            self._outbox[peer] += _news_for(peer, group, _NO_PLAN, held)

    def _is_detour(self, arrival: Arrival) -> bool:
        source, group = arrival.channel
        root, shortest = self.root_of(group), self.ways.toward(source).peer
        return root is not None and arrival.peer == root.peer and shortest not in (None, root.peer)

    def _hear_poison(self, peer: Endpoint, poison: Poison) -> None:
        """It is kept only while we have joined that source at that peer."""
        named = {(source, peer) for source in poison.sources.addresses()}
        for group in self.plans.keys() & poison.groups.addresses():
            held = self._poisoned.get(group, set())
            joined = _branch_parents(self.plans[group])
            self._poisoned[group] = held | named & joined if poison.bit else held - named
            self._stale.add(group)

    def _way_changed(
        self, prefix: Prefix, old: Way | None, new: Way | None, changes: Changes
    ) -> None:
        # Only pinned groups can be rooted at a unicast prefix.
        if (prefix.is_multicast or self._settings.always) and _rootward(old) != _rootward(new):
            changes.tables.roots[prefix] = _rootward(new)
        for peer in self._outbox.keys() & self.ways.voters:
            preference = self.ways.preference_for(peer, new)
            if preference != self.ways.preference_for(peer, old):
                self._outbox[peer].append(updates.preference(prefix, preference))

    def _replan(self, group: bytes, changes: Changes, now: float) -> int:
        """Returns the number of entries that it went through."""
        old = self.plans.pop(group, _NO_PLAN)
        new = self._shared_plan(self._plan(group, old))
        if new != _NO_PLAN:
            self.plans[group] = new
        for source in self.streams.of(group).keys() - new.shortcuts:
            self.streams.give_up(Channel(source, group), now)
        if still_joined := self._poisoned.pop(group, set()) & _branch_parents(new):
            self._poisoned[group] = still_joined
        if new.shared != old.shared:
            self.entries.set(group, old.shared, new.shared)
        if new.inside != old.inside:
            changes.inside[group] = new.inside
        entries = dict(new.sources)
        for source, _ in old.sources ^ new.sources:
            changes.tables.sources[Channel(source, group)] = entries.get(source)
        concerned = (old.joins ^ new.joins) | (old.poisons ^ new.poisons)
        for peer in {peer for peer, _ in concerned} & self._outbox.keys():
            self._outbox[peer] += _news_for(peer, group, old, new)
        return 1 + len(old.sources) + len(new.sources)

    def _plan(self, group: bytes, old: Plan) -> Plan:
        peers, borders = self.wishes.groups.get(group, {}), self._borders.get(group, {})
        lans, relied_on = self.lans.get(group), set[Prefix]()

        def toward(source: bytes) -> Way:
            relied_on.add((way := self.ways.toward(source)).prefix)
            return self._if_allowed(way, group)

        result = _NO_PLAN
        if peers or borders or lans:
            relied_on.update(self.ways.deciding(group))
            if root := self.root_of(group):
                root = self._if_allowed(root, group)
                result = plan(
                    Situation(
                        root,
                        root.peer is not None and not self.ways.is_internal(root.peer),
                        toward,
                        {peer: w for peer, w in peers.items() if self._allows(peer, True, group)},
                        borders,
                        lans,
                        self.streams.of(group),
                        _branch_parents(old),
                        self._poisoned.get(group, ()),
                    )
                )
        self._reliance.note(group, relied_on)
        return result

    def _if_allowed(self, way: Way, group: bytes) -> Way:
        refused = way.peer and not self._allows(way.peer, False, group)
        return way._replace(peer=None) if refused else way

    def _allows(self, peer: Endpoint, outbound: bool, group: bytes) -> bool:
        return self._policy(self.ways.neighbors[peer].asn, outbound, group)


def _itself(shared: Plan) -> Plan:
    return shared


def _rootward(way: Way | None) -> Rootward | None:
    return way and Rootward(way.peer, also_frm=not (way.settled and way.leads_somewhere))


def _branch_parents(held: Plan) -> set[tuple[bytes, Endpoint]]:
    return {(source, entry.parent) for source, entry in held.sources if entry.parent}


def _news_for(peer: Endpoint, group: bytes, old: Plan, new: Plan) -> list[Attribute]:
    news: list[Attribute] = []
    if (before := dict(old.joins).get(peer)) != (after := dict(new.joins).get(peer)):
        news += updates.change(group, before, after)
    for bit, poisons in ((True, new.poisons - old.poisons), (False, old.poisons - new.poisons)):
        if sources := [source for to, source in poisons if to == peer]:
            news += updates.poison(group, sources, bit)
    return news
