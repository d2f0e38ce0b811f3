"""Both engines get the same frames, sound and malformed, and must match the model on every one."""

import asyncio
import itertools
import math
import os
import socket
import subprocess
import time
from collections import Counter
from contextlib import ExitStack
from ipaddress import ip_address
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from exacast.lab import namespaces
from exacast.lab.network import await_addresses
from frmd.dataplane import counters, ebpf, neighbors
from frmd.dataplane.areas import AreaForwarder
from frmd.dataplane.engines import start_engine
from frmd.dataplane.model import Forwarder, LanCopy, ReservedCopy
from frmd.dataplane.settings import Wiring
from frmd.dataplane.switch import Switch
from frmd.dataplane.trees import Trees
from frmd.frm import shim
from mcastlib.forwarding import (
    AREAS,
    AreaWiring,
    Endpoint,
)
from mcastlib.packets import header_size, multicast_mac
from tests.support.build import channel, datagram, packed
from tests.support.engine_cases import (
    ETHERTYPES,
    LANS,
    OUR_MAC,
    OURS,
    POLICY,
    PORTS,
    ROUTERS,
    SIBLINGS,
    THEIR_MAC,
    TREES,
    UNROUTED,
    US,
    cases,
    endpoint,
    flow_of_a_dcr,
    flow_source,
    from_a_forwarder,
    from_a_lan,
    from_a_peer,
    from_a_router,
    from_a_tunnel,
    group,
    join_areas,
    program,
    switch_tables,
    tree_tables,
)
from tests.support.labs import thorough

ROLES = ("plain", "aggregating", "bgmp", "dcm router", "dcm border", "cm forwarder", "cm border")


def comparable(payload):
    """Engines number their own packets from a random start. Decoding checks the checksum."""
    head = shim.unpack(payload)
    return (
        shim.stamp(payload[: head.size], US, 0) + payload[head.size :]
        if head.origin == US
        else payload
    )


def predict(model, port, arguments):
    copies = (model.from_tunnel if port == "wan" else model.from_lan)(*arguments)
    expected = []
    for copy in (each.copy if isinstance(each, ReservedCopy) else each for each in copies):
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
        Path("/proc/sys/net/ipv6/conf/default/accept_dad").write_text("0")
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
            ("fd00:f::1/64", "fd00:f::2", "fd00::/121"),
        ):
            ip(f"address add {near} dev wan", f"route add {routed} via {gateway}")
            ip(f"neighbor add {gateway} lladdr {THEIR_MAC.hex(':')} dev wan")
        await_addresses()
        yield ends
    os.close(border)
    os.close(world)


def engine_for(name, relays=False, trees=None, areas=None, on_sender=None):
    flows, others = flows_of(areas), () if areas or on_sender else SIBLINGS
    wiring = Wiring(
        US,
        tuple(OURS),
        1500,
        LANS,
        (PORTS["wan"],),
        flows,
        POLICY,
        relays,
        others,
        trees,
        areas,
        on_sender,
    )
    engine, _ = start_engine(name, wiring)
    program(engine, others)
    for lan in LANS:
        engine.set_forwarder(lan.index, math.inf)
    return engine


def flows_of(areas):
    return flow_of_a_dcr if areas and not areas.border else flow_source


