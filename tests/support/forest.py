"""BGMP borders made of the real cores, codec and forwarding model, on a virtual clock.

Whatever passes between borders, routes too, waits in a queue for each pair of ends. The test picks
which queue moves next, so events can overtake each other in any way that TCP allows.
"""

import random
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from functools import cache, partial
from ipaddress import ip_address, ip_network

from bgmp import attributes, updates
from bgmp.rib import Route, Table
from bgmp.router import Router
from bgmp.settings import BgmpTuning
from bgmp.ways import Neighbor
from frmd.dataplane.model import Forwarder, LanCopy
from frmd.dataplane.trees import Trees
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.shim import Shim
from mcastlib.addresses import ANY_SOURCE, Channel
from mcastlib.forwarding import Endpoint, Flow, Lan, TreePeer
from mcastlib.interest import EVERYTHING
from tests.support.build import datagram, packed

LAN = 1
RANGE = ip_network("239.192.0.0/16")
GROUP, SSM_GROUP = packed("239.192.0.1"), packed("232.0.0.1")
PINS = {"always": ["232.0.0.0/8", "234.0.0.0/8"], "handover": 5.0}


def forwarder(name):
    """A border's name is its AS and its number there."""
    return Endpoint(bytes((198, 19, *name)), 6244)


def host(name):
    return bytes((10, *name, 9))


def prefix_based_group(asn):
    return bytes((234, 10, asn, 0))


@cache
def _packet(source, group):
    return datagram(str(ip_address(source)), str(ip_address(group)))


class Border:
    def __init__(self, name, links, tuning):
        self.name, self.asn = name, name[0]
        neighbors = [Neighbor(forwarder(n), n[0], link=link) for n, link in links.items()]
        settings = BgmpTuning(**PINS | tuning)
        self.identifier = int.from_bytes(forwarder(name).address)
        self.router = Router(self.asn, self.identifier, settings, neighbors)
        trees = Trees(self.asn, (TreePeer(n.asn, n.forwarder) for n in neighbors), settings.pins)
        policy = GroupPolicy(FrmTuning())
        self.model = Forwarder(self.asn, lambda *_: Flow(), policy, False, name[1] << 32, trees)
        self.model.add_lan(Lan(LAN, "lan", bytes(6), 1500, (ip_network(host(name)),)))
        self.model.forwarding.add(LAN)


@dataclass
class Passage:
    """What became of one packet."""

    delivered: Counter = field(default_factory=Counter)
    copies: list = field(default_factory=list)
    """(from, to, course)"""
    drops: Counter = field(default_factory=Counter)

    @property
    def domains(self):
        return {name[0] for copy in self.copies for name in copy[:2]}


