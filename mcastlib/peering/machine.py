"""The state machine of one configured peer (RFC 2909 10.1, RFC 3913 8).

A `Peering` is Idle after an error, and otherwise dials and listens until it has a connection. Each
connection then goes through `_TRANSITIONS` on its own. Both sides may dial at once, so there can be
two for a moment; the one dialled by the higher node ID stays.

Events go in through the methods, and what follows from them collects in `actions`.
"""

import random
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, Protocol

from mcastlib.peering.framing import HEADER, LONGEST, Notification, ProtocolError, Type, frame
from mcastlib.timers import NEVER

_HOLD_TIMER_EXPIRED = 4
_OPEN_HOLD_TIME = 240
_MOST_DOUBLINGS = 5
_STABLE_AFTER = 10
"""Times `connect_retry`: a session that has lasted so long wipes the errors before it."""


class State(StrEnum):
    IDLE = "idle"
    CONNECT = "connect"
    ACTIVE = "active"
    OPEN_SENT = "open sent"
    OPEN_CONFIRM = "open confirm"
    ESTABLISHED = "established"


_TRANSITIONS = {
    (State.OPEN_SENT, Type.OPEN): State.OPEN_CONFIRM,
    (State.OPEN_CONFIRM, Type.KEEPALIVE): State.ESTABLISHED,
    (State.ESTABLISHED, Type.KEEPALIVE): State.ESTABLISHED,
    (State.ESTABLISHED, Type.UPDATE): State.ESTABLISHED,
}
"""Any other pair is an error, except that a NOTIFICATION is heard in every state."""


class Greeting(NamedTuple):
    """What the machine needs of an OPEN."""

    node: int
    hold_time: int
    complaint: Notification | None = None
    """About a part of it that we have skipped."""
    restart_time: int | None = None
    """None if the peer knows nothing of graceful restart."""


class Dialect(Protocol):
    ours: Greeting
    shortest: Mapping[Type, int]
    cease: Notification

    def open(self) -> bytes:
        """The body of our OPEN."""

    def check_open(self, body: bytes) -> Greeting:
        """Raises `ProtocolError` if the peer's is not acceptable."""

    def bad_length(self, header: bytes) -> Notification: ...

    def bad_type(self, message: bytes) -> Notification: ...

    def unexpected(self, state: State) -> Notification: ...

    def explain(self, notification: Notification) -> str: ...


class Dial(NamedTuple):
    """Open a connection, giving up any attempt that is under way."""


class Send(NamedTuple):
    link: Hashable
    data: bytes


class Close(NamedTuple):
    link: Hashable


class Up(NamedTuple):
    node: int
    restart_time: int | None = None


class Down(NamedTuple):
    reason: str
    restart_time: int = 0
    """If the connection closed without a word, how long the peer has said that it forwards on."""


class Update(NamedTuple):
    body: bytes


class Trouble(NamedTuple):
    """A NOTIFICATION other than Cease, in either direction."""

    words: str


Action = Dial | Send | Close | Up | Down | Update | Trouble


@dataclass
class _Connection:
    link: Hashable
    dialled: bool
    hold_due: float
    state: State = State.OPEN_SENT
    keepalive_due: float = NEVER
    hold_time: int = _OPEN_HOLD_TIME
    node: int = 0
    restart_time: int | None = None
    established_at: float = NEVER
    unread: bytearray = field(default_factory=bytearray)


