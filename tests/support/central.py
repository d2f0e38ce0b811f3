"""CM's cores and forwarding model in memory, on a virtual clock, with random delays."""

import functools
import heapq
import itertools
import random
from collections import Counter, defaultdict
from ipaddress import ip_network

from frmd.dataplane.model import LanCopy, ReservedCopy
from frmd.dataplane.switch import Switch
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from mcastlib.addresses import Channel, text
from mcastlib.forwarding import Flow, Lan
from mcastlib.interest import EVERYTHING
from migp.cm import messages, tables
from migp.cm.channel import Role
from migp.cm.forwarder import Forwarder
from migp.cm.gateway import Gateway
from migp.cm.messages import Interface, Join, Leave, Ports, Relayed
from migp.cm.root import Root
from migp.cm.settings import CmSettings
from tests.support.build import datagram, packed

LAN, HOLD = 2, 3.0
OPEN, POOL = packed("239.1.1.1"), "239.193.0.0/24"
ROOTS = ["10.0.0.1", "10.0.0.2"]
RING = [(1, 2), (2, 3), (3, 4), (4, 1), (4, 5)]


def router(asn, number):
    return packed(f"10.{asn}.0.{number}")


def gateway(asn, number=1):
    return packed(f"10.{asn}.9.{number}")


def host(at, number=9):
    """The one on a router's LAN."""
    return bytes([10, at[1], 100 + at[3], number])