class Forest:
    def __init__(self, cables, root, seed=0, plain=(), links=None, **tuning):
        """`plain` ASes do not run BGMP. `links` names the shared link of some cables."""
        self.rng = random.Random(seed)
        self.now = 0.0
        self.root = root
        self.cables = {frozenset(each) for each in cables}
        self.cut = set()
        self.hidden = defaultdict(set)
        """For an AS or the range, the cables that its route avoids if it can."""
        self.sessions = set()
        self._all = sorted({name for cable in cables for name in cable})
        self._queues = defaultdict(deque)
        names = [name for name in self._all if name[0] not in plain]
        self.peerings = {
            frozenset((a, b))
            for a in names
            for b in names
            if a != b and (a[0] == b[0] or self._joined(a, b, plain))
        }
        self.borders = {}
        for name in names:
            peers = {
                b: (links or {}).get(p) for p in self.peerings if name in p for b in p - {name}
            }
            self.borders[name] = Border(name, dict(sorted(peers.items())), tuning)
        self._by_forwarder = {forwarder(name): name for name in names}

    def start(self):
        for pair in sorted(self.peerings, key=sorted):
            self.set_session(pair, True)
        self.route()
        self.settle()
        return self

    def set_session(self, pair, up):
        if up == (pair in self.sessions):
            return
        self.sessions ^= {pair}
        for a, b in (sorted(pair), sorted(pair)[::-1]):
            router, queue = self.borders[b].router, self._queues[a, b]
            if up:
                router.peer_up(forwarder(a), self.borders[a].identifier)
            else:
                queue.clear()
                router.peer_down(forwarder(a))

    def route(self):
        """Tell each border, in its own time, the routes that BGP would come to."""
        for asn in sorted({name[0] for name in self.borders}):
            routes = self._routes_to(asn, asn)
            for name, border in self.borders.items():
                change = (ip_network(f"10.{asn}.0.0/16"), Table.MULTICAST, routes.get(name))
                rib = border.router.ways.rib
                self._queues[asn, name].append(partial(rib.set_source_route, *change))
        routes = self._routes_to(self.root, RANGE) if self.root else {}
        for name, border in self.borders.items():
            table, rib = {RANGE: routes[name]} if name in routes else {}, border.router.ways.rib
            self._queues["grib", name].append(
                lambda t=table, r=rib: r.set_group_routes(t, self.now)
            )

    def want(self, name, group, interest=EVERYTHING):
        border = self.borders[name]
        for channel in [each for each in border.model.deliveries if each.group == group]:
            border.model.set_delivery(channel, None)
        for source in (ANY_SOURCE, *interest.sources) if interest else ():
            lans = frozenset([LAN] * interest.wants(source))
            border.model.set_delivery(Channel(source, group), lans)
        border.router.lans_want(group, interest)

    def step(self):
        """Let one border think, or one thing arrive. False if there is nothing to do."""
        due = [b for b in self.borders.values() if b.router.deadline <= self.now]
        waiting = [queue for queue in self._queues.values() if queue]
        if not due and not waiting:
            return False
        choice = self.rng.choice(due + waiting)
        self._advance(choice) if isinstance(choice, Border) else choice.popleft()()
        return True

    def settle(self, seconds=0.0):
        for pause in (0, seconds):
            self.now += pause
            steps = 0
            while self.step():
                steps += 1
                assert steps < 50_000, "it does not come to rest"

    def send(self, name, group):
        passage, packet = Passage(), _packet(host(name), group)
        for border in self.borders.values():
            border.model.counters.clear()
        pending = deque((name, copy) for copy in self.borders[name].model.from_lan(LAN, packet))
        while pending:
            at, copy = pending.popleft()
            if isinstance(copy, LanCopy):
                passage.delivered[at] += 1
                continue
            to = self._by_forwarder[copy.to]
            passage.copies.append((at, to, Shim.decode(copy.payload).number))
            onward = self.borders[to].model.from_tunnel(forwarder(at).address, copy.payload)
            pending += ((to, each) for each in onward)
        for border in self.borders.values():
            passage.drops += border.model.counters
        return passage

    def stream(self, name, group, looks=4):
        """Packets for long enough that branches form."""
        passages = []
        for _ in range(looks):
            passages.append(self.send(name, group))
            for border in self.borders.values():
                arrivals, border.model.arrivals = border.model.arrivals, set()
                border.router.observe(sorted(arrivals), self.now)
            self.settle(0.5)
        return passages

    def connected(self, asn):
        """The borders that BGP can reach from this AS."""
        return self._routes_to(asn, asn).keys() & self.borders.keys()

    def leftovers(self):
        """Every piece of state that has to do with a group."""
        held = {}
        for name, border in self.borders.items():
            router, trees = border.router, border.model.trees
            tables = [router.plans, router.entries.held, router.wishes.groups, +router.wishes.held]
            tables += [router._borders, router._poisoned, router._reliance._groups, trees.sources]
            tables += [list(router.streams.timers), trees.shared.inside(ip_network("224.0.0.0/4"))]
            held |= {name: tables} if any(tables) else {}
        return held

    def _advance(self, border):
        changes, name = border.router.advance(self.now), border.name
        border.model.trees.apply(changes.tables)
        for other in (b for b in self.borders.values() if b.asn == border.asn and b is not border):
            for group, interest in changes.inside.items():
                tell = partial(other.router.border_wants, forwarder(name), group, interest)
                self._queues["inside", name, other.name].append(tell)
        for peer, bodies in changes.updates.items():
            to = self._by_forwarder[peer]
            self._queues[name, to] += (partial(self._receive, name, to, body) for body in bodies)

    def _receive(self, sender, name, body):
        read, complaints = attributes.decode(body)
        assert not complaints
        self.borders[name].router.receive(forwarder(sender), updates.operations(read))

    def _joined(self, a, b, plain):
        """By a cable, or through plain ASes."""
        reached = [a]
        for here in reached:
            if frozenset((here, b)) in self.cables:
                return True
            reached += [
                n
                for n in self._all
                if n[0] in plain and n not in reached and frozenset((here, n)) in self.cables
            ]
        return False

    def _routes_to(self, origin, what):
        """Shortest AS paths. A border with a link that is as good as any uses its own."""
        routes = {name: Route(Table.MULTICAST) for name in self._all if name[0] == origin}
        live = sorted(self.cables - self.cut, key=sorted)
        while True:
            offers = [
                ((cable in self.hidden[what], len(routes[via].hops)), name, via)
                for cable in live
                for name, via in (sorted(cable), sorted(cable)[::-1])
                if via in routes and name not in routes
            ]
            if not offers:
                return routes
            best, (asn, _), via = min(offers)
            for name in (name for name in self._all if name[0] == asn):
                own = [v for cost, n, v in offers if n == name and cost == best]
                next_hop = own[-1] if own else via
                hops = (next_hop[0], *routes[next_hop].hops)
                routes[name] = Route(Table.MULTICAST, hops, internal=not own)
