"""Domains made of the real cores, joined in memory on a virtual clock."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network

from exacast_bgp.routes import Route
from exacast_bgp.settings import BgpSettings
from exacast_bgp.standalone import StandaloneSpeaker
from frmd.dataplane.model import Forwarder, LanCopy
from frmd.frm import messages
from frmd.frm.border import Border
from mcastlib.forwarding import Lan
from tests.support.build import channel, datagram, forwarder_of, frm_settings

LAN = 1
OPPOSITE = {"customer": "provider", "provider": "customer", "peer": "peer"}


class Domain:
    def __init__(self, asn, neighbors, runs_frm, tuning):
        self.asn = asn
        self.runs_frm = runs_frm
        self.host = str(ip_address("10.0.0.0") + asn)
        self.settings = frm_settings(asn, **tuning)
        sessions = [
            {"address": forwarder_of(other), "local_address": forwarder_of(asn), "asn": other}
            | {"frm": True, **policy}
            for other, policy in neighbors.items()
        ]
        self.speaker = StandaloneSpeaker(asn, BgpSettings(neighbors=sessions))
        is_customer = {other: p["relation"] == "customer" for other, p in neighbors.items()}
        self.border = Border(
            asn,
            self.settings,
            is_customer,
            asn,
            lambda c: c.any_source in self.forwarder.deliveries,
        )
        relays = bool(self.settings.aggregate)
        self.forwarder = Forwarder(
            asn, self.border.flow, self.border.policy, relays, first_sequence=0
        )
        self.forwarder.add_lan(Lan(LAN, "lan", bytes(6), 1500, (ip_network(self.host),)))
        self.forwarder.forwarding.add(LAN)

    def advance(self, now):
        """Returns the errands that it has for other forwarders."""
        while self.speaker.carriers_changed:
            prefix = self.speaker.carriers_changed.pop()
            self.border.route_changed(prefix, self.speaker.carriers.get(prefix), now)
        changes = self.border.advance(now)
        for prefix, values in changes.announcements.items() if self.runs_frm else ():
            self.speaker.originate(prefix, values)
        self.speaker.cover(changes.covered)
        if changes.transit is not None:
            self.forwarder.set_transit(changes.transit)
        for key, flow in changes.flows.items():
            self.forwarder.set_flow(key, flow)
        for stream, stopped in changes.stops.items():
            self.forwarder.set_stop(stream, stopped)
        return changes.errands


def run_errand(errand, client, client_asn, server, now, cut_after=None):
    """One connection between two borders, through the wire format."""
    request = messages.decode(messages.encode(errand.request))
    for answer in server.answer(forwarder_of(client_asn).packed, request, now)[:cut_after]:
        if not errand.receive(messages.decode(messages.encode(answer))):
            break
    client.finish(errand, now)


@dataclass
class Trace:
    """What became of one packet."""

    deliveries: Counter = field(default_factory=Counter)
    journeys: list = field(default_factory=list)
    """For each copy sent, the domains that it and its ancestors had come through."""


class Internet:
    def __init__(self, neighbors, rng, without_frm=(), special=None, **tuning):
        """`neighbors[a][b]` holds the keys of a's session with b. `rng` orders all messages.

        `special` holds the [frm] keys of particular domains.
        """
        self.now = 0.0
        self.rng = rng
        self.domains = {
            asn: Domain(
                asn, sessions, asn not in without_frm, tuning | (special or {}).get(asn, {})
            )
            for asn, sessions in neighbors.items()
        }
        self._by_address = {forwarder_of(asn).packed: d for asn, d in self.domains.items()}
        for asn, sessions in neighbors.items():
            for other in sessions:
                self.domains[asn].speaker.session_up(forwarder_of(other))
        self.converge()

    def converge(self, wait=0.1):
        for step in (0, wait):
            self.now += step
            while self._exchange():
                pass

    def cut(self, a, b):
        self.domains[a].speaker.session_down(forwarder_of(b))
        self.domains[b].speaker.session_down(forwarder_of(a))

    def set_member(self, asn, group, member=True):
        domain = self.domains[asn]
        domain.forwarder.set_delivery(channel(group), frozenset([LAN]) if member else None)
        domain.border.set_wanted(channel(group), member, self.now)
        domain.border.members_changed()

    def report_unwanted(self):
        for domain in self.domains.values():
            streams, domain.forwarder.unwanted = domain.forwarder.unwanted, set()
            domain.border.saw_unwanted(streams, self.now)
        self.converge(wait=1)

    def reaches(self, source, member):
        return self.domains[member].settings.carrier in self.domains[source].speaker.best

    def send(self, source, group, size=100):
        domain, trace = self.domains[source], Trace()
        packet = datagram(domain.host, group, bytes(size))
        flying = [((source,), copy) for copy in domain.forwarder.from_lan(LAN, packet)]
        while flying:
            journey, copy = flying.pop(self.rng.randrange(len(flying)))
            if isinstance(copy, LanCopy):
                assert copy.packet[20:] == packet[20:]
                trace.deliveries[journey[-1]] += 1
                continue
            receiver = self._by_address[copy.to.address]
            onward = (*journey, receiver.asn)
            trace.journeys.append(onward)
            assert len(trace.journeys) < 100_000, "the copies multiply without end"
            copies = receiver.forwarder.from_tunnel(forwarder_of(journey[-1]).packed, copy.payload)
            flying += [(onward, copy) for copy in copies]
        return trace

    def drops(self):
        return sum((domain.forwarder.counters for domain in self.domains.values()), Counter())

    def _exchange(self):
        busy = False
        for domain in self.rng.sample(list(self.domains.values()), len(self.domains)):
            for errand in domain.advance(self.now):
                server = self._by_address[errand.to.address].border
                run_errand(errand, domain.border, domain.asn, server, self.now)
                busy = True
            busy |= domain.border.deadline <= self.now
            exports, domain.speaker.exports = domain.speaker.exports, {}
            us = forwarder_of(domain.asn)
            for (peer, prefix), attributes in exports.items():
                busy = True
                speaker = self._by_address[peer.packed].speaker
                if attributes is None:
                    speaker.withdraw(us, prefix)
                else:
                    speaker.announce(Route(prefix, us, attributes))
        return busy


def random_policy_topology(rng, size):
    """Providers have lower numbers. Preferences within a relation, and prepending, are random."""
    neighbors = {asn: {} for asn in range(1, size + 1)}

    def connect(a, b, what_b_is):
        for near, far, relation in ((a, b, what_b_is), (b, a, OPPOSITE[what_b_is])):
            base = {"customer": 300, "peer": 200, "provider": 100}[relation]
            neighbors[near][far] = {
                "relation": relation,
                "preference": base + rng.randrange(3),
                "prepend": rng.choice([0, 0, 0, 2]),
            }

    for asn in range(2, size + 1):
        for provider in rng.sample(range(1, asn), min(asn - 1, rng.randint(1, 3))):
            connect(asn, provider, "provider")
    for a, b in itertools.combinations(neighbors, 2):
        if b not in neighbors[a] and rng.random() < 0.15:
            connect(a, b, "peer")
    return neighbors
