"""The claim algorithm, and claims between real nodes on a virtual clock."""

import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from masc import codec, server
from masc.blocks import Block, FreeList, common, merged, total
from masc.leases import Lease
from masc.planner import Demand, Holding, Offer, Planner
from masc.records import Errand, Kind, Loan, Record, Role
from masc.settings import MascTuning
from mcastlib.peering.framing import ProtocolError
from tests.support.hierarchy import DAY, HOUR, START, WAIT, Hierarchy, block

FIGURE_1 = [("a", "sibling", "d"), ("a", "sibling", "e"), ("b", "parent", "a")]
FIGURE_1 += [("c", "parent", "a"), ("f", "parent", "b"), ("g", "parent", "c")]
FAMILY = [("b", "parent", "a"), ("c", "parent", "a")]


def plan(held=(), wanted=(), taken=(), seed=0, pool="239.0.0.0/8"):
    """With every held prefix full."""
    holdings = [Holding(block(each), START + 180 * DAY) for each in held]
    offer = Offer(0, block(pool), float("inf"), tuple(block(pool).without(map(block, taken))))
    tuning, rng = MascTuning(), random.Random(seed)
    return Planner(tuning, rng, START, holdings, [offer], Demand(tuple(wanted))).plan()


def test_the_papers_example():
    taken = ["224.0.1.0/24", "239.0.0.0/8"]
    plans = (plan(wanted=[1024], taken=taken, seed=seed, pool="224.0.0.0/4") for seed in range(30))
    assert {str(each.growth.block) for each in plans} == {"228.0.0.0/22", "232.0.0.0/22"}


@pytest.mark.parametrize(
    ("held", "wanted", "taken", "claimed"),
    [
        (["239.0.0.0/23"], [256], [], "239.0.0.0/22"),  # 75% full once doubled
        (["239.0.0.0/22"], [256], [], "239.128.0.0/24"),  # not so: a small second one
        (["239.0.0.0/23"], [256], ["239.0.2.0/24"], "239.128.0.0/24"),  # its buddy is taken
        (["239.0.0.0/22", "239.64.0.0/24"], [256], [], "239.64.0.0/23"),  # the smaller doubles
        (["239.0.0.0/22", "239.64.0.0/24"], [256], ["239.64.1.0/24"], "239.128.0.0/21"),
    ],
)
def test_growth(held, wanted, taken, claimed):
    assert str(plan(held, wanted, taken).growth.block) == claimed


def test_the_old_prefixes_drain_once_one_for_all_is_won():
    old = [Holding(block(each), START + 99 * DAY) for each in ("239.0.0.0/22", "239.64.0.0/24")]
    new = Holding(block("239.128.0.0/21"), START + 180 * DAY, free=(block("239.128.0.0/21"),))
    planner = Planner(MascTuning(), random.Random(), START, [*old, new], [], Demand())
    assert planner.plan().drain == [each.block for each in old]


def test_a_want_that_cannot_be_met_does_not_starve_a_smaller_one():
    outcome = plan(["239.0.0.0/24"], [256, 4096], pool="239.0.0.0/22")
    assert (str(outcome.growth.block), outcome.hint) == ("239.0.0.0/23", 4096)


@given(st.lists(st.tuples(st.integers(0, 5), st.booleans())))
def test_a_free_list_is_always_what_is_not_taken(steps):
    whole, taken = block("239.0.0.64/26"), []
    free = FreeList(whole, [])
    for order, give in steps:
        if give and taken:
            free.give(taken.pop(order % len(taken)))
        elif found := free.find(1 << order):
            assert not common([found], taken)
            free.take(found)
            taken.append(found)
        assert sorted(free) == whole.without(taken)
        assert merged([*free, *taken]) == [whole]


