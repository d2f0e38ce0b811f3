"""A DM's tunnels and probes.

The end that wants a tunnel calls, and goes on calling, which also keeps a NAT open. The other end
answers. It takes a caller only on a cookie from an earlier answer, so the caller is really there.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from mcastlib import keys
from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER
from umcast.messages import MOST_COST, Contact, Hello, Message, Reply, Wish
from umcast.settings import MISSED, OVERLAP, Options

MOST_LINKS = 128
MOST_PROBES = 512

COUNTERS = {
    "no_room": "a request for a tunnel that was refused, at our degree",
    "stray": "a message for another agent or group, or an answer that we had not asked for",
}

_SAMPLES = 8

Send = Callable[[Endpoint, Message], None]


@dataclass(slots=True)
class Link:
    contact: Contact
    wish: Wish
    ours: bool
    """We call."""
    expires: float
    called_at: float = 0
    """A refusal counts only in answer to a call from then on."""
    since: float = NEVER
    cookie: int = 0
    cost: int = 0
    """The round-trip time in milliseconds plus one, as the caller has last told it."""
    leaf: bool = False
    ending: bool = False
    """It has been replaced, or its other end is quitting."""
    ends: float = NEVER
    reply: Reply | None = None
    rtts: deque[float] = field(default_factory=lambda: deque(maxlen=_SAMPLES))

    @property
    def is_up(self) -> bool:
        return self.since < NEVER

    @property
    def rtt(self) -> float:
        """The least of late, as a busy host only ever adds to it."""
        return min(self.rtts, default=0)


class Sighting(NamedTuple):
    contact: Contact
    reply: Reply
    rtt: float


def cost_of(rtt: float) -> int:
    return min(MOST_COST, 1 + math.ceil(1000 * rtt))


class Links:
    def __init__(
        self, options: Options, random: Random, send: Send, counters: Counter[str]
    ) -> None:
        self.called: dict[int, Link] = {}
        self.callers: dict[int, Link] = {}
        self.greeting = Hello(0, 0, Wish.PROBE, options.interval, 0)
        """What each of our calls says about us."""
        self._options = options
        self._random = random
        self._send = send
        self._counters = counters
        self._secret = random.randbytes(16)
        self._awaited: dict[int, tuple[int, float]] = {}

    def __iter__(self) -> Iterator[Link]:
        """Those that are up. Two agents that call each other have two."""
        return (each for each in (*self.called.values(), *self.callers.values()) if each.is_up)

    @property
    def deadline(self) -> float:
        everything = (*self.called.values(), *self.callers.values())
        return min((min(each.expires, each.ends) for each in everything), default=NEVER)

    def find(self, agent: int, at: Endpoint) -> Link | None:
        both = filter(None, (self.called.get(agent), self.callers.get(agent)))
        return next((each for each in both if each.is_up and each.contact.at == at), None)

    def has_room(self, hello: Hello, wish: Wish) -> bool:
        """An island counts once. Leaves alone never fill us, as then nobody else could join."""
        alike = [each for each in self.callers.values() if each.wish is wish and not each.ending]
        islands = {each.contact.island for each in alike} - {hello.island}
        only_leaves = not hello.leaf and all(each.leaf for each in alike)
        return len(self.callers) < MOST_LINKS and (
            len(islands) < self._options.degree or only_leaves
        )

    def probe(self, contact: Contact, now: float) -> None:
        """To one that we have a tunnel to, this is its keepalive."""
        self._awaited[stamp := self._random.getrandbits(63) + 1] = contact.agent, now
        if len(self._awaited) > MOST_PROBES:
            del self._awaited[next(iter(self._awaited))]
        hello = self.greeting._replace(to=contact.agent, stamp=stamp)
        if link := self.called.get(contact.agent):
            contact = link.contact
            hello = hello._replace(
                wish=link.wish,
                cookie=link.cookie,
                cost=link.cost,
                ending=link.ending or hello.ending,
            )
        self._send(contact.at, hello)

    def call(self, sighting: Sighting, wish: Wish, now: float) -> None:
        contact = sighting.contact
        if link := self.called.get(contact.agent):
            link.wish, link.ending, link.ends = wish, False, NEVER
        else:
            link = Link(contact, wish, True, now + self._options.interval / 2 + 3 * sighting.rtt)
            link.cookie, link.cost = sighting.reply.cookie, cost_of(sighting.rtt)
            self.called[contact.agent] = link
        link.called_at = now
        self.probe(contact, now)

    def retire(self, link: Link, now: float) -> None:
        link.ending, link.ends = True, now + OVERLAP * self._options.interval
        self.probe(link.contact, now)

    def hang_up(self, link: Link) -> None:
        del self.called[link.contact.agent]
        self._send(
            link.contact.at, self.greeting._replace(to=link.contact.agent, cookie=link.cookie)
        )

    def close(self) -> None:
        for link in list(self.called.values()):
            self.hang_up(link)
        self.callers.clear()

    def expire(self, now: float) -> None:
        for link in [each for each in self.called.values() if now >= min(each.expires, each.ends)]:
            self.hang_up(link)
        self.callers = {a: each for a, each in self.callers.items() if now < each.expires}

    def answer(self, agent: int, at: Endpoint, hello: Hello, about_us: Reply, now: float) -> None:
        """`about_us` has room only if we may take a new caller at all."""
        cookie, link = self._cookie(agent, at), self.callers.get(agent)
        is_kept = link and (link.wish is hello.wish or hello.ending)
        has_room = about_us.has_room and self.has_room(hello, hello.wish or Wish.PARENT)
        accepted = False
        if hello.cookie == cookie:
            self.callers.pop(agent, None)
            # A leaf that asks a full parent has found no other, and nobody can join below it.
            is_stranded = hello.leaf and hello.wish is Wish.PARENT and about_us.has_room
            may_come = has_room or (is_stranded and len(self.callers) < MOST_LINKS)
            if accepted := bool(hello.wish and (is_kept or may_come)):
                expires = now + MISSED * hello.interval
                self.callers[agent] = link = Link(
                    Contact(agent, at, hello.island),
                    hello.wish,
                    False,
                    expires,
                    since=link.since if link else now,
                )
                link.cost, link.leaf = max(1, hello.cost), hello.leaf
                link.ending = hello.ending
            elif hello.wish and about_us.has_room:
                self._counters["no_room"] += 1
        if hello.stamp:
            reply = about_us._replace(to=agent, stamp=hello.stamp, cookie=cookie)
            self._send(at, reply._replace(accepted=accepted, has_room=has_room))

    def tell_callers(self, about_us: Reply) -> None:
        for agent, link in self.callers.items():
            cookie = self._cookie(agent, link.contact.at)
            self._send(link.contact.at, about_us._replace(to=agent, cookie=cookie, accepted=True))

    def hear(self, agent: int, at: Endpoint, reply: Reply, now: float) -> Sighting | None:
        """Returns what an answer to one of our calls has shown."""
        asked, sent = self._awaited.pop(reply.stamp, (None, 0))
        link = self.called.get(agent)
        if asked != agent and not (link and link.is_up and not reply.stamp):
            self._counters["stray"] += 1
            return None
        contact = Contact(agent, at, reply.path[-1] if reply.path else 0)
        if link and reply.accepted:
            link.contact, link.reply, link.since = contact, reply, min(link.since, now)
            link.expires = now + MISSED * self._options.interval
            link.ending = reply.quitting or link.ends < NEVER
        elif link and reply.cookie != link.cookie:  # a NAT has given us another address
            link.cookie = reply.cookie
            self.probe(link.contact, now)
        elif link and sent >= link.called_at:
            del self.called[agent]
        if asked != agent:
            return None
        if link:
            link.rtts.append(now - sent)
            if abs(cost_of(link.rtt) - link.cost) > max(2, link.cost / 4):
                link.cost = cost_of(link.rtt)
        return Sighting(contact, reply, now - sent)

    def _cookie(self, agent: int, at: Endpoint) -> int:
        facts = agent.to_bytes(8) + at.address + at.port.to_bytes(2)
        return int.from_bytes(keys.derive(self._secret, facts)[:8])
