"""The records that we have told one peer, and those that it has told us."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import Protocol, TypeVar

from mcastlib.timers import NEVER
from migp.cm.channel import Role
from migp.cm.messages import NO_GROUP, Mark, Message, Record, Withdrawn

MOST_QUEUED = 4096

COUNTERS = {
    "too_many_records": "a record that was ignored, as its sender has told us too many",
    "slow_peer": f"a request or answer not sent, as {MOST_QUEUED} messages wait for that peer",
    "unexpected_message": "a message that is not for our role, or not its sender's to send",
}

_AT_ONCE = 32

Kind = TypeVar("Kind", bound=Record)
_Place = tuple[bytes, Hashable]


class Peer:
    """It outlives its connections: a new one starts with a dump of all that it is to know."""

    def __init__(
        self, role: Role, address: bytes, asn: int, room: int, counters: Counter[str]
    ) -> None:
        self.role = role
        self.address = address
        self.asn = asn
        self.up = False
        self.synced = False
        """We have all of its first dump."""
        self.expires = NEVER
        self.last_error: str | None = None
        self.batched = False
        """Changes wait for `flush`."""
        self.heard: dict[bytes, dict[Hashable, Record]] = {}
        self._told: dict[bytes, dict[Hashable, Record]] = {}
        self._deltas: dict[_Place, Message] = {}
        self._queue: dict[Hashable, Message] = {}
        self._stale: set[_Place] = set()
        self._room = room
        self._counters = counters
        self._numbers = itertools.count()

    def open(self, with_dump: bool = True) -> None:
        """Until a dump, it keeps what an earlier connection has told it."""
        self.up, self.expires, self.last_error = True, NEVER, None
        if with_dump:
            self.dump()

    def close(self, expires: float) -> None:
        """What it has told us lasts until then."""
        self.up, self.synced, self.expires = False, False, expires
        self._queue, self._deltas = {}, {}

    def dump(self) -> None:
        requests = {at: each for at, each in self._queue.items() if isinstance(at, int)}
        records = {(g, key): each for g, told in self._told.items() for key, each in told.items()}
        self._queue = {"first": Mark(type="dump_begins")}
        self._queue.update([*records.items(), ("last", Mark(type="dump_ends")), *requests.items()])
        self._deltas = {}

    def tell(self, group: bytes, records: Iterable[Record]) -> bool:
        """From now on, these are all that it is to know about the group. Says if that is news."""
        before, after = self._told.pop(group, {}), {each.key: each for each in records}
        if after:
            self._told[group] = after
        for key in (before | after) if self.up else ():
            if before.get(key) != after.get(key):
                message = after.get(key) or Withdrawn(record=before[key])
                if self.batched:
                    self._deltas[group, key] = message
                else:
                    self._queue[group, key] = message
        return before != after

    def tell_nothing(self) -> None:
        for group in list(self._told):
            self.tell(group, ())

    def flush(self) -> None:
        self._queue.update(self._deltas.items())
        self._deltas = {}
        self.send(Mark(type="exchanged"))

    def send(self, message: Message) -> None:
        """A request or an answer. Without a connection it is lost, and the asker tries again."""
        if len(self._queue) >= MOST_QUEUED:
            self._counters["slow_peer"] += 1
        elif self.up:
            self._queue[next(self._numbers)] = message

    @property
    def has_news(self) -> bool:
        return bool(self._queue)

    def take(self) -> list[Message]:
        return [self._queue.pop(at) for at in list(itertools.islice(self._queue, _AT_ONCE))]

    def hear(self, message: Message) -> set[bytes] | None:
        """The groups whose records have changed; or None, for a message that is not about those."""
        match message:
            case Mark(type="dump_begins"):
                self._stale = {(group, key) for group, about in self.heard.items() for key in about}
                return set()
            case Mark(type="dump_ends"):
                self.synced = True
                return {NO_GROUP, *(self._remove(place) for place in list(self._stale))}
            case Withdrawn(record=record):
                return {self._remove((record.about, record.key))}
        return self._put(message) if isinstance(message, Record) else None

    def forget(self) -> set[bytes]:
        groups, self.expires = set(self.heard), NEVER
        self._room += sum(map(len, self.heard.values()))
        self.heard, self._stale = {}, set()
        return groups

    def all(self, kind: type[Kind], group: bytes) -> Iterator[Kind]:
        return (each for each in self.heard.get(group, {}).values() if isinstance(each, kind))

    def one(self, kind: type[Kind], group: bytes = NO_GROUP) -> Kind | None:
        return next(self.all(kind, group), None)

    def _put(self, record: Record) -> set[bytes]:
        group, key = record.about, record.key
        self._stale.discard((group, key))
        before = self.heard.get(group, {}).get(key)
        if before is None and group != NO_GROUP and self._room + len(self._stale) <= 0:
            self._counters["too_many_records"] += 1
            return set()
        self._room -= before is None
        self.heard.setdefault(group, {})[key] = record
        return set() if before == record else {group}

    def _remove(self, place: _Place) -> bytes:
        group, key = place
        self._stale.discard(place)
        if self.heard.get(group, {}).pop(key, None):
            self._room += 1
            if not self.heard[group]:
                del self.heard[group]
        return group


class Core(Protocol):
    """What the daemon, the simulator and the tests drive."""

    role: Role

    def to_call(self) -> Iterable[Peer]:
        """Those to whom we are to connect. A connection to one that has left the list is ended."""

    def caller(self, role: Role, address: bytes, asn: int) -> Peer | None:
        """The peer that an authenticated connection to us belongs to."""

    def opened(self, peer: Peer, now: float) -> None: ...

    def closed(self, peer: Peer, now: float) -> None: ...

    def receive(self, peer: Peer, message: Message, now: float) -> None: ...
