"""What agents and the rendezvous tell each other. docs/wire-formats.md has the layouts.

A message is its type, a fixed part, and its lists. Whatever follows those is ignored: that is where
padding goes, and where a later version may add to it.
"""

import struct
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

from mcastlib.addresses import is_multicast
from mcastlib.forwarding import Endpoint

PADDED = 1100
"""The size of a request that a stranger may send. No answer is longer."""
LONGEST_PATH = 32
MOST_CONTACTS = 24
MOST_PORTS = 16
MOST_COST = 0xFFFFFFFF
PACKET_ID = 12
NOBODY = 0

_SHORTEST_INTERVAL = 50
_ROUTES_BYTES = 1000

Path = tuple[int, ...]
"""Islands, by number."""


class MalformedMessage(Exception):
    pass


class Contact(NamedTuple):
    agent: int
    at: Endpoint
    island: int


class Wish(IntEnum):
    PROBE = 0
    PARENT = 1
    MESH = 2


class Assertion(NamedTuple):
    """From a DM to its island. With `quitting` it is a QUIT, and with `head` its keepalive."""

    at: Endpoint
    interval: float
    priority: int
    ttl: int
    scope: int
    island: int = 0
    term: int = 0
    """Rises with each change of Head."""
    rtt: int = 0
    """The Head's to its parent, in microseconds."""
    mesh_links: int = 0
    """Those that it has added."""
    quitting: bool = False
    head: bool = False
    leaf: bool = False
    by_source: bool = False
    path: Path = ()
    parent: Contact | None = None
    contacts: tuple[Contact, ...] = ()
    ports: tuple[int, ...] = ()


class Presence(NamedTuple):
    """From a member, for a server that waits for one, and for the DM that it may succeed."""

    at: Endpoint
    interval: float
    priority: int
    ttl: int


class Register(NamedTuple):
    stamp: int
    interval: float
    island: int = 0
    leaf: bool = False
    root: bool = False
    leaving: bool = False
    head: bool = False


class Directory(NamedTuple):
    """The answer to `Register`."""

    stamp: int
    island: int
    seen_at: Endpoint
    by_source: bool = False
    contacts: tuple[Contact, ...] = ()


class Hello(NamedTuple):
    """A probe, a request for a tunnel, or its keepalive."""

    to: int
    stamp: int
    wish: Wish
    interval: float
    island: int
    root: int = 0
    cookie: int = 0
    cost: int = 0
    leaf: bool = False
    ending: bool = False


class Reply(NamedTuple):
    to: int
    stamp: int
    """0 if it was not asked for."""
    cookie: int
    accepted: bool = False
    has_room: bool = False
    quitting: bool = False
    path: Path = ()
    """From the root to its own island."""
    contacts: tuple[Contact, ...] = ()


class Route(NamedTuple):
    island: int
    cost: int
    wanted: bool = False
    """Send us that island's packets."""
    path: Path = ()


class Routes(NamedTuple):
    """All routes to the islands from `low` to `high`, for a neighbour or for the island's DMs."""

    to: int
    low: int
    high: int
    routes: tuple[Route, ...] = ()


class Data(NamedTuple):
    id: bytes
    origin: int
    port: int
    hop_limit: int
    payload: bytes
    delivered: bool = False
    """Between the DMs of an island: its programs have it. If not, the sender claims it."""


Message = Assertion | Presence | Register | Directory | Hello | Reply | Routes | Data

_Item = TypeVar("_Item")


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 1

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(f"!{layout}", self._data, self._at)
        except struct.error:
            raise MalformedMessage("it is cut short") from None
        self._at += struct.calcsize(f"!{layout}")
        return values

    def interval(self) -> float:
        (milliseconds,) = self.take("H")
        if milliseconds < _SHORTEST_INTERVAL:
            raise MalformedMessage("its interval is too short")
        return float(milliseconds / 1000)

    def flags(self, count: int) -> Iterator[bool]:
        (bits,) = self.take("B")
        return (bool(bits >> place & 1) for place in range(count))

    def several(self, read: Callable[[], _Item], most: int) -> tuple[_Item, ...]:
        (count,) = self.take("B")
        if count > most:
            raise MalformedMessage("a list is too long")
        return tuple(read() for _ in range(count))

    def endpoint(self) -> Endpoint:
        (size,) = self.take("B")
        if size not in (4, 16):
            raise MalformedMessage("an address has neither 4 bytes nor 16")
        endpoint = Endpoint(*self.take(f"{size}sH"))
        if is_multicast(endpoint.address) or not endpoint.port:
            raise MalformedMessage("an agent cannot be at that address")
        return endpoint

    def contact(self) -> Contact:
        agent, island = self.take("QI")
        return Contact(agent, self.endpoint(), island)

    def contacts(self, most: int = MOST_CONTACTS) -> tuple[Contact, ...]:
        return self.several(self.contact, most)

    def path(self) -> Path:
        return self.several(lambda: self.take("I")[0], LONGEST_PATH)

    def route(self) -> Route:
        island, cost = self.take("II")
        return Route(island, cost, next(self.flags(1)), self.path())


def _interval(seconds: float) -> bytes:
    return round(1000 * seconds).to_bytes(2)


