"""Aggregation, stops, group policy and several carriers, in networks of the real cores."""

import random
from dataclasses import replace
from ipaddress import ip_network

from bitarray import bitarray
from hypothesis import given, settings
from hypothesis import strategies as st

from exacast_bgp.routes import CarrierRoute
from frmd.frm.border import Border
from frmd.frm.group_filter import GroupFilter
from frmd.frm.index import Shape
from frmd.frm.messages import Stop, Stopped
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.versions import Version, merge
from mcastlib.forwarding import FlowKey
from tests.support.build import (
    carrier_of,
    carrier_route,
    channel,
    forwarder_of,
    frm_settings,
    nth_group,
    packed,
)
from tests.support.internet import Internet, random_policy_topology

G = "239.1.1.1"
SATURATED = {"group_false_positives": 0.5, "max_group_filter": 32}


def tree_of(providers, **options):
    """`providers` maps each domain to its provider."""
    neighbors = {asn: {} for asn in {*providers, *providers.values()}}
    for customer, provider in providers.items():
        for near, far, relation in (
            (customer, provider, "provider"),
            (provider, customer, "customer"),
        ):
            neighbors[near][far] = {"relation": relation}
    return Internet(neighbors, random.Random(1), **options)


def saturate(internet, asn):
    """Make a domain's filter match every group."""
    for number in range(3000):
        internet.domains[asn].border.set_wanted(
            channel(nth_group(1 << 20 | number)), True, internet.now
        )
    internet.converge(wait=60)


def reached(internet, source):
    return {journey[-1] for journey in internet.send(source, G).journeys}


def complain(internet, source):
    for _ in range(2):
        internet.send(source, G)
        internet.report_unwanted()


@given(st.lists(st.tuples(st.integers(0, 300), st.sampled_from([0.1, 1e-4])), max_size=4))
def test_a_merged_filter_holds_every_group_of_its_parts(parts):
    versions, items = [], []
    for number, (count, rate) in enumerate(parts):
        group_filter = GroupFilter(rate, 1 << 20)
        for item in (packed(nth_group(number << 10 | n)) for n in range(count)):
            group_filter.add(item)
            items.append(item)
        versions.append(Version.of(group_filter.hash_count, group_filter.bits))
    merged = merge(10, bitarray(1024), versions)
    assert all(merged.bits[Shape(merged.hash_count, 1024).positions(item)].all() for item in items)


@settings(max_examples=30)
@given(st.integers(0, 1 << 32))
def test_with_aggregating_providers_every_member_still_gets_each_packet_once(seed):
    rng = random.Random(seed)
    topology = random_policy_topology(rng, 14)
    special = {
        asn: {
            "aggregate": [other for other, its in sessions.items() if its["relation"] == "customer"]
        }
        for asn, sessions in topology.items()
        if rng.random() < 0.3
    }
    internet = Internet(topology, rng, special=special)
    members = {asn for asn in topology if rng.random() < 0.5}
    for asn in members:
        internet.set_member(asn, G)
    internet.converge(wait=60)
    internet.converge(wait=60)
    for source in topology:
        expected = {m: 1 for m in members if m != source and internet.reaches(source, m)}
        assert internet.send(source, G).deliveries == expected


def test_an_aggregator_speaks_for_its_customers_and_relays_only_to_members():
    internet = tree_of({2: 1, 3: 2, 4: 2, 5: 3}, special={2: {"aggregate": [3, 4]}})
    internet.set_member(5, G)
    internet.converge(wait=60)
    carriers = internet.domains[1].border.directory.carriers.values()
    assert [carrier.origin for carrier in carriers if carrier.bits.any()] == [2]
    assert internet.send(1, G).journeys == [(1, 2), (1, 2, 3), (1, 2, 3, 5)]
    assert internet.send(4, G).deliveries == {5: 1}
    internet.set_member(5, G, False)
    internet.converge(wait=60)
    internet.converge(wait=60)
    assert reached(internet, 1) == set()


