"""Forged packets, floods, and a very wide border."""

import os
import socket
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from ipaddress import ip_address

import pytest

from exacast.lab import lifecycle, nodes
from exacast_bgp.attributes import Param
from frmd.frm import shim
from frmd.frm.shim import Shim
from frmd.frm.tree import Branch, Encoder
from mcastlib.forwarding import Endpoint
from mcastlib.host import join
from tests.support.build import carrier_route, datagram, forwarder_of, packed
from tests.support.floods import GROUPS_PER_HOST, flooded
from tests.support.labs import (
    MAINLY_EBPF,
    PORT,
    Stream,
    collect,
    drain,
    fresh_group,
    lab_up,
    wait_for,
)
from tests.support.peer import Peer

HUB, NEAR, FAR = 65001, 65002, 65003
STAR = {
    "hub": {"asn": HUB, "hosts": 2},
    "near": {"asn": NEAR, "providers": ["hub"]},
    "far": {"asn": FAR, "providers": ["hub"], "hosts": 0},
}
TUNNEL_PORT = 6244


@pytest.fixture(scope="module", params=MAINLY_EBPF)
def bed(request):
    """`far` has no daemon: the tests play its part."""
    with lab_up(STAR, request.param) as bed:
        lifecycle.set_node(bed.lab, "far", "stop")
        bed.run("far", "ip", "route", "add", "default", "via", hub_address(bed))
        bed.reload("hub", lambda config: config["bgp"]["neighbors"][1].update(passive=True))
        wait_for(lambda: bed.ask("hub", "status")["settled"])
        yield bed


def hub_address(bed):
    return str(bed.topology.borders["far"].sessions[0].remote.address.ip)


def udp_at(bed, node, address, port=0):
    with bed.inside(node):
        sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind((str(address), port))
    return sock


def fars_carrier(**changes):
    route = carrier_route([FAR], carrier="198.19.0.3/32")
    param = replace(Param.decode(route.values.param), **changes)
    return replace(route, values=replace(route.values, param=param.encode()))


def test_forged_packets_are_counted_and_not_amplified(bed):
    group = fresh_group()
    inner = datagram("10.9.9.9", group)
    good = Encoder(1e-6).encode(Branch(HUB, frozenset({(HUB, NEAR)}), 3), FAR, 0)
    giant = shim._sealed(b"\x4f\0\0\xff" + good.encode()[4:])
    with (
        closing(Peer(bed, "far", "hub")) as peer,
        bed.member("near-h1", group) as member,
        udp_at(bed, "far", "198.19.0.3") as neighbour,
        udp_at(bed, "far", peer.address) as stranger,
    ):
        peer.announce_carrier(fars_carrier())
        wait_for(lambda: len(bed.ask("hub", "neighbors")["next_hops"]) == 2)
        bed.await_members(group, ["near"], ["hub"])
        neighbour.sendto(good.encode() + inner, ("198.19.0.1", TUNNEL_PORT))
        assert collect(member, 1) == [b"data"]
        for sock, head, counter in [
            (neighbour, Shim(FAR, 64, 0, 4, b"\xff" * 256, 1).encode(), "overfull_filter"),
            (neighbour, b"\xff" * 276, "unknown_version"),
            (stranger, good._replace(sequence=2).encode(), "unknown_sender"),
            (neighbour, good.encode(), "repeated_header"),
            (neighbour, giant, "malformed_shim"),
        ]:
            drops, sent = bed.counted("hub", "drops"), bed.counted("hub")["tunnel_out"]
            for _ in range(20):
                sock.sendto(head + inner, ("198.19.0.1", TUNNEL_PORT))
            wait_for(lambda d=drops, c=counter: bed.counted("hub", "drops") - d == {c: 20})
            assert bed.counted("hub")["tunnel_out"] == sent
        assert drain(member, neighbour, stranger) == []


@pytest.mark.parametrize(
    ("forgery", "counter"),
    [
        ({"filter_size": 1 << 31}, "malformed_attribute"),
        ({"forwarder": Endpoint(packed("198.18.2.10"), PORT)}, "forwarder_outside_prefix"),
    ],
)
def test_a_forged_announcement_draws_no_traffic(bed, forgery, counter):
    before = bed.counted("hub", "frm")[counter]
    wait_for(lambda: bed.ask("hub", "status")["sessions_up"] == 1)
    with closing(Peer(bed, "far", "hub")) as peer:
        peer.announce_carrier(fars_carrier(**forgery))
        wait_for(lambda: bed.counted("hub", "frm")[counter] == before + 1)
        assert bed.ask("hub", "status")["carriers"] == 1


