"""Each mechanism of BGMP, between real cores in memory."""

import itertools
from collections import Counter
from ipaddress import ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bgmp.attributes import Span
from bgmp.blocks import Blocks
from bgmp.rib import Rib, Route, Table
from bgmp.updates import Complete, Membership, Preference
from bgmp.wishes import Wishes
from mcastlib.forwarding import Course, Rootward
from mcastlib.interest import EVERYTHING, Interest
from mcastlib.roots import RootTable, embedded_root
from tests.support.build import packed
from tests.support.forest import (
    GROUP,
    RANGE,
    SSM_GROUP,
    Border,
    Forest,
    forwarder,
    host,
    prefix_based_group,
)

UP, DOWN, BRANCH = Course
A, B, C, D, E = [(asn, 1) for asn in range(1, 6)]
CHAIN = [(A, B), (B, C), (C, D)]
SQUARE = [(A, B), (A, C), (B, D), (C, E), (D, E)]
"""With the root in A, D and E are neighbours on different limbs."""


def only(*names):
    return Interest(False, frozenset(map(host, names)))


def joined(cables, *members, group=GROUP, interest=EVERYTHING, **options):
    forest = Forest(cables, 1, **options).start()
    for name in members:
        forest.want(name, group, interest)
    forest.settle(6)
    return forest


def test_a_sender_outside_the_tree_reaches_it_without_leaving_state():
    forest = joined(CHAIN, B)
    assert forest.send(D, GROUP).copies == [(D, C, UP), (C, B, UP), (B, A, UP)]
    assert forest.leftovers().keys() == {A, B}


def test_peers_join_across_an_as_without_bgmp():
    assert joined(CHAIN, D, plain={2, 3}).send(A, GROUP).copies == [(A, D, DOWN)]


def test_a_prefix_based_group_is_rooted_at_its_prefix():
    group = prefix_based_group(3)
    forest = joined(CHAIN, D, group=group)
    assert forest.send(A, group).copies == [(A, B, UP), (B, C, UP), (C, D, DOWN)]


def test_a_source_specific_tree_is_one_way_and_only_for_its_source():
    forest = joined(SQUARE, E, group=SSM_GROUP, interest=only(B))
    assert forest.send(B, SSM_GROUP).copies == [(B, D, BRANCH), (D, E, BRANCH)]
    assert [forest.send(name, SSM_GROUP).copies for name in (A, D, E)] == [[]] * 3


def test_a_branch_replaces_a_detour_and_ends_when_idle():
    forest = joined(SQUARE, E)
    passages = forest.stream(D, GROUP)
    assert [each.delivered for each in passages] == [{E: 1}] * 4
    assert (C, E, DOWN) in passages[0].copies
    assert sorted(passages[-1].copies) == [(B, A, UP), (D, B, UP), (D, E, BRANCH)]
    forest.settle(10)
    assert forest.send(D, GROUP).copies == passages[0].copies


def test_a_branch_that_breaks_falls_back_to_the_shared_tree():
    forest = joined(SQUARE, E)
    forest.stream(D, GROUP)
    forest.set_session(frozenset((D, E)), False)
    forest.settle()
    assert forest.send(D, GROUP).delivered == {E: 1}


@pytest.mark.parametrize("tuning", [{"source_branches": False}, {"max_branches": 1}])
def test_branches_can_be_limited(tuning):
    forest = joined(SQUARE, E, **tuning)
    forest.want(E, other := packed("239.192.0.2"))
    forest.settle()
    forest.stream(D, other)
    assert (C, E, DOWN) in forest.stream(D, GROUP)[-1].copies
    assert bool(forest.borders[E].router.counters["too_many_branches"]) == (
        "max_branches" in tuning
    )


def test_a_branch_stops_at_a_border_on_the_shared_tree():
    forest = joined(CHAIN, B)
    forest.want(D, GROUP, only(A))
    forest.settle()
    assert forest.send(A, GROUP).copies == [(A, B, DOWN), (B, C, BRANCH), (C, D, BRANCH)]
    assert not forest.borders[A].model.trees.sources


def test_an_excluded_source_is_pruned_up_to_the_next_border_that_wants_it():
    forest = joined(CHAIN, D, interest=Interest(True, only(A).sources))
    assert forest.send(A, GROUP).copies == []
    forest.want(B, GROUP)
    forest.settle()
    assert forest.send(A, GROUP).copies == [(A, B, DOWN)]


