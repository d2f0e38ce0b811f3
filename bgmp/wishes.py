"""What each peer has joined.

For one group, a peer is either on the shared tree without the sources that it has pruned, or off
it with those that it has joined. That is an `Interest`, and it settles what an (S,G) join means.
"""

from collections import Counter
from collections.abc import Callable

from bgmp.updates import Membership
from mcastlib.addresses import is_routable_group, is_source_specific
from mcastlib.forwarding import Endpoint
from mcastlib.interest import EVERYTHING, Interest

MAX_SOURCES = 1024

COUNTERS = {
    "joins_received": "a group or source that a peer has joined",
    "prunes_received": "a group or source that a peer has pruned",
    "too_many_joins": f"one beyond the peer's max_joins, or {MAX_SOURCES:,} sources of a group",
    "unroutable_join": "a join of a link-local group, or of all sources of a source-specific one",
}

_SINGLY = 1


class Wishes:
    def __init__(
        self, max_joins: int, on_change: Callable[[bytes], None], counters: Counter[str]
    ) -> None:
        self.groups: dict[bytes, dict[Endpoint, Interest]] = {}
        self.held: Counter[Endpoint] = Counter()
        """The groups and sources that each peer has us keep."""
        self.relieved: set[Endpoint] = set()
        """Peers that we have refused something, and that have since made room."""
        self._refused: set[Endpoint] = set()
        self._max_joins = max_joins
        self._on_change = on_change
        self._counters = counters
        self._widths: dict[tuple[Endpoint, bytes], int] = {}
        """For a group joined by prefix, a bit for each width by which it is. A prune undoes only
        the join of the same prefix."""

    def apply(self, peer: Endpoint, operation: Membership) -> None:
        join, groups, sources = operation
        for group in groups.addresses():
            if not is_routable_group(group) or (sources is None and is_source_specific(group)):
                self._counters["unroutable_join"] += join
            elif sources is None:
                self._change_group(peer, group, join, 1 << groups.host_bits)
            else:
                self._change_sources(peer, group, join, frozenset(sources.addresses()))
        self._counters["joins_received" if join else "prunes_received"] += 1

    def forget(self, peer: Endpoint) -> None:
        for group in [group for group, wishes in self.groups.items() if peer in wishes]:
            self._set(peer, group, None)
            self._widths.pop((peer, group), None)
        self._refused.discard(peer)
        self.relieved.discard(peer)

    def _change_group(self, peer: Endpoint, group: bytes, join: bool, width: int) -> None:
        wish = self.groups.get(group, {}).get(peer)
        before = self._widths.pop((peer, group), _SINGLY) if wish and wish.exclude else 0
        after = before | width if join else before & ~width
        if bool(after) != bool(before) and not self._set(
            peer, group, EVERYTHING if after else None
        ):
            return
        if after & ~_SINGLY:
            self._widths[peer, group] = after

    def _change_sources(
        self, peer: Endpoint, group: bytes, join: bool, sources: frozenset[bytes]
    ) -> None:
        wish = self.groups.get(group, {}).get(peer) or Interest(False)
        named = wish.sources - sources if join == wish.exclude else wish.sources | sources
        if named != wish.sources:
            self._set(peer, group, Interest(wish.exclude, named) if named or wish.exclude else None)

    def _set(self, peer: Endpoint, group: bytes, wish: Interest | None) -> bool:
        wishes = self.groups.get(group, {})
        held = self.held[peer] + _weight(wish) - _weight(wishes.get(peer))
        if held > self._max_joins or (wish and len(wish.sources) > MAX_SOURCES):
            self._counters["too_many_joins"] += 1
            self._refused.add(peer)
            return False
        if peer in self._refused and held < self.held[peer]:
            self._refused.remove(peer)
            self.relieved.add(peer)
        self.held[peer] = held
        self._on_change(group)
        if wish:
            self.groups.setdefault(group, wishes)[peer] = wish
        else:
            del wishes[peer]
            if not wishes:
                del self.groups[group]
        return True


def _weight(wish: Interest | None) -> int:
    return wish.exclude + len(wish.sources) if wish else 0
