"""One level of the hierarchy in one family, as the cache shows it at one moment."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from masc.blocks import Block, common
from masc.cache import Cache, Entry
from masc.planner import Holding, Offer
from masc.records import PENDING, POOL, Kind, Record, Role
from masc.settings import MascSettings


class Seat(NamedTuple):
    """Who claims: our domain from its parents (INTERNAL), or this node from our domain (CHILD)."""

    asn: int
    node: int
    role: Role
    family: int


class Piece(NamedTuple):
    """A part of a PREFIX_MANAGED that no later one speaks for."""

    block: Block
    entry: Entry


class Space(NamedTuple):
    """What we claim from."""

    under: int
    block: Block
    expires: float
    deprecated: bool


class Level:
    def __init__(self, seat: Seat, settings: MascSettings, cache: Cache, now: float) -> None:
        self.seat = seat
        self.own: list[Entry] = []
        self.rivals: list[Entry] = []
        self.denials: list[Record] = []
        """Of our recent claims and hints."""
        self._above: list[Entry] = []
        """What those that we claim from have said of their space."""
        self._settings = settings
        self._cache = cache
        self._now = now
        lower = seat.role is Role.CHILD
        for entry in cache:
            record = entry.record
            if record.block.family != seat.family:
                continue
            if record.kind is Kind.CLAIM_DENIED:
                self.denials += [record] if record.domain == seat.asn and not lower else []
            elif record.role is (Role.INTERNAL if lower else Role.PARENT):
                self._above.append(entry)
            elif (entry.under == seat.asn) == lower:
                ours = record.domain == seat.asn and (not lower or record.node == seat.node)
                (self.own if ours else self.rivals).append(entry)
        self.pieces = self._pieces(self.own)

    def own_of(self, *kinds: Kind) -> list[Entry]:
        return [e for e in self.own if e.record.kind in kinds and e.record.lapses > self._now]

    def last_held(self, block: Block) -> Entry | None:
        """Of our prefixes that overlap a block, the one that expires last."""
        held = (e for e in self.own_of(Kind.PREFIX_IN_USE) if e.record.block.overlaps(block))
        return max(held, key=lambda entry: entry.record.expires, default=None)

    @property
    def claims(self) -> list[Entry]:
        """Those under way: ours, and those of our domain's other nodes."""
        return [
            entry
            for entry in self.own_of(*PENDING)
            if not entry.record.is_hint
            and (entry.ours or (entry.record.node != self.seat.node and not self.is_beaten(entry)))
        ]

    @property
    def spaces(self) -> list[Space]:
        if self.seat.role is Role.INTERNAL and not self._settings.all_parents:
            parts = [Block.of(p) for p in self._settings.exchange if p.version == self.seat.family]
            pool = [b for b in self._settings.pool_blocks if b.family == self.seat.family]
            return [Space(POOL, block, math.inf, False) for block in common(pool, parts or pool)]
        return [
            Space(domain, block, entry.record.expires, entry.record.deprecated)
            for domain in sorted({entry.record.domain for entry in self._above})
            for block, entry in self._pieces(e for e in self._above if e.record.domain == domain)
        ]

    def holdings(self, leased_from: bool) -> list[Holding]:
        """`leased_from` says that this node's leases are at this level."""
        # A prefix that came back from a neighbour may hold leases that we have no record of.
        strange = [e for e in self.own_of(Kind.PREFIX_IN_USE) if leased_from and not e.ours]
        holdings = []
        for block, entry in self.pieces:
            users = strange + self._rivals_in_use(entry.under)
            closed = any(common([block], self._cache.standing(each)) for each in users)
            holdings.append(Holding(block, entry.record.expires, entry.record.deprecated, closed))
        return holdings

    def offers(self, unusable: list[Block]) -> list[Offer]:
        # A claim that another of our nodes has lost would still beat a later one of ours.
        held, under_way = [piece.block for piece in self.pieces], self.claims
        for entry in self.own_of(*PENDING):
            if entry.record.node != self.seat.node and entry not in under_way:
                unusable = unusable + entry.record.block.without(held)
        offers = []
        for under, block, expires, deprecated in self.spaces:
            # While our WITHDRAW stands, it would undo whatever we won there.
            taken = [e.record.block for e in self.own if e.record.kind is Kind.WITHDRAW]
            for entry in self.rivals:
                taken += self._cache.occupied_by(entry) if entry.under == under else ()
            if not deprecated:
                offers.append(Offer(under, block, expires, tuple(block.without(taken + unusable))))
        return offers

    def is_beaten(self, claim: Entry) -> bool:
        record = claim.record
        space = [space.block for space in self.spaces if space.under == claim.under]
        given_up = [each.block for each in self._cache.withdrawals(claim.holder)]
        if record.block.without(space) or common([record.block], given_up):
            return True
        held = [b for e in self.own_of(Kind.PREFIX_IN_USE) for b in self._cache.standing(e)]
        if record.kind is Kind.NEW_CLAIM and common([record.block], held):
            return True  # it is ours already, and has come back from a neighbour
        # A mere claim cannot take what we hold: it will be given up when our prefix is heard of.
        added = record.block.without(piece.block for piece in self.pieces)
        ours = [entry for entry in self.own_of(*PENDING) if entry.record.node != record.node]
        return self._cache.is_void(claim) or any(
            rival.under == claim.under
            and rival.record.rank < record.rank
            and common(
                added if rival.record.kind in PENDING else [record.block],
                self._cache.occupied_by(rival),
            )
            for rival in self.rivals + ours
        )

    def threats(self, held: Entry) -> list[tuple[Record, list[Block]]]:
        """What outranks a prefix of ours: a sibling's better one, or its parent's withdrawal."""
        parents = {entry.holder for entry in self._above if entry.record.domain == held.under}
        return [
            (rival.record, self._cache.standing(rival))
            for rival in self._rivals_in_use(held.under)
            if rival.record.rank < held.record.rank
        ] + [(each, [each.block]) for holder in parents for each in self._cache.withdrawals(holder)]

    def _rivals_in_use(self, under: int) -> list[Entry]:
        return [
            entry
            for entry in self.rivals
            if entry.record.kind is Kind.PREFIX_IN_USE
            and entry.under == under
            and entry.record.expires > self._now
            and any(entry.record.block.overlaps(own.record.block) for own in self.own)
        ]

    def _pieces(self, entries: Iterable[Entry]) -> list[Piece]:
        managed = [
            entry
            for entry in entries
            if entry.record.kind is Kind.PREFIX_MANAGED and entry.record.expires > self._now
        ]
        managed.sort(key=lambda entry: (entry.record.expires, entry.record.timestamp), reverse=True)
        pieces: list[Piece] = []
        for entry in managed:
            spoken_for = [piece.block for piece in pieces]
            for part in self._cache.standing(entry):
                pieces += [Piece(block, entry) for block in part.without(spoken_for)]
        return sorted(pieces, key=lambda piece: piece.block)