def test_poison_reverse_follows_the_way_to_the_root_on_which_one_copy_does_for_both():
    forest = joined(CHAIN, A, interest=only(D))
    both = UP | BRANCH
    assert forest.send(D, GROUP).copies == [(D, C, both), (C, B, both), (B, A, both)]
    assert forest.borders[A].router._poisoned == {GROUP: {(host(D), forwarder(B))}}
    forest.root = 3
    forest.route()
    forest.settle()
    assert [name for name, b in forest.borders.items() if b.router._poisoned] == [C]


def test_poison_reverse_ends_a_branch_that_the_way_to_the_root_has_made_needless():
    forest = joined(SQUARE, E)
    forest.stream(D, GROUP)
    forest.hidden[RANGE].add(frozenset((A, B)))
    forest.route()
    forest.settle()
    assert forest.send(D, GROUP).copies == [(D, E, UP), (E, C, UP), (C, A, UP)]


def test_a_domain_with_two_equal_links_leaves_by_one():
    b2, b3 = (2, 2), (2, 3)
    forest = joined([(A, B), (A, b2), (b3, C)], A, B, b2, C)
    assert sorted(forest.send(C, GROUP).copies) == [
        (B, A, UP),
        (b3, B, UP),
        (b3, b2, DOWN),
        (C, b3, UP),
    ]
    forest.set_session(frozenset((A, B)), False)
    forest.settle()
    assert forest.send(A, GROUP).copies[0] == (A, b2, DOWN)


@pytest.mark.parametrize(("weight", "chosen"), [(100, B), (101, C)])
def test_a_shared_link_has_one_designated_forwarder(weight, chosen):
    on_link = list(itertools.combinations([B, C, D, E], 2))
    forest = Forest(
        [(A, B), (A, C), *on_link], 1, links=dict.fromkeys(map(frozenset, on_link), "x")
    )
    ways = forest.borders[C].router.ways
    ways._settings = ways._settings.model_copy(update={"preference": weight})
    forest.hidden[RANGE] |= {frozenset((B, E)), frozenset((C, D))}  # BGP takes D to B, and E to C
    forest.start()
    for name in (D, E):
        forest.want(name, GROUP)
    forest.settle()
    assert sorted(forest.send(A, GROUP).copies) == [
        (A, chosen, DOWN),
        (chosen, D, DOWN),
        (chosen, E, DOWN),
    ]
    forest.cut.add(frozenset((A, chosen)))
    forest.route()
    forest.settle()
    assert chosen[0] not in forest.send(A, GROUP).domains


def test_a_join_waits_for_its_route_and_both_protocols_carry_the_handovers():
    forest = Forest(CHAIN, None).start()
    forest.want(C, GROUP)

    def after(root, seconds):
        forest.root = root
        forest.route()
        forest.settle(seconds)
        return forest.borders[C].model.rootward(GROUP), C in forest.send(A, GROUP).delivered

    both, alone = Rootward(forwarder(B), True), Rootward(forwarder(B), False)
    steps = [after(None, 0), after(1, 4), after(1, 2), after(None, 4), after(None, 2)]
    assert steps == [(None, False), (both, True), (alone, True), (both, True), (None, False)]
    assert not any(border.router.plans for border in forest.borders.values())


def test_a_sender_with_no_peer_toward_the_root_uses_frm():
    forest = joined(CHAIN)
    forest.set_session(frozenset((C, D)), False)
    forest.settle()
    assert forest.borders[D].model.rootward(GROUP) == Rootward(None, also_frm=True)


def test_a_prefix_join_is_split_among_roots_and_entries_that_agree_are_merged():
    forest, prefix = joined(CHAIN), ip_network("239.192.0.0/24")
    router = forest.borders[B].router
    router.receive(forwarder(C), [Membership(True, Span.of(prefix))])
    forest.settle()
    assert list(forest.borders[A].router.entries.held) == [Span.of(prefix)]
    routes = {
        RANGE: Route(Table.MULTICAST, (1,)),
        ip_network("239.192.0.128/25"): Route(Table.LOCAL),
    }
    router.ways.rib.set_group_routes(routes, forest.now)
    forest.settle()
    assert list(forest.borders[A].router.entries.held) == [Span.of(ip_network("239.192.0.0/25"))]
    assert (B, C, DOWN) in forest.send(A, packed("239.192.0.77")).copies


@given(st.lists(st.tuples(st.integers(0, 15), st.sampled_from([None, "a", "a", "a", "b"]))))
def test_blocks_are_the_fewest_prefixes_that_say_the_same(changes):
    blocks, values, mirror = Blocks(), {}, {}
    for number, value in changes:
        address = bytes((239, 0, 0, number))
        blocks.set(address, values.pop(address, None), value)
        values |= {address: value} if value else {}
        mirror = {s: v for s, v in (mirror | blocks.take_changes()).items() if v}
    assert mirror == blocks.held
    assert sorted((a, v) for s, v in mirror.items() for a in s.addresses()) == sorted(
        values.items()
    )
    assert len({(s.prefix.supernet(), v) for s, v in mirror.items()}) == len(mirror)


