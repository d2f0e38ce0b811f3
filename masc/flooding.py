"""Which records to take, and whom to tell (RFC 2909 11)."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from masc import codec
from masc.blocks import common, total
from masc.cache import Cache, Entry, Holder
from masc.codec import Fault
from masc.records import HELD, LONGEST_LIFETIME, PENDING, POOL, Kind, Neighbor, Record, Role
from masc.settings import MascSettings

COUNTERS = {
    "claim_denied": "a child's claim or hint that was too large, or would outlive our prefix",
    "too_many_records": "a record beyond masc.max_records, or beyond 256 of its origin",
}

MAX_RECORDS_OF_ONE = 256

_ROUNDING = 2  # timestamps are rounded up

# What a record's origin is to us: by the neighbour that sent it, then by its role in the record.
_UPDATED_ROLE = {
    Role.INTERNAL: {role: role for role in Role},
    Role.PARENT: {Role.INTERNAL: Role.PARENT, Role.CHILD: Role.SIBLING},
    Role.SIBLING: {
        Role.INTERNAL: Role.SIBLING,
        Role.SIBLING: Role.SIBLING,
        Role.PARENT: Role.PARENT,
    },
    Role.CHILD: {Role.INTERNAL: Role.CHILD, Role.SIBLING: Role.CHILD},
}
_NO_SUCH_PREFIX = {
    Role.INTERNAL: Fault.NO_APPROPRIATE_INTERNAL_PREFIX,
    Role.CHILD: Fault.NO_APPROPRIATE_CHILD_PREFIX,
    Role.SIBLING: Fault.NO_APPROPRIATE_SIBLING_PREFIX,
    Role.PARENT: Fault.NO_APPROPRIATE_PARENT_PREFIX,
}
# Each record is sent after those that it is checked against.
_ORDER = [Kind.PREFIX_IN_USE, *PENDING, Kind.PREFIX_MANAGED, Kind.CLAIM_DENIED, Kind.WITHDRAW]


class _Refusal(Exception):
    def __init__(self, fault: Fault) -> None:
        self.fault = fault


class Flooder:
    def __init__(
        self, asn: int, node: int, settings: MascSettings, cache: Cache, counters: Counter[str]
    ) -> None:
        self.up: dict[Neighbor, None] = {}
        """The established neighbours, as an ordered set."""
        self.outbox: list[tuple[Neighbor, Record]] = []
        self._asn = asn
        self._node = node
        self._settings = settings
        self._parents = settings.all_parents
        self._pool = settings.pool_blocks
        self._cache = cache
        self._counters = counters

    def greet(self, neighbor: Neighbor) -> None:
        self.up[neighbor] = None
        self._send_all(neighbor, self._cache)

    def originate(self, record: Record, under: int) -> None:
        if self._cache.is_news(entry := Entry(record, under, ours=True)):
            self._cache.put(entry)
            self._tell(entry)

    def receive(self, neighbor: Neighbor, record: Record, now: float) -> None:
        """Raises `ProtocolError` for a record that is wrong."""
        try:
            entry = self._admit(neighbor, record, now)
        except _Refusal as refusal:
            raise refusal.fault.error(codec.encode(record)) from None
        if entry is None:
            if record.kind is Kind.PREFIX_MANAGED and neighbor.role is Role.PARENT:
                # It may have only now got this prefix back, and refused what we said of it before.
                inside = (each for each in self._cache if record.block.covers(each.record.block))
                self._send_all(neighbor, inside)
            return
        if self._is_full_for(entry) and self._cache.would_grow(entry):
            self._counters["too_many_records"] += 1
            # We cannot weigh our claims against what we cannot keep.
            for claim in self._ours_under(entry, *PENDING):
                self._cache.put(replace(claim, ours=False))
            return
        self._cache.put(entry)
        if entry.record.kind in PENDING:
            self._consider_denial(entry)
            self._correct(entry)
        self._tell(entry, but=neighbor)

    def _send_all(self, neighbor: Neighbor, entries: Iterable[Entry]) -> None:
        def order(entry: Entry) -> tuple[bool, bool, int]:
            record = entry.record
            offer = record.role is Role.PARENT and record.kind is not Kind.CLAIM_DENIED
            return not offer, entry.under == self._asn, _ORDER.index(record.kind)

        told = sorted((each for each in entries if self._concerns(each, neighbor)), key=order)
        self.outbox += [(neighbor, entry.record) for entry in told]

    def _tell(self, entry: Entry, but: Neighbor | None = None) -> None:
        told = (each for each in self.up if each != but and self._concerns(entry, each))
        self.outbox += [(neighbor, entry.record) for neighbor in told]

    def _correct(self, claim: Entry) -> None:
        """Whoever claims what we hold, or claims anew what it holds itself, is told of it again."""
        known = [e for e in self._ours_under(claim, Kind.PREFIX_IN_USE) if e.holder != claim.holder]
        if claim.record.kind is Kind.NEW_CLAIM:
            known += self._cache.of(claim.holder, Kind.PREFIX_IN_USE)
        for held in known:
            if common(self._cache.standing(held), [claim.record.block]):
                self._tell(held)

    def _is_full_for(self, entry: Entry) -> bool:
        denials = Holder(self._asn, Role.INTERNAL, entry.record.domain, 0)
        of_origin = len(self._cache.of(entry.holder)) + len(self._cache.of(denials))
        return of_origin >= MAX_RECORDS_OF_ONE or len(self._cache) >= self._settings.max_records

    def _ours_under(self, other: Entry, *kinds: Kind) -> list[Entry]:
        """Our records that overlap another, at its level."""
        role, node = (Role.CHILD, self._node) if other.under == self._asn else (Role.INTERNAL, 0)
        entries = self._cache.of(Holder(other.under, role, self._asn, node), *kinds)
        return [entry for entry in entries if entry.record.block.overlaps(other.record.block)]

    def _admit(self, neighbor: Neighbor, record: Record, now: float) -> Entry | None:
        role = self._updated_role(neighbor, record)
        if role is None or record.lapses + self._settings.clock_skew <= now:
            return None
        record = replace(record, role=role)
        if record in self._cache:
            return None
        if record.timestamp > now + self._settings.clock_skew + _ROUNDING:
            raise _Refusal(Fault.CLAIM_TIMESTAMP_TOO_NEW)
        if record.holdtime > LONGEST_LIFETIME:
            raise _Refusal(Fault.CLAIM_HOLDTIME_TOO_LONG)
        if record.lifetime > LONGEST_LIFETIME and role is not Role.CHILD:  # a child's is denied
            raise _Refusal(Fault.CLAIM_LIFETIME_TOO_LONG)
        if record.is_hint and role >= Role.SIBLING and record.domain != self._asn:
            return None
        entry = self._filed(record, self._whose_space(neighbor, record))
        if not self._cache.is_news(entry):
            return None
        if not self._has_antecedent(entry):
            about_us = record.kind is Kind.CLAIM_DENIED
            raise _Refusal(_NO_SUCH_PREFIX[Role.INTERNAL if about_us else role])
        return entry

    def _updated_role(self, neighbor: Neighbor, record: Record) -> Role | None:
        """None for a child's copy of our own word, which we do not take from it."""
        denial, ours = record.kind is Kind.CLAIM_DENIED, record.domain == self._asn
        if neighbor.role is Role.CHILD and record.role is Role.PARENT and (ours or denial):
            return None
        role = _UPDATED_ROLE[neighbor.role].get(record.role)
        role = Role.INTERNAL if role is Role.SIBLING and ours else role
        if role not in codec.ROLES[record.kind] or (role is Role.INTERNAL and not (ours or denial)):
            raise _Refusal(Fault.ILLEGAL_ORIGIN_ROLE)
        if record.role is Role.INTERNAL and record.domain != neighbor.asn and not denial:
            raise _Refusal(Fault.ORIGIN_DOMAIN_ID_ERROR)
        return role

    def _whose_space(self, neighbor: Neighbor, record: Record) -> int:
        denial = record.kind is Kind.CLAIM_DENIED
        if record.role is Role.CHILD or (denial and record.role is Role.INTERNAL):
            if record.is_hint or denial or self._ours_around(record):
                return self._asn
            raise _Refusal(Fault.NO_APPROPRIATE_PARENT_PREFIX)
        if not record.is_hint and record.block.without(self._pool):
            raise _Refusal(Fault.INVALID_ADDRESS)
        parents = self._parents or [POOL]
        parents = parents if neighbor.role is Role.INTERNAL else [neighbor.under]
        if record.role is Role.PARENT and not denial:
            if record.domain in parents:
                return record.domain
            raise _Refusal(Fault.ORIGIN_DOMAIN_ID_ERROR)
        if record.is_hint or parents == [POOL]:
            return parents[0]
        # One parent may be another's child. Its own prefix then belongs to the wider space.
        offers = [
            (each.record.domain == record.domain and each.record.block == record.block, each)
            for parent in parents
            for each in self._cache.of(Holder(parent, Role.PARENT, parent, 0), Kind.PREFIX_MANAGED)
            if each.record.block.covers(record.block)
        ]
        if not offers:
            raise _Refusal(Fault.NO_APPROPRIATE_PARENT_PREFIX)
        return min(offers, key=lambda each: (each[0], each[1].record.block.size))[1].under

    def _filed(self, record: Record, under: int) -> Entry:
        """Two parents that were apart may have offered one block, and a record does not say whose
        it is about. What follows a record goes where we have filed that."""
        others = self._parents if under in self._parents and record.role is not Role.PARENT else ()
        entries = [Entry(record, parent) for parent in (under, *others)]
        return next(filter(self._has_antecedent, entries), entries[0])

    def _ours_around(self, record: Record) -> list[Record]:
        return [
            each.record
            for parent in self._parents or [POOL]
            for each in self._cache.of(Holder(parent, Role.INTERNAL, self._asn, 0), *HELD)
            if each.record.block.covers(record.block)
        ]

    def _has_antecedent(self, entry: Entry) -> bool:
        """Whether we know what it expands, withdraws or denies."""
        record, holder = entry.record, entry.holder
        if record.kind is Kind.CLAIM_DENIED:
            if record.role is Role.INTERNAL or record.domain != self._asn or record.is_hint:
                return True
            holder = holder._replace(role=Role.INTERNAL)
        elif record.kind not in (Kind.CLAIM_TO_EXPAND, Kind.WITHDRAW):
            return True
        return any(
            known.block.overlaps(record.block)
            and (
                (known.kind in HELD and record.kind is not Kind.CLAIM_DENIED)
                or (known.kind in PENDING and known.timestamp == record.timestamp)
            )
            for known in (each.record for each in self._cache.of(holder))
        )

    def _consider_denial(self, claim: Entry) -> None:
        record, block = claim.record, claim.record.block
        if record.role is not Role.CHILD or record.domain == self._asn:
            return
        ends = [each.expires for each in self._ours_around(record)]
        longest = max(0, max(ends) - record.timestamp) if ends else record.lifetime
        others = [
            part
            for entry in self._cache.of(claim.holder, Kind.PREFIX_IN_USE, *PENDING)
            for part in self._cache.occupied_by(entry)
            if entry != claim and part.family == block.family
        ]
        oversize = block.without(others) and total([block, *others]) > self._settings.child_limit
        if oversize or record.lifetime > longest:
            self._counters["claim_denied"] += 1
            denial = replace(record, kind=Kind.CLAIM_DENIED, role=Role.INTERNAL, lifetime=longest)
            self.originate(denial, self._asn)

    def _concerns(self, entry: Entry, neighbor: Neighbor) -> bool:
        record, to = entry.record, neighbor.role
        if record.kind is Kind.PREFIX_MANAGED and record.role is Role.CHILD:
            return False  # a note to ourselves, of which of our own blocks are draining
        if to is Role.INTERNAL:
            return True
        if entry.under == self._asn:
            if record.is_hint:
                denial = record.kind is Kind.CLAIM_DENIED
                return to is Role.CHILD and denial and record.domain == neighbor.asn
            return to is Role.CHILD and not (record.kind in PENDING and self._cache.denials(entry))
        own = record.role is Role.INTERNAL
        if to is Role.CHILD:
            offer = record.kind is Kind.PREFIX_MANAGED
            return own and (offer or record in self._cache.withdrawals(entry.holder))
        if neighbor.under != entry.under or (own and record.kind is Kind.PREFIX_MANAGED):
            return False
        return not record.is_hint or (own and to is Role.PARENT)
