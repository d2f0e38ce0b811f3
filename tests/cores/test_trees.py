"""Packing, the header cache, and the transit table."""

import itertools
import random
from dataclasses import replace
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from frmd.dataplane import held
from frmd.dataplane.model import Forwarder
from frmd.frm import cache as cache_module
from frmd.frm.border import Border
from frmd.frm.edges import Edges
from frmd.frm.misses import MissLimit
from frmd.frm.shim import Shim
from frmd.frm.tree import Branch, Encoder, pack
from tests.support.build import (
    carrier_of,
    carrier_route,
    channel,
    datagram,
    forwarder_of,
    frm_settings,
    nth_group,
)

G = "239.1.1.1"
FLOW = channel(G, "10.0.0.1")

paths = st.lists(st.integers(2, 12), min_size=1, max_size=6, unique=True).map(tuple)


def border_with(*routes, is_customer=None, **tuning):
    border = Border(1, frm_settings(1, **tuning), is_customer or {}, epoch=1)
    for route in routes:
        border.route_changed(route.prefix, route, 0)
    border.advance(0)
    return border


def test_the_papers_figure_1():
    border = border_with(
        *(carrier_route(hops) for hops in ([2], [3], [2, 5])),
        *(carrier_route(hops, [G]) for hops in ([2, 4], [3, 6], [3, 7])),
    )
    plan = border.caches[False].plan(FLOW, 100)
    assert plan.branches == (Branch(2, {(2, 4)}, 2), Branch(3, {(3, 6), (3, 7)}, 2))
    assert [t.to.address for t in plan.flow.tunnels] == [forwarder_of(n).packed for n in (2, 3)]


def test_an_as_without_frm_is_no_hop():
    plan = (
        border_with(carrier_route([2, 3]), carrier_route([2, 3, 4, 5], [G]))
        .caches[False]
        .plan(FLOW, 100)
    )
    assert plan.branches == (Branch(3, {(3, 5)}, 2),)


@given(st.lists(paths, min_size=1, max_size=30), st.integers(1, 12))
def test_every_path_lies_whole_in_one_branch_within_capacity(members, capacity):
    branches = list(pack(sorted(members), capacity))
    for path in members:
        edges = set(itertools.pairwise(path))
        assert any(
            b.first_hop == path[0] and edges <= b.edges and b.depth >= len(path) for b in branches
        )
    longest = max(map(len, members)) - 1
    assert all(len(branch.edges) <= max(capacity, longest) for branch in branches)


@given(st.integers(1, 300), st.sampled_from([1e-6, 1e-4, 0.01, 0.05]), st.integers(0, 1000))
def test_our_own_headers_pass_every_guard(count, rate, base):
    edges = frozenset((base, base + n) for n in range(1, count + 1))
    header = Shim.decode(Encoder(rate).encode(Branch(base, edges, 2), 1, 0).encode())
    neighbors = [to for _, to in edges]
    assert Edges(base, neighbors).named(header.tree, header.hash_count) == neighbors


def test_the_papers_header_capacity_and_its_false_positives():
    encoder = Encoder(0.01)
    assert encoder.capacity(100) == 83
    header = encoder.encode(Branch(1, frozenset((1, n) for n in range(83)), 2), 1, 0)
    assert (len(header.tree), header.hash_count) == (100, 7)
    assert 100 < len(Edges(2, range(20_000)).named(header.tree, 7)) < 320


def wide_tree():
    return border_with(carrier_route([2]), *(carrier_route([2, n], [G]) for n in range(3, 103)))


def test_headers_shrink_to_leave_room_for_the_packet():
    cache = wide_tree().caches[False]
    assert len(cache.flow(FLOW, 500).tunnels) == 1
    iptv = cache.flow(FLOW, 1380)
    assert len(iptv.tunnels) == 4
    assert max(len(tunnel.header) for tunnel in iptv.tunnels) + 28 + 1380 <= 1500
    assert len({Shim.decode(tunnel.header).number for tunnel in iptv.tunnels}) == 4


@given(st.integers(28, 1600))
def test_a_flow_built_for_a_size_never_asks_to_be_built_again(size):
    flow = WIDE.caches[False].flow(FLOW, size)
    assert not flow.fits < size <= flow.could_fit
    assert size <= flow.fits or len(flow.tunnels) == 1  # fragmenting anyway, so no splitting


