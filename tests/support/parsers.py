"""Each parser of ours with the core behind it, as a function that no bytes may make raise.

An input is a few messages with `BREAK` between them. Checksums are made right, since otherwise
almost nothing would get past them. Each function returns how many messages were understood.
"""

import asyncio
import json
import random
import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import cache
from ipaddress import ip_network
from pathlib import Path
from types import SimpleNamespace

from scapy.layers.inet import IP
from scapy.layers.inet6 import HBHOptUnknown, IPv6, IPv6ExtHdrHopByHop

import bgmp.attributes
import bgmp.opening
import masc.codec
import masc.opening
from bgmp import updates
from bgmp.rib import Route, Table
from exacast.sim import areas
from exacast_bgp.attributes import FrmValues, MalformedAttribute
from exacast_bgp.ranges import GroupRanges
from frmd.allocation import Allocation
from frmd.control import LONGEST_REQUEST, ControlServer
from frmd.dataplane.area_shim import AreaShim, Leg, encode_list
from frmd.dataplane.model import Forwarder
from frmd.dataplane.trees import Trees
from frmd.frm import messages, shim
from frmd.frm.advertiser import Advertiser
from frmd.frm.border import Border
from frmd.frm.tree import Branch, Encoder
from frmd.masc_service import MascService
from frmd.reports import Reports
from frmd.reports.masc import MascReporter
from masc import server
from masc.node import Node
from masc.records import Errand, Loan, Record
from masc.settings import MascSettings
from mcastlib import packets
from mcastlib.forwarding import FIRST_TUNNEL, Endpoint, Lan, TreePeer
from mcastlib.interest import EVERYTHING, Interest
from mcastlib.peering import machine
from mcastlib.peering.framing import ProtocolError, Type, frame
from migp.borders import messages as borders
from migp.cm import messages as cm
from migp.cm import ospf, tables
from migp.cm.channel import Greeting
from migp.cm.tables import Cell, Column
from migp.dcm import messages as dcm
from migp.dcm.router import Router as DcmRouter
from migp.dcm.settings import DcmSettings
from migp.dcm.tunnels import Listed
from migp.igmp import igmp_codec, mld_codec
from migp.igmp.messages import MalformedMessage
from migp.igmp.router import Router
from migp.igmp.settings import IgmpSettings
from tests.support import central, forest, um_samples
from tests.support.build import (
    carrier_of,
    carrier_route,
    channel,
    datagram,
    forwarder_of,
    frm_settings,
    nth_group,
    packed,
)
from tests.support.hierarchy import DAY, Hierarchy, block
from umcast import messages as um
from umcast import sap
from umcast.agent import Delivery
from umcast.rendezvous import Rendezvous
from umcast.sealing import Sealer
from umcast.settings import Gid

BREAK = b"~|"
GROUP, GROUP6, SOURCE, SOURCE6 = "239.1.1.1", "ff0e::1", "10.0.0.9", "fd00::9"

TARGETS = {}
"""By name: the function, and one that makes some good inputs for it."""

_settings = cache(frm_settings)


def target(name, seeds):
    def register(function):
        TARGETS[name] = (lambda data: function(data.split(BREAK)[:8])), cache(seeds)
        return function

    return register


def _sealed(data, at, covered, before=b""):
    """With a right checksum at `at`, over the slice `covered`."""
    if len(data) < at + 2:
        return data
    zeroed = data[:at] + b"\0\0" + data[at + 2 :]
    return data[:at] + packets.checksum(before + zeroed[covered]).to_bytes(2) + data[at + 2 :]


def _sealed_ip(packet):
    is_ipv4 = packet and packet[0] >> 4 == 4
    return _sealed(packet, 10, slice(4 * (packet[0] & 15))) if is_ipv4 else packet


@cache
def _route(*hops, groups=1):
    return carrier_route(hops, [GROUP, *map(nth_group, range(groups - 1))])


def _border():
    """AS 1, between its provider 2 and its customer 3."""
    border = Border(1, _settings(1), {2: False, 3: True}, epoch=1)
    for route in (_route(2), _route(3), _route(3, 4)):
        border.route_changed(route.prefix, route, 0)
    border.advance(0)
    border.advance(1)
    return border


