"""The agents of other islands that we have heard of. With them, repair needs no rendezvous."""

from collections import Counter
from collections.abc import Iterable
from random import Random

from umcast.messages import Contact

MOST_CONTACTS = 64

_MOST_UNANSWERED = 30


class Contacts:
    def __init__(self, ours: int, random: Random) -> None:
        self._ours = ours
        self._random = random
        self._known: dict[int, Contact] = {}
        self._unanswered: Counter[int] = Counter()

    def all(self) -> list[Contact]:
        """The latest first."""
        return list(reversed(self._known.values()))

    def some(self, count: int) -> list[Contact]:
        return self._random.sample(self.all(), min(count, len(self._known)))

    def add(self, contacts: Iterable[Contact]) -> None:
        for contact in (each for each in contacts if each.agent != self._ours):
            self._known.pop(contact.agent, None)
            self._known[contact.agent] = contact
        while len(self._known) > MOST_CONTACTS:
            self._forget(next(iter(self._known)))

    def asked(self, agent: int) -> None:
        if agent in self._known:
            self._unanswered[agent] += 1
            if self._unanswered[agent] > _MOST_UNANSWERED:
                self._forget(agent)

    def answered(self, contact: Contact) -> None:
        del self._unanswered[contact.agent]
        self.add([contact])

    def _forget(self, agent: int) -> None:
        del self._known[agent]
        del self._unanswered[agent]
