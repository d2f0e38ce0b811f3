"""The search for the nearest parent, in the manner of HMTP.

It probes some agents, then those around the nearest of them, and so on while that leads nearer.
"""

from collections.abc import Callable, Iterable

from umcast.links import Sighting
from umcast.messages import Contact

MOST_STEPS = 32

_STRAGGLERS = 0.02
"""Once one fit agent has answered, we wait this long, or as long again, for any as near."""


class Scout:
    def __init__(
        self,
        probe: Callable[[Contact, float], None],
        is_fit: Callable[[Sighting], bool],
        patience: float,
    ) -> None:
        self.deadline = 0.0
        self._probe = probe
        self._is_fit = is_fit
        self._patience = patience
        self._probed: set[int] = set()
        self._unanswered: set[int] = set()
        self._sightings: dict[int, Sighting] = {}
        self._expanded: set[int] = set()

    @property
    def best(self) -> Sighting | None:
        """In the tree with the lowest root."""
        choices = (e for e in self._sightings.values() if e.reply.has_room and self._is_fit(e))
        return min(choices, key=_rank, default=None)

    @property
    def nearest(self) -> Sighting | None:
        """With room or without."""
        return min(filter(self._is_fit, self._sightings.values()), key=_rank, default=None)

    def ask(self, contacts: Iterable[Contact], now: float) -> None:
        fresh = {each.agent: each for each in contacts if each.agent not in self._probed}
        self._probed |= fresh.keys()
        self._unanswered = set(fresh)
        self.deadline = now + self._patience * bool(fresh)
        for contact in fresh.values():
            self._probe(contact, now)

    def hear(self, sighting: Sighting, now: float) -> None:
        if (agent := sighting.contact.agent) not in self._probed:
            return
        self._sightings[agent] = sighting
        if agent in self._unanswered:
            self._unanswered.remove(agent)
            if not self._unanswered:
                self.deadline = now
            elif self._is_fit(sighting):
                self.deadline = min(self.deadline, now + max(sighting.rtt, _STRAGGLERS))

    def goes_on(self, now: float) -> bool:
        while now >= self.deadline:
            fit = (
                e for a, e in self._sightings.items() if a not in self._expanded and self._is_fit(e)
            )
            nearest, best = min(fit, key=_rank, default=None), self.best
            if nearest is None or len(self._expanded) >= MOST_STEPS:
                return False
            if best and _rank(best) < _rank(nearest):
                return False
            self._expanded.add(nearest.contact.agent)
            self.ask(nearest.reply.contacts, now)
        return True


def _rank(sighting: Sighting) -> tuple[int, float]:
    return sighting.reply.path[0], sighting.rtt