def _shims():
    frm = Encoder(1e-6).encode(Branch(1, frozenset({(1, 3), (3, 4)}), 5), 9, 0).encode()
    heads = frm, shim.Shim(9, 1).encode(), shim.Shim(9, 5, number=1, bgmp=True).encode()
    return [
        head + datagram(*ends) for head in heads for ends in ((SOURCE, GROUP), (SOURCE6, GROUP6))
    ]


@cache
def _transit():
    return _border()


@target("shim", _shims)
def _tunnel(payloads):
    border, peers = _transit(), [TreePeer(n, Endpoint(forwarder_of(n).packed, 1)) for n in (2, 3)]
    pins = {ip_network("232.0.0.0/8"): True}
    model = Forwarder(1, border.flow, border.policy, False, 0, Trees(1, peers, pins))
    model.set_transit(border.transit.current)
    model.add_lan(Lan(1, "lan", bytes(6), 1500, ()))
    for group in (GROUP, GROUP6):
        model.set_delivery(channel(group), frozenset([1]))
    understood = 0
    for payload in payloads:
        size = shim.FIXED_SIZE + 4 * (payload[3] << 4 | payload[0] & 15) if payload[3:] else 0
        payload = shim._sealed(payload[:size]) + _sealed_ip(payload[size:]) if size else payload
        payload = shim.toggle_probe(payload) if shim.is_probing(payload) else payload
        copies = model.from_tunnel(forwarder_of(2).packed, payload)
        assert len(copies) <= 2, "more than one for the LAN and one for the customer"
        understood += bool(copies)
    return understood


def _announcements():
    advertiser, seeds = Advertiser(5, _settings(5), 1), []
    for now, count in enumerate((1, 2, 600)):
        for number in range(count):
            advertiser.join(channel(nth_group(number)))
        values = advertiser.advance(10 * now)[carrier_of(5)]
        seeds.append(BREAK.join((values.param, values.bfval or b"", values.update or b"")))
    ranges = GroupRanges(5, 1, (ip_network("239.192.0.0/16"), ip_network("ff0e::/64")))
    return [*seeds, BREAK.join(seeds[:2]), ranges.encode()]


@target("attributes", _announcements)
def _attributes(values):
    border, values = _border(), [*values, b"", b""]
    for now in range(0, len(values) - 2, 3):
        param, bfval, update = values[now : now + 3]
        route = replace(_route(2, 5), values=FrmValues(param, bfval or None, update or None))
        border.route_changed(route.prefix, route, 2 + now)
        border.advance(3 + now)
    with suppress(MalformedAttribute):
        GroupRanges.decode(values[0]).encode()
        return 1
    return int(carrier_of(5) in border.directory.carriers)


def _repairs():
    stop = messages.Stop(((channel(GROUP, SOURCE), 30), (channel(GROUP6, SOURCE6), 5)))
    digest = _border().advertiser.history.latest.digest
    fetch = messages.Fetch(carrier_of(1), 64, (digest,), (bytes(8),))
    members = borders.GroupMembers(packed(GROUP), Interest(False, frozenset([packed(SOURCE)])))
    return [
        *map(messages.encode, (stop, fetch, messages.Refused(1), messages.Stopped(4))),
        messages.encode(messages.Block(0, bytes(256)))
        + BREAK
        + messages.encode(messages.Fetched()),
        *map(borders.encode, (members, borders.Hello(packed(SOURCE), True, True))),
    ]


@target("repair", _repairs)
def _forwarder_link(frames):
    """The link between a domain's borders has the same framing, and is tried too."""
    border, large, understood = _border(), _route(2, 5, groups=4000), 0
    border.route_changed(large.prefix, large, 2)
    (errand,) = border.advance(10).errands
    for each in frames:
        each = each[:2] + len(each[4:]).to_bytes(2) + each[4:]
        with suppress(borders.MalformedMessage):
            understood += borders.decode(each) is not None
        with suppress(messages.MalformedMessage):
            message = messages.decode(each)
            understood += 1
            for answer in border.answer(forwarder_of(3).packed, message, 10):
                messages.encode(answer)
            errand.receive(message)
    border.finish(errand, 10)
    border.advance(11)
    return understood