class World:
    """Each domain has five routers in `RING` and two gateways, and is 1 from the next by number."""

    def __init__(self, domains=3, seed=1, root=None, distances=None, capacity=0, **gateway_keys):
        self.now, self.random = 0.0, random.Random(seed)
        self.cores, self.models, self.counters = {}, {}, defaultdict(Counter)
        self.received = defaultdict(Counter)
        self.verdicts, self.between_roots, self.written = {}, [], Counter()
        self.cut = set()
        """Pairs of nodes that cannot talk."""
        self._events, self._order = [], itertools.count()
        self._sessions, self._writing, self._alarms, self._arrivals = {}, set(), {}, {}
        self._asns, self._capacity, self._gateway_keys = (
            range(1, domains + 1),
            capacity,
            gateway_keys,
        )
        distances = distances or {asn: {asn + 1: 1} for asn in self._asns}
        members = [
            {
                "asn": n,
                "password": "x" * 8,
                "distances": {str(k): d for k, d in distances.get(n, {}).items()},
            }
            for n in self._asns
        ]
        self._root = {"password": "x" * 8, "replicas": ROOTS, "domains": members} | (root or {})
        for asn in self._asns:
            for address in (*(router(asn, n) for n in range(1, 6)), gateway(asn), gateway(asn, 2)):
                self.start(address)
        for address in ROOTS:
            self.start(packed(address))
        self._dial()
        self.run(3 * HOLD + 1)

    def start(self, address, **gateway_keys):
        asn, counters = address[1], self.counters[address]
        keys = {"address": text(address), "password": "x" * 8, "pool": [POOL], "hold_time": HOLD}
        keys["gateways"] = [text(gateway(asn, n)) for n in (1, 2)]
        if not asn:
            self.cores[address] = Root(CmSettings(**keys, root=self._root), counters, self.now)
        elif address[2]:
            own = {"links": [[text(router(asn, n)) for n in link] for link in RING]}
            own |= {
                "open_groups": ["239.1.0.0/16"],
                "roots": {"addresses": ROOTS[:: 1 if asn % 2 else -1], "password": "x" * 8},
            }
            settings = CmSettings(**keys, gateway=own | self._gateway_keys | gateway_keys)
            self.cores[address] = Gateway(asn, settings, self.random.randbytes, counters, self.now)
        else:
            self._start_forwarder(address, CmSettings(**keys, forwarder={}))
        self._wake(address)

    def kill(self, address):
        del self.cores[address]
        self.models.pop(address, None)
        self.hang_up(lambda *ends: address in ends)

    def hang_up(self, which):
        for pair in [pair for pair in self._sessions if which(*pair)]:
            peer = self._sessions.pop(pair)
            if core := self.cores.get(pair[0]):
                core.closed(peer, self.now)
                self._wake(pair[0])

    def partition(self, a, b):
        self.cut |= {(a, b), (b, a)}
        self.hang_up(lambda *ends: ends in self.cut)

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end

    def later(self, seconds, action):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def controller(self, asn):
        (active,) = (
            c.controller for n in (1, 2) if (c := self.cores.get(gateway(asn, n))) and c.controller
        )
        return active

    def backbone(self, group):
        (found,) = (
            c.backbones[group]
            for r in ROOTS
            if (c := self.cores.get(packed(r))) and group in c.backbones
        )
        return found

    def listen(self, at, group, interest=EVERYTHING):
        self.cores[at].set_listeners(group, {LAN: interest} if interest else {})
        self.cores[at].host_reported(LAN, group, host(at))
        self._wake(at)

    def send(self, at, group, payload, number=9):
        packet = datagram(text(host(at, number)), text(group), payload)
        self._fly(at, self.models[at].from_lan(LAN, packet))

    def stream(self, at, group, seconds):
        """Starts one, and returns the payloads that it will have."""
        first = next(self._order) << 20
        payloads = [(first + n).to_bytes(8) for n in range(int(seconds * 25))]
        for number, payload in enumerate(payloads):
            self.later(number / 25, lambda payload=payload: self.send(at, group, payload))
        return Counter(payloads)

    def ask(self, at, group=None, leave=False, number=9, nonce=b"", source=None, **fields):
        """Returns the verdict, once it has come. `took` is how long that was."""
        fields = {"id": str(next(self._order)), "group": group} | fields
        request = Leave(**fields) if leave else Join(**fields)
        started, key = self.now, (source or host(at, number), request.id)
        self.verdicts.pop(key, None)
        for step in range(600):
            if step % 15 == 0:
                self.cores[at].relay(Relayed(host=key[0], lan=LAN, nonce=nonce, request=request))
                self._wake(at)
            self.run(0.05)
            if key in self.verdicts:
                self.took = self.now - started
                return self.verdicts[key]
        raise AssertionError("no verdict")

    def cells(self):
        return sum(core.tables.size for core in self.cores.values() if isinstance(core, Forwarder))

    def _start_forwarder(self, address, settings):
        core = self.cores[address] = Forwarder(address[1], settings, self.counters[address])
        model = self.models[address] = Switch(
            address[1],
            lambda *_: Flow(),
            GroupPolicy(FrmTuning()),
            False,
            self.random.getrandbits(60),
        )

        def on_sender(lan, channel):
            self._wake(address)
            return core.host_sent(lan, channel, self.now)

        model.start(on_sender)
        model.add_lan(Lan(LAN, "lan", b"", 1500, (ip_network("10.0.0.0/8"),)))
        model.forwarding = {LAN}
        interfaces = [Interface(index=LAN, name="lan")]
        for number, link in enumerate(RING, 10):
            if address[3] in link:
                name, subnets = f"to-{sum(link) - address[3]}", (f"172.16.{number}.0/24",)
                interfaces.append(
                    Interface(index=number, name=name, subnets=subnets, capacity=self._capacity)
                )
        core.set_ports(Ports(interfaces=tuple(interfaces)), {LAN})

    def _delay(self):
        return self.random.uniform(0.001, 0.03)

    def _dial(self):
        self.later(HOLD / 8, self._dial)
        for address, model in self.models.items():
            while model.senders:
                lan, channel = model.senders.pop()
                self.cores[address].host_sent(lan, Channel(*channel), self.now)
        for a, core in self.cores.items():
            for peer in core.to_call():
                b, other = peer.address, self.cores.get(peer.address)
                if other and not peer.up and (a, b) not in self.cut:
                    ours = other.caller(core.role, a, a[1])
                    self.hang_up(
                        lambda *ends, ours=ours: any(
                            self._sessions.get(e) is ours for e in (ends, ends[::-1])
                        )
                    )
                    for near, far, each in ((a, b, peer), (b, a, ours)):
                        self._sessions[near, far] = each
                        self._arrivals[near, far] = [self.now]
                        self.cores[near].opened(each, self.now)
                        self._wake(near)

    def _wake(self, address, at=0):
        at = max(at, self.now + 1e-4)
        if at < self._alarms.get(address, float("inf")):
            self._alarms[address] = at
            heapq.heappush(self._events, (at, next(self._order), lambda: self._ring(address, at)))

    def _ring(self, address, at):
        if self._alarms.get(address) == at:
            del self._alarms[address]
            if address in self.cores:
                self._advance(address)

    def _advance(self, address):
        core = self.cores[address]
        changes = core.advance(self.now)
        if isinstance(core, Forwarder):
            self.verdicts |= {(each.host, each.id): each for each in changes.verdicts}
            self.models[address].change(changes.switch)
            for copies in self.models[address].overdue():
                self._fly(address, copies)
        elif isinstance(core, Gateway):
            peers = core.peers
            dropped = [
                pair for pair, p in self._sessions.items() if pair[0] == address and p not in peers
            ]
            self.hang_up(lambda *ends: ends in dropped or ends[::-1] in dropped)
            for each in core.to_program():
                self._program(address, core, each)
        for (near, far), peer in list(self._sessions.items()):
            while near == address and peer.has_news:
                self._post(near, far, peer.take())
        self._wake(address, core.deadline)

    def _post(self, near, far, batch):
        line, data = self._arrivals[near, far], messages.encode(batch)
        line[0] = max(line[0], self.now + self._delay())
        if not (near[1] or far[1]):
            self.between_roots += [(self.now, each) for each in batch]

        def arrive():
            if (peer := self._sessions.get((far, near))) and self._arrivals[near, far] is line:
                for message in messages.decode(data):
                    self.cores[far].receive(peer, message, self.now)
                self._wake(far)

        heapq.heappush(self._events, (line[0], next(self._order), arrive))

    def _program(self, address, core, target):
        if (core, target) in self._writing:
            return
        known = core.is_known(target)
        if known and not (write := core.next_write(target)):
            return
        self._writing.add((core, target))
        controller = core.controller

        def finish():
            self._writing.remove((core, target))
            if (
                self.cores.get(address) is core
                and target in self.cores
                and core.controller is controller
            ):
                held = self.cores[target].tables
                if known:
                    self.written[target] += 1
                    self.cores[target].write(_over_snmp(write))
                    self._advance(target)
                    core.has_written(target, self.now)
                else:
                    copy = tables.Tables()
                    copy.apply(
                        _over_snmp(
                            {c: v for cells in held.cells.values() for c, v in cells.items()}
                        )
                    )
                    core.has_read(target, copy, self.now)
            self._wake(address)

        self.later(2 * self._delay(), finish)

    def _fly(self, sender, copies):
        for copy in (each.copy if isinstance(each, ReservedCopy) else each for each in copies):
            if isinstance(copy, LanCopy):
                self.received[sender][copy.packet[28:]] += 1
                continue

            def arrive(to=copy.to.address, payload=copy.payload):
                if to in self.models:
                    self._fly(to, self.models[to].from_tunnel(sender, payload))

            self.later(self._delay(), arrive)


