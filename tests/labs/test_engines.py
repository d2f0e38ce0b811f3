"""Both engines get the same frames, sound and malformed, and must match the model on every one."""

import asyncio
import math
import os
import random
import socket
import subprocess
import time
from collections import Counter
from contextlib import ExitStack
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6

from exacast.lab import namespaces
from frmd.dataplane import counters, ebpf, neighbors
from frmd.dataplane.engines import start_engine
from frmd.dataplane.model import Forwarder, LanCopy
from frmd.dataplane.settings import TreeWiring, Wiring
from frmd.dataplane.trees import Trees
from frmd.frm import shim
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.shim import Shim
from frmd.frm.tree import Branch, Encoder
from mcastlib.forwarding import (
    Endpoint,
    Flow,
    Lan,
    NeighborChannel,
    NextHop,
    Rootward,
    Sender,
    SourceEntry,
    Transit,
    TreeChanges,
    TreePeer,
    Tunnel,
)
from mcastlib.packets import header_size, multicast_mac
from tests.support.build import channel, datagram, forwarder_of, packed
from tests.support.labs import ENGINES

US, UNROUTED = 1, 200
NEXT_HOPS = [*range(2, 12), UNROUTED]
OUR_MAC, THEIR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
OURS = [Endpoint(packed(each), 6244) for each in ("198.19.0.1", "fd00::1", "198.19.1.1")]
ETHERTYPES = {4: b"\x08\x00", 16: b"\x86\xdd"}
PORTS = {"lan1": 11, "lan2": 12, "wan": 13}
LANS = tuple(
    Lan(
        10 + n,
        f"lan{n}",
        OUR_MAC,
        1500,
        (ip_network(f"10.{n}.0.0/24"), ip_network(f"fd00:{n}::/64")),
    )
    for n in (1, 2)
)
POLICY = GroupPolicy(
    FrmTuning(
        boundaries=["239.0.0.8/32", "ff0e::8/128"],
        policies=[
            {
                "asn": 2,
                "deny_in": ["239.0.0.4/31"],
                "allow_in": ["239.0.0.0/24", "239.0.0.5/32", "ff0e::/16"],
            },
            {"asn": 6, "allow_out": ["239.0.0.0/30"]},
        ],
    )
)


def group(number, v6):
    return f"ff{'15' if number == 7 else '0e'}::{number}" if v6 else f"239.0.0.{number}"


def host(lan, number, v6):
    return f"fd00:{lan}::{number}" if v6 else f"10.{lan}.0.{number}"


def endpoint(asn):
    """Odd domains are reached over IPv6."""
    return Endpoint(
        packed(f"fd00::{asn:x}") if asn % 2 else forwarder_of(asn).packed, 6244 + asn % 3
    )


SIBLINGS = (Endpoint(forwarder_of(60).packed, 6244), Endpoint(packed("fd00::61"), 6244))


# The fillers put the peers in several words of a set.
PEERS = (
    *(TreePeer(n, endpoint(n)) for n in (2, 3, 6)),
    *(TreePeer(n, Endpoint(packed(f"198.20.0.{n - 1000}"), 1)) for n in range(1000, 1248)),
    *(TreePeer(n, endpoint(n)) for n in (4, 77, UNROUTED)),
    *(TreePeer(US, each) for each in SIBLINGS),
)
PINS = {"232.0.0.0/8": True, "234.0.0.0/8": True, "ff30::/12": True, "239.0.0.3/32": False}
TREES = TreeWiring(PEERS, {ip_network(prefix): pin for prefix, pin in PINS.items()})
PINNED = {
    False: ["232.0.0.1", "234.10.1.0", "234.10.2.0", "234.11.0.0"],
    True: ["ff3e::1", "ff3e:20:fd00:1:ffff::1", "ff3e:40:fd00:2::1", "ff3e:41:fd00:1::1"],
}