@pytest.mark.parametrize("family", [4, 6])
def test_figure_1_holds_its_space_beyond_a_year_without_a_complaint(family):
    world = Hierarchy(FIGURE_1, pool=["239.192.0.0/14", "ff18::/96"][family == 6])
    leases = {name: world.insist(name, family=family, seconds=30 * DAY) for name in "abcdefg"}
    for _ in range(20):
        world.run(20 * DAY)
        for name, lease in leases.items():
            node, goal = world[name], world.now + 40 * DAY
            node.leases.put(lease := server.extend(node, lease, 40 * DAY, world.now))
            if lease.expires < goal:  # only a draining prefix makes its users move
                assert common([lease.block], world.held(name, node.lease_role, draining=True))
                leases[name] = world.alloc(name, 1, 40 * DAY, family)
                assert leases[name].expires >= goal
    assert (world.overlaps(), world.complaints) == ([], [])
    for child, _, parent in FIGURE_1[2:]:
        assert common(world[child].ranges, world[parent].ranges) == world[child].ranges


def test_a_claim_is_won_after_48_hours_and_no_sooner():
    world = Hierarchy([("a", "sibling", "b")])
    world.run(WAIT)
    assert world["a"].ranges == []
    world.run(HOUR)
    assert world.believed("b", ord("a")) == world["a"].ranges != []


def test_of_simultaneous_claims_the_earlier_wins_and_the_other_tries_elsewhere():
    world = Hierarchy([("a", "sibling", "b")], delay=HOUR, skews={"a": HOUR})
    world.run(WAIT + 3 * HOUR)
    assert [str(*world[name].ranges) for name in "ab"] == ["239.194.0.0/24", "239.192.0.0/24"]
    assert [world[name].counters["claim_lost"] for name in "ab"] == [1, 0]


def test_a_top_level_domain_claims_from_its_exchanges_part():
    world = Hierarchy([("a", "sibling", "b")], tuning={"b": {"exchange": "239.195.0.0/16"}})
    world.run(3 * DAY)
    assert world.believed("a", ord("b")) == [block("239.195.0.0/24")]


def test_a_childs_prefix_never_outlives_its_parents():
    world = Hierarchy(FAMILY, tuning={"a": {"long_claim": "30d"}})
    for _ in range(30):
        world.run(3 * DAY)
        ends = [h.expires for n in "ab" for s, hs in world[n].holdings.items() for h in hs]
        assert all(end <= world.now + 30 * DAY + 1 for end in ends)
    assert world.alloc("b", seconds=90 * DAY).expires <= world.now + 30 * DAY + 1


def test_steady_demand_is_claimed_ahead_by_child_and_parent_and_given_back_after():
    world = Hierarchy(FAMILY)
    world.run(12 * DAY)
    refused = 0
    for _ in range(400):
        refused += world.alloc("b", 8, 60 * DAY) is None
        world.run(3 * HOUR)
    assert total(world["a"].ranges) >= total(world["b"].ranges) >= 3000
    assert refused < 40
    assert len(world.held("b", draining=False)) <= 3
    world.run(400 * DAY)
    assert (total(world["b"].ranges), world.overlaps(), world.complaints) == (256, [], [])
    assert world.believed("c", ord("b")) == world["b"].ranges
    assert total(world["a"].ranges) <= 4096


def test_a_burst_of_short_leases_gets_a_short_claim():
    world = Hierarchy([], alone="a")
    world.insist("a", 128, 30 * DAY)
    world.run(10 * DAY)
    burst = world.insist("a", 1024)
    (holdings,) = world["a"].holdings.values()
    days = {h.block.covers(burst.block): (h.expires - world.now) / DAY for h in holdings}
    assert days[True] <= 14 < 150 < days[False]
    assert not burst.block.overlaps(world.alloc("a", 1, 30 * DAY).block)


def test_an_oversize_claim_is_denied_and_the_child_is_told():
    world = Hierarchy(FAMILY, tuning={"a": {"child_limit": 512, "min_space": 4096}})
    assert world.insist("b", 1024, days=15) is None
    assert 0 < world["a"].counters["claim_denied"] < 30
    assert "has denied us more" in str(server.shortage(world["b"], 4, 1024, world.now))
    assert total(world["b"].ranges) <= 512
    assert world.insist("b", 256)


