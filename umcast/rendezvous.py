"""The rendezvous numbers islands and introduces their DMs. It carries and stores nothing."""

from collections import Counter
from random import Random
from typing import NamedTuple

from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER, Timers
from umcast.messages import Contact, Directory, Register
from umcast.settings import MISSED

MOST_AGENTS = 8192

COUNTERS = {"too_many_agents": f"a DM that the rendezvous did not list, as it has {MOST_AGENTS}"}

_ROOTS_TOLD, _OTHERS_TOLD = 4, 8


class Entry(NamedTuple):
    contact: Contact
    leaf: bool
    root: bool
    heard_at: float
    head_since: float


class Rendezvous:
    def __init__(
        self, by_source: bool, first_number: int, random: Random, counters: Counter[str]
    ) -> None:
        """`first_number` follows the clock, so that it is above those of an earlier run."""
        self.by_source = by_source
        self.groups: dict[int, dict[int, Entry]] = {}
        self._last_number = first_number - 1
        self._random = random
        self._counters = counters
        self._silence: Timers[tuple[int, int]] = Timers()

    def register(
        self, group: int, agent: int, at: Endpoint, request: Register, now: float
    ) -> Directory | None:
        self.expire(now)
        before = self._remove(group, agent)
        if request.leaving:
            return None
        if len(self._silence) >= MOST_AGENTS:
            self._counters["too_many_agents"] += 1
            return None
        island = request.island or (before.contact.island if before else self._next_number())
        entries = self.groups.setdefault(group, {})
        head_since = min(now, before.head_since if before else NEVER) if request.head else NEVER
        # An island that has split has two Heads for good. The later one gets a new number.
        if any(
            each.contact.island == island
            and each.head_since <= head_since < each.heard_at - request.interval
            for each in entries.values()
        ):
            island = self._next_number()
        callable_ = [e for e in entries.values() if not e.leaf and e.contact.island != island]
        roots = sorted((e for e in callable_ if e.root), key=lambda e: e.contact.island)
        others = self._random.sample(callable_, min(_OTHERS_TOLD, len(callable_)))
        contacts = tuple(dict.fromkeys(e.contact for e in (*roots[:_ROOTS_TOLD], *others)))
        # One that has no number yet does not know whether it can be called.
        entries[agent] = Entry(
            Contact(agent, at, island),
            request.leaf or not request.island,
            request.root,
            now,
            head_since,
        )
        self._silence.start((group, agent), now + MISSED * request.interval)
        return Directory(request.stamp, island, at, self.by_source, contacts)

    def expire(self, now: float) -> None:
        for key in self._silence.expire(now):
            self._remove(*key)

    def _remove(self, group: int, agent: int) -> Entry | None:
        self._silence.stop((group, agent))
        entry = self.groups.get(group, {}).pop(agent, None)
        if entry and not self.groups[group]:
            del self.groups[group]
        return entry

    def _next_number(self) -> int:
        self._last_number = self._last_number % 0xFFFFFFFF + 1
        return self._last_number