WIDE = wide_tree()


@given(st.integers(0, 1 << 32))
def test_the_cache_is_never_stale(seed):
    rng, border = random.Random(seed), border_with(max_tree_filter=8)
    groups = [nth_group(number) for number in range(30)]
    installed = {
        c: border.caches[False].flow(c, 100) for c in (channel(g, "10.0.0.1") for g in groups[:8])
    }
    routed = {}
    for epoch in range(25):
        origin = rng.randrange(2, 9)
        if origin not in routed or rng.random() < 0.4:
            routed[origin] = [
                *rng.sample([n for n in range(2, 9) if n != origin], rng.randrange(3)),
                origin,
            ]
        wanted = rng.sample(groups, rng.choice([0, 3, 25]))
        route = carrier_route(routed[origin], wanted, epoch, port=rng.choice([1] * 9 + [2]))
        border.route_changed(route.prefix, route if rng.random() < 0.85 else None, epoch)
        installed |= {key.channel: flow for key, flow in border.advance(epoch).flows.items()}
        assert installed == {c: border.caches[False].plan(c, 100).flow for c in installed}


@given(st.integers(0, 1 << 32))
def test_trees_that_are_built_over_several_turns_come_right_whatever_changes_meanwhile(seed):
    rng, border = random.Random(seed), border_with(max_tree_filter=8)
    cache, installed = border.caches[False], {}
    with mock.patch.object(cache_module, "_WORK_PER_TURN", 3):
        for epoch in range(40):
            hops = rng.sample(range(2, 9), rng.randint(1, 3))
            route = carrier_route(hops, rng.sample([G, nth_group(1)], rng.randrange(3)), epoch)
            border.route_changed(route.prefix, route if rng.random() < 0.8 else None, epoch)
            if (
                new := channel(rng.choice([G, nth_group(1)]), f"10.0.0.{epoch % 4}")
            ) not in installed:
                installed[new] = cache.flow(new, 100)
            installed |= {key.channel: flow for key, flow in border.advance(epoch).flows.items()}
        while cache.pending:
            installed |= {key.channel: flow for key, flow in border.advance(40).flows.items()}
    assert installed == {c: cache.plan(c, 100).flow for c in installed}


def test_a_huge_groups_first_packets_wait_for_it_and_other_groups_do_not():
    small = nth_group(1)
    members = (carrier_route([2, n], [G]) for n in range(3, 2003))
    border = border_with(carrier_route([2], [small]), *members)
    model = Forwarder(1, border.flow, border.policy, False, 0)

    def send(group):
        return model.originate(channel(group, "10.0.0.1"), datagram("10.0.0.1", group))

    packet = datagram("10.0.0.1", G, bytes(1400))
    room = held.MOST_BYTES_OF_A_FLOW // (len(packet) + held.OVERHEAD)
    assert not any(model.originate(channel(G, "10.0.0.1"), packet) for _ in range(room + 3))
    assert len(send(small)) == 1
    turns = 1
    while not (flows := border.advance(1).flows):
        turns += 1
    ((key, flow),) = flows.items()
    model.set_flow(key, flow)
    firsts = [(len(copies), Shim.decode(copies[0].payload).sequence) for copies in model.overdue()]
    assert (turns > 2, flow.domains, +model.counters) == (True, 2000, {"queue_overflow": 3})
    assert firsts == [(len(flow.tunnels), n + 1) for n in range(room)]
    assert len(send(G)) == len(flow.tunnels)


def test_a_large_tree_does_not_wait_behind_huge_ones_nor_they_for_good():
    large = nth_group(1)
    border = border_with(
        *(carrier_route([2, n], [G, large][: 1 + (n < 1003)]) for n in range(3, 4203))
    )
    cache, huge = border.caches[False], [channel(G, f"10.0.0.{n}") for n in range(12)]
    assert not any(cache.flow(each, 100 + n).ready for n, each in enumerate(huge))

    def turns_for(sender):
        turns, flow = 0, channel(large, f"10.0.1.{sender}")
        cache.flow(flow, 100 + sender)
        while not cache.plans[flow].flow.ready:
            border.advance(turns := turns + 1)
        return turns

    assert set(map(turns_for, range(30))) <= {1, 2, 3, 4}
    assert cache.plans[huge[0]].flow.ready