def tree_tables():
    rng, tables = random.Random(1), TreeChanges()
    real = [peer.forwarder for peer in PEERS if peer.asn < 1000]

    def some():
        return frozenset(rng.sample(real, rng.randrange(6)))

    for prefix, parent, also_frm in [
        ("239.0.0.0/30", endpoint(2), False),
        ("239.0.0.2/32", SIBLINGS[0], True),
        ("239.0.0.4/31", endpoint(6), False),
        ("239.0.0.8/32", endpoint(2), False),
        ("232.0.0.0/8", endpoint(2), True),
        ("ff0e::/126", endpoint(3), True),
        ("ff0e::4/128", None, False),
        ("ff15::/16", endpoint(3), False),
        ("10.0.0.0/8", endpoint(4), True),
        ("10.1.0.0/24", SIBLINGS[1], False),
        ("fd00:1::/48", endpoint(77), False),
        ("::/0", endpoint(3), False),
    ]:
        tables.roots[ip_network(prefix)] = Rootward(parent, also_frm)
    for prefix in ("239.0.0.0/31", "239.0.0.2/31", "239.0.0.4/32", "ff0e::/125", "234.10.2.0/32"):
        tables.shared[ip_network(prefix)] = some() | {endpoint(4)}
    for v6 in (False, True):
        for to in (*(group(n, v6) for n in (1, 2, 4, 6)), *PINNED[v6][:2]):
            parent = rng.choice([None, *real[:2], SIBLINGS[0]])
            entry = SourceEntry(some(), some(), parent, rng.random() < 0.5)
            tables.sources[channel(to, host(1, 5, v6))] = entry
    return tables


def header(rng, origin, size=None):
    edges = {(US, asn) for asn in rng.sample(NEXT_HOPS, rng.randrange(5))}
    padding = rng.choice([0, 0, 3, 40, 200]) if size is None else size
    edges |= {(500, 501 + n) for n in range(padding)}
    branch = Branch(US, frozenset(edges), rng.choice([0, 1, 2, 3, 5, 5]))
    return Encoder(rng.choice([1e-4, 0.05])).encode(branch, origin, rng.randrange(2))


def flow_source(key, size):
    rng = random.Random(key.channel.group + bytes(key.relayed))
    hops = rng.sample(NEXT_HOPS, key.channel.group[-1] % 3 * 5)
    heads = [header(rng, 0, 10 * (hop % 4)) if hop % 3 else Shim(0, 1) for hop in hops]
    tunnels = tuple(
        Tunnel(n, endpoint(n), head.encode()) for n, head in zip(hops, heads, strict=True)
    )
    fits = 1452 - max((head.size for head in heads), default=0)
    return Flow(tunnels, fits, fits, domains=2 * len(hops)) if tunnels else Flow()


def program(target):
    hops = tuple(NextHop(asn, endpoint(asn), asn % 3 == 0, asn % 4 == 0) for asn in NEXT_HOPS)
    senders = {endpoint(n).address: Sender(n, n < 4) for n in range(2, 6)}
    target.set_transit(
        Transit(hops, senders | {each.address: Sender(US, True) for each in SIBLINGS})
    )
    for v6 in (False, True):
        for number, lans in enumerate(([11], [11, 12, *SIBLINGS], [SIBLINGS[1]], [11, 12]), 1):
            target.set_delivery(channel(group(number, v6)), frozenset(lans))
        target.set_delivery(channel(group(2, v6), host(1, 6, v6)), frozenset())
        target.set_delivery(channel(group(5, v6), host(1, 5, v6)), frozenset([12]))
        target.set_delivery(channel(PINNED[v6][0], host(1, 5, v6)), frozenset([12, SIBLINGS[0]]))
        for asn in (7, 9):
            target.set_stop(NeighborChannel(asn, channel(group(1, v6), host(1, 5, v6))), True)


def damage(rng, data, reach):
    match rng.randrange(12):
        case 0:
            at = rng.randrange(min(reach, len(data)))
            return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        case 1:
            return data[: rng.randrange(len(data))]
        case 2:
            return data + bytes(rng.randint(1, 18))
    return data


def inner(rng):
    """A sound packet, its group, and whether a border has any business with it."""
    v6, number = rng.random() < 0.4, rng.randint(1, 8)
    source = rng.choice([host(1, 5, v6)] * 3 + [host(1, 6, v6), host(2, 5, v6)])
    fields = (
        {}
        if v6
        else {
            "id": rng.randrange(1 << 16),
            "options": [IPOption_NOP()] * rng.choice([0, 0, 0, 4, 40]),
        }
    )
    to = rng.choice(PINNED[v6]) if rng.random() < 0.2 else group(number, v6)
    routable = rng.random() > 0.08
    if not routable and rng.random() < 0.5:
        to = "ff02::9" if v6 else "224.0.0.9"
    elif not routable:
        source, fields = ("fe80::5", {}) if v6 else (source, {"proto": 2})
    payload = rng.randbytes(rng.choice([0, 1, 33, 600, 1300, 1432]))
    return (
        datagram(source, to, payload, rng.choice([0, 1, 2, 64, 64, 64, 255]), **fields),
        packed(to),
        routable,
    )


