"""Properties of whole networks of the real cores."""

import itertools
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.internet import Internet, random_policy_topology

GROUP = "239.1.1.1"
TINY = {"tree_false_positives": 0.05, "max_tree_filter": 8, "group_false_positives": 0.5}


def assert_exactly_once(internet, members, sources):
    for source in sources:
        trace = internet.send(source, GROUP)
        expected = {m: 1 for m in members if m != source and internet.reaches(source, m)}
        assert trace.deliveries == expected
        for journey in trace.journeys:
            links = list(itertools.pairwise(journey))
            assert len(set(links)) == len(links), f"a loop: {journey}"


def populate(seed, size, plain_share=0.0, **tuning):
    rng = random.Random(seed)
    topology = random_policy_topology(rng, size)
    plain = {asn for asn in topology if rng.random() < plain_share}
    internet = Internet(topology, rng, plain, **tuning)
    capable = [asn for asn in topology if asn not in plain]
    members = {asn for asn in capable if rng.random() < 0.6}
    for asn in members:
        internet.set_member(asn, GROUP)
    internet.converge()
    return internet, topology, capable, members


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1 << 32),
    size=st.integers(2, 22),
    plain_share=st.sampled_from([0, 0, 0.3]),
    tuning=st.sampled_from([{}, TINY, TINY | {"max_tree_filter": 4}]),
)
def test_every_member_gets_each_packet_once(seed, size, plain_share, tuning):
    internet, _, capable, members = populate(seed, size, plain_share, **tuning)
    internet.converge(wait=60)
    assert_exactly_once(internet, members, capable)


@settings(max_examples=20)
@given(seed=st.integers(0, 1 << 32), tuning=st.sampled_from([{}, TINY]))
def test_cached_trees_follow_joins_leaves_and_link_cuts(seed, tuning):
    internet, topology, capable, members = populate(seed, 14, **tuning)
    rng = internet.rng
    for _ in range(5):
        assert_exactly_once(internet, members, capable)
        asn = rng.choice(capable)
        members ^= {asn}
        internet.set_member(asn, GROUP, asn in members)
        internet.cut(asn, rng.choice(list(topology[asn])))
        internet.converge(wait=rng.choice([0.1, 60]))
    assert_exactly_once(internet, members, capable)


def test_those_networks_do_have_asymmetry_strays_and_repeats():
    """Otherwise the properties above would hold for want of a challenge."""
    internet, _, capable, members = populate(7, 60, **TINY | {"max_tree_filter": 16})
    internet.converge(wait=60)
    assert_exactly_once(internet, members, capable)

    def path(a, b):
        return (
            a,
            *internet.domains[a]
            .border.directory.carriers[internet.domains[b].settings.carrier]
            .hops,
        )

    assert any(path(a, b) != path(b, a)[::-1] for a, b in itertools.combinations(capable, 2))
    drops = internet.drops()
    for guard in ("unwanted", "duplicate", "off_path", "hop_limit", "repeated_header"):
        assert drops[guard] > 0, guard
    assert drops["unknown_sender"] == drops["overfull_filter"] == 0


def test_with_default_filters_copies_keep_to_members_own_paths():
    internet, _, capable, members = populate(3, 20)
    internet.converge(wait=60)
    for source in capable:
        carriers = internet.domains[source].border.directory.carriers.values()
        paths = [(source, *carrier.hops) for carrier in carriers if carrier.origin in members]
        used = {journey[-2:] for journey in internet.send(source, GROUP).journeys}
        assert used == {link for path in paths for link in itertools.pairwise(path)}
