"""A set of groups, told to a peer and heard from one. Joins, labels and cells all travel so.

A million groups cannot be repeated every few seconds. So each is told once, over TCP, and any
message from the peer refreshes them all.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from migp.dcm.messages import MOST_IN_A_MESSAGE, Groups, RangeGone, Topic

ByRange = Mapping[int, Collection[bytes]]


class Feed:
    """Some ranges of a table of ours. A group's state is looked up only as it is told."""

    def __init__(self, topic: Topic, table: ByRange) -> None:
        self.ranges: frozenset[int] = frozenset()
        self._topic = topic
        self._table = table
        self.restart()

    def restart(self) -> None:
        self._gone: set[int] = set()
        self._changed: set[tuple[int, bytes]] = set()
        """A group that comes and goes untold leaves nothing here, so the tables bound this."""
        self._untold = set(self.ranges)
        self._telling: list[tuple[int, bytes]] = []

    def offer(self, ranges: frozenset[int]) -> None:
        self._gone |= self.ranges - ranges
        self._untold |= ranges - self.ranges
        self.ranges = ranges

    def note(self, number: int, group: bytes) -> None:
        """It has come or gone in the table."""
        if number in self.ranges and number not in self._untold:
            self._changed ^= {(number, group)}

    def take(self) -> list[Groups | RangeGone]:
        """The next few messages. News goes before the backlog."""
        told: list[Groups | RangeGone] = [RangeGone(self._topic, each) for each in self._gone]
        self._gone.clear()
        while not told and (turn := self._next_turn()):
            sorted_out: dict[bool, list[bytes]] = defaultdict(list)
            for number, group in turn:
                if number in self.ranges:
                    sorted_out[group in self._table[number]].append(group)
            told += [Groups(self._topic, present, tuple(g)) for present, g in sorted_out.items()]
        return told

    def _next_turn(self) -> list[tuple[int, bytes]]:
        if self._changed:
            return [self._changed.pop() for _ in range(min(len(self._changed), MOST_IN_A_MESSAGE))]
        while self._untold and not self._telling:
            number = self._untold.pop()
            self._telling = [(number, group) for group in self._table[number]]
        turn, self._telling[-MOST_IN_A_MESSAGE:] = self._telling[-MOST_IN_A_MESSAGE:], []
        return turn


class Heard:
    """What goes is handed back in whole sets, for the caller to work through in turns."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._groups: dict[int, set[bytes]] = defaultdict(set)
        self._unconfirmed: dict[int, set[bytes]] = {}
        self.count = self._doubted = 0

    @property
    def confirmed(self) -> int:
        return self.count - self._doubted

    def has(self, number: int, group: bytes) -> bool:
        return group in self._groups.get(number, ()) or group in self._unconfirmed.get(number, ())

    def put(self, number: int, group: bytes, present: bool) -> None:
        self.count += present - self.has(number, group)
        if group in self._unconfirmed.get(number, ()):
            self._unconfirmed[number].remove(group)
            self._doubted -= 1
        (self._groups[number].add if present else self._groups[number].discard)(group)

    def doubt(self) -> list[Collection[bytes]]:
        """The peer starts over. Its groups hold until `drop_unconfirmed`, but only so many that
        starting over again and again cannot pile them up."""
        dropped = self.drop_unconfirmed() if self.count > self._limit else []
        for number, groups in self._groups.items():
            groups.update(self._unconfirmed.get(number, ()))
            self._unconfirmed[number] = groups
        self._groups.clear()
        self._doubted = self.count
        return dropped

    def drop_unconfirmed(self) -> list[Collection[bytes]]:
        return self._taken(self._unconfirmed, list(self._unconfirmed))

    def drop_range(self, number: int) -> list[Collection[bytes]]:
        return self._taken(self._groups, [number]) + self._taken(self._unconfirmed, [number])

    def drop_all(self) -> list[Collection[bytes]]:
        return self._taken(self._groups, list(self._groups)) + self.drop_unconfirmed()

    def _taken(
        self, table: dict[int, set[bytes]], numbers: Iterable[int]
    ) -> list[Collection[bytes]]:
        taken = [groups for number in numbers if (groups := table.pop(number, None))]
        self.count -= sum(map(len, taken))
        self._doubted = sum(map(len, self._unconfirmed.values()))
        return list(taken)