def from_a_lan(rng):
    sound, to, routable = inner(rng)
    # Addresses and protocol stay readable: without them a packet is not the engines' at all.
    packet = damage(rng, sound, reach=6)[:1500]
    packet = packet if routable and len(packet) >= header_size(to) else sound
    port = rng.choice(["lan1", "lan1", "lan1", "lan2"])
    frame = multicast_mac(to) + THEIR_MAC + ETHERTYPES[len(to)] + packet
    mislabelled = packet[0] >> 4 != sound[0] >> 4
    return port, frame, (PORTS[port], b"" if mislabelled else packet)


def from_a_tunnel(rng, bgmp=False):
    head = header(rng, rng.choice([50] * 10 + [US]))._replace(sequence=rng.randrange(200) << 28)
    if bgmp:
        course = rng.choice([*range(8), 1, 1, 2, 2, 4, 0x101])
        head = head._replace(number=course, hash_count=0, tree=b"", bgmp=True)
    twists = [{"hash_count": rng.randrange(4)}, {"tree": b"\xf7" * 12}, {"tree": bytes(600)}]
    head = head._replace(**rng.choice(twists)) if rng.random() < 0.1 else head
    payload = damage(rng, head.encode() + inner(rng)[0], reach=rng.choice([6, head.size + 20]))
    sender = rng.choice([*map(endpoint, [2, 3, 4, 5] * 5 + [76, 77]), *SIBLINGS * 2]).address
    to = rng.choice([each.address for each in OURS if len(each.address) == len(sender)])
    outer = (IP if len(to) == 4 else IPv6)(src=str(ip_address(sender)), dst=str(ip_address(to)))
    outer /= UDP(sport=9, dport=6244, chksum=rng.choice([0] * 9 + [None])) / payload
    return "wan", OUR_MAC + THEIR_MAC + ETHERTYPES[len(to)] + bytes(outer), (sender, payload)


def from_a_peer(rng):
    return from_a_tunnel(rng, bgmp=True)


def cases(seed, count, kinds):
    """(port, frame, what the model is to be given). Some come again."""
    rng, made = random.Random(seed), []
    while len(made) < count:
        again = made and rng.random() < 0.1
        made.append(rng.choice(made) if again else rng.choice(kinds)(rng))
    return made


def comparable(payload):
    """Engines number their own packets from a random start. Decoding checks the checksum."""
    head = Shim.decode(payload)
    return (
        shim.stamp(payload[: head.size], US, 0) + payload[head.size :]
        if head.origin == US
        else payload
    )


def predict(model, port, arguments):
    copies = (model.from_tunnel if port == "wan" else model.from_lan)(*arguments)
    expected = []
    for copy in copies:
        if isinstance(copy, LanCopy):
            model.counters["lan_out"] += 1
            expected.append(
                (copy.lan, multicast_mac(copy.group) + ETHERTYPES[len(copy.group)], copy.packet)
            )
        elif copy.to == endpoint(UNROUTED):
            model.counters["no_route"] += 1
        else:
            too_big = header_size(copy.to.address) + 8 + len(copy.payload) > 1500
            model.counters.update(tunnel_out=1, outer_fragmented=too_big)
            expected.append((PORTS["wan"], copy.to, comparable(copy.payload)))
    return Counter(expected)


def read_tunnelled(frame):
    v6 = frame[12:14] == ETHERTYPES[16]
    size = 40 if v6 else 20
    ip = (IPv6 if v6 else IP)(frame[14 : 14 + size + 8])
    udp = UDP(frame[14 + size : 14 + size + 8])
    assert (frame[:6], packed(ip.src)) == (THEIR_MAC, OURS[v6].address)
    assert (udp.sport, udp.len, udp.chksum) == (6244, len(frame) - 14 - size, 0)
    if v6:
        assert (ip.hlim, ip.plen) == (64, udp.len)
    else:
        again = ip.copy()
        del again.chksum
        assert (bytes(again)[:20], ip.ttl, ip.flags, ip.len) == (frame[14:34], 64, 0, 20 + udp.len)
    return Endpoint(packed(ip.dst), udp.dport), comparable(frame[14 + size + 8 :])