def _session(dialect, their_open, parts):
    """The bodies of the UPDATEs that get through. A part is a type and a body; a first part that
    is no OPEN comes after a good one."""
    peering = machine.Peering(dialect, 1, passive=True)
    peering.advance(0)
    peering.connected("link", False, 0)
    if parts[0][:1] != bytes([Type.OPEN]):
        peering.received("link", frame(Type.OPEN, their_open) + frame(Type.KEEPALIVE), 0)
    for part in filter(None, parts):
        whole = frame(part[0], part[1:]) if part[0] <= Type.KEEPALIVE else part[1:]
        peering.received("link", whole, 0)
    return [action.body for action in peering.actions if isinstance(action, machine.Update)]


@cache
def _hierarchy():
    links = [("m", "parent", "p"), ("m", "child", "c"), ("m", "sibling", "s"), ("s", "parent", "p")]
    hierarchy = Hierarchy(links)
    assert hierarchy.insist("c")
    assert hierarchy.insist("s")
    return hierarchy


def _masc_opening(here, there):
    hierarchy = _hierarchy()
    node, neighbor = hierarchy[here], hierarchy.neighbor(here, there)
    greeting = machine.Greeting(node.node, 90)
    return masc.opening.Opening(node.asn, greeting, node.settings.all_parents, neighbor, 4)


def _masc_messages():
    items = [entry.record for entry in _hierarchy()["m"].cache]
    items.append(Loan(Errand.BORROW, 1, ord("c"), block("0.0.0.0/30"), DAY))
    return [
        b"\1" + _masc_opening("p", "m").open(),
        *(b"\2" + masc.codec.encode(i) for i in items),
    ]


@target("masc", _masc_messages)
def _masc(parts):
    hierarchy, understood = _hierarchy(), 0
    old, now = hierarchy["m"], hierarchy.now
    node = Node(
        old.asn, old.node, old.settings, random.Random(0), now, list(old.cache), list(old.leases)
    )
    for there in "pcs":
        node.peer_up(neighbor := hierarchy.neighbor("m", there))
        for body in _session(_masc_opening("m", there), _masc_opening(there, "m").open(), parts):
            with suppress(ProtocolError):
                for item in map(masc.codec.decode, masc.codec.attributes(body)):
                    if isinstance(item, Record):
                        node.receive(neighbor, item, now)
                    elif item:
                        server.lend(node, neighbor, item, now)
                    understood += 1
    for later in (0, 3 * DAY):
        node.advance(now + later)
    for _, record in node.flooder.outbox:
        masc.codec.encode(record)
    return understood


def _bgmp_messages():
    some = frozenset([forest.host((3, 1))])
    attributes = [
        *updates.change(forest.GROUP, None, EVERYTHING),
        *updates.change(forest.GROUP, None, Interest(True, some)),
        *updates.change(forest.SSM_GROUP, None, Interest(False, some)),
        *updates.change(packed(GROUP6), EVERYTHING, None),
        *updates.poison(forest.GROUP, some, True),
        updates.preference(forest.RANGE, 7),
        updates.COMPLETE,
    ]
    opening = bgmp.opening.Opening(bytes([1, 1, 1, 2]), 90, 60)
    return [b"\1" + opening.open(), *(b"\2" + each.encode() for each in attributes)]


@target("bgmp", _bgmp_messages)
def _bgmp(parts):
    border, understood = forest.Border((1, 1), {(2, 1): "shared", (3, 1): None}, {}), 0
    router, ends = border.router, [bgmp.opening.Opening(bytes([1, 1, 1, n]), 90) for n in (1, 2)]
    for asn in (2, 3):
        router.peer_up(forest.forwarder((asn, 1)), asn)
    upward = Route(Table.MULTICAST, (3,))
    router.ways.rib.set_group_routes({forest.RANGE: upward}, 0)
    router.ways.rib.set_source_route(ip_network("10.3.0.0/16"), Table.MULTICAST, upward)
    for body in _session(ends[0], ends[1].open(), parts):
        with suppress(ProtocolError):
            read, _ = bgmp.attributes.decode(body)
            router.receive(forest.forwarder((2, 1)), updates.operations(read))
            understood += bool(read)
        border.model.trees.apply(router.advance(0).tables)
    router.peer_down(forest.forwarder((2, 1)))
    while router.deadline <= 0:
        router.advance(0)
    assert not router.plans, "state has outlived its peer"
    return understood


