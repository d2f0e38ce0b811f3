"""The records that stand: ours, and all that we have heard.

A record stays for `clock_skew` after it lapses, since its origin's clock may be behind ours.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from masc.blocks import Block
from masc.records import HELD, PENDING, Kind, Record, Role


class Holder(NamedTuple):
    under: int
    role: Role
    domain: int
    node: int
    """Zero, except where the nodes of a domain claim from it, each for itself."""


@dataclass(frozen=True, slots=True)
class Entry:
    record: Record
    """Its role says what the origin is to us."""
    under: int
    """The domain whose space it is about: a parent, `POOL` or our own."""
    ours: bool = False
    """This node made it and, if it is a claim, still pursues it."""

    @property
    def holder(self) -> Holder:
        record = self.record
        from_itself = record.domain == self.under and record.role is not Role.PARENT
        return Holder(self.under, record.role, record.domain, record.node * from_itself)


class Cache:
    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.version = 0
        """Rises with every change."""
        self._standing: dict[Record, list[Block]] = {}
        self._entries: dict[Record, Entry] = {}
        self._by_holder: dict[Holder, dict[Record, Entry]] = {}
        for entry in entries:
            self.put(entry)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, record: Record) -> bool:
        return record in self._entries

    def of(self, holder: Holder, *kinds: Kind) -> list[Entry]:
        entries = self._by_holder.get(holder, {}).values()
        return [entry for entry in entries if not kinds or entry.record.kind in kinds]

    def is_news(self, entry: Entry) -> bool:
        return entry.record not in self and not any(
            _replaces(known.record, entry.record) for known in self.of(entry.holder)
        )

    def would_grow(self, entry: Entry) -> bool:
        return not any(_replaces(entry.record, known.record) for known in self.of(entry.holder))

    def put(self, entry: Entry) -> None:
        for known in self.of(entry.holder):
            if _replaces(entry.record, known.record):
                self._remove(known)
        self._entries[entry.record] = entry
        self._by_holder.setdefault(entry.holder, {})[entry.record] = entry
        self._note_change()

    def forget(self, lapsed_by: float) -> None:
        for entry in [entry for entry in self if entry.record.lapses <= lapsed_by]:
            self._remove(entry)

    def withdrawals(self, holder: Holder) -> list[Record]:
        """Those that give up space, and not a mere claim."""
        claims = [entry.record for entry in self.of(holder, *PENDING)]
        return [
            entry.record
            for entry in self.of(holder, Kind.WITHDRAW)
            if not any(_takes_back(entry.record, claim) for claim in claims)
        ]

    def standing(self, entry: Entry) -> list[Block]:
        """What is left of a held prefix."""
        if (left := self._standing.get(entry.record)) is None:
            gone = (each.block for each in self.withdrawals(entry.holder))
            left = self._standing[entry.record] = entry.record.block.without(gone)
        return left

    def denials(self, claim: Entry) -> list[Record]:
        under, role, domain, _ = claim.holder
        denier = Holder(under, Role.INTERNAL if role is Role.CHILD else Role.PARENT, domain, 0)
        return [
            denial
            for denial in (entry.record for entry in self.of(denier, Kind.CLAIM_DENIED))
            if denial.timestamp == claim.record.timestamp
            and claim.record.block.covers(denial.block)
        ]

    def is_void(self, claim: Entry) -> bool:
        withdrawals = self.of(claim.holder, Kind.WITHDRAW)
        return bool(self.denials(claim)) or any(
            _takes_back(each.record, claim.record) for each in withdrawals
        )

    def occupied_by(self, entry: Entry) -> list[Block]:
        if entry.record.kind is Kind.PREFIX_IN_USE:
            return self.standing(entry)
        claims = entry.record.kind in PENDING and not entry.record.is_hint
        return [entry.record.block] if claims and not self.is_void(entry) else []

    def _note_change(self) -> None:
        self.version += 1
        self._standing.clear()

    def _remove(self, entry: Entry) -> None:
        del self._entries[entry.record], self._by_holder[entry.holder][entry.record]
        if not self._by_holder[entry.holder]:
            del self._by_holder[entry.holder]
        self._note_change()


def _replaces(new: Record, old: Record) -> bool:
    """Both are of one holder."""
    if old.kind in HELD:
        newer = new.kind is old.kind and new.timestamp > old.timestamp
        return newer and new.block.covers(old.block) and new.expires >= old.expires
    if old.kind is Kind.NEW_CLAIM and old.is_hint:
        asks = new.kind in (Kind.PREFIX_IN_USE, *PENDING) and new.block.family == old.block.family
        return asks and (new.timestamp, new.block) > (old.timestamp, old.block)
    won = old.kind in PENDING and new.kind is Kind.PREFIX_IN_USE
    return won and (new.timestamp, new.block) == (old.timestamp, old.block)


def _takes_back(withdrawal: Record, claim: Record) -> bool:
    same = (withdrawal.timestamp, withdrawal.block) == (claim.timestamp, claim.block)
    return same and withdrawal.holdtime < withdrawal.lifetime
