"""Each rule and guard of the model. tests/labs/test_engines.py holds the engines to it."""

from ipaddress import ip_network

import pytest

from frmd.dataplane import counters
from frmd.dataplane.model import SEEN_CAPACITY, Forwarder, LanCopy, RecentlySeen, Sighting
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.shim import Shim
from frmd.frm.tree import Branch, Encoder
from mcastlib.forwarding import Endpoint, Flow, Lan, NextHop, Sender, Transit, Tunnel
from tests.support import ROOT
from tests.support.build import channel, datagram, forwarder_of

US, CUSTOMER, LEAF, PROVIDER, PEER, ORIGIN = 1, 2, 3, 4, 5, 99
G = "239.1.1.1"
REMOTE = datagram("10.9.0.1", G)


def endpoint(asn):
    return Endpoint(forwarder_of(asn).packed, 6244)


SIBLING = endpoint(101)


@pytest.fixture
def border():
    flow = Flow((Tunnel(CUSTOMER, endpoint(CUSTOMER), Shim(US, 1).encode()),))
    policies = [
        {"asn": PEER, "deny_in": ["239.8.0.0/16"]},
        {"asn": LEAF, "allow_out": ["239.1.0.0/16"]},
    ]
    policy = GroupPolicy(FrmTuning(boundaries=["239.9.0.0/16"], policies=policies))
    forwarder = Forwarder(
        US,
        lambda key, _: flow if key.channel.group[-1] == 1 else Flow(),
        policy,
        False,
        (1 << 64) - 2,
    )
    for lan in (1, 2):
        sources = (ip_network(f"10.{lan}.0.0/24"), ip_network(f"fd00:{lan}::/64"))
        forwarder.add_lan(Lan(lan, "lan", bytes(6), 1500, sources))
    forwarder.forwarding = {1, 2}
    hops = [(CUSTOMER, False, False), (LEAF, True, False), (PROVIDER, False, True)]
    senders = {endpoint(n).address: Sender(n, n in (CUSTOMER, LEAF)) for n in range(2, 6)}
    senders[SIBLING.address] = Sender(US, True)
    forwarder.set_transit(Transit(tuple(NextHop(n, endpoint(n), *t) for n, *t in hops), senders))
    return forwarder


def header(*targets, hops=5, number=0):
    branch = Branch(US, frozenset((US, target) for target in targets), hops)
    return Encoder(1e-6).encode(branch, ORIGIN, number)


def arrive(border, sender, head, packet=REMOTE):
    return border.from_tunnel(endpoint(sender).address, head.encode() + packet)


def targets(copies):
    return [f"lan{c.lan}" if isinstance(c, LanCopy) else c.to.address[-1] for c in copies]


def drops(border):
    return {name: count for name, count in border.counters.items() if name in counters.DROPS}


@pytest.mark.parametrize(("source", "group"), [("10.1.0.5", G), ("fd00:1::5", "ff0e::1")])
def test_a_local_packet_goes_to_the_other_lans_and_into_tunnels(border, source, group):
    border.set_delivery(channel(group), frozenset([1, 2]))
    sequences = []
    for _ in range(2):
        local, tunnelled = border.from_lan(1, datagram(source, group, ttl=2))
        assert (local.lan, local.packet) == (2, datagram(source, group, ttl=1))
        assert tunnelled.payload[20:] == local.packet
        sequences.append(Shim.decode(tunnelled.payload).sequence)
    assert sequences == [(1 << 64) - 1, 0]


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (datagram("10.1.0.5", G, ttl=1), {"ttl_expired": 1}),
        (datagram("10.2.0.5", G), {"foreign_source": 1}),
        (datagram("10.1.0.5", G)[:-1], {"malformed_packet": 1}),
        (datagram("10.1.0.5", "239.1.1.2"), {"no_members": 1}),
        (datagram("10.1.0.5", "224.0.0.1"), {}),
        (datagram("fd00:1::5", "ff02::1"), {}),
        (datagram("10.1.0.5", G, proto=2), {}),
    ],
)
def test_local_packets_that_stay(border, packet, expected):
    assert border.from_lan(1, packet) == []
    assert drops(border) == expected


def test_transit_follows_the_named_edges_and_strips_the_filter_for_a_leaf(border):
    head = header(CUSTOMER, LEAF)
    whole, bare = arrive(border, PEER, head)
    assert whole == (endpoint(CUSTOMER), head._replace(hop_limit=4).encode() + REMOTE)
    assert bare == (endpoint(LEAF), Shim(ORIGIN, 4).encode() + REMOTE)


