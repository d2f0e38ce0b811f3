"""Both engines get the same frames, sound and malformed, and must match the model on every one."""

import asyncio
import os
import random
import socket
import subprocess
from collections import Counter
from contextlib import ExitStack
from ipaddress import ip_network
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP, IPOption_NOP

from exacast.lab import namespaces
from frmd.dataplane import counters
from frmd.dataplane.engines import start_engine
from frmd.dataplane.model import Forwarder, LanCopy
from frmd.dataplane.settings import Wiring
from frmd.frm import shim
from frmd.frm.shim import Shim
from frmd.frm.tree import Branch, Encoder
from mcastlib.forwarding import Endpoint, Flow, Lan, NextHop, Sender, Transit, Tunnel
from mcastlib.packets import multicast_mac
from tests.support.build import channel, datagram, forwarder_of
from tests.support.labs import ENGINES

US, UNROUTED = 1, 200
NEXT_HOPS = [*range(2, 12), UNROUTED]
OUR_MAC, THEIR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
GROUPS = [f"239.0.0.{number}" for number in range(1, 7)]
PORTS = {"lan1": 11, "lan2": 12, "wan": 13}
LANS = tuple(
    Lan(PORTS[f"lan{n}"], f"lan{n}", OUR_MAC, 1500, (ip_network(f"10.{n}.0.0/24"),)) for n in (1, 2)
)


def endpoint(asn):
    return Endpoint(forwarder_of(asn).packed, 6244 + asn % 2)


def header(rng, origin, size=None):
    edges = {(US, asn) for asn in rng.sample(NEXT_HOPS, rng.randrange(5))}
    edges |= {
        (500, 501 + n) for n in range(rng.choice([0, 0, 3, 40, 200]) if size is None else size)
    }
    branch = Branch(US, frozenset(edges), rng.choice([0, 1, 2, 3, 5, 5]))
    return Encoder(rng.choice([1e-4, 0.05])).encode(branch, origin, rng.randrange(2))


def flow_source(flow_channel, size):
    rng = random.Random(flow_channel.group)
    hops = rng.sample(NEXT_HOPS, flow_channel.group[-1] % 3 * 5)
    tunnels = tuple(Tunnel(endpoint(hop), header(rng, US, 10 * (hop % 4)).encode()) for hop in hops)
    fits = 1472 - max((len(tunnel.header) for tunnel in tunnels), default=0)
    return Flow(tunnels, fits, fits) if tunnels else Flow()


def program(target):
    hops = tuple(NextHop(asn, endpoint(asn), asn % 3 == 0, asn % 4 == 0) for asn in NEXT_HOPS)
    target.set_transit(
        Transit(hops, {endpoint(n).address: Sender(n, n % 2 == 0) for n in range(2, 6)})
    )
    for group, lans in zip(GROUPS, ([11], [11, 12], [12], [11, 12]), strict=False):
        target.set_delivery(channel(group), frozenset(lans))
    target.set_delivery(channel(GROUPS[1], "10.1.0.6"), frozenset())
    target.set_delivery(channel(GROUPS[4], "10.1.0.5"), frozenset([12]))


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


def inner(rng, sources):
    group = rng.choice([*GROUPS, *GROUPS, "224.0.0.9"])
    options = [IPOption_NOP()] * rng.choice([0, 0, 0, 0, 4, 40])
    payload = rng.randbytes(rng.choice([0, 1, 33, 600, 1300, 1432]))
    fields = {
        "options": options,
        "proto": rng.choice([17] * 20 + [2, 6]),
        "id": rng.randrange(1 << 16),
    }
    return datagram(
        rng.choice(sources), group, payload, rng.choice([0, 1, 2, 64, 64, 64, 255]), **fields
    )


def cases(seed, count):
    """(port, frame, what the model is to be given)."""
    rng, earlier = random.Random(seed), []
    while len(earlier) < count:
        if earlier and rng.random() < 0.1:
            earlier.append(rng.choice(earlier))
        elif rng.random() < 0.35:
            lan = rng.choice([1, 1, 1, 2])
            sound = inner(rng, ["10.1.0.5", "10.1.0.5", "10.1.0.6", "10.2.0.5"])
            # Protocol and group stay readable: a packet without them is not the engines' at all.
            packet = damage(rng, sound, reach=9)[:1500]
            if packet == sound or (len(packet) >= 20 and sound[9] != 2 and sound[16] == 239):
                frame = multicast_mac(sound[16:20]) + THEIR_MAC + b"\x08\0" + packet
                earlier.append((f"lan{lan}", frame, (PORTS[f"lan{lan}"], packet)))
        else:
            head = header(rng, rng.choice([50] * 20 + [US]))._replace(
                sequence=rng.randrange(200) << 28
            )
            twists = [
                {"hash_count": rng.randrange(4)},
                {"tree": b"\xf7" * 12},
                {"tree": bytes(600)},
            ]
            head = head._replace(**rng.choice(twists)) if rng.random() < 0.1 else head
            packet = inner(rng, ["10.1.0.5", "10.1.0.6", "10.9.0.1"])
            if rng.random() < 0.02:
                packet = datagram("fd00::1", "ff0e::1")
            payload = damage(rng, head.encode() + packet, reach=rng.choice([6, head.size + 20]))
            sender = forwarder_of(rng.choice([2, 3, 4, 5] * 5 + [77]))
            outer = IP(src=str(sender), dst=str(forwarder_of(US)))
            outer /= (
                UDP(sport=9, dport=endpoint(US).port, chksum=rng.choice([0] * 9 + [None])) / payload
            )
            earlier.append(
                ("wan", OUR_MAC + THEIR_MAC + b"\x08\0" + bytes(outer), (sender.packed, payload))
            )
    return earlier