def test_a_claim_that_would_outlive_the_parent_is_denied_with_the_longest_lifetime():
    world = Hierarchy(FAMILY, tuning={"a": {"long_claim": "30d", "min_space": 4096}})
    world.run(3 * DAY)
    parent, now = world["a"], int(world.now)
    (holding,) = parent.holdings[parent.claimant(Role.INTERNAL, 4).seat]
    wanted = Block(4, holding.block.end - 16, 16)
    claim = Record(Kind.NEW_CLAIM, Role.INTERNAL, now, 60 * DAY, WAIT, ord("b"), 2, wanted)
    parent.receive(world.neighbor("a", "b"), claim, now)
    denial = replace(claim, kind=Kind.CLAIM_DENIED, lifetime=holding.expires - now)
    assert parent.flooder.outbox == [(world.neighbor("a", each), denial) for each in "bc"]


def test_a_shortage_says_when_space_is_expected_and_it_is_there_by_then():
    world = Hierarchy([], alone="a")
    world.run(3 * DAY)
    assert world.alloc("a", 1024) is None
    expected = server.shortage(world["a"], 4, 1024, world.now).details["expected"]
    world.run(expected - world.now - 2)
    assert world.alloc("a", 1024) is None
    world.run(4)
    assert world.alloc("a", 1024)


def test_an_exhausted_pool_says_so():
    world = Hierarchy([("a", "sibling", "b")], pool="239.192.0.0/23")
    world.run(6 * DAY)
    assert world.insist("a", 256, 30 * DAY)
    assert world.insist("a", days=9) is None
    shortage = server.shortage(world["a"], 4, 1, world.now)
    assert "the pool (239.192.0.0/23) is exhausted" in str(shortage)
    assert shortage.details == {"expected": None}


def test_a_child_claims_from_whichever_parent_is_there():
    links = [("a", "sibling", "b"), ("c", "parent", "a"), ("c", "parent", "b")]
    for gone, other in ("ab", "ba"):
        world = Hierarchy(links, tuning={name: {"min_space": 4096} for name in "ab"})
        world.cut("c", gone)
        assert world.insist("c").block.without(world[other].ranges) == []
        world.heal()
        world.run(DAY)
        assert (world.believed(gone, ord("c")), world.complaints) == ([], [])


@pytest.mark.parametrize("parent", "ab")
def test_a_withdrawal_finds_its_prefix_when_two_parents_have_offered_one_block(parent):
    world = Hierarchy([("c1", "internal", "c2"), ("c1", "parent", "a"), ("c1", "parent", "b")])

    def hear(sender, kind, role, domain):
        record = Record(kind, role, START, DAY, DAY, ord(domain), 9, block("239.192.0.0/24"))
        world["c1"].receive(world.neighbor("c1", sender), record, START)

    for each in "ab":
        hear(each, Kind.PREFIX_MANAGED, Role.INTERNAL, each)
    hear(parent, Kind.PREFIX_IN_USE, Role.CHILD, "c")
    assert world.believed("c1", ord("c")) == [block("239.192.0.0/24")]
    hear("c2", Kind.WITHDRAW, Role.INTERNAL, "c")
    assert world.believed("c1", ord("c")) == []


def test_two_nodes_of_a_domain_lease_apart_and_either_keeps_the_domains_space():
    links = [("b1", "internal", "b2"), ("b1", "parent", "a"), ("b2", "parent", "a")]
    world = Hierarchy([*links, ("f", "parent", "b1"), ("f", "parent", "b2")])
    leases = [world.insist(name, seconds=30 * DAY) for name in ("b1", "b2", "f")]
    assert len({lease.block for lease in leases}) == 3
    world.run(10 * DAY)
    assert world["b1"].ranges == world["b2"].ranges
    assert (world.overlaps(), world.complaints) == ([], [])
    before = world["f"].ranges
    world.isolate("b1")
    world.run(300 * DAY)
    assert world["f"].ranges == before