def test_a_false_positive_is_stopped_until_a_real_join_and_lapses_by_itself():
    internet = tree_of({2: 1, 3: 2}, **SATURATED)
    saturate(internet, 3)
    assert reached(internet, 1) == {2, 3}
    complain(internet, 1)
    assert reached(internet, 1) == {2}
    assert internet.drops()["stopped"] == 1

    generation = internet.domains[3].border.advertiser.generation
    internet.set_member(3, G)
    internet.converge(wait=0)
    assert internet.send(1, G).deliveries == {3: 1}
    assert internet.domains[3].border.advertiser.generation == generation  # BGP could not have told

    internet.set_member(3, G, False)
    complain(internet, 1)
    internet.converge(wait=117)
    assert reached(internet, 1) == {2}
    internet.converge(wait=3)
    assert reached(internet, 1) == {2, 3}


def test_a_stop_never_cuts_off_a_member_further_down():
    internet = tree_of({2: 1, 3: 2}, **SATURATED)
    saturate(internet, 2)
    complain(internet, 1)
    assert reached(internet, 1) == set()
    internet.set_member(3, G)
    internet.converge()
    assert internet.send(1, G).deliveries == {3: 1}

    # Not even if the domain in between asks for it.
    source = internet.domains[1]
    request = Stop(((channel(G, source.host), 100),))
    source.border.answer(forwarder_of(2).packed, request, internet.now)
    internet.converge()
    assert internet.send(1, G).deliveries == {3: 1}
    assert source.border.counters["stop_wanted_beyond"] == 1


def test_an_aggregator_takes_its_stop_back_when_a_customer_joins():
    internet = tree_of({2: 1, 3: 2}, special={2: SATURATED | {"aggregate": [3]}})
    saturate(internet, 2)
    complain(internet, 1)
    assert reached(internet, 1) == set()
    internet.set_member(3, G)
    internet.converge()
    assert internet.send(1, G).deliveries == {3: 1}


def test_stops_have_a_quota_and_end_when_the_asker_restarts():
    internet = tree_of({2: 1}, stop_quota=2)
    border = internet.domains[1].border
    request = Stop(tuple((channel(nth_group(n), "10.0.0.1"), 100) for n in range(5)))
    assert border.answer(forwarder_of(2).packed, request, 0) == [Stopped(2)]
    assert (len(border.rules.held[2]), border.counters["stop_over_quota"]) == (2, 3)
    internet.domains[2].border = Border(2, internet.domains[2].settings, {}, epoch=77)
    internet.converge()
    assert not border.rules.held


@settings(max_examples=15)
@given(st.integers(0, 1 << 32))
def test_stops_cost_no_member_a_packet_under_churn(seed):
    rng = random.Random(seed)
    topology = random_policy_topology(rng, 10)
    internet = Internet(topology, rng, tree_false_positives=0.05, max_tree_filter=8, **SATURATED)
    for asn in rng.sample(list(topology), 4):
        saturate(internet, asn)
    members = set()
    for _ in range(12):
        for source in (1, 5, 10):
            expected = {m: 1 for m in members if m != source and internet.reaches(source, m)}
            assert internet.send(source, G).deliveries == expected
        internet.report_unwanted()
        asn = rng.choice(list(topology))
        members ^= {asn}
        internet.set_member(asn, G, asn in members)
        if rng.random() < 0.2:
            internet.cut(asn, rng.choice(list(topology[asn])))
        internet.converge()


def test_the_longest_range_decides_and_an_allow_list_denies_the_rest():
    rules = {"asn": 5, "allow_in": ["239.0.0.0/8", "239.2.2.0/24"], "deny_in": ["239.2.0.0/16"]}
    policy = GroupPolicy(FrmTuning(policies=[rules | {"deny_out": ["ff05::/16"]}]))
    groups = ("239.1.1.1", "239.2.1.1", "239.2.2.1", "225.1.1.1", "ff05::1")
    assert [policy.allows(5, False, packed(g)) for g in groups] == [True, False, True, False, False]
    assert [policy.allows(5, True, packed(g)) for g in groups] == [True, True, True, True, False]
    assert all(policy.allows(6, False, packed(group)) for group in groups)


def test_a_boundary_keeps_a_group_out_of_the_filter_and_its_packets_at_home():
    internet = tree_of({2: 1}, special={2: {"boundaries": ["239.1.0.0/16"]}})
    for asn in (1, 2):
        internet.set_member(asn, G)
    internet.converge()
    assert len(internet.domains[2].border.advertiser.filter) == 0
    assert reached(internet, 1) == reached(internet, 2) == set()


