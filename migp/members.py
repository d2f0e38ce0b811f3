"""The wishes of a border's LANs and of the other borders, merged and told to the border."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from mcastlib.addresses import ANY_SOURCE, Channel
from mcastlib.forwarding import Endpoint, Target, Targets
from mcastlib.interest import Interest, union
from mcastlib.interior import BorderSide, TreeSide


class Place(NamedTuple):
    """Where members are, and how we know."""

    target: Target
    known_by: Literal["report", "config", "border", "dcm", "cell", "cm"]


class _Outcome(NamedTuple):
    wanted: set[bytes]
    deliveries: dict[bytes, Targets]
    served: Interest | None


class Members:
    """Members on any LAN count as the domain's, but we serve only the LANs that we forward on."""

    def __init__(self, border: BorderSide, trees: TreeSide | None = None) -> None:
        self.groups: dict[bytes, dict[Place, Interest]] = {}
        self.tree_joins: dict[bytes, Interest] = {}
        """What our border wants of the shared trees, for its LANs and its children."""
        self.on_news: Callable[[bytes, bool], None] = lambda *_: None
        """Called with a group when `served` (False) or `tree_joins` (True) has changed for it."""
        self.on_change: Callable[[bytes], None] = lambda _: None
        """Called with a group after each `update`."""
        self.on_report: Callable[[int, bytes, bytes], None] = lambda *_: None
        """For whoever hears a LAN to call, with the LAN, a group and the host that wants it."""
        self._trees = trees
        self._silent = False
        self._border = border
        self._forwarding: set[int] = set()

    def update(self, place: Place, group: bytes, interest: Interest | None) -> None:
        before, places = self._outcome(group), self.groups.setdefault(group, {})
        if interest is None:
            places.pop(place, None)
        else:
            places[place] = interest
        if not places:
            del self.groups[group]
        self._tell(group, before)
        if not self._silent:
            self.on_change(group)

    def set_forwarder(self, lan: int, until: float) -> None:
        """We are the LAN's forwarder until then; with -inf, no longer."""
        self._border.accept_from(lan, until)
        if (until > -math.inf) != (lan in self._forwarding):
            before = {group: self._outcome(group) for group in self.groups_at(lan)}
            self._forwarding ^= {lan}
            for group, outcome in before.items():
                self._tell(group, outcome)

    def fall_silent(self) -> None:
        """From now on, changes of membership are told to nobody."""
        self._silent = True

    def channels(self) -> Iterator[Channel]:
        return (Channel(s, group) for group in self.groups for s in self._outcome(group).wanted)

    def groups_at(self, target: Target) -> Iterator[bytes]:
        return (g for g, places in self.groups.items() if any(p.target == target for p in places))

    def served(self, group: bytes) -> Interest | None:
        """What the other borders are to send us."""
        places = self.groups.get(group, {})
        return union(each for place, each in places.items() if place.target in self._forwarding)

    def wants(self, channel: Channel) -> bool:
        return any(
            each.wants(channel.source) for each in self.groups.get(channel.group, {}).values()
        )

    def join_inside(self, group: bytes, interest: Interest | None) -> None:
        if interest is None:
            self.tree_joins.pop(group, None)
        else:
            self.tree_joins[group] = interest
        self.on_news(group, True)

    def joined_inside(self, border: Endpoint, group: bytes, interest: Interest | None) -> None:
        """Another border's `join_inside`. Its children are not the domain's members."""
        if self._trees:
            self._trees.border_wants(border, group, interest)

    def _outcome(self, group: bytes) -> _Outcome:
        places = self.groups.get(group, {})
        reached = [
            (place.target, interest)
            for place, interest in places.items()
            if place.known_by == "border" or place.target in self._forwarding
        ]
        named = {source for _, interest in reached for source in interest.sources}
        named |= {ANY_SOURCE for _, interest in reached if interest.exclude}
        everyone = union(places.values())
        return _Outcome(
            wanted=set()
            if everyone is None
            else {ANY_SOURCE}
            if everyone.exclude
            else {*everyone.sources},
            deliveries={
                s: frozenset(t for t, interest in reached if interest.wants(s)) for s in named
            },
            served=self.served(group),
        )

    def _tell(self, group: bytes, before: _Outcome) -> None:
        if self._silent:
            return
        after = self._outcome(group)
        # Entries that appear come first, so that no packet falls between old and new.
        for source in {**after.deliveries, **before.deliveries}:
            if after.deliveries.get(source) != before.deliveries.get(source):
                self._border.deliver(Channel(source, group), after.deliveries.get(source))
        for source in after.wanted ^ before.wanted:
            self._border.members_here(Channel(source, group), source in after.wanted)
        if after.served != before.served:
            self.on_news(group, False)
            if self._trees:
                self._trees.lans_want(group, after.served)