def test_a_prune_undoes_only_the_join_of_the_same_prefix():
    wishes = Wishes(100, lambda _: None, Counter())
    wide, narrow = Span.of(ip_network("239.0.0.0/30")), Span.of(packed("239.0.0.1"))
    held = []
    for join, span in [
        (True, wide),
        (False, narrow),
        (True, narrow),
        (False, wide),
        (False, narrow),
    ]:
        wishes.apply("peer", Membership(join, span))
        held.append(len(wishes.groups))
    assert (held, wishes._widths) == ([4, 4, 4, 1, 0], {})


def test_what_one_peer_can_have_us_keep_is_limited():
    b2 = (2, 2)
    forest = joined([(A, B), (B, C), (b2, D)], max_joins=3, max_preferences=5)
    router = forest.borders[B].router
    spans = ["239.192.0.0/30", "239.193.0.0/21", "224.0.0.5", "232.1.1.1"]
    router.receive(forwarder(C), [Membership(True, Span.of(ip_network(s))) for s in spans])
    router.receive(forwarder(A), [Membership(True, Span.of(GROUP))])
    router.receive(forwarder(b2), [Preference(Span.of(bytes((9, 0, 0, n))), 1) for n in range(6)])
    assert router.wishes.held == {forwarder(C): 3, forwarder(A): 1}
    refused = {"too_many_joins": 1, "too_wide": 1, "unroutable_join": 2, "too_many_preferences": 2}
    assert {name: router.counters[name] for name in refused} == refused


def test_policy_keeps_a_group_from_a_peer_and_from_the_tree():
    forest = Forest(CHAIN, 1)
    forest.borders[B].router._policy = lambda asn, outbound, group: (asn, outbound) != (3, True)
    forest.start().want(D, GROUP)
    forest.settle()
    assert not forest.borders[A].router.plans


def test_the_multicast_rib_hides_the_unicast_routes_inside_it_but_not_ours():
    rib, wide, narrow, ours = Rib(0), *map(ip_network, ("10.0.0.0/8", "10.1.0.0/16", "10.2.0.0/16"))
    rib.set_source_route(narrow, Table.UNICAST, unicast := Route(Table.UNICAST, (2,)))
    rib.set_source_route(ours, Table.UNICAST, own := Route(Table.UNICAST))
    rib.changed.clear()
    rib.set_source_route(wide, Table.MULTICAST, multicast := Route(Table.MULTICAST, (3,)))
    assert narrow in rib.changed
    assert list(map(rib.best, (wide, narrow, ours))) == [multicast, None, own]
    rib.set_source_route(wide, Table.MULTICAST, None)
    assert rib.best(narrow) == unicast


@pytest.mark.parametrize(
    ("group", "root"),
    [
        ("234.192.0.2", "192.0.2.0"),
        ("ff3e:30:2001:db8:1:ffff:8000:1", "2001:db8:1::"),
        ("ff3e:40:2001:db8:1:2::1", "2001:db8:1:2::"),
        ("ff3e::8000:1", None),
        ("ff3e:41:2001:db8::1", None),
        ("ff7e:140:2001:db8::1", None),
        ("239.1.1.1", None),
    ],
)
def test_embedded_roots(group, root):
    assert embedded_root(packed(group)) == (root and packed(root))


def test_pins_and_what_a_default_route_does_not_cover():
    table = RootTable({ip_network("234.0.0.0/8"): True, ip_network("239.1.0.0/16"): False})
    for prefix in ("0.0.0.0/0", "239.0.0.0/8"):
        table.set(ip_network(prefix), prefix)
    groups = ("234.1.1.1", "239.1.1.1", "239.2.1.1", "238.1.1.1")
    assert [table.root_of(packed(g)) for g in groups] == ["0.0.0.0/0", None, "239.0.0.0/8", None]


def test_one_update_cannot_name_more_than_its_share():
    router, groups = joined(CHAIN).borders[B].router, Span.of(ip_network("232.1.1.0/24"))
    sources = (Span.of(bytes((10, 1, 0, n))) for n in range(250))
    router.receive(forwarder(C), [Membership(True, groups, each) for each in sources])
    assert (router.wishes.held[forwarder(C)], router.counters["too_wide"]) == (1024, 246)


