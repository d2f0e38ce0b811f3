"""A DM's place among the islands.

The Head keeps a parent. With none it is the root of a tree, and joins any tree whose root has a
lower number, so that all become one. Nobody takes a parent whose path holds its own island.
For source trees, each island adds a few mesh links where the tree makes a long detour.
"""

from collections import deque
from collections.abc import Callable, Iterable
from random import Random

from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER
from umcast.contacts import Contacts
from umcast.island import Island, State, is_much_nearer
from umcast.links import Link, Links, Sighting, cost_of
from umcast.messages import LONGEST_PATH, MOST_CONTACTS, Contact, Hello, Path, Reply, Wish
from umcast.scout import Scout
from umcast.settings import Options

MESH_LINKS = 3
"""That an island adds, by any of its DMs."""
IMPROVEMENT = 8
"""Intervals between two searches for a nearer parent, or for a mesh link."""

_SAMPLED = 4
_HASTY_SEARCHES = 12
"""After the loss of a parent, while a successor to it may be starting."""
_TAIL_SAMPLES = 3
_WORTH_A_LINK = 0.7


class Overlay:
    def __init__(
        self,
        island: Island,
        links: Links,
        contacts: Contacts,
        cost_to: Callable[[int], int | None],
        options: Options,
        random: Random,
    ) -> None:
        self.parent: Link | None = None
        self.suggested: tuple[Contact, ...] = ()
        """By the rendezvous."""
        self._island = island
        self._links = links
        self._contacts = contacts
        self._cost_to = cost_to
        self._interval = options.interval
        self._random = random
        self._scout: Scout | None = None
        self._courted: int | None = None
        self._searches_at = NEVER
        self._kin: tuple[Contact, ...] = ()
        """Those around our parent, when we last heard."""
        self._haste = 0
        self._hints: dict[int, Contact] = {}
        self._standing: tuple[State, bool] = (State.MEMBER, False)
        self._gains: dict[int, int] = {}
        self._to_heads_parent: tuple[int, deque[float]] = (0, deque())

    @property
    def path(self) -> Path:
        island = self._island
        if island.is_head:
            above = self.parent.reply.path if self.parent and self.parent.reply else ()
            return (*above, island.number)[-LONGEST_PATH:]
        return island.last_head.path if island.last_head and island.head else ()

    @property
    def _is_lost(self) -> bool:
        return self._island.is_head and not self.parent

    @property
    def mesh(self) -> list[Link]:
        return [e for e in self._links.called.values() if e.wish is Wish.MESH and not e.ending]

    @property
    def deadline(self) -> float:
        return self._scout.deadline if self._scout else self._searches_at

    def about_us(self) -> Reply:
        """With those around us: our island's heirs and DMs, our children and our parent."""
        island, path = self._island, self.path
        siblings = ((agent, each.said) for agent, each in island.siblings.items())
        around = [Contact(a, s.at, s.island) for a, s in siblings if not (s.quitting or s.leaf)]
        if len(around) > MOST_CONTACTS // 2:
            around = self._random.sample(around, MOST_CONTACTS // 2)
        around += [each.contact for each in self._links if not (each.leaf or each.ending)]
        heirs = () if island.leaf else island.heirs.items()
        around[:0] = (Contact(agent, said.at, island.number) for agent, (said, _) in heirs)
        quitting = island.state is State.QUITTING
        takes_callers = bool(path) and not (quitting or island.leaf)
        return Reply(0, 0, 0, False, takes_callers, quitting, path, tuple(around[:MOST_CONTACTS]))

    def suggest(self, contacts: tuple[Contact, ...], now: float) -> None:
        if not self.parent and not set(contacts[:1]) <= set(self.suggested):
            self._search_soon(now)
        self.suggested = contacts
        self._contacts.add(contacts)

    def notice(self, agent: int, at: Endpoint, hello: Hello, now: float) -> None:
        """A caller from a tree with a lower root shows us the way there."""
        if (
            (path := self.path)
            and 0 < hello.root < path[0]
            and not hello.leaf
            and len(self._hints) < _SAMPLED
        ):
            self._hints[agent] = Contact(agent, at, hello.island)
            self._search_soon(now)

    def sighted(self, sighting: Sighting, now: float) -> None:
        self._contacts.add(reversed(sighting.reply.contacts))
        self._contacts.answered(sighting.contact)
        if self._scout:
            self._scout.hear(sighting, now)
        elif (
            self._is_lost
            and (sighting.reply.has_room or self._island.leaf)
            and self._is_fit(sighting)
        ):
            self._conclude(sighting, now)  # it is so far away that the search has ended
        if self._island.state is State.DM:
            self._compare_with_head(sighting)
            if self._island.by_source:
                self._consider_for_mesh(sighting, now)

    def tick(self, now: float) -> None:
        """Once an interval."""
        for link in list(self._links.called.values()):
            self._links.probe(link.contact, now)
        head = self._island.head
        if head and head[1].parent and self._island.state is State.DM:
            self._probe([head[1].parent], now)

    def advance(self, now: float) -> None:
        island, before = self._island, self._standing
        self._standing = island.state, island.is_head
        if self._standing != before:
            self._scout, self._searches_at = None, NEVER
            if island.state is State.DM:
                self._begin(self._contacts.all(), now)
        self._keep_parent(now)
        if self._scout and not self._scout.goes_on(now):
            last_resort = self._scout.nearest if self._is_lost and island.leaf else None
            best, self._scout = self._scout.best or last_resort, None
            self._conclude(best, now)
        if not self._scout and now >= self._searches_at:
            starts = [
                *self._hints.values(),
                *self.suggested[:_SAMPLED],
                *self._contacts.some(_SAMPLED),
            ]
            starts += (
                [self.parent.contact]
                if self.parent
                else self._kin[: None if self._haste else _SAMPLED]
            )
            self._begin(starts, now)

    def _search_soon(self, now: float) -> None:
        if self._island.state is State.DM:
            self._searches_at = min(self._searches_at, now + self._interval / 16)

    def _probe(self, contacts: Iterable[Contact], now: float) -> None:
        for contact in contacts:
            if contact.agent not in self._island.siblings:
                self._contacts.asked(contact.agent)
                self._links.probe(contact, now)

    def _begin(self, starts: list[Contact], now: float) -> None:
        self._hints = {}
        self._haste = max(0, self._haste - 1)
        pause = IMPROVEMENT if not self._is_lost else 0.5 if self._haste else 2
        self._searches_at = now + pause * self._interval * self._random.uniform(0.75, 1.25)
        if self._island.is_head:
            self._scout = Scout(
                lambda each, at: self._probe([each], at), self._is_fit, self._interval / 2
            )
            self._scout.ask(
                (each for each in starts if each.agent not in self._island.siblings), now
            )
        elif self._island.by_source:
            self._probe(starts[: 2 * _SAMPLED], now)

    def _is_fit(self, sighting: Sighting) -> bool:
        island, theirs = self._island, sighting.reply.path
        if sighting.reply.quitting or not self._may_follow(theirs):
            return False
        return (
            theirs[0] <= self.path[0] if self.parent else island.leaf or theirs[0] < island.number
        )

    def _may_follow(self, path: Path) -> bool:
        return 0 < len(path) < LONGEST_PATH and self._island.number not in path

    def _conclude(self, best: Sighting | None, now: float) -> None:
        parent = self.parent
        if best is None or self._courted or (parent and parent.contact.agent == best.contact.agent):
            return
        if not parent or best.reply.path[0] < self.path[0] or is_much_nearer(best.rtt, parent.rtt):
            self._courted = best.contact.agent
            self._links.call(best, Wish.PARENT, now)

    def _keep_parent(self, now: float) -> None:
        """The new one is up before the old one is let go."""
        links, island = self._links, self._island
        courted = links.called.get(self._courted or 0)
        if self._courted and not courted:
            self._courted = None
            self._search_soon(now)
        if courted and courted.is_up:
            self.parent, self._courted = courted, None
        parent = self.parent
        if parent and not (
            island.is_head
            and links.called.get(parent.contact.agent) is parent
            and parent.reply
            and (
                not parent.reply.quitting
                and (self._may_follow(parent.reply.path) or not parent.reply.path)
            )
        ):
            self.parent = None
            if island.is_head:
                self._haste = _HASTY_SEARCHES
                self._begin(self._contacts.all(), now)
        # With a DM that quits, at either end, a tunnel lasts as long as that DM.
        for agent, link in links.called.items() if island.state is State.DM else ():
            is_replaced = (
                link.wish is Wish.PARENT and link is not self.parent and agent != self._courted
            )
            if link.wish is Wish.PARENT and link.reply and (link is self.parent or not self.parent):
                self._kin = link.reply.contacts
            if (is_replaced or agent in island.siblings) and not link.ending:
                links.retire(link, now)

    def _compare_with_head(self, sighting: Sighting) -> None:
        island, agent = self._island, sighting.contact.agent
        head = None if island.is_head else island.head
        if not head or not head[1].parent or head[1].parent.agent != agent:
            return
        if self._to_heads_parent[0] != agent:
            self._to_heads_parent = agent, deque(maxlen=_TAIL_SAMPLES)
        (rtts := self._to_heads_parent[1]).append(sighting.rtt)
        may_lead = head[1].leaf or not island.leaf
        if may_lead and len(rtts) == _TAIL_SAMPLES and is_much_nearer(max(rtts), head[1].rtt / 1e6):
            rtts.clear()
            island.become_head()

    def _consider_for_mesh(self, sighting: Sighting, now: float) -> None:
        links, contact = self._links, sighting.contact
        linked = {each.contact.island for each in (*links.called.values(), *links.callers.values())}
        detour = self._cost_to(contact.island)
        if not detour or contact.island in linked or sighting.reply.quitting:
            return
        if (direct := cost_of(sighting.rtt)) >= _WORTH_A_LINK * detour:
            return
        mesh, others = self.mesh, (each.said for each in self._island.siblings.values())
        self._gains = {each.contact.agent: self._gains.get(each.contact.agent, 0) for each in mesh}
        if len(mesh) + sum(each.mesh_links for each in others if not each.quitting) >= MESH_LINKS:
            if not mesh:
                return
            least = min(mesh, key=lambda each: self._gains[each.contact.agent])
            if detour - direct < 2 * self._gains[least.contact.agent] + 2:
                return
            links.retire(least, now)
        self._gains[contact.agent] = detour - direct
        links.call(sighting, Wish.MESH, now)
