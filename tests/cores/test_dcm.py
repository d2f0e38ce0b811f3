"""DCM's cores, joined in memory: trees, labels, the heuristic, and what is left afterwards."""

import itertools
import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exacast.sim import dcm
from exacast.sim.areas import Domain, Layout
from migp.dcm import ranges, tunnels
from migp.dcm.messages import Topic

GROUPS = [bytes((239, 1, n, 7 * n)) for n in range(6)]
HOLD = 4


def domain_of(rng, candidates=2, **tuning):
    domain = Domain(dcm.generate(rng, 4, 5, 4, candidates), mask=0x07, **tuning)
    domain.run(3)
    return domain


def held(domain):
    routers = [node.router for node in domain.nodes.values()]
    heard = (each.count for r in routers for s in r.sessions.values() for each in s.heard.values())
    tables = [len(node.model.branches) for node in domain.nodes.values()]
    return sum([*heard, *tables, *(len(entries) for r in routers for entries in r.tree.values())])


@settings(max_examples=25)
@given(st.integers(0, 1 << 32))
def test_after_any_changes_each_member_gets_each_packet_once_and_no_state_outlives_them(seed):
    domain, members = domain_of(rng := random.Random(seed)), set()
    routers = sorted(domain.nodes)
    for _ in range(25):
        router, group = rng.choice(routers), rng.choice(GROUPS)
        match rng.choice(["member"] * 4 + ["restart", "cost", "send"]):
            case "member":
                members ^= {(router, group)}
                domain.set_member(router, group, (router, group) in members)
            case "restart":
                domain.kill(router)
                domain.run(rng.choice([0, 1, 2 * HOLD]))
                domain.start(router)
                members = {each for each in members if each[0] != router}
            case "cost":
                link = rng.choice(sorted(domain.layout.costs, key=sorted))
                domain.layout.costs[link] = rng.randint(1, 3) + 9 * (domain.layout.costs[link] > 9)
                domain.reroute()
            case "send":
                assert max(domain.send(router, group).received.values(), default=1) == 1
        domain.run(rng.choice([0, 0.3]))
    domain.run(HOLD + 2)
    for sender, group in itertools.product(routers, GROUPS):
        assert domain.send(sender, group).received == Counter(r for r, g in members if g == group)
    for member in members:
        domain.set_member(*member, False)
    domain.run()
    assert held(domain) == 0


def test_traffic_and_joins_of_one_area_stay_in_it():
    domain = domain_of(random.Random(1))
    area = {router for router, number in domain.layout.areas.items() if number == 2}
    for router in area:
        domain.set_member(router, GROUPS[0])
    domain.run()
    for sender in area:
        received, crossed = domain.send(sender, GROUPS[0])
        assert (received, set().union(*crossed)) == (Counter(area), area)
    assert {a for a, node in domain.nodes.items() if any(node.router.tree.values())} == area


@pytest.mark.parametrize("victim", range(12))
def test_a_dead_dcr_is_replaced_within_its_hold_time_and_only_its_ranges_move(victim):
    """Each area is a ring, and unicast goes on through the dead one."""
    layout = dcm.generate(random.Random(2), 4, 5, 4, 3)
    for area, n in itertools.product(range(1, 5), range(5)):
        layout.costs[frozenset(bytes((10, 0, area, 1 + m % 5)) for m in (n, n + 1))] = 1
    domain, dead = Domain(layout, mask=0x0F), layout.candidates[victim]
    domain.run(3)
    watcher = next(n for a, n in domain.nodes.items() if a != dead and a[2] == dead[2]).router
    before, living = dict(watcher.cores), sorted(domain.nodes.keys() - {dead})
    for router, group in itertools.product(living, GROUPS):
        domain.set_member(router, group)
    domain.run()
    domain.kill(dead)
    domain.run(HOLD)
    moved = {number for number, core in watcher.cores.items() if core != before[number]}
    assert moved == {number for number, core in before.items() if core == dead} != set()
    for sender, group in itertools.product(living[::3], GROUPS):
        assert domain.send(sender, group).received == Counter(living)


def test_joins_follow_unicast_routes_though_another_way_has_fewer_hops():
    a, b, c = (bytes((10, 0, 0, n)) for n in (1, 2, 3))
    costs = {frozenset((a, b)): 1, frozenset((b, c)): 1, frozenset((a, c)): 9}
    domain = Domain(Layout(costs, dict.fromkeys((a, b, c), 1), [c]))
    domain.run(2)
    assert domain.nodes[a].router.upstream[c].address == b
    domain.kill(b)
    domain.run(HOLD)
    assert domain.nodes[a].router.upstream[c].address == c


@pytest.mark.parametrize("count", [2, 3, 8])
def test_ranges_spread_evenly(count):
    """Each share is within three standard deviations of a fair draw."""
    shares = Counter(ranges.elect(0xFF, [bytes((10, 0, 0, n)) for n in range(count)]).values())
    deviation = (256 / count * (1 - 1 / count)) ** 0.5
    assert len(shares) == count
    assert all(abs(share - 256 / count) < 3 * deviation for share in shares.values())