def _flags(*flags: bool) -> bytes:
    return bytes([sum(flag << place for place, flag in enumerate(flags))])


def _several(items: Iterable[bytes]) -> bytes:
    listed = list(items)
    return bytes([len(listed)]) + b"".join(listed)


def _endpoint(at: Endpoint) -> bytes:
    return bytes([len(at.address)]) + at.address + at.port.to_bytes(2)


def _contacts(contacts: Iterable[Contact]) -> bytes:
    return _several(struct.pack("!QI", c.agent, c.island) + _endpoint(c.at) for c in contacts)


def _path(path: Path) -> bytes:
    return _several(island.to_bytes(4) for island in path)


def _route(route: Route) -> bytes:
    return struct.pack("!II", route.island, route.cost) + _flags(route.wanted) + _path(route.path)


_DATA = struct.Struct(f"!B{PACKET_ID}sIHBB")
DATA_HEADER = _DATA.size


def encode(m: Message) -> bytes:
    match m:
        case Data():
            return _DATA.pack(8, m.id, m.origin, m.port, m.hop_limit, m.delivered) + m.payload
        case Assertion():
            parts = [b"\1", _endpoint(m.at), _interval(m.interval)]
            parts += [
                struct.pack(
                    "!BBBIIIB", m.priority, m.ttl, m.scope, m.island, m.term, m.rtt, m.mesh_links
                )
            ]
            parts += [_flags(m.quitting, m.head, m.leaf, m.by_source), _path(m.path)]
            parts += [_contacts(filter(None, [m.parent])), _contacts(m.contacts)]
            parts += [_several(port.to_bytes(2) for port in m.ports)]
        case Presence():
            parts = [b"\2", _endpoint(m.at), _interval(m.interval), bytes([m.priority, m.ttl])]
        case Register():
            parts = [b"\3", m.stamp.to_bytes(8), _interval(m.interval), m.island.to_bytes(4)]
            parts += [_flags(m.leaf, m.root, m.leaving, m.head)]
        case Directory():
            parts = [b"\4", struct.pack("!QI", m.stamp, m.island), _endpoint(m.seen_at)]
            parts += [_flags(m.by_source), _contacts(m.contacts)]
        case Hello():
            parts = [b"\5", struct.pack("!QQB", m.to, m.stamp, m.wish), _interval(m.interval)]
            parts += [struct.pack("!IIQI", m.island, m.root, m.cookie, m.cost)]
            parts += [_flags(m.leaf, m.ending)]
        case Reply():
            parts = [b"\6", struct.pack("!QQQ", m.to, m.stamp, m.cookie)]
            parts += [_flags(m.accepted, m.has_room, m.quitting), _path(m.path)]
            parts += [_contacts(m.contacts)]
        case Routes():
            parts = [
                b"\7",
                struct.pack("!QII", m.to, m.low, m.high),
                _several(map(_route, m.routes)),
            ]
    return b"".join(parts).ljust(PADDED * isinstance(m, Register | Hello), b"\0")


def decode(data: bytes) -> Message:
    if data[:1] == b"\x08" and len(data) >= _DATA.size:
        _, packet_id, origin, port, hop_limit, flags = _DATA.unpack_from(data)
        return Data(packet_id, origin, port, hop_limit, data[_DATA.size :], bool(flags & 1))
    if data[:1] in (b"\3", b"\5") and len(data) < PADDED:
        raise MalformedMessage("a request lacks its padding")
    read = _Reader(data)
    fields: list[Any]
    match data[:1]:
        case b"\1":
            fields = [read.endpoint(), read.interval(), *read.take("BBBIIIB"), *read.flags(4)]
            fields += [read.path(), next(iter(read.contacts(1)), None), read.contacts()]
            return Assertion._make([*fields, read.several(lambda: read.take("H")[0], MOST_PORTS)])
        case b"\2":
            return Presence(read.endpoint(), read.interval(), *read.take("BB"))
        case b"\3":
            return Register._make(
                [*read.take("Q"), read.interval(), *read.take("I"), *read.flags(4)]
            )
        case b"\4":
            return Directory._make(
                [*read.take("QI"), read.endpoint(), *read.flags(1), read.contacts()]
            )
        case b"\5":
            to, stamp, wish = read.take("QQB")
            fields = [to, stamp, Wish(wish) if wish <= Wish.MESH else Wish.PROBE, read.interval()]
            return Hello._make([*fields, *read.take("IIQI"), *read.flags(2)])
        case b"\6":
            return Reply._make([*read.take("QQQ"), *read.flags(3), read.path(), read.contacts()])
        case b"\7":
            return Routes._make([*read.take("QII"), read.several(read.route, 0xFF)])
    raise MalformedMessage("its type is unknown")


def split(to: int, routes: Iterable[Route]) -> Iterator[Routes]:
    """A whole table, in messages that need no fragments."""
    low, size, part = 0, 0, list[Route]()
    for route in sorted(routes):
        if size > _ROUTES_BYTES:
            yield Routes(to, low, route.island - 1, tuple(part))
            low, size, part = route.island, 0, []
        part.append(route)
        size += 10 + 4 * len(route.path)
    yield Routes(to, low, 0xFFFFFFFF, tuple(part))