_DCM = DcmSettings(
    address="10.0.0.1",
    area=1,
    candidate=True,
    mask=3,
    max_groups=8,
    mobile_groups=["239.0.0.0/8"],
    **{key: ["10.0.0.2"] for key in ("neighbors", "peers", "cells")},
)


def _dcm_inputs():
    peer, group, flow = packed("10.0.0.2"), (packed(GROUP),), (channel(GROUP, SOURCE),)
    told = [
        dcm.Hello(1, 1, 3, 4, True),
        dcm.Status(frozenset([peer]), frozenset([1]), {0x0A000001: 5}),
        dcm.Announcements((dcm.Announcement(peer, 1, 4, True),)),
        *(dcm.Groups(topic, True, group) for topic in dcm.Topic),
        dcm.RangeGone(dcm.Topic.JOINS, 1),
        dcm.Complete(),
        dcm.Question(flow),
        dcm.Answer(True, flow),
    ]
    listed = encode_list([Listed(0x0A000002, 0, False), Listed(7, 1, True)])
    heads = [AreaShim(leg, 1, leg, listed=listed * (leg == Leg.ACROSS)) for leg in Leg]
    seeds = [*map(dcm.encode, told), *(each.encode() + datagram(SOURCE, GROUP) for each in heads)]
    return [*seeds, BREAK.join(seeds[1:6] + seeds[10:13])]


@target("dcm", _dcm_inputs)
def _areas(parts):
    """Each part is a message, and a tunnelled packet, for a DCR and for a border."""
    peer, understood, now = packed("10.0.0.2"), 0, 0
    node = areas.Node(_DCM, lambda: now, 0)
    routers = node.router, DcmRouter(1, _DCM, 0, lambda _: True)
    for router in routers:
        router.receive(peer, dcm.Hello(1, 1, 3, 4, False), 0)
        router.start_telling(peer)
    for part in parts:
        node.advance()
        with suppress(dcm.MalformedMessage):
            message = dcm.decode(part[:2] + len(part[4:]).to_bytes(4)[2:] + part[4:])
            understood += sum(router.receive(peer, message, now) for router in routers)
        size = shim.FIXED_SIZE + (shim.filter_size(part) if len(part) > 4 else 0)
        payload = _sealed(part[:size], 1, slice(None)) + _sealed_ip(part[size:])
        understood += len(node.model.from_tunnel(peer, payload))
        node.advance()
        routers[1].advance(now)
        for router in routers:
            for told in router.take(peer, now):
                dcm.decode(dcm.encode(told))
    now = 1e6
    node.advance()
    assert not any(node.router.tree.values()), "state has outlived its peer"
    return understood


def _reports():
    seeds = []
    alert = IPv6ExtHdrHopByHop(nh=58, options=[HBHOptUnknown(otype=5, optdata=b"\0\0")])
    ipv4 = IP(src=SOURCE, dst="224.0.0.22", ttl=1, proto=2)
    ipv6 = IPv6(src="fe80::9", dst="ff02::16", hlim=1) / alert
    group, source = packed(GROUP), packed(SOURCE)
    for igmp in (
        b"\x22\0\0\0\0\0\0\1\4\0\0\1" + group + source,
        b"\x16\0\0\0" + group,
        b"\x11\x64\0\0" + group + b"\2\x7d\0\1" + source,
    ):
        seeds.append(bytes(ipv4 / igmp))
    group, source = packed(GROUP6), packed(SOURCE6)
    for mld in (
        b"\x8f\0\0\0\0\0\0\1\4\0\0\1" + group + source,
        b"\x83" + bytes(7) + group,
        b"\x82" + bytes(7) + group + b"\2\x7d\0\1" + source,
    ):
        seeds.append(bytes(ipv6 / mld))
    return [*seeds, BREAK.join(seeds)]


_IGMP = IgmpSettings()