class Peering:
    def __init__(self, dialect: Dialect, connect_retry: float, passive: bool = False) -> None:
        self.dialect = dialect
        self.actions: list[Action] = []
        self.last_error: str | None = None
        self._connect_retry = connect_retry
        self._passive = passive
        self._connections: dict[Hashable, _Connection] = {}
        self._unconnected = State.IDLE
        self._retry_due = -NEVER
        self._errors = 0

    @property
    def state(self) -> State:
        states = (connection.state for connection in self._connections.values())
        return max(states, key=list(State).index, default=self._unconnected)

    @property
    def deadline(self) -> float:
        dues = (min(each.hold_due, each.keepalive_due) for each in self._connections.values())
        return min(dues, default=self._retry_due)

    def advance(self, now: float) -> None:
        for connection in list(self._connections.values()):
            if connection.hold_due <= now:
                self._notify(connection, Notification(_HOLD_TIMER_EXPIRED), now)
            elif connection.keepalive_due <= now:
                self._send(connection, frame(Type.KEEPALIVE), now)
        if not self._connections and self._retry_due <= now:
            self._wait(State.ACTIVE if self._passive else State.CONNECT, self._connect_retry, now)
            self.actions += [] if self._passive else [Dial()]

    def dial_failed(self, reason: str, now: float) -> None:
        if self.state is State.CONNECT:
            self.last_error = reason
            self._wait(State.ACTIVE, self._connect_retry, now)

    def connected(self, link: Hashable, dialled: bool, now: float) -> None:
        if self.state is State.IDLE:
            self.actions.append(Close(link))
            return
        connection = self._connections[link] = _Connection(link, dialled, now + _OPEN_HOLD_TIME)
        for other in self._others(connection):  # so that a peer has three at most
            if other.dialled == dialled and other.state is not State.ESTABLISHED:
                self._notify(other, self.dialect.cease, now)
        self.actions.append(Send(link, frame(Type.OPEN, self.dialect.open())))

    def lost(self, link: Hashable, now: float, by_us: bool = False) -> None:
        if connection := self._connections.get(link):
            restart_time = 0 if by_us else connection.restart_time or 0
            self._end(connection, "the connection was closed", now, False, restart_time)

    def received(self, link: Hashable, data: bytes, now: float) -> None:
        if link in self._connections:
            self._connections[link].unread += data
        while (connection := self._connections.get(link)) and len(connection.unread) >= HEADER.size:
            try:
                if not self._read_message(connection, now):
                    return
            except ProtocolError as error:
                self._notify(connection, error.notification, now)

    def send_update(self, body: bytes, now: float) -> None:
        if connection := self._established:
            self._send(connection, frame(Type.UPDATE, body), now)

    def complain(self, notification: Notification, now: float) -> None:
        """About an UPDATE."""
        if connection := self._established:
            self._notify(connection, notification, now)

    def stop(self, now: float) -> None:
        for connection in list(self._connections.values()):
            self._notify(connection, self.dialect.cease, now)
        self._wait(State.IDLE, NEVER, now)

    @property
    def _established(self) -> _Connection | None:
        return next((c for c in self._connections.values() if c.state is State.ESTABLISHED), None)

    def _others(self, connection: _Connection) -> list[_Connection]:
        return [other for other in self._connections.values() if other is not connection]

    def _read_message(self, connection: _Connection, now: float) -> bool:
        """False if it is not all here yet."""
        length, kind = HEADER.unpack_from(connection.unread)
        longest = HEADER.size if kind == Type.KEEPALIVE else LONGEST
        if not self.dialect.shortest.get(kind, HEADER.size) <= length <= longest:
            if kind == Type.NOTIFICATION:  # a faulty one is never answered
                self.last_error = words = "it sent a NOTIFICATION of a wrong length"
                self.actions.append(Trouble(words))
                self._end(connection, words, now, error=True)
                return False
            raise ProtocolError(self.dialect.bad_length(bytes(connection.unread[: HEADER.size])))
        if len(connection.unread) < length:
            return False
        message = bytes(connection.unread[:length])
        del connection.unread[:length]
        if kind not in set(Type):
            raise ProtocolError(self.dialect.bad_type(message))
        if kind == Type.NOTIFICATION:
            self._notified(connection, Notification.decode(message[HEADER.size :]), now)
        else:
            self._step(connection, Type(kind), message[HEADER.size :], now)
        if connection.state is not State.OPEN_SENT:
            connection.hold_due = now + (connection.hold_time or NEVER)
        return True

    def _step(self, connection: _Connection, kind: Type, body: bytes, now: float) -> None:
        before = connection.state
        if (before, kind) not in _TRANSITIONS:
            raise ProtocolError(self.dialect.unexpected(before))
        if kind is Type.OPEN:
            self._opened(connection, self.dialect.check_open(body), now)
        elif kind is Type.UPDATE:
            self.actions.append(Update(body))
        elif before is State.OPEN_CONFIRM:
            connection.established_at, self.last_error = now, None
            self.actions.append(Up(connection.node, connection.restart_time))
        connection.state = _TRANSITIONS[before, kind]

    def _opened(self, connection: _Connection, theirs: Greeting, now: float) -> None:
        ours_stays = self.dialect.ours.node > theirs.node
        for other in self._others(connection):
            if other.state is State.OPEN_SENT:
                continue
            if other.state is State.ESTABLISHED or other.dialled == ours_stays:
                raise ProtocolError(self.dialect.cease)
            self._notify(other, self.dialect.cease, now)
        if theirs.complaint:
            self._notify(connection, theirs.complaint, now)
        connection.node, connection.restart_time = theirs.node, theirs.restart_time
        connection.hold_time = min(theirs.hold_time, self.dialect.ours.hold_time)
        self._send(connection, frame(Type.KEEPALIVE), now)

    def _send(self, connection: _Connection, message: bytes, now: float) -> None:
        connection.keepalive_due = now + (connection.hold_time / 3 or NEVER)
        self.actions.append(Send(connection.link, message))

    def _notify(self, connection: _Connection, notification: Notification, now: float) -> None:
        self.actions.append(Send(connection.link, notification.encode()))
        self._notified(connection, notification, now, who="we")

    def _notified(
        self, connection: _Connection, notification: Notification, now: float, who: str = "it"
    ) -> None:
        words = f"{who} said: {self.dialect.explain(notification)}"
        error = notification.code != self.dialect.cease.code
        if error:
            self.last_error = words
            self.actions.append(Trouble(words))
        if not notification.stays_open:
            self._end(connection, words, now, error)

    def _end(
        self, connection: _Connection, reason: str, now: float, error: bool, restart_time: int = 0
    ) -> None:
        del self._connections[connection.link]
        self.actions.append(Close(connection.link))
        if connection.state is State.ESTABLISHED:
            self.actions.append(Down(reason, restart_time))
        if now > connection.established_at + _STABLE_AFTER * self._connect_retry:
            self._errors = 0
        if error:
            self._wait(State.IDLE, self._connect_retry / 2 * 2**self._errors, now)
            self._errors = min(self._errors + 1, _MOST_DOUBLINGS)
        else:
            self._wait(State.ACTIVE, self._connect_retry, now)

    def _wait(self, state: State, seconds: float, now: float) -> None:
        # Jitter keeps two peers that dialled at once from doing so again.
        self._unconnected, self._retry_due = state, now + seconds * random.uniform(0.75, 1)