def test_a_leaf_that_gains_a_child_keeps_its_leases():
    world = Hierarchy([], alone="a")
    lease = world.insist("a", 16, 60 * DAY)
    world.add("a", "child", "b")
    assert not world.insist("b").block.overlaps(lease.block)
    assert (world["a"].leases.get(lease.key), world.overlaps()) == (lease, [])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["a", "b", "d"])
def test_a_node_that_has_lost_its_database_leases_nothing_twice(name, seed):
    world = Hierarchy([*FAMILY, ("a", "sibling", "d")], seed=seed)
    leases = [world.insist(each, 256, 90 * DAY) for each in "abcd"]
    world.start(name, amnesia=True)
    world.run(seed * HOUR)
    world.heal()
    leases.append(world.insist(name, 256))
    assert total(lease.block for lease in leases) == 5 * 256
    assert world.overlaps() == []


@pytest.mark.parametrize("seed", range(3))
def test_a_parent_without_its_database_keeps_its_childrens_space(seed):
    world = Hierarchy([("b", "parent", "a"), ("c", "parent", "b"), ("d", "parent", "b")], seed=seed)
    world.run(20 * DAY)
    leases = {name: world.alloc(name, 1, 90 * DAY) for name in "cd"}
    world.start("b", amnesia=True)
    world.heal()
    world.cut("a", "b")
    world.run(60)
    world.heal()
    world.run(10 * DAY)
    assert all(world[name].leases.get(lease.key) == lease for name, lease in leases.items())


def test_two_nodes_do_not_lose_for_ever_to_each_others_dead_claims():
    world = Hierarchy([("a1", "internal", "a2")])
    world.run(WAIT)
    world.now += HOUR  # both are down as the wait ends
    for name in ("a1", "a2"):
        world.start(name)
    world.heal()
    world.run(3 * WAIT)
    assert world["a1"].ranges == world["a2"].ranges != []
    assert world["a1"].counters["claim_lost"] + world["a2"].counters["claim_lost"] < 5


def test_a_withdrawn_renewal_costs_the_children_nothing():
    world = Hierarchy([("a1", "internal", "a2"), ("b", "parent", "a1")])
    world.run(20 * DAY)
    before, now = world["b"].ranges, int(world.now)
    for held in world.held("a1"):
        claim = Record(Kind.CLAIM_TO_EXPAND, Role.INTERNAL, now, 180 * DAY, WAIT, ord("a"), 2, held)
        for record in (claim, replace(claim, kind=Kind.WITHDRAW)):
            world["a1"].receive(world.neighbor("a1", "a2"), record, now)
    world.run(DAY)
    assert world["b"].ranges == before != []


def test_after_a_long_partition_one_wins_and_the_losers_leases_are_lost_down_the_tree():
    world = Hierarchy([("a", "sibling", "d"), ("f", "parent", "d")], skews={"a": -HOUR})
    world.cut("a", "d")
    world.run(12 * DAY)
    leases = {name: world.alloc(name, 1, 30 * DAY) for name in "adf"}
    contested = common(world["a"].ranges, world["d"].ranges)
    assert contested == [block("239.192.0.0/24")]
    world.heal()
    world.run(HOUR)
    for name, lease in leases.items():
        inside = name != "a" and contested[0].covers(lease.block)
        assert world[name].leases.get(lease.key).lost == inside
    assert sum(world[name].leases.get(lease.key).lost for name, lease in leases.items()) == 1
    for _ in range(10):  # the winner renews, and the loser's old record does not take it back
        assert (world["a"].ranges, world.overlaps()) == (contested, [])
        assert world.believed("a", ord("d")) == world["d"].ranges
        world.run(25 * DAY)
    assert all(world.alloc(name) for name in "adf")


def test_a_lost_loan_inside_our_own_space_is_not_leased_over():
    world = Hierarchy([], alone="a")
    world["a"].leases.put(Lease(block("239.192.0.0/32"), START + 30 * DAY, lender=7))
    assert [str(world.insist("a").block) for _ in "12"] == ["239.192.0.1/32", "239.192.0.2/32"]