@target("igmp", _reports)
def _membership(all_packets):
    routers = {
        codec: Router(packed(ours), _IGMP, 0)
        for codec, ours in ((igmp_codec, "10.0.0.99"), (mld_codec, "fe80::99"))
    }
    understood = 0
    for now, packet in enumerate(filter(None, all_packets)):
        codec, at, pseudo = igmp_codec, 4 * (packet[0] & 15), b""
        if packet[0] >> 4 == 6 and len(packet) > 42:
            codec, at = mld_codec, 48 + 8 * packet[41]
            pseudo = packet[8:40] + len(packet[at:]).to_bytes(4) + b"\0\0\0\x3a"
        with suppress(MalformedMessage):
            if heard := codec.decode_packet(
                _sealed_ip(_sealed(packet, at + 2, slice(at, None), pseudo))
            ):
                routers[codec].receive(*heard, now)
                understood += 1
        for query in routers[codec].advance(now).queries:
            codec.encode_packet(routers[codec].address, query)
    return understood


def _cm_messages():
    group, definition = packed(GROUP), cm.Definition(serial=b"s", creator=1, closed=True)
    created, end = packed("239.193.0.1"), cm.TunnelEnd(address="10.2.0.1", port=6244)
    rules = cm.Rules(allow=["10.0.0.0/8"], verifier=bytes(32))
    place = {"host": SOURCE, "lan": 2}
    interface = cm.Interface(index=2, name="lan", subnets=["10.0.0.0/24"], capacity=10**6)
    everything = [
        cm.Relayed(**place, request=cm.Join(id="a", creator=True, rules=rules, rate=1000)),
        cm.Relayed(**place, request=cm.Join(id="b", group=group, rate=5000, proof=bytes(64))),
        cm.Relayed(**place, request=cm.Leave(id="c", group=group)),
        cm.Ports(interfaces=[interface], border=True),
        cm.Listeners(group=group, lan=2, exclude=False, sources=[SOURCE], hosts=[SOURCE]),
        cm.Sender(group=created, lan=2, source=SOURCE),
        cm.Withdrawn(record=cm.Ports()),
        cm.Standing(active=True, end=end),
        cm.Group(group=created, definition=definition, rules=rules),
        cm.Ticket(group=created, router="10.1.0.1", rate=9, **place),
        cm.Membership(group=created, asn=1, definition=definition),
        cm.Membership(group=group, asn=1),
        cm.Order(group=group, ends=[end], ready=True),
        cm.Built(group=group, ends=[end]),
        cm.Claim(id="d"),
        cm.Enquiry(id="e", asn=1, group=created, host=SOURCE),
        cm.Ruling(id="f", asn=1, group=created, definition=definition),
        cm.Layout(group=group, tunnels=[(1, 2)], ready=True),
        cm.Mark(type="dump_begins"),
        cm.Mark(type="dump_ends"),
    ]
    return [cm.encode([each]) for each in everything]


@target("cm", _cm_messages)
def _cm(frames):
    """Every role gets each message from each kind of peer, as if it had the key."""
    world, understood = central.Few(), 0
    for data in frames:
        with suppress(cm.MalformedMessage):
            world.hear(cm.decode(data))
            understood += 1
        with suppress(cm.MalformedMessage):
            cm.decode_request(data[1:-1])
        with suppress(cm.MalformedMessage):
            Greeting.decode(data)
        with suppress(ospf.NotADatabase):
            ospf.read(data)
    return understood


def _cells():
    cells = {
        Cell(Column.TUNNEL, number=FIRST_TUNNEL): Endpoint(packed("fd00::1"), 6244),
        Cell(Column.IO_SET, packed(GROUP)): frozenset([1, 2, FIRST_TUNNEL]),
        Cell(Column.INCOMING, packed(GROUP6), packed(SOURCE6)): frozenset([2]),
        Cell(Column.OUTGOING, packed(GROUP6), packed(SOURCE6)): frozenset([0]),
        Cell(Column.RATE, packed(GROUP), number=2): 1000,
        Cell(Column.IMPORT, packed(GROUP)): 1,
    }
    for cell, value in cells.items():
        raw, name = tables.encode(cell.column, value), tables.name_of(cell)[len(tables.OBJECTS) :]
        written = b"s" + raw if isinstance(raw, bytes) else b"i" + raw.to_bytes(4)
        yield ".".join(map(str, name)).encode() + b"=" + written