def test_accounting_counts_domains_and_copies():
    deny = {"policies": [{"asn": 4, "deny_out": ["239.0.0.0/8"]}]}
    internet = tree_of({2: 1, 3: 2, 4: 1, 5: 2}, special={1: deny})
    for asn in (3, 4, 5):
        internet.set_member(asn, G)
    internet.converge()
    for _ in range(10):
        assert internet.send(1, G, size=72).deliveries == {3: 1, 5: 1}
    usage = internet.domains[1].forwarder.usage[FlowKey(channel(G, "10.0.0.1"))]
    assert (usage.packets, usage.bytes, usage.copies, usage.domain_packets) == (10, 1000, 10, 20)


def test_a_domain_with_two_carriers_is_reached_once_and_known_by_either():
    second = ip_network("192.0.2.0/24")
    origin = Border(9, frm_settings(9, other_carriers=[{"carrier": second}]), {}, 1)
    origin.set_wanted(channel(G), True, 0)
    announcements, source = origin.advance(0).announcements, Border(1, frm_settings(1), {}, 1)
    for prefix, hops in zip(announcements, [(3, 4, 9), (2, 9)], strict=True):
        source.route_changed(prefix, CarrierRoute(prefix, hops, announcements[prefix]), 0)
    (tunnel,) = source.flow(FlowKey(channel(G, "10.0.0.1")), 100).tunnels
    assert tunnel.to.address == packed("192.0.2.1")
    source.route_changed(next(iter(announcements)), None, 0)
    source.advance(0)
    assert source.advance(100).transit is None
    assert source.transit.current.senders.keys() == {packed("192.0.2.1"), forwarder_of(9).packed}


def test_a_sender_known_only_from_a_route_that_we_do_not_use_is_accepted():
    plain = {"relation": "provider", "frm": False, "preference": 150}
    neighbors = {
        1: {2: {"relation": "provider"}, 3: {"relation": "provider"}},
        2: {1: {"relation": "customer"}, 4: {"relation": "customer"}},
        3: {1: {"relation": "customer"}, 4: {"relation": "customer", "frm": False}},
        4: {2: {"relation": "provider"}, 3: plain},
    }
    internet = Internet(neighbors, random.Random(1), without_frm=[2, 3])
    internet.set_member(4, G)
    internet.converge(wait=60)
    assert not internet.domains[4].border.directory.carriers
    assert internet.send(1, G).deliveries == {4: 1}


def test_an_aggregator_speaks_only_for_filters_that_it_holds():
    internet = tree_of({2: 1, 3: 2, 4: 2}, special={2: {"aggregate": [3, 4], "max_carriers": 2}})
    provider = internet.domains[2].border
    assert provider.counters["directory_full"]
    assert provider.advertiser.covered == provider.directory.carriers.keys() - {carrier_of(1)}


def test_a_customer_behind_our_other_border_is_aggregated_here_too():
    border = Border(1, frm_settings(1, aggregate=[10]), {}, 1)
    route = replace(carrier_route([11, 20], [G]), other_hops=((10, 20),))
    border.route_changed(route.prefix, route, 0)
    assert border.advance(0).covered == {route.prefix}
    assert border.flow(FlowKey(channel(G, "10.0.0.1"), relayed=True), 100).domains == 1


def test_no_stop_for_a_neighbour_with_a_domain_behind_it_whose_groups_we_cannot_see():
    border, hidden = Border(1, frm_settings(1), {}, 1), carrier_route([3, 9], [G])
    hidden = replace(hidden, values=hidden.values.emptied(), other_hops=((2, 9),))
    for route in (carrier_route([2]), hidden):
        border.route_changed(route.prefix, route, 0)
    border.advance(0)
    border.answer(forwarder_of(2).packed, Stop(((channel(G, "10.0.0.1"), 100),)), 0)
    assert not border.rules.held


def test_a_join_that_shows_in_the_askers_filter_ends_its_stop_unasked():
    internet = tree_of({2: 1})
    holder, stream = internet.domains[1].border, channel(G, "10.0.0.1")
    holder.answer(forwarder_of(2).packed, Stop(((stream, 65535),)), internet.now)
    assert holder.rules.timers.deadline == internet.now + 3600
    internet.set_member(2, G)
    internet.converge()
    assert internet.send(1, G).deliveries == {2: 1}
