"""What attributes mean, and those that we send (RFC 3913 5.4)."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from bgmp.attributes import Attribute, Kind, Mask, Span
from mcastlib.addresses import Prefix
from mcastlib.interest import Interest
from mcastlib.peering.framing import HEADER, LONGEST

_SOURCES_AT_ONCE = 200  # of IPv6, these fill a message


class Membership(NamedTuple):
    """A join or a prune: of (*,G) if it has no sources."""

    join: bool
    groups: Span
    sources: Span | None = None


class Preference(NamedTuple):
    span: Span
    value: int


class Poison(NamedTuple):
    groups: Span
    sources: Span
    bit: bool


class Repeat(NamedTuple):
    """Send all joins again."""


class Complete(NamedTuple):
    """What was joined before this session, and has not been since, is pruned."""


Operation = Membership | Preference | Poison | Repeat | Complete

REPEAT, COMPLETE = Attribute(Kind.REPEAT), Attribute(Kind.COMPLETE)


def size(operation: Operation) -> int:
    """The entries that it names, once its prefixes are spelt out."""
    if isinstance(operation, Membership | Poison):
        return 1 << operation.groups.host_bits + (operation.sources or Span()).host_bits
    return 1


def operations(
    attributes: Iterable[Attribute],
    outer: Attribute | None = None,
    groups: Span | None = None,
    sources: Span | None = None,
) -> Iterator[Operation]:
    """In wire order, outer before inner. A form that lacks a group means nothing."""
    for each in attributes:
        its_groups = each.span if each.kind is Kind.GROUP else groups
        its_sources = each.span if each.kind is Kind.SOURCE else sources
        if outer and each.kind in (Kind.GROUP, Kind.SOURCE):
            if outer.kind is Kind.FWDR_PREF:
                yield Preference(each.span, outer.value)
                if each.kind is Kind.GROUP and not each.span.prefix.is_multicast:
                    continue
            elif its_groups and outer.kind is not Kind.POISON_REVERSE:
                yield Membership(outer.kind is Kind.JOIN, its_groups, its_sources)
            elif its_groups and its_sources:
                yield Poison(its_groups, its_sources, bool(outer.value))
        if each.kind in (Kind.REPEAT, Kind.COMPLETE):
            yield Repeat() if each.kind is Kind.REPEAT else Complete()
        if each.nested:
            yield from operations(each.nested, each, its_groups, its_sources)


def change(group: bytes, old: Interest | None, new: Interest | None) -> Iterator[Attribute]:
    """What takes a peer's record of us from one to the other.

    On the shared tree, the sources that we name are those pruned. Off it, they are those joined.
    Joining or leaving the tree wipes them.
    """
    before, after = old or Interest(False), new or Interest(False)
    add, remove = (Kind.PRUNE, Kind.JOIN) if after.exclude else (Kind.JOIN, Kind.PRUNE)
    if before.exclude == after.exclude:
        lists = [
            *_source_lists(remove, before.sources - after.sources),  # first, to make room
            *_source_lists(add, after.sources - before.sources),
        ]
    else:
        lists = _source_lists(add, after.sources)
        yield Attribute(remove, (_addressed(Kind.GROUP, group, *lists[:1]),))
        del lists[:1]
    yield from (_addressed(Kind.GROUP, group, each) for each in lists)


def poison(group: bytes, sources: Collection[bytes], bit: bool) -> Iterator[Attribute]:
    for each in _source_lists(Kind.POISON_REVERSE, sources):
        yield _addressed(Kind.GROUP, group, each._replace(value=int(bit)))


def preference(prefix: Prefix, value: int) -> Attribute:
    kind = Kind.GROUP if prefix.is_multicast else Kind.SOURCE
    return Attribute(Kind.FWDR_PREF, (_addressed(kind, prefix),), value)


def pack(attributes: Iterable[Attribute]) -> list[bytes]:
    """The bodies of as few UPDATEs as hold these, in order."""
    bodies = [bytearray()]
    for attribute in attributes:
        encoded = attribute.encode()
        if HEADER.size + len(bodies[-1]) + len(encoded) > LONGEST:
            bodies.append(bytearray())
        bodies[-1] += encoded
    return [bytes(body) for body in bodies if body]


def _source_lists(kind: Kind, sources: Collection[bytes]) -> list[Attribute]:
    named = [_addressed(Kind.SOURCE, source) for source in sorted(sources)]
    starts = range(0, len(named), _SOURCES_AT_ONCE)
    return [Attribute(kind, tuple(named[at : at + _SOURCES_AT_ONCE])) for at in starts]


def _addressed(kind: Kind, what: bytes | Prefix, *nested: Attribute) -> Attribute:
    span = Span.of(what)
    return Attribute(kind, nested, Mask.LENGTH if span.host_bits else Mask.NONE, span)