def test_the_papers_mask_gives_four_ranges_and_the_weights_are_those_of_the_wire_format():
    assert (ranges.all_ranges(9), ranges.range_of(bytes((239, 0, 0, 0xFE)), 9)) == ([0, 1, 8, 9], 8)
    winners = ranges.elect(9, [bytes((10, 0, 0, n)) for n in (1, 2, 3)])
    assert [each[3] for each in winners.values()] == [3, 1, 3, 2]


def test_groups_beyond_the_limit_are_refused_and_asked_for_again_when_there_is_room():
    domain = domain_of(random.Random(1), candidates=1, max_groups=4)
    router = next(a for a in sorted(domain.nodes) if a not in domain.layout.candidates)
    upstream = next(iter(domain.nodes[router].router.upstream.values())).address
    for group in GROUPS:
        domain.set_member(router, group)
    domain.run()
    above = domain.nodes[upstream].router
    taken = {group for entries in above.tree.values() for group in entries}
    assert (len(taken), above.counters["too_many_groups"]) == (4, 2)
    for group in taken:
        domain.set_member(router, group, False)
    domain.run(1)
    assert {group for entries in above.tree.values() for group in entries} == {*GROUPS} - taken


def test_a_newcomer_is_told_every_label_in_messages_that_fit():
    domain = domain_of(random.Random(1), candidates=1)
    first, newcomer, *_ = domain.layout.candidates
    domain.kill(newcomer)
    for number in range(5000):
        domain.set_member(first, (0xEF000000 + number).to_bytes(4))
    domain.run(2 * HOLD)
    domain.start(newcomer)
    domain.run(3)
    assert domain.nodes[newcomer].router.sessions[first].heard[Topic.LABELS].count == 5000


def test_a_dcr_keeps_only_so_many_flows():
    domain = domain_of(random.Random(1), candidates=1, max_flows=2)
    core = domain.nodes[address := domain.layout.candidates[0]]
    for group in GROUPS:
        domain.send(address, group)
        domain.run()
    assert [key.channel.group for key in core.model.flows] == GROUPS[-2:]
    assert core.router.counters["flow_evicted"] == 4


def cost_from(table):
    return lambda a, b: table.get(a + b, table.get(b + a, 99))


@pytest.mark.parametrize(
    ("costs", "tree"),
    [
        ({b"ac": 2, b"cb": 1, b"cd": 1}, {b"c": b"a", b"b": b"c", b"d": b"c"}),
        ({b"ac": 2, b"cb": 1, b"bd": 1, b"ab": 3}, {b"b": b"a", b"d": b"b"}),
        # Without the second phase, d would be reached from a in place of the c that has gone.
        ({b"ac": 3, b"cd": 3, b"ab": 3, b"ad": 6, b"bd": 4}, {b"b": b"a", b"d": b"b"}),
    ],
    ids=["a relay with two copies stays", "one with one goes", "the second phase improves"],
)
def test_the_heuristic_by_hand(costs, tree):
    assert (
        tunnels.shortest_tunnels(b"a", {b"b", b"d"}, [b"b", b"c", b"d"], cost_from(costs)) == tree
    )


@given(st.integers(0, 1 << 32), st.integers(2, 9))
def test_the_heuristics_tree_spans_the_labelled_and_has_no_idle_relay(seed, size):
    (source, *others), cost = dcm.small_graph(rng := random.Random(seed), size)
    labelled = rng.sample(others, rng.randrange(size))
    tree = tunnels.shortest_tunnels(source, labelled, others, cost)
    order, copies = [source, *tree], Counter(tree.values())
    assert tree.keys() >= set(labelled)
    assert all(order.index(parent) < order.index(each) for each, parent in tree.items())
    assert all(copies[each] >= 2 for each in tree.keys() - labelled)


def test_the_heuristic_is_near_the_optimum_and_beats_a_tunnel_to_each():
    rows = dcm.heuristic(random.Random(1), graphs=40)
    assert all(1 <= row["mean_over_optimum"] < 1.03 < row["unicast_over_optimum"] for row in rows)
    assert any(row["optimal"] < 1 for row in rows)


def test_a_tree_deeper_or_larger_than_a_list_is_sent_in_parts():
    dcrs = [bytes((10, 0, 0, n)) for n in range(70)]
    lists = tunnels.distribution_lists({b: a for a, b in itertools.pairwise(dcrs[:21])})
    assert {first[3]: len(behind) for first, behind in lists.items()} == {1: 16, 18: 2}
    assert lists[dcrs[1]][-2:] == ((0x0A000010, 14, False), (0x0A000011, 15, True))
    lists = tunnels.distribution_lists({dcrs[1]: dcrs[0]} | dict.fromkeys(dcrs[2:], dcrs[1]))
    assert list(map(len, lists.values())) == [64, 0, 0, 0, 0]
