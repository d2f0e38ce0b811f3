"""Real MASC nodes on a virtual clock, joined by links that carry real bytes."""

import itertools
import random
from collections import deque
from ipaddress import ip_network

from masc import codec, server
from masc.blocks import Block, common, merged
from masc.node import Node
from masc.records import Kind, Role
from masc.settings import MascSettings
from mcastlib.peering.framing import ProtocolError

HOUR, DAY = 3600, 86400
WAIT = 2 * DAY
START = 1_700_000_000

_OPPOSITE = {"parent": "child", "child": "parent"}


def block(written):
    return Block.of(ip_network(written))


class Hierarchy:
    """`links` are (a, what b is to a, b). Nodes whose names start alike are of one domain."""

    def __init__(self, links, alone=(), seed=0, delay=1.0, skews=None, tuning=None, **settings):
        self.now = START
        self.delay = delay
        self.complaints = []
        self.watch = lambda: None
        self.skews = skews or {}
        self._rng = random.Random(seed)
        self._names = sorted({*alone, *(name for a, _, b in links for name in (a, b))})
        self._roles = {(a, b): role for a, role, b in links}
        self._roles |= {(b, a): _OPPOSITE.get(role, role) for a, role, b in links}
        self._in_flight = {}
        self._settings = {"pool": "239.192.0.0/14"} | settings
        self._tuning = tuning or {}
        self._due = {}
        self.nodes = {}
        for name in self._names:
            self.start(name)
        self.heal()

    def __getitem__(self, name):
        return self.nodes[name]

    def asn(self, name):
        return ord(name[0])

    def clock(self, name):
        return self.now + self.skews.get(name, 0)

    def start(self, name, amnesia=False):
        """Or start again, with what it has stored. Its links are down until they are mended."""
        self.isolate(name)
        peers = [
            {"address": self._address(b), "local_address": self._address(a)}
            | {"asn": self.asn(b), "role": role}
            for (a, b), role in self._roles.items()
            if a == name
        ]
        settings = MascSettings(**self._settings | self._tuning.get(name, {}), peers=peers)
        old = None if amnesia else self.nodes.get(name)
        stored = (list(old.cache), list(old.leases)) if old else ()
        node_id, rng = self._names.index(name) + 1, random.Random(self._rng.random())
        self.nodes[name] = Node(self.asn(name), node_id, settings, rng, self.clock(name), *stored)
        self._advance(name)

    def add(self, a, role, b):
        """A new node `b`, and `a` started again with it in its configuration."""
        self._names.append(b)
        self._roles |= {(a, b): role, (b, a): _OPPOSITE.get(role, role)}
        self.start(a)
        self.start(b)
        self.heal()

    def cut(self, a, b):
        for here, there in ((a, b), (b, a)):
            if self._in_flight.pop((here, there), None) is not None:
                self[here].peer_down(self.neighbor(here, there))

    def isolate(self, name):
        for a, b in list(self._in_flight):
            if a == name:
                self.cut(a, b)

    def heal(self):
        down = [pair for pair in self._roles if pair not in self._in_flight]
        self._in_flight |= {pair: deque() for pair in down}
        for here, there in down:
            self[here].peer_up(self.neighbor(here, there))
            self._advance(here)

    def neighbor(self, here, there):
        settings = self[here].settings
        (peer,) = (p for p in settings.peers if str(p.address) == self._address(there))
        return settings.neighbor(peer, self.asn(here))

    def run(self, seconds):
        end = self.now + seconds
        while True:
            arrivals = [(queue[0][0], *pair) for pair, queue in self._in_flight.items() if queue]
            at, sender, name = min([*arrivals, *((due, "", n) for n, due in self._due.items())])
            if at > end:
                self.now = end
                return
            self.now = max(self.now, at)
            queue = self._in_flight.get((sender, name))
            while queue and queue[0][0] <= at:
                self._deliver(sender, name, queue.popleft()[1])
            self._advance(name)
            self.watch()

    def alloc(self, name, size=1, seconds=DAY, family=4):
        node, now, long = self[name], self.clock(name), seconds > DAY
        self._advance(name)
        if lease := server.grant(node, family, size, seconds, long, now):
            node.forecasts[family].served(size)
            node.leases.put(lease)
        else:
            node.forecasts[family].refused(size, long, now)
        self._advance(name)
        return lease

    def insist(self, name, size=1, seconds=DAY, family=4, days=30):
        for _ in range(days):
            if lease := self.alloc(name, size, seconds, family):
                return lease
            self.run(DAY)
        return None

    def held(self, name, role=Role.INTERNAL, draining=None):
        return [
            holding.block
            for seat, holdings in self[name].holdings.items()
            for holding in holdings
            if seat.role is role and draining in (None, holding.draining)
        ]

    def leasable(self, name):
        return merged(self.held(name, self[name].lease_role))

    def believed(self, name, asn, margin=0):
        """What a node takes a domain to hold."""
        node = self[name]
        return merged(
            part
            for entry in node.cache
            if (entry.record.kind, entry.record.domain) == (Kind.PREFIX_IN_USE, asn)
            and entry.under != asn
            and entry.record.expires > self.clock(name) + margin
            for part in node.cache.standing(entry)
        )

    def overlaps(self):
        """Between any two nodes' leasable space, or the ranges of two domains of one parent."""
        found = []
        for a, b in itertools.combinations(self._names, 2):
            found += common(self.leasable(a), self.leasable(b))
            if a[0] != b[0] and self[a].settings.all_parents == self[b].settings.all_parents:
                found += common(self[a].ranges, self[b].ranges)
        return found

    def _address(self, name):
        return f"10.0.0.{self._names.index(name) + 1}"

    def _deliver(self, sender, name, data):
        try:
            self[name].receive(self.neighbor(name, sender), codec.decode(data), self.clock(name))
        except ProtocolError as error:
            self.complaints.append((sender, name, codec.explain(error.notification)))

    def _advance(self, name):
        node = self[name]
        node.advance(self.clock(name))
        self._due[name] = max(node.deadline - self.skews.get(name, 0), self.now) + 0.001
        outbox, node.flooder.outbox = node.flooder.outbox, []
        for neighbor, record in outbox:
            to = self._names[int(neighbor.name.rpartition(".")[2]) - 1]
            self._in_flight[name, to].append((self.now + self.delay, codec.encode(record)))
