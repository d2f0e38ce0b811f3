"""The capacity of links, and which groups hold it.

As with RSVP's wildcard filter, a group holds on each link the most that a receiver behind it asks.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from migp.cm.messages import Host, Seat, Ticket
from migp.cm.network import Network
from migp.cm.plans import Plan, Trees
from migp.cm.tables import Cell, Column


class Outcome(NamedTuple):
    """Of one host's reservation."""

    links: int
    """Those on its way that have a capacity."""
    available: int | None = None
    bottleneck: Seat | None = None
    """If it does not fit."""


class Reservations:
    def __init__(self, reservable: float) -> None:
        self.held: dict[Seat, dict[bytes, int]] = {}
        self.outcomes: dict[bytes, dict[Host, Outcome]] = {}
        """By group and host."""
        self._reservable = reservable
        self._links: dict[bytes, dict[Seat, int]] = {}

    def short(self) -> list[bytes]:
        """The groups that lack something."""
        return [
            g for g, hosts in self.outcomes.items() if any(o.bottleneck for o in hosts.values())
        ]

    def limit(self, network: Network, link: Seat) -> int:
        interface = network.interface(*link) if link[0] in network.ports else None
        return int(interface.capacity * self._reservable) if interface else 0

    def update(
        self, group: bytes, network: Network, trees: Trees, tickets: Iterable[Ticket]
    ) -> bool:
        """Says whether capacity was freed."""
        tickets = [each for each in tickets if (each.router, each.lan) in trees.demand.lans]
        sources = {router for router, _ in trees.demand.senders.values()}
        sources |= {each.router for each in tickets if each.creator}
        before = self.release(group)
        after: dict[Seat, int] = defaultdict(int)
        for ticket in (each for each in tickets if each.rate):
            links = self._links_to(ticket, network, trees, sources or set(trees.demand.doors))
            room = {
                link: limit - sum(self.held.get(link, {}).values())
                for link in links
                if (limit := self.limit(network, link))
            }
            for link in (link for link in room if room[link] >= ticket.rate):
                after[link] = max(after[link], ticket.rate)
            outcome = Outcome(len(room))
            if room and room[tightest := min(room, key=room.__getitem__)] < ticket.rate:
                outcome = Outcome(len(room), max(0, room[tightest]), tightest)
            self.outcomes.setdefault(group, {})[ticket.holder] = outcome
        for link, rate in after.items():
            self.held.setdefault(link, {})[group] = self._links.setdefault(group, {})[link] = rate
        return any(after.get(link, 0) < rate for link, rate in before.items())

    def release(self, group: bytes) -> dict[Seat, int]:
        self.outcomes.pop(group, None)
        for link in (links := self._links.pop(group, {})):
            del self.held[link][group]
            if not self.held[link]:
                del self.held[link]
        return links

    def add_to(self, plan: Plan, group: bytes) -> None:
        for (router, interface), rate in self._links.get(group, {}).items():
            kilobits = frozenset([-(-rate // 1000)])
            plan.setdefault(router, {})[Cell(Column.RATE, group, number=interface)] = kilobits

    @staticmethod
    def _links_to(
        ticket: Ticket, network: Network, trees: Trees, sources: Iterable[bytes]
    ) -> Iterator[Seat]:
        yield ticket.router, ticket.lan
        for source in sources:
            for near, far in trees.way(network, source, ticket.router):
                if interface := network.exit(near, far):
                    yield near, interface.index
