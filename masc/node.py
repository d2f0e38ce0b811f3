"""A MASC node without its I/O. Times are seconds since 1970, as in the records."""

import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from masc.blocks import Block, common, merged
from masc.cache import Cache, Entry, Holder
from masc.claimant import Claimant
from masc.demand import Forecast
from masc.flooding import Flooder
from masc.leases import Lease, Leases
from masc.level import Level, Seat
from masc.planner import Demand, Holding
from masc.records import PENDING, Kind, Neighbor, Record, Role
from masc.settings import MascSettings
from mcastlib.timers import NEVER

_LOOKS_IN_A_WAIT = 4


class Outlook(NamedTuple):
    """What stands between us and more space."""

    state: Literal["claiming", "asking", "cut off", "denied", "exhausted"]
    expected: float | None = None


class Node:
    """Call `advance` after any event, and at `deadline`. Then send what is in `flooder.outbox`."""

    def __init__(
        self,
        asn: int,
        node: int,
        settings: MascSettings,
        rng: random.Random,
        now: float,
        entries: Iterable[Entry] = (),
        leases: Iterable[Lease] = (),
    ) -> None:
        self.asn = asn
        self.node = node
        self.settings = settings
        self.counters: Counter[str] = Counter()
        # A claim whose wait ended while we were down has not been defended.
        self.cache = Cache(
            replace(e, ours=False) if e.record.kind in PENDING and e.record.lapses <= now else e
            for e in entries
        )
        self.leases = Leases(leases)
        self.flooder = Flooder(asn, node, settings, self.cache, self.counters)
        self.holdings: dict[Seat, list[Holding]] = {}
        self.deadline = now
        self.forecasts = {family: Forecast(settings.claim_time) for family in settings.families}
        self._claimants = {
            seat: Claimant(seat, settings, self.cache, self.flooder, rng, self.counters)
            for role in (Role.INTERNAL, Role.CHILD)
            for seat in (Seat(asn, node, role, family) for family in settings.families)
        }
        self._shares = any(peer.role in ("child", "internal") for peer in settings.peers)
        self.lease_role = self._lease_role()
        self._keep_leased_space(now)

    @property
    def ranges(self) -> list[Block]:
        """Our domain's space."""
        held = (each for seat, each in self.holdings.items() if seat.role is Role.INTERNAL)
        return merged(holding.block for holdings in held for holding in holdings)

    def roots(self, now: float) -> list[Block]:
        """The ranges for our group routes. One that a child holds whole is left to it, as two
        routes of one length would give its groups two roots."""
        children: dict[int, list[Block]] = {}
        for entry in self.cache:
            record = entry.record
            of_child = entry.under == self.asn != record.domain
            if of_child and record.kind is Kind.PREFIX_IN_USE and record.expires > now:
                children.setdefault(record.domain, []).extend(self.cache.standing(entry))
        whole = {block for blocks in children.values() for block in merged(blocks)}
        return [block for block in self.ranges if block not in whole]

    def claimant(self, role: Role, family: int) -> Claimant:
        return self._claimants[Seat(self.asn, self.node, role, family)]

    def peer_up(self, neighbor: Neighbor) -> None:
        self.flooder.greet(neighbor)

    def peer_down(self, neighbor: Neighbor) -> None:
        """Its records stay, and our claims go on."""
        self.flooder.up.pop(neighbor, None)

    def receive(self, neighbor: Neighbor, record: Record, now: float) -> None:
        self.flooder.receive(neighbor, record, now)

    def clock_stepped(self) -> None:
        """Our claims have not had their wait, whatever the clock now says. They are made again."""
        for entry in [each for each in self.cache if each.ours and each.record.kind in PENDING]:
            self.cache.put(replace(entry, ours=False))

    def advance(self, now: float) -> None:
        self.cache.forget(now - self.settings.clock_skew)
        self.leases.expire(now)
        self.lease_role = self._lease_role()
        seated = [
            c for s, c in self._claimants.items() if s.role in (Role.INTERNAL, self.lease_role)
        ]
        for claimant in seated:
            claimant.resolve(now)
        before = self.cache.version
        self._provide(seated, now)
        lapses = (entry.record.lapses for entry in self.cache if entry.record.lapses > now)
        self.deadline = min(
            now if before != self.cache.version else NEVER,  # what we did has consequences too
            now + self.settings.wait / _LOOKS_IN_A_WAIT,
            self.leases.deadline,
            *(claimant.send_at for claimant in seated if claimant.send_at > now),
            *lapses,
        )

    def outlook(self, family: int, size: int, now: float) -> Outlook:
        """When a block of this size can be expected. Each time is the earliest possible."""
        later = 0
        for role in dict.fromkeys((self.lease_role, Role.INTERNAL)):
            claimant = self.claimant(role, family)
            level = claimant.level(now)
            held = [piece.block for piece in level.pieces]
            for record in (claim.record for claim in level.claims):
                if added := record.block.without(held):
                    again = max(block.size for block in added) < size
                    return Outlook("claiming", record.lapses + later + again * self.settings.wait)
            if claimant.plan.growth and not claimant.plan.hint:
                sent = min(claimant.send_at, now + self.settings.claim_delay)
                return Outlook("claiming", sent + self.settings.wait + later)
            later += self.settings.wait
        if not self.settings.all_parents:
            return Outlook("exhausted")
        if level.denials:
            return Outlook("denied")
        if not any(each.role is Role.PARENT for each in self.flooder.up):
            return Outlook("cut off")
        return Outlook("asking", now + later + self.settings.wait)

    def is_lent(self, lease: Lease) -> bool:
        """Whether the parent's node that lent this still has the space."""
        lender = Holder(lease.lender, Role.SIBLING, lease.lender, lease.lender_node)
        entries = self.cache.of(lender, Kind.PREFIX_IN_USE)
        return not lease.block.without(b for entry in entries for b in self.cache.standing(entry))

    def _lease_role(self) -> Role:
        """A leaf leases all that it wins. Any other claims from itself first."""
        shared = self._shares or any(
            e.under == self.asn and (e.record.domain, e.record.node) != (self.asn, self.node)
            for e in self.cache
        )
        return Role.CHILD if shared else Role.INTERNAL

    def _provide(self, seated: list[Claimant], now: float) -> None:
        levels = {claimant.seat: claimant.level(now) for claimant in seated}
        leasing = [level for seat, level in levels.items() if seat.role is self.lease_role]
        held = [holding for level in leasing for holding in level.holdings(leased_from=True)]
        leased_from = self.leases.stand_on(held, self.is_lent)
        self.holdings = {}
        for seat, level in levels.items():
            if seat.role is self.lease_role:
                holdings = [each for each in leased_from if each.block.family == seat.family]
                count = partial(self.leases.addresses, seat.family)
                sums = count("leased"), count("brief"), count("borrowed")
                demand = self.forecasts[seat.family].demand(*sums, now)
            else:
                holdings, demand = self._of_children(level, levels[seat._replace(role=Role.CHILD)])
            self.holdings[seat] = holdings
            self._claimants[seat].provide(
                level, holdings, demand, seat.role is not self.lease_role, now
            )

    def _of_children(self, upper: Level, lower: Level) -> tuple[list[Holding], Demand]:
        entries = lower.own + lower.rivals
        hints = [
            entry
            for entry in entries
            if entry.record.kind is Kind.NEW_CLAIM
            and entry.record.is_hint
            and not self.cache.is_void(entry)
        ]
        taken = [block for entry in entries for block in self.cache.occupied_by(entry)]
        tenants = tuple(taken)
        # A child cannot claim again what it has withdrawn.
        taken += [each.block for hint in hints for each in self.cache.withdrawals(hint.holder)]
        holdings = [h._replace(free=tuple(h.block.without(taken))) for h in upper.holdings(False)]
        return holdings, Demand(tuple(hint.record.block.size for hint in hints), tenants=tenants)

    def _keep_leased_space(self, now: float) -> None:
        """A leaf that has gained a child takes at once the blocks that it has leases in."""
        if self.lease_role is Role.INTERNAL:
            return
        for family in self.settings.families:
            lower = self.claimant(Role.CHILD, family).level(now)
            taken = [b for entry in lower.own + lower.rivals for b in self.cache.occupied_by(entry)]
            leased = merged(
                lease.block.resized(max(lease.block.size, self.settings.min_space))
                for lease in self.leases
                if not (lease.lender or lease.lost or lease.expires <= now)
            )
            for space in lower.spaces:
                left = int(space.expires) - int(now)
                for block in common(space.block.without(taken), leased):
                    fields = (int(now), left, left, self.asn, self.node, block)
                    self.flooder.originate(
                        Record(Kind.PREFIX_IN_USE, Role.CHILD, *fields), self.asn
                    )
