"""HGMP: which of an island's agents are Designated Members, and which of those is the Head."""

from collections import Counter
from enum import Enum
from random import Random
from typing import NamedTuple

from mcastlib.timers import NEVER
from umcast.messages import Assertion, Presence
from umcast.settings import HANDOVER, MISSED, MOST_HOST_PRIORITY, MOST_PRIORITY, Options

MOST_DMS = 64
PRESENCE, PRESENCE_AFAR = 2, 8
"""Intervals between a member's messages to its LAN, and to its whole scope."""

COUNTERS = {
    "too_many_dms": f"an assertion that was ignored, as the island has {MOST_DMS} other DMs"
}

_HEIRS = 4
_LISTENING = 1.5
"""Intervals before a newcomer concludes that there is no DM."""


class State(Enum):
    MEMBER = "member"
    DM = "dm"
    QUITTING = "quitting"


class Sibling(NamedTuple):
    """Another DM of the island."""

    said: Assertion
    hops: int
    expires: float


def is_much_nearer(rtt: float, than: float) -> bool:
    """The hysteresis of every choice that is made by round-trip time."""
    return rtt < 0.9 * than - 0.002


class Island:
    def __init__(
        self, ours: int, options: Options, random: Random, counters: Counter[str], now: float
    ) -> None:
        self.state = State.MEMBER
        self.is_head = False
        self.number = 0
        self.term = 0
        self.by_source = False
        self.leaf = bool(options.leaf)
        self.siblings: dict[int, Sibling] = {}
        self.heirs: dict[int, tuple[Presence, float]] = {}
        """The members that would be elected first, and until when we believe in them."""
        self.last_head: Assertion | None = None
        """What a successor starts from."""
        self.leaving = False
        self._ours = ours
        self._options = options
        self._random = random
        self._counters = counters
        self._listens_until = now + _LISTENING * options.interval
        self._needed_until = NEVER if options.role == "host" else now
        self._asserts_at = self._heads_at = self._stops_at = NEVER

    @property
    def forwards(self) -> bool:
        return self.state is not State.MEMBER

    @property
    def head(self) -> tuple[int, Assertion] | None:
        """Another DM that is the Head."""
        heads = [
            (a, s.said) for a, s in self.siblings.items() if s.said.head and not s.said.quitting
        ]
        return max(
            heads, key=lambda each: _rank(each[0], each[1].term, each[1].island), default=None
        )

    @property
    def deadline(self) -> float:
        needed = self._needed_until if self.state is State.DM else NEVER
        silences = (each.expires for each in self.siblings.values())
        return min(self._asserts_at, self._heads_at, self._stops_at, needed, *silences)

    def hear(self, agent: int, message: Assertion | Presence, hops: int, now: float) -> None:
        stays = isinstance(message, Presence) or not message.quitting
        if stays and message.priority <= MOST_HOST_PRIORITY and not hops:
            self._needed_until = max(self._needed_until, now + 2 * MISSED * message.interval)
        if isinstance(message, Presence):
            self.heirs[agent] = message, now + 2 * PRESENCE_AFAR * message.interval
            if len(self.heirs) > _HEIRS:
                del self.heirs[min(self.heirs, key=lambda a: (self.heirs[a][0].priority, -a))]
            return
        self.heirs.pop(agent, None)
        if agent not in self.siblings and len(self.siblings) >= MOST_DMS:
            self._counters["too_many_dms"] += 1
            return
        # One that quits says so until it stops, so its silence is no news worth waiting for.
        patience = (2.5 if message.quitting else MISSED) * message.interval
        self.siblings[agent] = Sibling(message, hops, now + patience)

    def advance(self, now: float) -> None:
        self.siblings = {a: each for a, each in self.siblings.items() if now < each.expires}
        self.heirs = {a: each for a, each in self.heirs.items() if now < each[1]}
        self._elect_dm(now)
        self._elect_head(now)

    def become_head(self) -> None:
        self.is_head, self.term, self._heads_at = True, (self.term + 1) % (1 << 32), NEVER

    def stop(self) -> None:
        self.state, self.is_head, self._stops_at = State.MEMBER, False, NEVER

    def _elect_dm(self, now: float) -> None:
        options, willing = self._options, not self.leaving and now < self._needed_until
        covering = [
            (each.said.priority, -agent)
            for agent, each in self.siblings.items()
            if not each.said.quitting and each.hops < min(options.scope, each.said.scope)
        ]
        best = max(covering, default=(-1, 0))
        if self.state is State.DM:
            if not willing or best > (options.priority, -self._ours):
                self.state, self.is_head = State.QUITTING, False
                self._stops_at = now + HANDOVER * options.interval
        elif not willing or best[0] >= options.priority:
            self._asserts_at = NEVER
        elif self._asserts_at == NEVER:
            # Within one interval, in the order in which a tie would be broken. Our id is random.
            turn = (MOST_PRIORITY - options.priority + self._ours % 2**63 / 2**63) / (
                MOST_PRIORITY + 1
            )
            self._asserts_at = max(now, self._listens_until) + turn * options.interval
        elif now >= self._asserts_at:
            self.state, self._asserts_at, self._stops_at = State.DM, NEVER, NEVER
        if now >= self._stops_at:
            self.stop()

    def _elect_head(self, now: float) -> None:
        if head := self.head:
            agent, said = head
            if not self.is_head or _rank(agent, said.term, said.island) > _rank(
                self._ours, self.term, self.number
            ):
                self.is_head, self.last_head = False, said
                self.number, self.term, self.by_source = said.island, said.term, said.by_source
                if not self.forwards and self._options.leaf is None:
                    self.leaf = said.leaf  # until the rendezvous tells us
            # A leaf passes on no routes, which would cut off the islands that others let in.
            if said.leaf and not self.leaf and self.state is State.DM and not self.is_head:
                self.become_head()
        if head or self.is_head or self.state is not State.DM or not self.number:
            self._heads_at = NEVER
            return
        if self._heads_at == NEVER:
            rivals = any(not each.said.quitting for each in self.siblings.values())
            self._heads_at = now + rivals * self._random.random() * self._options.interval / 2
        if now >= self._heads_at:
            self.become_head()


def _rank(agent: int, term: int, island: int) -> tuple[int, int, int]:
    """Of two Heads. There are two after a change, and when two islands have become one."""
    return term, -island, -agent
