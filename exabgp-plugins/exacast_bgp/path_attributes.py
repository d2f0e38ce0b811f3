"""An UPDATE's attributes. Selection uses ExaBGP's reading; what is passed on, the bytes."""

from collections.abc import Iterable, Iterator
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
)

_AS_PATH = 2
_ATOMIC_AGGREGATE = 6
_AS_SET, _AS_SEQUENCE = 1, 2
# ORIGIN, AS_PATH, NEXT_HOP, LOCAL_PREF, AGGREGATOR, AS4_PATH and AS4_AGGREGATOR.
_REWRITTEN = {1, 2, 3, 5, 7, 17, 18}
# Reserved or not transitive, whatever their flags say. Passed on, they reset others' sessions.
_NEVER_TRANSITIVE = {0, 4, 9, 10, 14, 15, 24, 26, 29, 33}
# The three kinds of community. Passing on anything else sets its Partial bit (RFC 4271 5).
_RECOGNISED = {_ATOMIC_AGGREGATE, 8, 16, 32}


def read_attributes(parsed: dict[str, Any], body: bytes | None) -> PathAttributes | None:
    """None if they make the route invalid. Without `body`, only unknown attributes are kept."""
    raw = list(_unknown(parsed) if body is None else _walk(body))
    listed = parsed.get("as-path", {}).values()
    segments = [PathSegment(s["element"] == "as-sequence", tuple(s["value"])) for s in listed]
    path = AsPath(tuple(segment for segment in segments if segment.asns))
    confederation = any(_has_confederation(value) for code, _, value in raw if code == _AS_PATH)
    if parsed.get("origin") not in ("igp", "egp", "incomplete") or 0 in path or confederation:
        return None
    aggregator = parsed.get("aggregator")
    return PathAttributes(
        path=path,
        origin=parsed["origin"],
        med=parsed.get("med", 0),
        preference=parsed.get("local-preference", 100),
        aggregator=None if aggregator is None or aggregator.startswith("0:") else aggregator,
        others=_transitive(raw),
    )


def _transitive(attributes: Iterable[RawAttribute]) -> tuple[RawAttribute, ...]:
    kept: dict[int, RawAttribute] = {}
    for code, flags, value in attributes:
        if code in _REWRITTEN or code in _NEVER_TRANSITIVE or not flags & TRANSITIVE:
            continue
        sound = not (flags & OPTIONAL or value) if code == _ATOMIC_AGGREGATE else flags & OPTIONAL
        if sound:
            flags &= OPTIONAL | TRANSITIVE | PARTIAL
            kept.setdefault(
                code, RawAttribute(code, flags | PARTIAL * (code not in _RECOGNISED), value)
            )
    return tuple(sorted(kept.values()))


def _has_confederation(path: bytes) -> bool:
    """ExaBGP's JSON calls such segments sequences. Nor does it say how wide AS numbers are."""

    def is_plain(width: int) -> bool:
        at = 0
        while at + 1 < len(path) and path[at] in (_AS_SET, _AS_SEQUENCE):
            at += 2 + width * path[at + 1]
        return at == len(path)

    return not (is_plain(4) or is_plain(2))


def _unknown(parsed: dict[str, Any]) -> Iterator[RawAttribute]:
    """The attributes that ExaBGP does not know, which it names like `attribute-0xF4-0xE0`."""
    for key, value in parsed.items():
        if key.startswith("attribute-"):
            _, code, flags = key.split("-")
            yield RawAttribute(int(code, 16), int(flags, 16), bytes.fromhex(value[2:]))


def _walk(body: bytes) -> Iterator[RawAttribute]:
    at = 2 + int.from_bytes(body[:2])
    end = at + 2 + int.from_bytes(body[at : at + 2])
    at += 2
    while at < end:
        flags, code = body[at], body[at + 1]
        start = at + (4 if flags & EXTENDED_LENGTH else 3)
        at = start + int.from_bytes(body[at + 2 : start])
        yield RawAttribute(code, flags, body[start:at])