class Few:
    """One core of each role, with one peer of each kind, for messages that nobody would send."""

    def __init__(self):
        counters, self.now = Counter(), HOLD
        self.forwarder = Forwarder(1, _all_roles(), counters)
        self.gateway = Gateway(1, _all_roles(), bytes, counters, 0)
        self.root = Root(_all_roles(), counters, 0)
        self.gateway.advance(self.now)
        self.pairs = [
            (self.forwarder, self.forwarder.gateways[0]),
            (self.gateway, self.gateway.caller(Role.FORWARDER, router(1, 1), 1)),
            *((self.gateway, peer) for peer in self.gateway.peers[1:]),
            *((self.root, peer) for peer in self.root.peers),
        ]
        for core, peer in self.pairs:
            core.opened(peer, self.now)
        self.hear([Ports(), messages.Mark(type="dump_ends")])

    def hear(self, batch):
        for (core, peer), message in itertools.product(self.pairs, batch):
            core.receive(peer, message, self.now)
        self.write({})

    def write(self, write):
        self.forwarder.write(write)
        self.gateway.has_read(router(1, 1), self.forwarder.tables, self.now)
        for _ in range(2):
            for core in (self.forwarder, self.gateway, self.root):
                core.advance(self.now)
            self.forwarder.write(_over_snmp(self.gateway.next_write(router(1, 1))))
            self.gateway.has_written(router(1, 1), self.now)
            self.now += 1
        for _, peer in self.pairs:
            messages.decode(messages.encode(peer.take()))


@functools.cache
def _all_roles():
    key = {"password": "x" * 8}
    return CmSettings(
        address=ROOTS[0],
        gateways=ROOTS,
        pool=[POOL],
        hold_time=HOLD,
        forwarder={},
        gateway={"open_groups": ["239.1.0.0/16"], "roots": {"addresses": ROOTS, **key}},
        root={"replicas": ROOTS, "domains": [{"asn": n, **key} for n in (1, 2)], **key},
        **key,
    )


def _over_snmp(write):
    named = {tables.name_of(cell): tables.encode(cell.column, v) for cell, v in write.items()}
    return {
        (cell := tables.cell_of(name)): tables.decode(cell.column, raw)
        for name, raw in named.items()
    }