@target("mib", lambda: list(_cells()))
def _mib(bindings):
    """What pysnmp hands us, once it has checked the key."""
    world, understood = central.Few(), 0
    for name, _, value in (each.partition(b"=") for each in bindings):
        numbers = [
            int(part[:9] if len(part) > 10 else part) for part in name.split(b".") if part.isdigit()
        ]
        with suppress(tables.BadName, tables.BadValue):
            cell = tables.cell_of((*tables.OBJECTS, *numbers))
            raw = int.from_bytes(value[1:5]) if value[:1] == b"i" else value[1:]
            world.write({cell: tables.decode(cell.column, raw)})
            understood += 1
    return understood


def _um_messages():
    mapping = sap.Mapping(packed(GROUP), (5004,))
    announced = sap.announcement(_UM_KEY, _GID, mapping, packed(SOURCE), 32)
    return [announced, *(um.encode(each).rstrip(b"\0") + b"\0" * 3 for each in um_samples.SAMPLES)]


_UM_KEY, _GID = bytes(32), Gid("192.0.2.1", 1, 7)


@target("um", _um_messages)
def _um(datagrams):
    """As they are, and as if from a neighbour and a sibling that have the key."""
    agent, at, understood = um_samples.lone_dm(len(datagrams) % 2), um_samples.AT, 0
    meeting = Rendezvous(False, 1, random.Random(1), Counter())
    sealer = Sealer(_UM_KEY, 1, Counter())
    call = um.Hello(agent.id, 1, um.Wish.PARENT, 9, 3)
    agent.from_tunnel(9, at, call, 10)
    cookie = agent.outbox.pop().message.cookie
    agent.from_tunnel(9, at, call._replace(cookie=cookie), 10)
    for now, data in enumerate(datagrams, 10):
        assert sealer.open(data) is None
        sap.read(_UM_KEY, _GID, data)
        with suppress(um.MalformedMessage):
            message = um.decode(data.ljust(um.PADDED * (data[:1] in b"\3\5"), b"\0"))
            understood += 1
            if isinstance(message, um.Hello) and message.cookie == 1:
                message = message._replace(cookie=cookie)
            agent.from_tunnel(9, at, message, now)
            agent.from_island(8, message, 31, now)
            if isinstance(message, um.Register):
                meeting.register(7, 9, at, message, now)
        agent.from_program(at, 5004, data, now)
        for step in (0.1, 0.5, 0.9):
            agent.advance(now + step)
    for each in agent.outbox:
        if not isinstance(each, Delivery):
            um.decode(um.encode(each.message))
    return understood


def _requests():
    requests = [
        {"show": "masc"},
        {"show": "tree", "group": GROUP},
        {"alloc": {"count": 2, "family": 4, "long": True, "lifetime": "2h", "exact": False}},
        {"renew": {"group": "239.192.0.0/31", "lifetime": 60}},
        {"release": {"group": "239.192.0.0"}},
    ]
    return [json.dumps({"version": 1} | each).encode() for each in requests]


@cache
def _control_server():
    """Of a node that runs MASC alone. It lives as long as the process."""
    directory, loop = tempfile.TemporaryDirectory(), asyncio.new_event_loop()

    async def build():
        tuning = {"wait": 1, "claim_delay": 0.01, "max_leases": 100, "min_space": 256}
        settings = MascSettings(
            pool="239.192.0.0/14", database=Path(directory.name, "db"), **tuning
        )
        service = MascService(65001, 1, settings, lambda _: None)
        await service.start()
        reporters = [
            MascReporter(service),
            SimpleNamespace(topics={}, group_topics={"tree": lambda _: {}}),
        ]
        return ControlServer(Reports(65001, lambda: reporters).show, Allocation(service).handlers)

    return loop, loop.run_until_complete(build()), directory


@target("control", _requests)
def _control(lines):
    loop, control, _ = _control_server()
    replies = []

    async def ask(line):
        reader = asyncio.StreamReader(LONGEST_REQUEST)
        reader.feed_data(line)
        reader.feed_eof()
        writer = SimpleNamespace(
            write=replies.append, drain=lambda: asyncio.sleep(0), close=lambda: None
        )
        await control.serve(reader, writer)

    for line in lines:
        loop.run_until_complete(ask(line))
    assert len(replies) == len(lines)
    return sum("result" in json.loads(reply) for reply in replies)