def comparable(payload):
    """Engines number their own packets from a random start. Decoding checks the checksum."""
    head = Shim.decode(payload)
    return (
        shim.stamp(payload[: head.size], 0) + payload[head.size :] if head.origin == US else payload
    )


def predict(model, port, arguments):
    copies = (model.from_tunnel if port == "wan" else model.from_lan)(*arguments)
    expected = []
    for copy in copies:
        if isinstance(copy, LanCopy):
            model.counters["lan_out"] += 1
            expected.append((copy.lan, multicast_mac(copy.group), copy.packet))
        elif copy.to == endpoint(UNROUTED):
            model.counters["no_route"] += 1
        else:
            model.counters.update(tunnel_out=1, outer_fragmented=len(copy.payload) > 1472)
            expected.append((PORTS["wan"], copy.to, comparable(copy.payload)))
    return Counter(expected)


def observe(wires):
    for name, wire in wires.items():
        while True:
            try:
                frame = wire.recv(1 << 16)
            except BlockingIOError:
                break
            assert frame[6:12] == OUR_MAC
            if name != "wan":
                yield PORTS[name], frame[:6], frame[14:]
                continue
            ip = IP(frame[14:42])
            again = ip.copy()
            del again.chksum
            assert (frame[:6], bytes(again)[:20]) == (THEIR_MAC, frame[14:34])
            assert (ip.src, ip.ttl, ip.flags, ip.len) == (
                str(forwarder_of(US)),
                64,
                0,
                len(frame) - 14,
            )
            assert (ip.sport, ip[UDP].len, ip[UDP].chksum) == (
                endpoint(US).port,
                len(frame) - 34,
                0,
            )
            yield PORTS[name], Endpoint(socket.inet_aton(ip.dst), ip.dport), comparable(frame[42:])


@pytest.fixture
def wires():
    """We are in a namespace with a border's three interfaces, and hold their far ends."""
    border, world = namespaces.new_network(), namespaces.new_network()
    far = f"netns /proc/{os.getpid()}/fd/{world}"
    # A large uplink MTU spares us reassembling what the engines count as fragmented.
    script = [
        f"link add {name} index {index} address {OUR_MAC.hex(':')} mtu {mtu} up type veth "
        f"peer name {name} address {THEIR_MAC.hex(':')} mtu {mtu} {far}"
        for name, index in PORTS.items()
        for mtu in [4000 if name == "wan" else 1500]
    ]
    script += ["link set lo up", f"address add {forwarder_of(US)} dev lo"]
    later = ["address add 198.19.128.1/30 dev wan", "route add 198.19.0.0/25 via 198.19.128.2"]
    later += [f"neighbor add 198.19.128.2 lladdr {THEIR_MAC.hex(':')} dev wan"]

    def ip(network, lines):
        with namespaces.visiting(network):
            Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("0")
            subprocess.run(
                ["ip", "-batch", "-"],
                input="\n".join(lines),
                text=True,
                check=True,
                capture_output=True,
            )

    ip(border, script)
    ip(world, [f"link set dev {name} up" for name in PORTS] + ["link show"])
    ip(border, [*later, "link show"])
    with ExitStack() as stack:
        with namespaces.visiting(world):
            ends = {
                name: stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
                for name in PORTS
            }
            for name, end in ends.items():
                end.bind((name, 0x0800))
                end.setblocking(False)
        with namespaces.visiting(border):
            yield ends
    os.close(border)
    os.close(world)


async def compare(name, wires):
    model = Forwarder(US, flow_source, 0)
    for lan in LANS:
        model.add_lan(lan)
    engine, _ = start_engine(
        name, Wiring(US, endpoint(US), 1500, LANS, (PORTS["wan"],), flow_source)
    )
    program(model)
    program(engine)

    def counted():
        return sum(engine.counters().values(), Counter()) - Counter(passed_up=1 << 30)

    try:
        for number, (port, frame, arguments) in enumerate(cases(seed=1, count=3000)):
            expected, seen = predict(model, port, arguments), Counter()
            wires[port].send(frame)
            for attempt in range(2000):
                await asyncio.sleep(0.001 if attempt > 5 else 0)
                seen.update(observe(wires))
                if seen.total() >= expected.total() and counted().total() >= model.counters.total():
                    break
            assert counted() == model.counters, f"case {number}: {frame[:120].hex()}"
            assert seen == expected, f"case {number}: {frame[:120].hex()}"
        return model.counters, engine.counters()
    finally:
        engine.close()


@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_matches_the_model(name, wires):
    expected, by_engine = asyncio.run(compare(name, wires))
    unprovoked = {"passed_up", "too_big_for_lan", "send_failed", "queue_overflow"}
    assert set(+expected) == set(counters.NAMES) - unprovoked
    if name == "ebpf":
        # The kernel has made each kind of decision itself, and most of them.
        assert set(by_engine["ebpf"]) == set(+expected) - {"outer_fragmented"} | {"passed_up"}
        assert by_engine["ebpf"].total() > 2 * by_engine["socket"].total()
