"""The simulator's routes and traffic, against whole speakers and borders, and against sums."""

import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exacast.sim import frm_state
from exacast.sim.bgmp import paths_to
from exacast.sim.borders import Borders
from exacast.sim.frm import Experiment
from exacast.sim.graph import Graph
from exacast.sim.policy import PolicyNetwork
from exacast.sim.published import Published
from exacast.sim.traffic import Group
from tests.support.build import carrier_of, frm_settings
from tests.support.internet import Internet, random_policy_topology

G = "239.192.0.1"


def both_worlds(rng, deployed_share):
    sessions = random_policy_topology(rng, 14)
    plain = {
        a: {b: {"relation": s["relation"]} for b, s in its.items()} for a, its in sessions.items()
    }
    links = {(a, b): s["relation"] for a, its in plain.items() for b, s in its.items() if a < b}
    graph = Graph({link: relation == "customer" for link, relation in links.items()})
    source = rng.choice(graph.asns)
    deployed = {source} | {asn for asn in graph.asns if rng.random() < deployed_share}
    real = Internet(
        plain, rng, without_frm=set(graph.asns) - deployed, max_tree_filter=12, linger=0
    )
    return graph, PolicyNetwork(graph, source, deployed), real


@settings(max_examples=25)
@given(st.integers(0, 1 << 32), st.sampled_from([1, 0.6]))
def test_routes_next_hops_and_copies_are_those_of_real_speakers_and_borders(seed, deployed_share):
    graph, network, real = both_worlds(rng := random.Random(seed), deployed_share)
    for asn in network.deployed:
        domain = real.domains[asn]
        transit = domain.border.transit.current
        hops = [(hop.asn, hop.leaf, hop.customers_only) for hop in transit.next_hops]
        assert network.uses(asn, True) == hops
        assert {each.asn for each in network.uses(asn, False)} == {h[0] for h in hops if not h[2]}
        for other, trusted in ((s.asn, s.customer_routes) for s in transit.senders.values()):
            path = domain.speaker.best[carrier_of(other)].attributes.path.hops
            assert network.route(asn, other) == paths_to(graph, other, policy=True)[asn] == path
            assert network.may_be_customer(other, asn) == trusted
    if members := [asn for asn in network.paths if rng.random() < 0.7]:
        for asn in members:
            real.set_member(asn, G)
        real.converge()
        trace = real.send(network.source, G, size=72)
        traffic = Borders(Group(network, members, 100), frm_settings(1, max_tree_filter=12)).send()
        assert traffic.received == trace.deliveries == Counter(members)
        links = sum(len(network.route(*journey[-2:])) for journey in trace.journeys)
        assert traffic.report()["transmissions"] == links


def by_scheme(report):
    return {each["scheme"]: each for each in report["schemes"]}


def test_the_efficiencies_of_a_tree_that_can_be_summed():
    """1 sends by way of 2 to 3, 4 and 5."""
    graph = Graph({(2, asn): True for asn in (1, 3, 4, 5)})
    schemes = by_scheme(Experiment(1, 1.0, 1.0, 1000, 1, False).on_graph(graph))
    bytes_sent = {
        "exacast": 4 * 1020 + 8,  # a filter of three edges, on the first link alone
        "published": 4 * 1256,
        "published, pruned": 4 * 1256,
        "published, aggregate edge": 4 * 1256,
        "unicast": 7 * 1000,
        "ideal": 4 * 1000,
    }
    assert {name: each["efficiency_topology"] for name, each in schemes.items()} == {
        name: round(4000 / total, 4) for name, total in bytes_sent.items()
    }
    assert schemes["exacast"]["efficiency_with_outer"] == round(4000 / (4088 + 4 * 28), 4)
    assert schemes["unicast"]["copies_per_link"] == [[1, 3], [4, 1]]


def test_the_aggregate_edge_reaches_a_non_member_and_that_counts_off_the_tree():
    network = PolicyNetwork(Graph({(2, asn): True for asn in (1, 3, 4, 5, 6)}), 1, range(7))
    report = Published(network).send(Group(network, [3, 4, 5], 744), aggregate=True).report()
    assert (report["strays"], report["missed"], report["duplicates"]) == (1, 0, 0)
    assert (report["efficiency_tree"], report["efficiency_topology"]) == (0.744, 0.5952)


def test_a_domain_beyond_the_hop_limit_is_no_member_and_the_report_says_so():
    chain = Graph({(asn, asn + 1): True for asn in range(1, 80)})
    report = Experiment(1, 1.0, 1.0, 100, 1, False).on_graph(chain)
    assert report["notes"] == ["The source reaches only 64 of the 79 members asked for."]


def test_a_member_that_is_left_out_is_reported():
    network = PolicyNetwork(Graph({(2, asn): True for asn in (1, 3, 4)}), 1, range(5))
    network.uses = lambda *_: []
    assert Borders(Group(network, [3, 4], 100), frm_settings(1)).send().report()["missed"] == 2


@pytest.mark.parametrize("deployed", [1.0, 0.3])
def test_on_a_generated_internet_we_miss_none_and_beat_the_published_scheme(deployed):
    graph = Graph.generate(2000, random.Random(1))
    report = Experiment(1, 2 / 3, deployed, 1024, None, False).on_graph(graph)
    efficiency = {name: each["efficiency_topology"] for name, each in by_scheme(report).items()}
    assert (report["missed"], report["duplicates"]) == (0, 0)
    assert not any(each["missed"] for each in report["schemes"])
    assert efficiency["ideal"] == 1 > efficiency["exacast"] > efficiency["published"]
    assert efficiency["exacast"] >= 0.88 or deployed < 1


def test_the_expected_number_of_groups_is_what_drawing_them_gives():
    rng, ranks = random.Random(1), range(1, 5001)
    drawn = [len(set(rng.choices(ranks, [1 / n for n in ranks], k=3000))) for _ in range(20)]
    assert frm_state._wanted(3000, 5000) == pytest.approx(sum(drawn) / 20, rel=0.02)