@pytest.mark.parametrize(
    ("sender", "head", "packet", "counter"),
    [
        (77, header(LEAF), REMOTE, "unknown_sender"),
        (PEER, header(LEAF)._replace(tree=b"\xff" * 8), REMOTE, "overfull_filter"),
        (PEER, header(LEAF)._replace(hash_count=3), REMOTE, "too_few_hashes"),
        (PEER, header(LEAF)._replace(origin=US), REMOTE, "own_origin"),
        (PEER, header(LEAF), REMOTE + b"x", "malformed_packet"),
        (PEER, header(LEAF), datagram("10.9.0.1", "224.0.0.5"), "unroutable_inner"),
        (PEER, header(LEAF), datagram("10.9.0.1", "10.1.0.5"), "unroutable_inner"),
        (PEER, header(LEAF, hops=1), REMOTE, "hop_limit"),
        (PEER, header(CUSTOMER), datagram("10.9.0.1", "239.8.0.1"), "blocked_in"),
        (LEAF, header(CUSTOMER), datagram("10.9.0.1", "239.9.0.1"), "blocked_in"),
        (PEER, header(LEAF), datagram("10.9.0.1", "239.2.0.1"), "blocked_out"),
        (PEER, header(CUSTOMER), datagram("fd00:9::1", "ff15::1"), "blocked_in"),
        (PEER, header(PROVIDER), REMOTE, "off_path"),
        (CUSTOMER, header(CUSTOMER), REMOTE, "unwanted"),
    ],
)
def test_each_guard(border, sender, head, packet, counter):
    assert arrive(border, sender, head, packet) == []
    assert drops(border)[counter] == 1


def test_split_headers_deliver_once_and_a_repeat_goes_nowhere(border):
    border.set_delivery(channel(G), frozenset([1]))
    assert targets(arrive(border, PEER, header(LEAF))) == [LEAF, "lan1"]
    assert targets(arrive(border, PEER, header(CUSTOMER, number=1))) == [CUSTOMER]
    assert arrive(border, PEER, header(LEAF)) == []
    assert drops(border) == {"duplicate": 1, "repeated_header": 1}


def test_a_stray_that_comes_first_does_not_use_up_the_header(border):
    assert targets(arrive(border, PEER, header(LEAF, PROVIDER))) == [LEAF]
    assert targets(arrive(border, CUSTOMER, header(LEAF, PROVIDER, hops=2))) == [LEAF, PROVIDER]
    assert targets(arrive(border, CUSTOMER, header(LEAF, PROVIDER, hops=5))) == [LEAF, PROVIDER]
    assert arrive(border, CUSTOMER, header(LEAF, PROVIDER, hops=4)) == []


def test_an_entry_for_the_source_overrides_that_of_the_group(border):
    border.set_delivery(channel(G), frozenset([1, 2]))
    border.set_delivery(channel(G, "10.9.0.1"), frozenset())
    assert arrive(border, PEER, header()) == []
    assert targets(arrive(border, PEER, header(), datagram("10.9.0.2", G))) == ["lan1", "lan2"]


def test_a_packet_goes_to_our_other_border_once_and_never_comes_back(border):
    border.set_delivery(channel(G), frozenset([2, SIBLING]))
    assert set(targets(arrive(border, PEER, header(LEAF)))) == {LEAF, "lan2", 101}
    assert arrive(border, 101, Shim(ORIGIN, 1)) == []
    assert targets(arrive(border, 101, Shim(US, 1))) == ["lan2"]
    assert set(targets(border.from_lan(1, datagram("10.1.0.5", G)))) == {CUSTOMER, "lan2", 101}


def test_a_lan_that_another_border_serves_is_left_alone(border):
    border.set_delivery(channel(G), frozenset([1]))
    border.forwarding = {2}
    assert border.from_lan(1, datagram("10.1.0.5", G)) == arrive(border, PEER, header()) == []
    assert drops(border) == {"not_forwarder": 2}


def test_the_memory_of_sightings_is_bounded():
    seen = RecentlySeen()
    assert all(seen.admit(Sighting(number, 1)) for number in range(SEEN_CAPACITY + 1))
    assert not seen.admit(Sighting(SEEN_CAPACITY // 2, 1))
    assert seen.admit(Sighting(0, 1))


def test_the_ebpf_program_numbers_counters_as_we_do():
    source = (ROOT / "frmd/dataplane/bpf/layouts.h").read_text()
    names = source.split("enum counter {")[1].split("COUNTER_COUNT")[0].replace(",", " ").split()
    assert [name.lower() for name in names] == list(counters.NAMES)
