"""What one LAN, border or peer wants of one group."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Interest:
    """These sources, or all but these."""

    exclude: bool
    sources: frozenset[bytes] = frozenset()

    def wants(self, source: bytes) -> bool:
        return (source in self.sources) != self.exclude


EVERYTHING = Interest(exclude=True)


def union(interests: Iterable[Interest | None]) -> Interest | None:
    """What any of them wants (RFC 3376 3.2); None if that is nothing."""
    included: frozenset[bytes] = frozenset()
    excluded: frozenset[bytes] | None = None
    for each in filter(None, interests):
        if not each.exclude:
            included |= each.sources
        else:
            excluded = each.sources if excluded is None else excluded & each.sources
    if excluded is not None:
        return Interest(True, excluded - included)
    return Interest(False, included) if included else None
