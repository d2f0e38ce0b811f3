"""Claims under way at one level: sending, losing and winning them, and giving space up."""

import logging
import math
import random
from collections import Counter
from dataclasses import replace

from masc.blocks import Block, common
from masc.cache import Cache, Entry
from masc.flooding import Flooder
from masc.level import Level, Seat
from masc.planner import Claim, Demand, Holding, Plan
from masc.records import PENDING, POOL, Kind, Record, Role
from masc.settings import MascSettings
from masc.thrift import ThriftyPlanner
from mcastlib.timers import NEVER

COUNTERS = {
    "claim_won": "a claim or renewal of ours that outlasted its wait",
    "claim_lost": "a claim of ours that met a better one, or was denied",
    "space_lost": "a range that we held, lost in a clash or withdrawn by its parent",
}

log = logging.getLogger(__name__)


class Claimant:
    def __init__(
        self,
        seat: Seat,
        settings: MascSettings,
        cache: Cache,
        flooder: Flooder,
        rng: random.Random,
        counters: Counter[str],
    ) -> None:
        self.seat = seat
        self.plan = Plan()
        self.send_at = NEVER
        """The end of the random delay before a claim."""
        self._settings = settings
        self._cache = cache
        self._flooder = flooder
        self._rng = rng
        self._counters = counters

    def level(self, now: float) -> Level:
        return Level(self.seat, self._settings, self._cache, now)

    def resolve(self, now: float) -> None:
        """Draw the consequences of what has been heard, and of the time."""
        level = self.level(now)
        for held in level.own_of(Kind.PREFIX_IN_USE):
            self._concede(level, held)
        for claim in level.own:
            if claim.ours and claim.record.kind in PENDING and not claim.record.is_hint:
                self._judge(level, claim, now)
        level = self.level(now)
        for held in level.own_of(Kind.PREFIX_IN_USE):
            managed = [
                p.block for p in level.pieces if p.entry.record.expires >= held.record.expires
            ]
            if any(part.without(managed) for part in self._cache.standing(held)):
                self._flooder.originate(replace(held.record, kind=Kind.PREFIX_MANAGED), held.under)

    def provide(
        self, level: Level, holdings: list[Holding], demand: Demand, shared: bool, now: float
    ) -> None:
        """Claim, renew, drain and release, as the demand asks. Others claim from `shared` space."""
        unusable = [each.block for each in holdings if each.draining or each.closed]
        reachable = {POOL, self.seat.asn}
        reachable |= {each.asn for each in self._flooder.up if each.role is Role.PARENT}
        shorter = self._shorter(level)
        refused = [denial.block for denial in level.denials if denial not in shorter]
        self.plan = plan = ThriftyPlanner(
            self._settings,
            self._rng,
            math.ceil(now),
            holdings,
            [offer for offer in level.offers(unusable) if offer.under in reachable],
            demand,
            [entry.record.block for entry in level.claims],
            min((block.size // 2 for block in refused), default=math.inf),
        ).plan()
        plan.drain += self._deprecated_above(level)
        for block in plan.drain:
            self._drain(level, block, now)
        if plan.drain:
            return
        if plan.hint:
            self._hint(level, sorted(reachable - {POOL, self.seat.asn}), refused, now)
        if not plan.short:
            self._release(level, holdings, shared, now)
        claims = [plan.growth] if plan.growth else []
        claims += [
            renewal
            for renewal in plan.renewals
            if renewal.block not in refused
            and not any(renewal.block.overlaps(c.block) for c in claims)
        ]
        self._send_after_delay(level, claims, now)

    def _shorter(self, level: Level) -> list[Record]:
        """The denials that only ask for a shorter lifetime."""
        return [
            denial
            for claim in level.own
            for denial in self._cache.denials(claim)
            if 2 * self._settings.wait < denial.lifetime < claim.record.lifetime
        ]

    def _judge(self, level: Level, claim: Entry, now: float) -> None:
        record = claim.record
        if level.is_beaten(claim):
            log.info("our claim to %s has lost", record.block)
            self._counters["claim_lost"] += 1
            self._cache.put(replace(claim, ours=False))
        elif record.lapses <= now:
            log.info("%s is ours for %d s", record.block, record.expires - now)
            self._counters["claim_won"] += 1
            won = replace(record, kind=Kind.PREFIX_IN_USE, holdtime=record.lifetime)
            self._flooder.originate(won, claim.under)

    def _concede(self, level: Level, held: Entry) -> None:
        for cause, blocks in level.threats(held):
            for block in common(self._cache.standing(held), blocks):
                log.warning("%s is lost, by the word of AS%d", block, cause.domain)
                self._counters["space_lost"] += 1
                self._withdraw(held, block, like=cause)
                # Or our prefix would come back when the winner's expires, and beat its renewal.
                last = level.last_held(block) or held
                if cause.lapses < last.record.lapses:
                    self._withdraw(last, block, like=last.record)

    def _withdraw(self, held: Entry, block: Block, like: Record) -> None:
        mine = held.record
        times = like.timestamp, like.lifetime, like.holdtime
        record = Record(Kind.WITHDRAW, mine.role, *times, mine.domain, mine.node, block)
        self._flooder.originate(record, held.under)

    def _deprecated_above(self, level: Level) -> list[Block]:
        ending = [space for space in level.spaces if space.deprecated]
        return [
            block
            for block, entry in level.pieces
            if not entry.record.deprecated
            and any(each.under == entry.under and each.block.overlaps(block) for each in ending)
        ]

    def _drain(self, level: Level, block: Block, now: float) -> None:
        entry = next(piece.entry for piece in level.pieces if piece.block.covers(block))
        timestamp = max(int(now), entry.record.timestamp + 1)
        left = entry.record.expires - timestamp
        if left > 0:
            log.info("%s is draining", block)
            record = replace(entry.record, timestamp=timestamp, lifetime=left, holdtime=left)
            self._flooder.originate(replace(record, block=block, deprecated=True), entry.under)

    def _release(self, level: Level, holdings: list[Holding], shared: bool, now: float) -> None:
        claimed = [entry.record.block for entry in level.claims]
        for (block, entry), holding in zip(level.pieces, holdings, strict=True):
            # A child that had not heard of the draining has had time to show its claim.
            known = now >= entry.record.timestamp + self._settings.wait + self._settings.clock_skew
            idle = not holding.used and not holding.closed and not common([block], claimed)
            ripe = holding.draining and idle and (known or not shared)
            if ripe and (last := level.last_held(block)):
                log.info("%s is released", block)
                self._withdraw(last, block, like=last.record)

    def _hint(self, level: Level, parents: list[int], refused: list[Block], now: float) -> None:
        size = min([self.plan.hint, *(block.size // 2 for block in refused)])
        above = [self.seat.asn] if self.seat.role is Role.CHILD else parents
        asked = any(
            each.record.is_hint and each.record.block.size >= size and not self._cache.is_void(each)
            for each in level.own_of(Kind.NEW_CLAIM)
        )
        if above and size >= self._settings.min_space and not asked:
            end = math.ceil(now) + self._settings.long_claim
            hint = Claim(self._rng.choice(above), Block(self.seat.family, 0, size), end)
            self._send(level, hint, now)

    def _send_after_delay(self, level: Level, claims: list[Claim], now: float) -> None:
        if claims and self.send_at > now:
            if self.send_at == NEVER:
                self.send_at = now + self._settings.claim_delay * (1 - self._rng.random())
            return
        self.send_at = NEVER
        for claim in claims:
            log.info("claiming %s", claim.block)
            self._send(level, claim, now)

    def _send(self, level: Level, claim: Claim, now: float) -> None:
        asn, node, role, _ = self.seat
        expands = any(piece.block.overlaps(claim.block) for piece in level.pieces)
        kind, timestamp = Kind.CLAIM_TO_EXPAND if expands else Kind.NEW_CLAIM, math.ceil(now)
        allowed = [denial.lifetime for denial in self._shorter(level)]
        times = timestamp, min([claim.expires - timestamp, *allowed]), self._settings.wait
        self._flooder.originate(Record(kind, role, *times, asn, node, claim.block), claim.under)