def test_a_host_that_joins_everything_and_one_that_sprays_spare_the_others():
    with flooded(GROUPS_PER_HOST + 1000) as bed:
        wait_for(lambda: bed.counted("hub", "igmp")["too_many_groups"] == 1000)
        assert bed.ask("hub", "status")["flows"] <= 8192
        log = bed.lab.node_dir("hub") / nodes.LOG
        wait_for(
            lambda: all(f"too_many_{each}" in log.read_text() for each in ("groups", "misses"))
        )
        late = fresh_group()
        with bed.member("hub-h3", late) as member, Stream(bed.sender("near-h1"), late):
            assert collect(member, 1, 30)


def batch(bed, node, lines):
    file = bed.lab.directory / "batch"
    file.write_text("".join(f"{line}\n" for line in lines))
    bed.run(node, "ip", "-batch", file)


def add_lans(bed, stack, count):
    """Between hub and hub-h1. Returns their names."""
    network = stack.enter_context(bed.lab.network("hub-h1").open())
    names, far = [f"wide{n}" for n in range(count)], f"/proc/{os.getpid()}/fd/{network.fileno()}"
    batch(bed, "hub", (f"link add {name} type veth peer name {name} netns {far}" for name in names))
    for node, last in (("hub", 1), ("hub-h1", 2)):
        batch(
            bed,
            node,
            (
                f"address add 10.8.{n}.{last}/24 dev {name}\nlink set {name} up"
                for n, name in enumerate(names)
            ),
        )
    bed.reload("hub", lambda config: config["lans"].extend({"interface": name} for name in names))
    return names


def add_peers(bed, stack, asns):
    """Routers in far's place, each with its own addresses. Returns each with its tunnel socket."""
    ours, theirs = ip_address("10.9.255.1"), {asn: ip_address("10.9.0.0") + asn for asn in asns}
    batch(bed, "hub", [f"address add {ours}/16 dev to-far"])
    batch(
        bed,
        "far",
        (
            f"address add {at}/16 dev to-hub\naddress add {forwarder_of(asn)} dev lo"
            for asn, at in theirs.items()
        ),
    )
    session = {"local_address": str(ours), "relation": "peer", "frm": True, "passive": True}
    listed = [session | {"address": str(at), "asn": asn} for asn, at in theirs.items()]
    bed.reload("hub", lambda config: config["bgp"]["neighbors"].extend(listed))
    wait_for(lambda: bed.ask("hub", "status")["settled"], 60)
    return [
        (
            stack.enter_context(
                closing(Peer(bed, "far", "hub", patience=30, instead=(asn, at, ours)))
            ),
            stack.enter_context(udp_at(bed, "far", forwarder_of(asn), TUNNEL_PORT)),
        )
        for asn, at in theirs.items()
    ]


def test_200_neighbours_and_64_lans_are_served_past_a_dead_next_hop(bed):
    group, payloads = fresh_group(), [b"packet %d" % number for number in range(10)]
    with ExitStack() as stack:
        members = []
        for name in add_lans(bed, stack, 64):
            with bed.inside("hub-h1"):
                members.append(sock := stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
                sock.bind((group, PORT))
                join(sock, ip_address(group), None, socket.if_nametoindex(name))
        peers = add_peers(bed, stack, range(1000, 1200))
        for peer, _ in peers:
            peer.announce_carrier(carrier_route([peer.asn], [group]))
        for border in ("hub", "near"):
            wait_for(lambda b=border: len(bed.ask(b, "members", group)["domains"]) >= 200, 60)
        bed.await_lans("hub", group, 64)
        wait_for(lambda: len(bed.ask("hub", "neighbors")["next_hops"]) == 201)

        def assert_served(sender, tunnels):
            with bed.sender(sender) as sock:
                for payload in payloads:
                    sock.sendto(payload, (group, PORT))
                    time.sleep(0.02)
            for sock in (*members, *tunnels):
                assert sorted(each[-8:] for each in collect(sock, len(payloads))) == payloads
            assert drain(*members, *(tunnel for _, tunnel in peers)) == []

        for sender in ("hub-h2", "near-h1"):
            assert_served(sender, [tunnel for _, tunnel in peers])
        # One has no route, and the MAC address of another is never learned.
        batch(
            bed,
            "hub",
            [
                f"route add unreachable {forwarder_of(1000)}",
                f"route add {forwarder_of(1100)} via 10.9.200.200",
            ],
        )
        for sender in ("hub-h2", "near-h1"):
            assert_served(sender, [tunnel for peer, tunnel in peers if peer.asn % 100])
        assert bed.counted("hub", "drops")["no_route"] == 2 * len(payloads)
