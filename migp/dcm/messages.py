"""What DCM routers tell each other over TCP. docs/wire-formats.md has the layouts."""

import struct
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple, TypeVar

from mcastlib.addresses import Channel, is_routable_group

VERSION = 1
HEADER = struct.Struct("!BBH")
LONGEST_BODY = 16384
MOST_IN_A_MESSAGE = 240
"""Of groups, channels or announcements. That many of the longest fit."""
MOST_ADDRESSES = 256

_HELLO = struct.Struct("!IIII?")
_WAY = struct.Struct("!IB?")
_ANNOUNCEMENT = struct.Struct("!II?")
_COUNT, _PAIR, _RANGE = struct.Struct("!H"), struct.Struct("!II"), struct.Struct("!I")
_LONGEST_MS = 36_000_000

_Item = TypeVar("_Item")


class MalformedMessage(Exception):
    pass


class Topic(IntEnum):
    JOINS = 1
    LABELS = 2
    CELLS = 3


class Hello(NamedTuple):
    """It opens a connection, and all that the sender holds is then told anew."""

    asn: int
    area: int
    mask: int
    hold_time: float
    border: bool


class Keepalive(NamedTuple):
    pass


class Way(NamedTuple):
    hops: int
    """The fewest from router to router."""
    on_route: bool
    """Its joins get there along the kernels' routes."""


class Status(NamedTuple):
    addresses: frozenset[bytes] = frozenset()
    """Of its interfaces, by which a route's next hop is known to be this router."""
    ranges: frozenset[int] = frozenset()
    """Those that it serves."""
    distances: Mapping[int, int] = {}
    """To each peer that it hears, by that peer's number."""
    ways: Mapping[int, Way] = {}
    """To each other DCR of its area, likewise."""


class Announcement(NamedTuple):
    address: bytes
    serial: int
    lifetime: float
    candidate: bool


class Announcements(NamedTuple):
    routers: tuple[Announcement, ...]


class Groups(NamedTuple):
    """Joins or prunes, or the like of another topic."""

    topic: Topic
    present: bool
    groups: tuple[bytes, ...]


class RangeGone(NamedTuple):
    topic: Topic
    range: int


class Complete(NamedTuple):
    """What has not been told since the Hello no longer holds."""


class Question(NamedTuple):
    """To the border: do other domains want these?"""

    channels: tuple[Channel, ...]


class Answer(NamedTuple):
    wanted: bool
    channels: tuple[Channel, ...]


Message = (
    Hello | Keepalive | Status | Announcements | Groups | RangeGone | Complete | Question | Answer
)
_TYPES = (Hello, Keepalive, Status, Announcements, Groups, RangeGone, Complete, Question, Answer)


def encode(message: Message) -> bytes:
    body = _body(message)
    return HEADER.pack(VERSION, _TYPES.index(type(message)) + 1, len(body)) + body


def body_size(header: bytes) -> int:
    version, _, size = HEADER.unpack(header)
    if version != VERSION:
        raise MalformedMessage(f"it speaks version {version}, and we {VERSION}")
    if size > LONGEST_BODY:
        raise MalformedMessage(f"a message of {size} bytes is too long")
    return int(size)


def decode(data: bytes) -> Message | None:
    """None for a type that a later version has added. Fields that it has appended are ignored."""
    if len(data) < HEADER.size or len(data) != HEADER.size + body_size(data[: HEADER.size]):
        raise MalformedMessage("a message is not as long as it says")
    known = 1 <= data[1] <= len(_TYPES)
    return _Reader(data[HEADER.size :]).message(_TYPES[data[1] - 1]) if known else None


def _body(message: Message) -> bytes:
    match message:
        case Hello(asn, area, mask, hold_time, border):
            return _HELLO.pack(asn, area, mask, round(1000 * hold_time), border)
        case Status(addresses, ranges, distances, ways):
            return (
                _list(map(_address, sorted(addresses)))
                + _list(map(_RANGE.pack, sorted(ranges)))
                + _list(_PAIR.pack(*each) for each in distances.items())
                + _list(_WAY.pack(number, *way) for number, way in ways.items())
            )
        case Announcements(routers):
            return _list(
                _address(address) + _ANNOUNCEMENT.pack(serial, round(1000 * lifetime), candidate)
                for address, serial, lifetime, candidate in routers
            )
        case Groups(topic, present, groups):
            return bytes((topic, present)) + _list(map(_address, groups))
        case RangeGone(topic, number):
            return bytes((topic,)) + _RANGE.pack(number)
        case Question(channels):
            return _channels(channels)
        case Answer(wanted, channels):
            return bytes((wanted,)) + _channels(channels)
    return b""


def _address(address: bytes) -> bytes:
    return len(address).to_bytes() + address


def _channels(channels: Iterable[Channel]) -> bytes:
    return _list(_address(group) + source for source, group in channels)


def _list(items: Iterable[bytes]) -> bytes:
    listed = list(items)
    return _COUNT.pack(len(listed)) + b"".join(listed)


class _Reader:
    def __init__(self, body: bytes) -> None:
        self._body = body
        self._at = 0

    def message(self, kind: type[Message]) -> Message:
        if kind is Hello:
            asn, area, mask, hold_ms, border = self._fields(_HELLO)
            return Hello(asn, area, mask, _seconds(hold_ms), bool(border))
        if kind is Status:
            return Status(
                frozenset(self._list(self._address)),
                frozenset(self._list(lambda: self._fields(_RANGE)[0])),
                dict(self._list(self._distance)),
                dict(self._list(self._way)),
            )
        if kind is Announcements:
            return Announcements(self._list(self._announcement))
        if kind is Groups:
            return Groups(self._topic(), self._flag(), self._list(self._group))
        if kind is RangeGone:
            return RangeGone(self._topic(), *self._fields(_RANGE))
        if kind is Question:
            return Question(self._list(self._channel))
        if kind is Answer:
            return Answer(self._flag(), self._list(self._channel))
        return Complete() if kind is Complete else Keepalive()

    def _take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._body):
            raise MalformedMessage("a message is cut short")
        return self._body[start : self._at]

    def _fields(self, layout: struct.Struct) -> tuple[int, ...]:
        return layout.unpack(self._take(layout.size))

    def _list(self, item: Callable[[], _Item]) -> tuple[_Item, ...]:
        return tuple(item() for _ in range(self._fields(_COUNT)[0]))

    def _flag(self) -> bool:
        return self._take(1) != b"\0"

    def _topic(self) -> Topic:
        try:
            return Topic(self._take(1)[0])
        except ValueError as error:
            raise MalformedMessage(str(error)) from None

    def _address(self) -> bytes:
        if (size := self._take(1)[0]) not in (4, 16):
            raise MalformedMessage(f"an address cannot have {size} bytes")
        return self._take(size)

    def _group(self) -> bytes:
        if not is_routable_group(group := self._address()):
            raise MalformedMessage(f"{group.hex()} is no group that can be routed")
        return group

    def _channel(self) -> Channel:
        group = self._group()
        return Channel(self._take(len(group)), group)

    def _distance(self) -> tuple[int, int]:
        number, distance = self._fields(_PAIR)
        return number, distance

    def _way(self) -> tuple[int, Way]:
        number, hops, on_route = self._fields(_WAY)
        return number, Way(hops, bool(on_route))

    def _announcement(self) -> Announcement:
        address, (serial, lifetime_ms, candidate) = self._address(), self._fields(_ANNOUNCEMENT)
        return Announcement(address, serial, _seconds(lifetime_ms), bool(candidate))


def _seconds(milliseconds: int) -> float:
    return min(milliseconds, _LONGEST_MS) / 1000