async def compare(name, role, wires):
    relays, trees = role == "aggregating", TREES if role == "bgmp" or "border" in role else None
    areas = AreaWiring(OURS[0], 3, ROUTERS, role == "dcm border") if "dcm" in role else None
    on_sender = (lambda *_: False) if role.startswith("cm") else None
    kind = AreaForwarder if areas else Switch if on_sender else Forwarder
    model = kind(US, flows_of(areas), POLICY, relays, 1 << 50)
    engine = engine_for(name, relays, trees, areas, on_sender)
    program(model, () if areas or on_sender else SIBLINGS)
    kinds = [from_a_lan, from_a_tunnel, from_a_tunnel] * 9
    kinds += [from_a_peer, from_a_router, from_a_forwarder]
    if trees:
        kinds = [from_a_lan, from_a_lan, from_a_tunnel, *[from_a_peer] * 4]
        model.trees = Trees(US, trees.peers, trees.pins)
        model.trees.apply(tree_tables())
        engine.change_trees(tree_tables())
    if areas:
        kinds = [*(kinds if trees else [from_a_lan] * 2), *[from_a_router] * 5]
        model.join_areas(areas)
        for each in (model, engine):
            join_areas(each, areas.border)
    if on_sender:
        kinds = [*(kinds if trees else [from_a_lan] * 3), *[from_a_forwarder] * 4]
        model.start(on_sender)
        model.change(switch_tables(bool(trees)))
        engine.change_switch(switch_tables(bool(trees)))
        for each, wanted in itertools.product((model, engine), list(model.deliveries)):
            each.set_delivery(wanted, frozenset([AREAS]))
    for lan in LANS:
        model.add_lan(lan)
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
        assert engine.take_unwanted() == model.unwanted
        assert bool(model.unwanted) == (role not in ("dcm router", "cm forwarder"))
        assert not on_sender or engine.take_senders() == model.senders != set()
        assert engine.take_expired() == model.expired != set()
        assert engine.take_arrivals() == model.arrivals
        assert bool(model.arrivals) == bool(trees)
        return model.counters, engine.counters()
    finally:
        engine.close()


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("socket", "plain"),
        *(("ebpf", role) for role in ROLES),
        *(thorough("socket", role) for role in ROLES[1:]),
    ],
)
def test_an_engine_matches_the_model(name, role, wires):
    expected, by_engine = asyncio.run(compare(name, role, wires))
    unprovoked = {
        "passed_up",
        "too_big_for_lan",
        "send_failed",
        "too_many_misses",
        "queue_overflow",
    }
    unprovoked |= set() if role == "bgmp" or "border" in role else {"off_branch"}
    unprovoked |= set() if "dcm" in role else {"no_core", "wrong_router"}
    unprovoked |= set() if role.startswith("cm") else {"not_admitted", "off_tree", "no_entry"}
    unprovoked |= {"unwanted", "repeated_header"} if role == "cm forwarder" else set()
    if role in ("dcm router", "cm forwarder"):
        unprovoked |= {"too_few_hashes", "overfull_filter", "own_origin", "blocked_in"}
        unprovoked |= {"blocked_out", "stopped", "off_path", "unknown_version"}
    assert set(+expected) == set(counters.NAMES) - unprovoked
    if name == "ebpf":
        # The kernel has made each kind of decision itself, and most of them.
        passed_up = {"outer_fragmented", "no_core", "no_entry"}
        passed_up |= {"hop_limit"} if role == "cm forwarder" else set()
        assert set(by_engine["ebpf"]) == set(+expected) - passed_up | {"passed_up"}
        assert by_engine["ebpf"].total() > 2 * by_engine["socket"].total()


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


def test_a_burst_that_changes_flow_and_size_is_copied_as_single_packets_are(wires):
    """The program keeps the ways of one packet for the next."""
    model = Forwarder(US, flow_source, POLICY, False, 0)
    model.add_lan(LANS[0])
    program(model)
    model.forwarding = {lan.index for lan in LANS}
    sizes = [(1, 10), (1, 10), (2, 10), (2, 600), (2, 1440), (2, 10), (1, 10)]
    sent = [datagram("10.1.0.5", group(number, False), bytes(size)) for number, size in sizes]
    frames = [multicast_mac(each[16:20]) + THEIR_MAC + ETHERTYPES[4] + each for each in sent]

    async def burst(engine):
        expected = sum((predict(model, "lan1", (PORTS["lan1"], each)) for each in sent), Counter())
        for frame in frames:
            wires["lan1"].send(frame)
        seen = Counter()
        await until(lambda: seen.update(observe(wires)) or seen.total() >= expected.total())
        assert seen == expected
        return engine.counters()["ebpf"]["lan_in"]

    async def scenario():
        engine = engine_for("ebpf")
        assert [await burst(engine) for _ in range(4)] == [0, 6, 12, 18]
        engine.close()

    asyncio.run(scenario())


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
