"""One host's part in one group. It is given messages, packets and the time, and fills `outbox`."""

from collections import Counter
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER
from umcast import messages
from umcast.contacts import Contacts
from umcast.deliveries import Deliveries, Step
from umcast.island import PRESENCE, PRESENCE_AFAR, Island, State
from umcast.links import Links
from umcast.messages import (
    MOST_CONTACTS,
    MOST_COST,
    NOBODY,
    Assertion,
    Data,
    Directory,
    Hello,
    Message,
    Presence,
    Register,
    Reply,
    Routes,
)
from umcast.overlay import Overlay
from umcast.packets import Namer, Recent
from umcast.routes import ENDING, Router
from umcast.settings import CONTROL_PORT, MISSED, Options

HOP_LIMIT = 64

COUNTERS = {
    "captured": "packets taken from the island's programs",
    "delivered": "packets given to them",
    "tunnel_in": "packets taken from a tunnel",
    "tunnel_out": "copies sent into one",
    "relayed_in": "packets taken from another DM of the island",
    "relayed_out": "packets passed to those",
    "duplicate": "a packet that we already had, or that began in our own island",
    "no_tunnel": "a program's packet that no other island wants from this DM",
    "unknown_sender": "a packet or route from an agent with which we have no tunnel",
    "rpf_failed": "a packet from a neighbour that is not our way to its island",
    "hop_limit": f"a packet that has crossed {HOP_LIMIT} agents, and goes no further",
    "bad_port": "a packet for port 0, or for the agents' own",
}

_NEWS_PAUSE = 0.03
"""Changes of routes come in bursts."""
_BATCH = 0.005
_REGISTERS = 2
"""Intervals between two calls to the rendezvous."""


class Unicast(NamedTuple):
    to: tuple[Endpoint, ...]
    message: Message


class Multicast(NamedTuple):
    ttl: int
    message: Message


class Delivery(NamedTuple):
    port: int
    payload: bytes


