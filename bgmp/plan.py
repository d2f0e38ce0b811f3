"""One group's target lists, and the joins that we owe to others.

The shared tree and the branches are two flows. The shared tree takes no packets from any branch,
and a branch follows the routes to its source until it meets a border that has the packets already.
So neither can loop, and they cannot starve each other.

Inside a domain the shared tree is like a LAN. Every border tells the others what it wants of it,
and the exit alone joins toward the root.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bgmp.ways import Way
from mcastlib.forwarding import Endpoint, SourceEntry
from mcastlib.interest import EVERYTHING, Interest, union


@dataclass(frozen=True, slots=True)
class Situation:
    root: Way
    is_exit: bool
    """The parent is in another domain."""
    toward: Callable[[bytes], Way]
    peers: Mapping[Endpoint, Interest]
    borders: Mapping[Endpoint, Interest]
    """What our domain's other borders want of the shared tree."""
    lans: Interest | None
    streams: Mapping[bytes, Endpoint | None]
    joined: Collection[tuple[bytes, Endpoint]]
    """The sources that we have joined so far, each with its peer."""
    poisoned: Collection[tuple[bytes, Endpoint]]
    """Those of them whose peer says that it lies on the source's way to the root."""

    def brings(self, shared: Interest | None, source: bytes) -> bool:
        """Whether the shared tree brings the source to one who wants this of it."""
        return (
            self.root.leads_somewhere
            and shared is not None
            and shared.exclude
            and shared.wants(source)
        )

    def has_branch(self, source: bytes) -> bool:
        """A branch that others or a source-specific member need stays, though the shared tree
        comes to bring the source too. Our join may be the very reason that it does."""
        return (source, self.toward(source).peer) in self.joined


class SharedEntry(NamedTuple):
    """(*,G)."""

    parent: Endpoint | None
    children: frozenset[Endpoint]
    lans: bool


class Plan(NamedTuple):
    """It can be hashed, so that the many groups with one plan share it."""

    shared: SharedEntry | None = None
    sources: frozenset[tuple[bytes, SourceEntry]] = frozenset()
    inside: Interest | None = None
    """What we ask of the other borders."""
    joins: frozenset[tuple[Endpoint, Interest]] = frozenset()
    poisons: frozenset[tuple[Endpoint, bytes]] = frozenset()
    shortcuts: frozenset[bytes] = frozenset()
    """Those of the streams that have a branch."""


def plan(given: Situation) -> Plan:
    parent = given.root.peer
    # A join from our own parent means a routing loop. It counts once the route has moved.
    children = {peer: wish for peer, wish in given.peers.items() if wish.exclude and peer != parent}
    others = union(given.borders.values()) if given.is_exit else None
    relayed = union([*children.values(), _on_tree(others)])
    lans, own = _serve_lans(given, relayed)
    shortcuts = frozenset(own if _on_tree(given.lans) else ())

    subscribers: dict[bytes, set[Endpoint]] = {source: set() for source in own}
    for peer, wish in given.peers.items():
        for source in () if wish.exclude else wish.sources:
            subscribers.setdefault(source, set()).add(peer)

    lost = not all(given.toward(source).leads_somewhere for source in subscribers)
    # With no route to a source, the shared tree still finds it.
    for_lost = EVERYTHING if lost and given.root.leads_somewhere else None
    shared = union([relayed, lans, for_lost])

    targets = {**given.borders, **children}
    named = {source for wish in targets.values() for source in wish.sources}
    entries = {source: SourceEntry(_wanting(targets, source)) for source in {*named, *subscribers}}
    asked: dict[Endpoint, set[bytes]] = {}
    from_inside, poisons = set(), set()
    for source, peers in subscribers.items():
        way = given.toward(source)
        settled_on_branch = given.has_branch(source) and source not in shortcuts
        tapped = way.here or (given.brings(shared, source) and not settled_on_branch)
        branch = frozenset(peers if tapped else peers - {way.peer})
        upstream = way.peer if source in own or (branch and not tapped) else None
        if upstream and upstream == parent and given.is_exit and _on_tree(shared):
            # On one link the shared tree does a branch's work, once the source is not pruned.
            shared, tapped, upstream = union([shared, _only({source})]), True, None
        if upstream:
            asked.setdefault(upstream, set()).add(source)
        if way.here:
            from_inside.add(source)
        if parent and parent in branch and (way.here or (source, upstream) in given.poisoned):
            poisons.add((parent, source))
        entries[source] = SourceEntry(entries[source].children, branch, upstream, tapped)

    joins = {peer: _only(sources) for peer, sources in asked.items()}
    if parent and given.is_exit and _on_tree(shared):
        joins[parent] = shared
    inside = union([*children.values(), lans, for_lost, _only(from_inside)])
    everyone = frozenset(target for target, wish in targets.items() if wish.exclude)
    has_members = bool(_on_tree(lans))
    return Plan(
        SharedEntry(parent, everyone, has_members) if everyone or has_members else None,
        frozenset(entries.items()),
        inside,
        frozenset((peer, wish) for peer, wish in joins.items() if wish),
        frozenset(poisons),
        shortcuts,
    )


def _serve_lans(given: Situation, relayed: Interest | None) -> tuple[Interest | None, set[bytes]]:
    """What our own LANs take from the shared tree, and the sources that they take by a branch."""
    lans = given.lans
    if lans is None:
        return None, set()
    if lans.exclude:
        # What passes through here for others anyway needs no branch.
        ours_alone = (s for s in given.streams if lans.wants(s) and not given.brings(relayed, s))
        ways = {source: given.toward(source) for source in ours_alone}
        own = {
            source
            for source, way in ways.items()
            if way.peer not in (None, given.root.peer) and (source, way.peer) not in given.poisoned
        }
        arrived = {source for source in own if given.streams[source] == ways[source].peer}
        return Interest(True, lans.sources | arrived), own
    ways = {
        s: given.toward(s)
        for s in lans.sources
        if given.has_branch(s) or not given.brings(relayed, s)
    }
    if given.root.leads_somewhere and not all(way.leads_somewhere for way in ways.values()):
        return EVERYTHING, set()
    return _only({s for s, way in ways.items() if way.here}), {s for s, w in ways.items() if w.peer}


def _on_tree(interest: Interest | None) -> Interest | None:
    return interest if interest and interest.exclude else None


def _only(sources: Collection[bytes]) -> Interest | None:
    return Interest(False, frozenset(sources)) if sources else None


def _wanting(targets: Mapping[Endpoint, Interest], source: bytes) -> frozenset[Endpoint]:
    return frozenset(target for target, wish in targets.items() if wish.wants(source))
