"""The lines that ExaBGP writes to its process, read into records."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from typing import Any

from exacast_bgp.routes import (
    EXTENDED_LENGTH,
    OPTIONAL,
    PARTIAL,
    TRANSITIVE,
    AsPath,
    PathAttributes,
    PathSegment,
    RawAttribute,
    Route,
)
from mcastlib.addresses import Address, Prefix

_UNICAST = ("ipv4 unicast", "ipv6 unicast")
# ORIGIN, AS_PATH, NEXT_HOP, LOCAL_PREF, AGGREGATOR, AS4_PATH and AS4_AGGREGATOR are transitive,
# but each speaker writes them anew.
_REWRITTEN = {1, 2, 3, 5, 7, 17, 18}
_ATOMIC_AGGREGATE = 6
# The three kinds of community. Passing on anything else sets its Partial bit (RFC 4271 5).
_RECOGNISED = {_ATOMIC_AGGREGATE, 8, 16, 32}


@dataclass(frozen=True, slots=True)
class SessionChange:
    peer: Address
    up: bool
    reason: str = ""


@dataclass(frozen=True, slots=True)
class Update:
    """An End-of-RIB marker is an update with nothing in it."""

    peer: Address
    announced: tuple[Route, ...] = ()
    withdrawn: tuple[Prefix, ...] = ()


@dataclass(frozen=True, slots=True)
class Ack:
    ok: bool


@dataclass(frozen=True, slots=True)
class Answer:
    """One line of the reply to a `show` command."""

    text: str


Event = SessionChange | Update | Ack | Answer


class UnreadableEvent(Exception):
    """A line that is not what ExaBGP 5 writes."""


def read_event(line: bytes) -> Event | None:
    """The event on this line; None for one that does not concern us."""
    if not line.startswith(b"{"):
        words = line.decode(errors="replace").strip()
        return Ack(words == "done") if words in ("done", "error") else Answer(words)
    try:
        return _read_json(json.loads(line))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise UnreadableEvent(f"{error!r} in {line[:200]!r}") from None


def _read_json(event: dict[str, Any]) -> Event | None:
    if event["type"] not in ("state", "update"):
        return None
    neighbor = event["neighbor"]
    peer = ip_address(neighbor["address"]["peer"])
    if event["type"] == "state":
        state = neighbor["state"]
        known = state in ("up", "down")
        return SessionChange(peer, state == "up", neighbor.get("reason", "")) if known else None
    update = neighbor["message"].get("update", {})
    withdrawn = tuple(
        _prefix(entry)
        for family in _UNICAST
        for entry in update.get("withdraw", {}).get(family, ())
    )
    reachable = [
        (_prefix(entry), ip_address(next_hop))
        for family in _UNICAST
        for next_hop, entries in update.get("announce", {}).get(family, {}).items()
        for entry in entries
    ]
    if not reachable:
        return Update(peer, withdrawn=withdrawn)
    attributes = _attributes(update.get("attribute", {}), bytes.fromhex(event["body"][2:]))
    routes = tuple(Route(prefix, peer, next_hop, attributes) for prefix, next_hop in reachable)
    return Update(peer, routes, withdrawn)


def _prefix(entry: dict[str, str]) -> Prefix:
    # The bits after a prefix's length are of no meaning on the wire, and may be set.
    return ip_network(entry["nlri"], strict=False)


def _attributes(parsed: dict[str, Any], body: bytes) -> PathAttributes:
    """What selection needs comes from ExaBGP's reading. What is passed on comes from the bytes."""
    segments = tuple(
        PathSegment(segment["element"] == "as-sequence", tuple(segment["value"]))
        for segment in parsed.get("as-path", {}).values()
        if segment["value"]
    )
    others: dict[int, RawAttribute] = {}
    for code, flags, value in _walk_attributes(body):
        if code in _REWRITTEN or not flags & TRANSITIVE:
            continue
        # A router further on would reset its session over a malformed well-known attribute.
        sound = not (flags & OPTIONAL or value) if code == _ATOMIC_AGGREGATE else flags & OPTIONAL
        if sound:
            flags = flags & (OPTIONAL | TRANSITIVE | PARTIAL) | (
                0 if code in _RECOGNISED else PARTIAL
            )
            others.setdefault(code, RawAttribute(code, flags, value))
    origin = parsed.get("origin")
    return PathAttributes(
        path=AsPath(segments),
        origin=origin if origin in ("igp", "egp") else "incomplete",
        med=parsed.get("med", 0),
        aggregator=parsed.get("aggregator"),
        others=tuple(sorted(others.values())),
    )


def _walk_attributes(body: bytes) -> Iterator[RawAttribute]:
    at = 2 + int.from_bytes(body[:2])
    end = at + 2 + int.from_bytes(body[at : at + 2])
    at += 2
    while at < end:
        flags, code = body[at], body[at + 1]
        start = at + (4 if flags & EXTENDED_LENGTH else 3)
        at = start + int.from_bytes(body[at + 2 : start])
        yield RawAttribute(code, flags, body[start:at])