def test_a_parent_lends_to_a_child_within_a_limit():
    world = Hierarchy(FAMILY, loan_limit=16)
    world.run(12 * DAY)
    parent, b, c = world["a"], world.neighbor("a", "b"), world.neighbor("a", "c")
    request = Loan(Errand.BORROW, 1, b.asn, Block(4, 0, 16), DAY)
    lease = server.lend(parent, b, request, world.now)
    parent.leases.put(lease)
    assert world["b"].is_lent(replace(lease, lender=parent.asn, lender_node=parent.node))
    assert server.lend(parent, b, request, world.now) is None
    assert server.lend(parent, b, Loan(Errand.RENEW, 2, b.asn, lease.block, 1), world.now) == lease
    assert server.lend(parent, c, request, world.now) is None
    assert server.lend(parent, c, Loan(Errand.RETURN, 2, c.asn, lease.block, 0), world.now) is None


@pytest.mark.parametrize(
    ("sender", "changes", "error"),
    [
        ("b", {"block": block("239.1.0.0/24")}, "no appropriate parent prefix (3/24)"),
        ("b", {"kind": Kind.CLAIM_TO_EXPAND, "domain": 7, "role": Role.SIBLING}, "(3/25)"),
        ("b", {"kind": Kind.PREFIX_MANAGED}, "illegal origin role (3/23)"),
        ("b", {"role": Role.CHILD}, "illegal origin role (3/23)"),
        ("b", {"domain": 7}, "origin domain id error (3/15)"),
        ("b", {"timestamp": START + 99 * DAY}, "claim timestamp too new (3/20)"),
        ("b", {"holdtime": 999 * DAY}, "claim holdtime too long (3/29)"),
        ("d", {"block": block("239.1.0.0/24")}, "invalid address (3/10)"),
        ("d", {"kind": Kind.WITHDRAW}, "no appropriate sibling prefix (3/27)"),
    ],
)
def test_a_record_that_is_wrong_is_refused_and_not_passed_on(sender, changes, error):
    world = Hierarchy([*FAMILY, ("a", "sibling", "d")])
    world.run(12 * DAY)
    node, now = world["a"], int(world.now)
    record = Record(Kind.NEW_CLAIM, Role.INTERNAL, now, DAY, WAIT, ord(sender), 9, node.ranges[0])
    with pytest.raises(ProtocolError) as caught:
        node.receive(world.neighbor("a", sender), replace(record, **changes), now)
    assert codec.explain(caught.value.notification).endswith(error)
    assert node.flooder.outbox == []


def test_a_neighbour_cannot_fill_the_cache_without_end():
    world = Hierarchy([("a", "sibling", "b")], max_records=300)
    node, pool = world["a"], block("239.192.0.0/14")
    for number in range(400):
        fields = (START, DAY, WAIT, 7 + number // 300, 9, Block(4, pool.first + number, 1))
        node.receive(world.neighbor("a", "b"), Record(Kind.NEW_CLAIM, Role.SIBLING, *fields), START)
    assert (len(node.cache), node.counters["too_many_records"]) == (300, 100)


def test_no_range_has_two_roots_though_a_child_may_hold_all_of_a_parents_prefix():
    left_to_children = 0
    for seed in range(6):
        world = Hierarchy(FIGURE_1[2:], seed=seed)
        world.run(30 * DAY)
        roots = [each for node in world.nodes.values() for each in node.roots(world.now)]
        assert len(roots) == len(set(roots))
        assert set(roots) == {each for node in world.nodes.values() for each in node.ranges}
        left_to_children += sum(len(node.ranges) for node in world.nodes.values()) - len(roots)
    assert left_to_children


@pytest.mark.parametrize("noticed", [False, True])
def test_a_jump_of_the_clock_does_not_cut_a_claims_wait_short(noticed):
    world = Hierarchy([("a", "sibling", "b")], clock_skew="10d")
    assert world.alloc("a") is None
    world.run(HOUR)
    world.skews["a"] = WAIT
    if noticed:
        world["a"].clock_stepped()
    assert (world.alloc("a") is None) == noticed
    assert world.insist("a")
