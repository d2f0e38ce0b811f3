"""All that we have heard from one peer, and have yet to tell it."""

import itertools
from collections.abc import Iterable, Mapping
from typing import TypeVar

from mcastlib.addresses import Channel
from migp.dcm import messages
from migp.dcm.bootstrap import Bootstrap
from migp.dcm.feeds import ByRange, Feed, Heard
from migp.dcm.messages import Hello, Message, Status, Topic

_Key = TypeVar("_Key")


class Session:
    """Each direction has a connection of its own, which the listener opens."""

    def __init__(self, address: bytes, tables: Mapping[Topic, ByRange], most_groups: int) -> None:
        self.address = address
        self.hello: Hello | None = None
        """None while we do not hear it."""
        self.status = Status()
        self.heard = {topic: Heard(most_groups) for topic in Topic}
        self.overfull: dict[Topic, float] = {}
        """When we first refused a group of these."""
        self.last_error: str | None = None

        self.feeds = {topic: Feed(topic, tables[topic]) for topic in Topic}
        self.routers_untold: set[bytes] = set()
        self.questions: dict[Channel, None] = {}
        self.answers: dict[Channel, bool] = {}
        self.keepalive_due = False
        self._opening: Hello | None = None
        self._status_told: Status | None = None
        self._complete = False

    def start_telling(self, ours: Hello) -> None:
        self._opening, self._status_told, self._complete = ours, None, False
        for feed in self.feeds.values():
            feed.restart()

    def take(self, status: Status, bootstrap: Bootstrap, now: float) -> list[Message]:
        """The next few messages, so that the urgent never wait behind a million groups."""
        told: list[Message] = [self._opening] if self._opening else []
        told += [status] if status != self._status_told else []
        self._opening, self._status_told = None, status

        routers = _first(self.routers_untold)
        self.routers_untold.difference_update(routers)
        if known := tuple(bootstrap.as_of(a, now) for a in routers if a in bootstrap.routers):
            told.append(messages.Announcements(known))
        if channels := _first(self.questions):
            told.append(messages.Question(channels))
            for channel in channels:
                del self.questions[channel]
        answers = {channel: self.answers.pop(channel) for channel in _first(self.answers)}
        for wanted in set(answers.values()):
            told.append(messages.Answer(wanted, tuple(c for c in answers if answers[c] == wanted)))

        groups = [message for feed in self.feeds.values() for message in feed.take()]
        told += groups
        # Until we hear the peer we cannot know all that it is to be told.
        if self.hello and not groups and not self._complete:
            self._complete = True
            told.append(messages.Complete())
        if self.keepalive_due and not told:
            told.append(messages.Keepalive())
        self.keepalive_due = False
        return told


def _first(queue: Iterable[_Key]) -> tuple[_Key, ...]:
    return tuple(itertools.islice(queue, messages.MOST_IN_A_MESSAGE))