def waiting(wire):
    while True:
        try:
            frame, (_, _, kind, *_) = wire.recvfrom(1 << 16)
        except BlockingIOError:
            return
        if kind != socket.PACKET_OUTGOING:
            yield frame


def observe(wires):
    for name, wire in wires.items():
        for frame in waiting(wire):
            if frame[12:14] == ETHERTYPES[16] and frame[20] in (0, 58):
                continue  # the kernel's own neighbour discovery
            assert frame[6:12] == OUR_MAC
            copy = (
                read_tunnelled(frame) if name == "wan" else (frame[:6] + frame[12:14], frame[14:])
            )
            yield PORTS[name], *copy


def ip(*lines):
    batch = "\n".join(lines)
    return subprocess.run(
        ["ip", "-batch", "-"], input=batch, text=True, check=True, capture_output=True
    ).stdout


@pytest.fixture
def wires():
    """We are in a namespace with a border's three interfaces, and hold their far ends."""
    border, world = namespaces.new_network(), namespaces.new_network()
    far = f"netns /proc/{os.getpid()}/fd/{world}"
    with ExitStack() as stack:
        stack.enter_context(namespaces.visiting(border))
        Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("0")
        for name, index in PORTS.items():
            # A large uplink MTU spares us reassembling what the engines count as fragmented.
            mtu = 4000 if name == "wan" else 1500
            ours = f"{name} index {index} address {OUR_MAC.hex(':')} mtu {mtu} up"
            theirs = f"{name} address {THEIR_MAC.hex(':')} mtu {mtu} {far}"
            ip(f"link add {ours} type veth peer name {theirs}")
        with namespaces.visiting(world):
            Path("/proc/sys/net/ipv6/conf/all/disable_ipv6").write_text("1")
            ip(*(f"link set dev {name} up" for name in PORTS), "link show")
            ends = {}
            for name in PORTS:
                ends[name] = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
                ends[name].bind((name, 3))
                ends[name].setblocking(False)
        ip(
            "link set lo up",
            "link show",
            *(f"address add {ip_address(e.address)} dev lo" for e in OURS),
        )
        for near, gateway, routed in (
            ("198.19.128.1/30", "198.19.128.2", "198.19.0.0/25"),
            ("fd00:f::1/64 nodad", "fd00:f::2", "fd00::/121"),
        ):
            ip(f"address add {near} dev wan", f"route add {routed} via {gateway}")
            ip(f"neighbor add {gateway} lladdr {THEIR_MAC.hex(':')} dev wan")
        yield ends
    os.close(border)
    os.close(world)


def engine_for(name, relays=False, trees=None):
    wiring = Wiring(
        US, tuple(OURS), 1500, LANS, (PORTS["wan"],), flow_source, POLICY, relays, SIBLINGS, trees
    )
    engine, _ = start_engine(name, wiring)
    program(engine)
    for lan in LANS:
        engine.set_forwarder(lan.index, math.inf)
    return engine


async def compare(name, role, wires):
    relays, trees = role == "aggregating", TREES if role == "bgmp" else None
    model, engine = Forwarder(US, flow_source, POLICY, relays, 0), engine_for(name, relays, trees)
    kinds = [from_a_lan, from_a_tunnel, from_a_tunnel] * 9 + [from_a_peer]
    if trees:
        kinds = [from_a_lan, from_a_lan, from_a_tunnel, *[from_a_peer] * 4]
        model.trees = Trees(US, trees.peers, trees.pins)
        model.trees.apply(tree_tables())
        engine.change_trees(tree_tables())
    for lan in LANS:
        model.add_lan(lan)
    program(model)
    model.forwarding = {lan.index for lan in LANS}

    def counted():
        return sum(engine.counters().values(), Counter()) - Counter(passed_up=1 << 30)

    try:
        for number, (port, frame, arguments) in enumerate(cases(role, 3000, kinds)):
            if number == 2500:  # our right to forward on a LAN runs out
                model.forwarding.remove(PORTS["lan2"])
                engine.set_forwarder(PORTS["lan2"], asyncio.get_running_loop().time() - 1)
            expected, seen = predict(model, port, arguments), Counter()
            wires[port].send(frame)
            for attempt in range(2000):
                await asyncio.sleep(0.001 if attempt > 5 else 0)
                seen.update(observe(wires))
                if seen.total() >= expected.total() and counted().total() >= model.counters.total():
                    break
            assert counted() == model.counters, f"case {number}: {frame[:120].hex()}"
            assert seen == expected, f"case {number}: {frame[:120].hex()}"
        assert {key: engine.usage(key) for key in model.usage} == model.usage
        assert engine.take_unwanted() == model.unwanted != set()
        assert engine.take_expired() == model.expired != set()
        assert engine.take_arrivals() == model.arrivals
        assert bool(model.arrivals) == bool(trees)
        return model.counters, engine.counters()
    finally:
        engine.close()