def test_a_join_that_was_refused_is_repeated_when_there_is_room():
    groups = [GROUP[:3] + bytes([n]) for n in (10, 20)]
    forest = joined(CHAIN, max_joins=2)
    for name, group in [(C, groups[0]), (C, groups[1]), (B, GROUP)]:
        forest.want(name, group)
        forest.settle()
    assert not forest.send(A, GROUP).delivered
    forest.want(C, groups[0], None)
    for _ in range(2):
        forest.settle(5)
    assert forest.send(A, GROUP).delivered == {B: 1}


def test_an_exit_that_fails_is_replaced_though_bgp_still_leaves_by_it():
    b2 = (2, 2)
    forest = joined([(A, B), (A, C), (C, b2)], b2)
    route = Route(Table.MULTICAST, (1,), internal=True, detour=(3, 1))
    forest.borders[b2].router.ways.rib.set_group_routes({RANGE: route}, forest.now)
    forest.settle()
    assert forest.send(A, GROUP).domains == {1, 2}
    for other in (A, b2):
        forest.set_session(frozenset((B, other)), False)
    forest.settle()
    assert forest.send(A, GROUP).copies == [(A, C, DOWN), (C, b2, DOWN)]


def test_a_border_with_no_route_to_a_source_takes_it_from_the_shared_tree():
    forest = joined(CHAIN, C, interest=only(A))
    rib = forest.borders[B].router.ways.rib
    rib.set_source_route(ip_network("10.1.0.0/16"), Table.MULTICAST, None)
    forest.settle()
    assert forest.send(A, GROUP).copies == [(A, B, DOWN), (B, C, BRANCH)]


def test_a_designated_forwarder_steps_down_as_soon_as_its_route_is_withdrawn():
    on_link = list(itertools.combinations([B, C, D], 2))
    links = dict.fromkeys(map(frozenset, on_link), "x")
    forest = joined([(A, B), (A, C), *on_link], D, links=links)
    assert (B, D, DOWN) in forest.send(A, GROUP).copies
    forest.borders[B].router.ways.rib.set_group_routes({}, forest.now)
    forest.settle()
    assert forest.send(A, GROUP).copies == [(A, C, DOWN), (C, D, DOWN)]


def test_a_branch_that_undoes_its_own_use_is_not_tried_again_at_once():
    """B's way to the source in E is by D and C, which un-prune it on the shared tree for B."""
    forest = Forest([*CHAIN, (B, D), (C, E), (A, E)], 1)
    forest.hidden[RANGE] |= {frozenset((B, D)), frozenset((C, E))}
    forest.start().want(B, GROUP)
    forest.want(D, GROUP, Interest(True, only(E).sources))
    rib = forest.borders[B].router.ways.rib
    rib.set_source_route(
        ip_network("10.5.0.0/16"), Table.MULTICAST, Route(Table.MULTICAST, (4, 3, 5))
    )
    forest.settle()
    before = forest.borders[D].router.counters["joins_received"]
    assert all(each.delivered == {B: 1} for each in forest.stream(E, GROUP, looks=20))
    assert forest.borders[D].router.counters["joins_received"] == before + 1


@pytest.mark.parametrize("comes_back", ["with the join", "without it", "never"])
def test_the_joins_of_a_restarting_peer_stand_until_it_is_complete_or_late(comes_back):
    forest = Forest(CHAIN, root=1).start()
    forest.want(C, GROUP)
    forest.settle()
    router, peer = forest.borders[B].router, forwarder(C)
    router.peer_down(peer, keep_until=forest.now + 60)
    forest.settle(59)
    assert forest.send(A, GROUP).delivered == {C: 1}
    if comes_back != "never":
        router.peer_up(peer, forest.borders[C].identifier)
        router.receive(peer, [Membership(True, Span.of(GROUP))] * (comes_back == "with the join"))
        forest.settle()
        assert forest.send(A, GROUP).delivered == {C: 1}
        router.receive(peer, [Complete()])
    forest.settle(2 * (comes_back == "never"))
    assert forest.send(A, GROUP).delivered == ({C: 1} if comes_back == "with the join" else {})


def test_a_border_that_restarts_is_told_of_poison_reverse_again():
    forest = joined(CHAIN, A, interest=only(D))
    before = forest.borders[A].router._poisoned
    forest.borders[B].router.peer_down(forwarder(A), keep_until=forest.now + 60)
    forest.borders[A] = Border(A, {B: None}, {})
    forest.borders[A].router.relearning = True
    forest.sessions.clear()
    forest.set_session(frozenset((A, B)), True)
    forest.settle()
    forest.route()
    forest.want(A, GROUP, only(D))
    forest.settle()
    forest.borders[A].router.relearning = False
    forest.settle(20)
    assert forest.borders[A].router._poisoned == before != {}
