"""What a domain's borders say to each other. docs/wire-formats.md has the layouts."""

import struct
from dataclasses import dataclass

from mcastlib.addresses import is_routable_group
from mcastlib.interest import Interest

VERSION = 1
HEADER = struct.Struct("!BBH")
MAX_SOURCES = 4000

_HELLO, _MEMBERS, _COMPLETE, _TREE_JOIN = 1, 2, 3, 4
_FORWARDING, _CONNECTED = 0x01, 0x02
_NOBODY, _INCLUDE, _EXCLUDE = 0, 1, 2


class MalformedMessage(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Hello:
    """On a LAN, by UDP."""

    border: bytes
    """Its forwarder's address."""
    forwarding: bool
    connected: bool
    """It has a BGP session up, so it can carry the LAN's packets somewhere."""


@dataclass(frozen=True, slots=True)
class GroupMembers:
    """Over TCP: what the LANs that the sender serves now want of a group."""

    group: bytes
    interest: Interest | None
    of_tree: bool = False
    """Instead, what the sender wants of the group's shared tree."""


@dataclass(frozen=True, slots=True)
class Complete:
    """Over TCP: every group has been named. It is repeated as a sign of life."""


Message = Hello | GroupMembers | Complete


def encode(message: Message) -> bytes:
    match message:
        case Hello(border, forwarding, connected):
            kind, body = _HELLO, bytes([_FORWARDING * forwarding | _CONNECTED * connected]) + border
        case GroupMembers(group, interest, of_tree):
            if interest and len(interest.sources) > MAX_SOURCES:
                interest = Interest(exclude=True)  # asking for too much costs only bandwidth
            mode = _NOBODY if interest is None else _EXCLUDE if interest.exclude else _INCLUDE
            sources = sorted(interest.sources) if interest else []
            kind = _TREE_JOIN if of_tree else _MEMBERS
            body = bytes([mode, len(group)]) + group + b"".join(sources)
        case Complete():
            kind, body = _COMPLETE, b""
    return HEADER.pack(VERSION, kind, len(body)) + body


def decode(frame: bytes) -> Message | None:
    """None for a type that a later version has added."""
    body = frame[HEADER.size :]
    if len(frame) < HEADER.size or HEADER.unpack_from(frame)[::2] != (VERSION, len(body)):
        raise MalformedMessage("of another version, or not of its stated length")
    if frame[1] == _HELLO:
        if len(body) - 1 not in (4, 16):
            raise MalformedMessage("a hello without an address")
        return Hello(body[1:], bool(body[0] & _FORWARDING), bool(body[0] & _CONNECTED))
    if frame[1] in (_MEMBERS, _TREE_JOIN):
        return _decode_members(body, frame[1] == _TREE_JOIN)
    return Complete() if frame[1] == _COMPLETE else None


def _decode_members(body: bytes, of_tree: bool) -> GroupMembers:
    if len(body) < 6 or body[0] > _EXCLUDE or body[1] not in (4, 16) or (len(body) - 2) % body[1]:
        raise MalformedMessage("members that are not a mode and addresses of one family")
    group, *sources = (body[at : at + body[1]] for at in range(2, len(body), body[1]))
    if not is_routable_group(group):
        raise MalformedMessage("members of no group")
    wanted = body[0] == _EXCLUDE or (body[0] == _INCLUDE and bool(sources))
    return GroupMembers(
        group, Interest(body[0] == _EXCLUDE, frozenset(sources)) if wanted else None, of_tree
    )