class Agent:
    def __init__(
        self,
        ours: int,
        options: Options,
        at: Endpoint,
        rendezvous: Endpoint,
        is_local: Callable[[bytes], bool],
        random: Random,
        counters: Counter[str],
        now: float,
    ) -> None:
        """`at` is where we think we are, and `is_local` says whether an address is this host's."""
        self.id, self.options, self.at, self.rendezvous = ours, options, at, rendezvous
        self.outbox: list[Unicast | Multicast | Delivery] = []
        self.island = Island(ours, options, random, counters, now)
        self.links = Links(options, random, self._send, counters)
        self.router = Router(ours, options.interval, counters)
        self.contacts = Contacts(ours, random)
        self.overlay = Overlay(
            self.island, self.links, self.contacts, self.router.cost_to, options, random
        )
        self.deadline = now
        self.registered_at = -NEVER
        """When the rendezvous last answered."""
        self._port = at.port
        self._is_local = is_local
        self._random = random
        self._counters = counters
        self._namer, self._deliveries, self._forwarded = Namer(random), Deliveries(ours), Recent()
        self._in_hand = Recent()
        """Packets that have been delivered in the island, or wait here for that."""
        self._ticks_at, self._registers_at, self._routes_at = now, now, NEVER
        self._ticks = 0
        self._audience: set[int] = set()
        self._stamps: tuple[int, ...] = ()
        self._asserted: object = None
        self._answered: object = None
        self._registered: Register | None = None

    @property
    def has_left(self) -> bool:
        return self.island.leaving and not (self.island.forwards or self._deliveries)

    @property
    def _routes_by_source(self) -> bool:
        return self.island.by_source and self.island.forwards and self.island.number > 0

    def hears_rendezvous(self, now: float) -> bool:
        return now < self.registered_at + MISSED * _REGISTERS * self.options.interval

    def leave(self, now: float) -> None:
        self.island.leaving, self.deadline = True, now

    def from_program(self, source: Endpoint, port: int, payload: bytes, now: float) -> None:
        """What comes from the agents' port is another DM's delivery, or our own."""
        if source.port == CONTROL_PORT or not self.island.forwards:
            return
        self._counters["captured"] += 1
        name = self._namer.name(self.island.number, source, port, payload, now)
        if not self._forward(Data(name, self.island.number, port, HOP_LIMIT + 1, payload), NOBODY):
            self._counters["no_tunnel"] += 1

    def from_island(self, agent: int, message: Message, ttl: int, now: float) -> None:
        """`ttl` is what was left of it."""
        if isinstance(message, Data):
            self._take_from_sibling(agent, message, now)
            return
        match message:
            case Assertion():
                known = self.island.siblings.get(agent)
                self.island.hear(agent, message, max(0, message.ttl - ttl), now)
                if known and known.said == message and self.options.role == "host":
                    return
                self.contacts.add([*reversed(message.contacts), *filter(None, [message.parent])])
            case Presence():
                self.island.hear(agent, message, max(0, message.ttl - ttl), now)
            case Routes() if agent in self.island.siblings:
                self._hear_routes(agent, message, now)
                return
            case _:
                self._counters["stray"] += 1
        self.deadline = min(self.deadline, now + _BATCH)

    def from_tunnel(self, agent: int, at: Endpoint, message: Message, now: float) -> None:
        if isinstance(message, Data):
            self._take(agent, at, message, now)
            return
        match message:
            case Directory() if message.stamp in self._stamps:
                self._hear_rendezvous(message, now)
            case Hello() if message.to == self.id and self.island.forwards:
                about_us = self.overlay.about_us()
                is_foreign = message.island not in (0, self.island.number)
                about_us = about_us._replace(has_room=about_us.has_room and is_foreign)
                self.links.answer(agent, at, message, about_us, now)
                self.overlay.notice(agent, at, message, now)
            case Reply() if message.to == self.id:
                if sighting := self.links.hear(agent, at, message, now):
                    self.overlay.sighted(sighting, now)
            case Routes() if message.to == self.id and self.links.find(agent, at):
                self._hear_routes(agent, message, now)
                return
            case _:
                self._counters["unknown_sender" if isinstance(message, Routes) else "stray"] += 1
        self.deadline = min(self.deadline, now + _BATCH)

    def advance(self, now: float) -> None:
        island, links, options = self.island, self.links, self.options
        for packet in self._deliveries.due(now):
            self._deliver(packet)
        island.advance(now)
        links.expire(now)
        quitting = island.state is State.QUITTING
        path = self.overlay.path
        links.greeting = links.greeting._replace(
            island=island.number, root=path[0] if path else 0, leaf=island.leaf, ending=quitting
        )
        self.overlay.advance(now)
        if is_tick := now >= self._ticks_at:
            self._ticks_at, self._ticks = now + options.interval, self._ticks + 1
            self.overlay.tick(now)
        self._assert(is_tick)
        if quitting and not any(links):
            island.stop()  # it has said that it quits, and has nothing to hand over
        if not island.forwards:
            links.close()
        if is_tick and island.state is not State.DM:
            self._show_presence()
        self._register(now)
        self._tell_callers()
        self._route(is_tick, now)
        parts = island, links, self.overlay, self.router, self._deliveries
        own = self._ticks_at, self._routes_at, self._registers_at if self._registered else NEVER
        self.deadline = min(*own, *(part.deadline for part in parts))

    # Packets

    def _take(self, agent: int, at: Endpoint, packet: Data, now: float) -> None:
        if self.links.find(agent, at) is None:
            self._counters["unknown_sender"] += 1
            return
        self._counters["tunnel_in"] += 1
        if self.island.by_source and agent not in self.router.feeds.get(packet.origin, ()):
            self._counters["rpf_failed"] += 1
        elif packet.port in (0, CONTROL_PORT):
            self._counters["bad_port"] += 1
        elif packet.origin == self.island.number or self._in_hand.has(packet.id, now):
            self._counters["duplicate"] += 1
        else:
            self._in_hand.add(packet.id, now)
            self._pass_on(packet, agent, now)
            step = self._deliveries.offer(packet, not self.island.siblings, now)
            if step is Step.DELIVER:
                self._deliver(packet)
            elif step is Step.CLAIM:
                self._relay(packet, False)
            self.deadline = min(self.deadline, self._deliveries.deadline)

    def _take_from_sibling(self, agent: int, packet: Data, now: float) -> None:
        if self.island.forwards:
            self._counters["relayed_in"] += 1
            self._pass_on(packet, agent, now)
            if packet.delivered:
                self._in_hand.add(packet.id, now)
        # A DM that has stopped still answers for its claims: no other may have those packets.
        if self.island.forwards or self._deliveries:
            self._deliveries.hear(agent, packet, now)

    def _deliver(self, packet: Data) -> None:
        self._counters["delivered"] += 1
        self.outbox.append(Delivery(packet.port, packet.payload))
        self._relay(packet, True)

    def _relay(self, packet: Data, delivered: bool) -> None:
        """A delivery has lost its id and origin, so the island's other DMs get a copy."""
        if self.island.siblings:
            self._counters["relayed_out"] += 1
            self.outbox.append(Multicast(self.options.ttl, packet._replace(delivered=delivered)))

    def _pass_on(self, packet: Data, came_from: int, now: float) -> None:
        if not self._forwarded.has(packet.id, now):
            self._forwarded.add(packet.id, now)
            self._forward(packet, came_from)

    def _forward(self, packet: Data, came_from: int) -> bool:
        onward = {each.contact.agent: each.contact.at for each in self.links}
        onward.pop(came_from, None)
        if self.island.by_source:
            onward = {a: at for a, at in onward.items() if self.router.wants(a, packet.origin)}
        if onward and packet.hop_limit <= 1:
            self._counters["hop_limit"] += 1
        elif onward:
            self._counters["tunnel_out"] += len(onward)
            copy = Data(packet.id, packet.origin, packet.port, packet.hop_limit - 1, packet.payload)
            self.outbox.append(Unicast(tuple(onward.values()), copy))
        return bool(onward)

    # What we tell others: once an interval, and at once when it changes

    def _send(self, to: Endpoint, message: Message) -> None:
        self.outbox.append(Unicast((to,), message))

    def _assert(self, is_tick: bool) -> None:
        island, options, parent = self.island, self.options, self.overlay.parent
        if not island.forwards:
            self._asserted = None
            return
        said = Assertion(
            self.at,
            options.interval,
            options.priority,
            options.ttl,
            options.scope,
            island.number,
            island.term,
            mesh_links=len(self.overlay.mesh),
            quitting=island.state is State.QUITTING,
            head=island.is_head,
            leaf=island.leaf,
            by_source=island.by_source,
            path=self.overlay.path if island.is_head else (),
            parent=parent.contact if parent else None,
            ports=options.ports,
        )
        neighbors = [each.contact for each in self.links if not each.leaf]
        if is_tick or (said, neighbors) != self._asserted:
            self._asserted = said, neighbors
            contacts = tuple(dict.fromkeys([*neighbors, *self.contacts.all()[:8]]))[:MOST_CONTACTS]
            rtt = min(MOST_COST, round(1e6 * parent.rtt)) if parent else 0
            self.outbox.append(Multicast(options.ttl, said._replace(rtt=rtt, contacts=contacts)))

    def _show_presence(self) -> None:
        options = self.options
        if self._ticks % PRESENCE == 1 and options.role == "host" and not self.island.leaving:
            ttl = min(options.scope, options.ttl) if self._ticks % PRESENCE_AFAR == 1 else 1
            self.outbox.append(
                Multicast(ttl, Presence(self.at, options.interval, options.priority, ttl))
            )

    def _register(self, now: float) -> None:
        island, interval = self.island, _REGISTERS * self.options.interval
        is_root = island.is_head and not self.overlay.parent
        said = Register(0, interval, island.number, island.leaf, is_root, head=island.is_head)
        if island.state is not State.DM:
            if self._registered:
                self._send(self.rendezvous, said._replace(leaving=True))
            self._registered = None
        elif said != self._registered or now >= self._registers_at:
            self._registered, self._registers_at = (
                said,
                now + (interval if island.number else interval / 4),
            )
            self._stamps = (self._random.getrandbits(64), *self._stamps[:3])
            self._send(self.rendezvous, said._replace(stamp=self._stamps[0]))

    def _hear_rendezvous(self, directory: Directory, now: float) -> None:
        island, seen_at = self.island, directory.seen_at
        self.registered_at, self.at = now, seen_at
        if self.options.leaf is None:
            island.leaf = seen_at.port != self._port or not self._is_local(seen_at.address)
        is_current = directory.stamp == self._stamps[0]
        if not island.number or (island.is_head and is_current):
            island.number = directory.island
        if not island.head:
            island.by_source = directory.by_source
        self.overlay.suggest(directory.contacts, now)

    def _hear_routes(self, agent: int, routes: Routes, now: float) -> None:
        if self._routes_by_source and self.router.hear(agent, routes):
            self.deadline = min(self.deadline, now + _NEWS_PAUSE)

    def _tell_callers(self) -> None:
        news = self.overlay.path, self.island.state
        if news != self._answered:
            self._answered = news
            self.links.tell_callers(self.overlay.about_us())

    def _route(self, is_tick: bool, now: float) -> None:
        island, router = self.island, self.router
        if not self._routes_by_source:
            self._routes_at = NEVER
            router.update(0, {}, (), now)
            return
        quitting, costs, places = island.state is State.QUITTING, dict[int, int](), {}
        for link in self.links:
            agent, cost = link.contact.agent, link.cost + ENDING * (link.ending or quitting)
            costs[agent], places[agent] = min(costs.get(agent, cost), cost), link.contact.at
        has_news = router.update(island.number, costs, island.siblings.keys(), now)
        audience, self._audience = self._audience, {*places, *island.siblings}
        if has_news or self._audience - audience:
            self._routes_at = min(self._routes_at, now + _NEWS_PAUSE)
        if not (is_tick or now >= self._routes_at):
            return
        self._routes_at = NEVER
        for agent, at in places.items():
            for part in messages.split(agent, router.table_for(agent, island.number, island.leaf)):
                self._send(at, part)
        for part in messages.split(NOBODY, router.own.values()) if island.siblings else ():
            self.outbox.append(Multicast(self.options.ttl, part))
