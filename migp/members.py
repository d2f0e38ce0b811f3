"""The wishes of a border's LANs, merged: what the domain wants, and where each packet goes."""

from dataclasses import dataclass, field

from mcastlib.addresses import ANY_SOURCE, Channel


@dataclass(frozen=True, slots=True)
class Interest:
    """What one LAN wants of one group: these sources, or all but these."""

    exclude: bool
    sources: frozenset[bytes] = frozenset()

    def wants(self, source: bytes) -> bool:
        return (source in self.sources) != self.exclude


@dataclass(slots=True)
class MemberChanges:
    wanted: dict[Channel, bool] = field(default_factory=dict)
    """Channels that the domain has begun or ceased to want."""
    deliveries: dict[Channel, frozenset[int] | None] = field(default_factory=dict)
    """The LANs of each channel. (S,G) overrides (*,G), even when empty; None removes an entry."""


class Members:
    def __init__(self) -> None:
        self.groups: dict[bytes, dict[int, Interest]] = {}

    def update(self, lan: int, group: bytes, interest: Interest | None) -> MemberChanges:
        lans = self.groups.setdefault(group, {})
        wanted_before, before = _wanted(lans), _deliveries(lans)
        if interest is None:
            lans.pop(lan, None)
        else:
            lans[lan] = interest
        wanted, after = _wanted(lans), _deliveries(lans)
        if not lans:
            del self.groups[group]
        return MemberChanges(
            {Channel(source, group): source in wanted for source in wanted ^ wanted_before},
            # Entries that appear come first, so that no packet falls between old and new.
            {
                Channel(source, group): after.get(source)
                for source in [*after, *before]
                if after.get(source) != before.get(source)
            },
        )


def _wanted(lans: dict[int, Interest]) -> set[bytes]:
    if any(interest.exclude for interest in lans.values()):
        return {ANY_SOURCE}
    return {source for interest in lans.values() for source in interest.sources}


def _deliveries(lans: dict[int, Interest]) -> dict[bytes, frozenset[int]]:
    sources = {source for interest in lans.values() for source in interest.sources}
    return {
        source: frozenset(lan for lan, interest in lans.items() if interest.wants(source))
        for source in sources | _wanted(lans)
    }
