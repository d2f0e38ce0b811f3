"""Ours and the kernel's, each set up to make one copy for each of a rig's ways out.

Each returns a function from a packet's number to its frame and, if user space forwards, a
coroutine function that does so for a number of packets.
"""

import asyncio
import math
import socket
import struct
from ipaddress import ip_address, ip_network
from pathlib import Path

from bench.rig import FORWARDER, HOST, IN, OUR_MAC, THEIR_MAC, UPSTREAM, neighbor, run
from frmd.dataplane.engines import start_engine
from frmd.dataplane.settings import TreeWiring, Wiring
from frmd.frm import shim
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.tree import Branch, Encoder
from frmd.lan_socket import enlarge_buffers
from mcastlib import packets
from mcastlib.addresses import Channel
from mcastlib.forwarding import (
    Course,
    Endpoint,
    Flow,
    FlowKey,
    Lan,
    NextHop,
    Rootward,
    Sender,
    Transit,
    TreeChanges,
    TreePeer,
    Tunnel,
)

PAYLOAD = 512

_PORT = 6244
_US, _PREVIOUS, _ORIGIN, _FIRST_NEIGHBOR = 1, 2, 3, 100
_GROUP = ip_address("239.1.0.0")
_ENCODER = Encoder(FrmTuning().tree_false_positives)
_EDGES_BEYOND = 4
"""Behind each neighbour that is no leaf. Every second one is."""


def _udp(source, destination, port, payload):
    length = packets.UDP_HEADER + len(payload)
    before = struct.pack("!BxH4xBB", 0x45, 20 + length, 64, packets.UDP)
    after = source.packed + destination.packed
    header = before + packets.checksum(before + after).to_bytes(2) + after
    return header + struct.pack("!HHHH", port, port, length, 0) + payload


def _packet(group=_GROUP):
    return _udp(HOST, group, 5004, bytes(PAYLOAD))


def _from_host(flows=1):
    groups = [_GROUP + number for number in range(flows)]
    frames = [
        packets.multicast_mac(g.packed) + THEIR_MAC + b"\x08\x00" + _packet(g) for g in groups
    ]
    return lambda number: frames[number % flows]


def _from_upstream(heads, origins=1):
    """Each header goes with a group of its own, in turn."""
    payloads = [(head.encode(), _packet(_GROUP + number)) for number, head in enumerate(heads)]

    def frame(number):
        head, packet = payloads[number % len(payloads)]
        stamped = shim.stamp(head, _ORIGIN + (number % origins << 16), number)
        outer = _udp(UPSTREAM, FORWARDER, _PORT, stamped + packet)
        return OUR_MAC + THEIR_MAC + b"\x08\x00" + outer

    return frame


def _bridge(rig, ports, netfilter):
    """A kernel with br_netfilter shows bridged packets to iptables, unless it is told not to."""
    with rig.inside():
        setting = Path("/proc/sys/net/bridge/bridge-nf-call-iptables")
        if setting.exists() and not netfilter:
            setting.write_text("0")
        joined = (f"link set dev {port} master hub up" for port in ports)
        run("ip", "link add hub up type bridge mcast_snooping 0", *joined)


def bridge(rig, netfilter=True):
    _bridge(rig, ("in", *rig.outs), netfilter)
    return _from_host(), None


def vxlan(rig):
    rig.route()
    with rig.inside():
        run(
            "ip",
            f"link add tunnel type vxlan id 1 local {FORWARDER} dstport 4789 nolearning noudpcsum",
        )
        ends = map(neighbor, range(len(rig.outs)))
        run("bridge", *(f"fdb append 00:00:00:00:00:00 dev tunnel dst {end}" for end in ends))
    _bridge(rig, ("in", "tunnel"), netfilter=False)
    return _from_host(), None


def bare_loop(rig):
    rig.route()
    with rig.inside():
        sock = rig.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    enlarge_buffers(sock)
    sock.bind((str(FORWARDER), _PORT))
    ends = [(str(neighbor(number)), _PORT) for number in range(len(rig.outs))]

    async def forward(count):
        for _ in range(count):
            payload = sock.recv(0xFFFF)
            for end in ends:
                sock.sendto(payload, end)

    return _from_upstream([_header(len(ends))]), forward


def _endpoint(number):
    return Endpoint(neighbor(number).packed, _PORT)


def _beyond(number, salt=0):
    return {
        (_FIRST_NEIGHBOR + number, 1000 + 10 * salt + n) for n in range(number % 2 * _EDGES_BEYOND)
    }


def _header(fan_out, salt=0):
    """Only a small tree has room for edges beyond our own."""
    edges = {(_US, _FIRST_NEIGHBOR + number) for number in range(fan_out)}
    edges = edges.union(*(_beyond(number, salt) for number in range(min(fan_out, 8))))
    return _ENCODER.encode(Branch(_US, frozenset(edges), 3), _ORIGIN, 0)


def _engine(rig, name, bgmp=False):
    rig.route()
    lan = Lan(IN, "in", OUR_MAC, 1500, (ip_network(HOST),))
    peers = [TreePeer(_FIRST_NEIGHBOR + n, _endpoint(n)) for n in range(len(rig.outs))]
    parent = TreePeer(_PREVIOUS, Endpoint(UPSTREAM.packed, _PORT))
    ours = (Endpoint(FORWARDER.packed, _PORT),)
    trees = TreeWiring((*peers, parent), {}) if bgmp else None
    policy = GroupPolicy(FrmTuning())
    wiring = Wiring(_US, ours, 1500, (lan,), (IN,), lambda *_: None, policy, False, (), trees)
    with rig.inside():
        engine, _ = start_engine(name, wiring)

    @rig.callback
    def close():
        with rig.inside():
            engine.close()

    engine.set_forwarder(IN, math.inf)
    counted = engine.model.counters

    async def forward(count):
        goal = counted["lan_in"] + counted["tunnel_in"] + count
        async with asyncio.timeout(60):
            while counted["lan_in"] + counted["tunnel_in"] < goal:
                await asyncio.sleep(0)

    return engine, forward if name == "socket" else None


def source(rig, name, flows=1):
    engine, forward = _engine(rig, name)
    branches = [Branch(_FIRST_NEIGHBOR + n, frozenset(_beyond(n)), 2) for n in range(len(rig.outs))]
    tunnels = tuple(
        Tunnel(branch.first_hop, _endpoint(n), _ENCODER.encode(branch, 0, n).encode())
        for n, branch in enumerate(branches)
    )
    for group in (_GROUP + number for number in range(flows)):
        engine.set_flow(FlowKey(Channel(HOST.packed, group.packed)), Flow(tunnels))
    return _from_host(flows), forward


def transit(rig, name, neighbors=None, groups=1, origins=1):
    engine, forward = _engine(rig, name)
    numbers = range(neighbors or len(rig.outs))
    hops = tuple(NextHop(_FIRST_NEIGHBOR + n, _endpoint(n), n % 2 == 0, False) for n in numbers)
    engine.set_transit(Transit(hops, {UPSTREAM.packed: Sender(_PREVIOUS, True)}))
    heads = [_header(len(rig.outs), salt) for salt in range(groups)]
    return _from_upstream(heads, origins), forward


def shared_tree(rig, name):
    engine, forward = _engine(rig, name, bgmp=True)
    prefix, children = ip_network(_GROUP), frozenset(map(_endpoint, range(len(rig.outs))))
    engine.change_trees(TreeChanges({prefix: Rootward(None)}, {prefix: children}))
    return _from_upstream([shim.Shim(_ORIGIN, 64, Course.DOWN, bgmp=True)]), forward