def test_a_change_rebuilds_only_the_flows_that_it_bears_on():
    groups = [nth_group(number) for number in range(10)]
    border = border_with(carrier_route([2], groups[:5]), carrier_route([3], groups[5:]))
    for group in groups:
        border.caches[False].flow(channel(group, "10.0.0.1"), 100)

    def rebuilds(route):
        border.counters.clear()
        border.route_changed(route.prefix, route, 0)
        border.advance(1)
        return border.counters["cache_rebuild"]

    assert rebuilds(carrier_route([2], [*groups[:5], "239.9.9.9"], epoch=2)) == 0
    assert rebuilds(carrier_route([2], groups[:6], epoch=3)) == 1
    assert rebuilds(carrier_route([4, 5])) == 0
    assert rebuilds(carrier_route([4, 3], groups[5:], epoch=2)) == 5


@pytest.mark.parametrize("sprayer", ["10.0.0.1", "10.0.0.66"], ids=["same", "other"])
def test_a_spray_of_new_flows_does_not_evict_a_stream(sprayer):
    border = border_with(carrier_route([2], [G]), max_flows=3)
    border.caches[False].flow(FLOW, 100)
    for number in range(50):
        border.caches[False].flow(channel(nth_group(number), sprayer), 100)
    assert FLOW in border.caches[False].plans
    assert len(border.caches[False].plans) == 3
    assert list(border.advance(1).flows.values()) == [None] * 48


def test_a_newcomer_takes_its_room_from_the_sender_with_most_flows():
    cache = border_with(carrier_route([2], [G]), max_flows=10).caches[False]
    late = [channel(nth_group(number), "10.0.0.7") for number in range(3)]
    for each in (*(channel(nth_group(number), "10.0.0.66") for number in range(10)), *late):
        cache.flow(each, 100)
    assert list(cache.plans)[7:] == late


def hops_of(border):
    return {hop.asn: (hop.leaf, hop.customers_only) for hop in border.transit.current.next_hops}


def test_next_hops_and_what_lingers_after_a_route_moves():
    routes = [carrier_route([2]), carrier_route([2, 4]), carrier_route([3], customers_only=True)]
    border = border_with(*routes, linger=10.0)
    assert hops_of(border) == {2: (False, False), 3: (True, True)}
    border.route_changed(carrier_of(4), carrier_route([3, 4], customers_only=True), 100)
    border.advance(100)
    assert hops_of(border) == {2: (False, False), 3: (False, True)}
    assert border.deadline == 110
    border.advance(110)
    assert hops_of(border) == {2: (True, False), 3: (False, True)}


def test_a_path_that_another_border_has_chosen_keeps_its_next_hop_and_its_filter():
    route = replace(carrier_route([2, 4]), other_hops=((3, 4),))
    assert hops_of(border_with(carrier_route([2]), carrier_route([2, 3]), route)) == {
        2: (False, False),
        3: (False, False),
    }


def test_a_peer_is_held_to_its_routes_unless_it_could_be_behind_a_plain_customer():
    def allowed(*asns):
        known = [{"address": "192.0.2.1", "asn": 9}]
        routes = (carrier_route([asn]) for asn in asns)
        border = border_with(*routes, is_customer={2: False, 3: True}, known_forwarders=known)
        return {
            sender.asn: sender.customer_routes for sender in border.transit.current.senders.values()
        }

    assert allowed(2, 3) == {2: False, 3: True, 9: True}
    assert allowed(2) == {2: True, 9: True}


def test_a_sender_that_sprays_uses_up_only_its_own_misses():
    limit = MissLimit(rate=10, burst=100)
    assert sum(limit.allows(b"sprayer", 0) for _ in range(1000)) == 100
    assert limit.allows(b"other", 0)
    assert sum(limit.allows(b"sprayer", 1) for _ in range(1000)) == 10
    assert sum(limit.allows(number.to_bytes(4), 1000) for number in range(5000)) == 200