@pytest.mark.parametrize("role", ["plain", "aggregating", "bgmp"])
@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_matches_the_model(name, role, wires):
    expected, by_engine = asyncio.run(compare(name, role, wires))
    unprovoked = {
        "passed_up",
        "too_big_for_lan",
        "send_failed",
        "too_many_misses",
        "queue_overflow",
    }
    unprovoked |= set() if role == "bgmp" else {"off_branch"}
    assert set(+expected) == set(counters.NAMES) - unprovoked
    if name == "ebpf":
        # The kernel has made each kind of decision itself, and most of them.
        assert set(by_engine["ebpf"]) == set(+expected) - {"outer_fragmented"} | {"passed_up"}
        assert by_engine["ebpf"].total() > 2 * by_engine["socket"].total()


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


def test_ebpf_has_a_stale_next_hop_checked_again(wires, monkeypatch):
    monkeypatch.setattr(neighbors, "INTERVAL", 0.05)
    ip(f"neighbor replace 198.19.128.2 lladdr {THEIR_MAC.hex(':')} dev wan nud stale")

    async def scenario():
        engine = engine_for("ebpf")
        await until(lambda: "STALE" not in ip("neighbor show 198.19.128.2"))
        engine.close()

    asyncio.run(scenario())
    assert "PERMANENT" in ip("neighbor show fd00:f::2")


def test_when_an_ebpf_table_is_full_sockets_decide_until_there_is_room(wires):
    last = channel("239.200.0.1")
    frame = (
        multicast_mac(last.group) + THEIR_MAC + ETHERTYPES[4] + datagram("10.1.0.5", "239.200.0.1")
    )

    async def delivered_by(engine):
        before = engine.counters()
        wires["lan1"].send(frame)
        await until(lambda: any(port == PORTS["lan2"] for port, *_ in observe(wires)))
        return [name for name, now in engine.counters().items() if (now - before[name])["lan_out"]]

    async def scenario():
        engine = engine_for("ebpf")
        fillers = [last._replace(group=(0xEE000000 + n).to_bytes(4)) for n in range(1 << 18)]
        for each in (*fillers, last):
            engine.set_delivery(each, frozenset([PORTS["lan2"]]))
        assert [await delivered_by(engine) for _ in range(2)] == [["socket"]] * 2
        for each in fillers[:100]:
            engine.set_delivery(each, None)
        assert await delivered_by(engine) == ["ebpf"]
        engine.close()

    asyncio.run(scenario())


def test_the_program_of_a_dead_frmd_stops_forwarding_when_its_lease_ends(wires, monkeypatch):
    to = channel("239.200.0.1")
    frame = (
        multicast_mac(to.group) + THEIR_MAC + ETHERTYPES[4] + datagram("10.1.0.5", "239.200.0.1")
    )

    def copies_while_python_stands_still():
        wires["lan1"].send(frame)
        time.sleep(0.1)
        return [port for port, *_ in observe(wires)].count(PORTS["lan2"])

    async def scenario():
        monkeypatch.setattr(ebpf, "_LEASE", 2.0)
        engine = engine_for("ebpf")
        engine.set_delivery(to, frozenset([PORTS["lan2"]]))
        wires["lan1"].send(frame)  # the first of a flow needs us
        await until(lambda: list(observe(wires)))
        await asyncio.sleep(0.3)
        list(observe(wires))
        early = copies_while_python_stands_still()
        time.sleep(2)
        late = copies_while_python_stands_still()
        engine.close()
        return early, late

    assert asyncio.run(scenario()) == (1, 0)
