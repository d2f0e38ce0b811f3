"""The other two simulations, against whole nodes and against sums."""

import random
from collections import Counter

import pytest

from exacast.sim import bgmp, masc
from exacast.sim.graph import Graph
from masc.blocks import total
from tests.support.hierarchy import DAY, Hierarchy, block


def test_overlaps_are_counted():
    blocks = ["239.0.0.0/22", "239.0.1.0/24", "239.0.3.0/24", "239.0.4.0/24"]
    assert masc.overlaps(map(block, blocks)) == 2


def test_one_family_of_the_papers_size_fills_half_its_space_their_way_and_more_our_way():
    theirs = masc.Experiment("paper", 1, 50, 150, 0, 1).run()
    ours = masc.Experiment("exacast", 1, 50, 300, 48, 1).run()
    assert [ours["leases"], theirs["leases"]] == pytest.approx([50 * 15] * 2, rel=0.03)
    assert theirs["utilization"] == pytest.approx(0.5, abs=0.03)
    assert theirs["by_day"][-1]["grib_mean"] < 100  # the prefixes of the start have drained
    assert ours["utilization"] >= 0.6
    assert (ours["overlaps"], theirs["overlaps"]) == (0, 0)


@pytest.mark.thorough
def test_whole_nodes_use_their_space_as_the_simulated_domains_do():
    children, days, rng = "bcdef", 150, random.Random(1)
    world = Hierarchy([(name, "parent", "a") for name in children])
    due = {name: world.now + rng.randint(*masc.PAUSES) for name in children}
    waiting, shares = Counter(), []
    for half_day in range(2 * days):
        world.run(DAY // 2)
        for name in children:
            while due[name] <= world.now:
                due[name] += rng.randint(*masc.PAUSES)
                waiting[name] += 1
            while waiting[name] and world.alloc(name, masc.BLOCK, masc.LIFETIME):
                waiting[name] -= 1
        if half_day >= 2 * days * 2 // 3:
            leased = sum(masc.BLOCK * len(world[name].leases) for name in children)
            shares.append(leased / sum(total(world[name].ranges) for name in children))
            assert world.overlaps() == []
    simulated = masc.Experiment("exacast", 1, len(children), days, 48, 1).run()
    assert sum(shares) / len(shares) == pytest.approx(
        simulated["utilization_of_children"], abs=0.06
    )
    assert world.complaints == []


def test_hops_on_each_tree_of_a_graph_that_can_be_counted():
    """The root 1 is above 2, which is above 3 and 4. The source 5 is below 3, and member 6 is
    below 4 and beside 5."""
    links = dict.fromkeys([(1, 2), (2, 3), (2, 4), (3, 5), (4, 6)], True) | {(5, 6): False}
    to_root, to_source = (bgmp.paths_to(Graph(links), end, policy=False) for end in (1, 5))
    assert bgmp._hops([1, 6], 5, to_root, to_source, faults := Counter()) == {
        "unidirectional": {1: 3, 6: 6},
        "bidirectional": {1: 3, 6: 4},
        "hybrid": {1: 3, 6: 1},
    }
    assert +faults == {}


@pytest.mark.parametrize("policy", [False, True])
def test_every_member_gets_each_packet_once_and_the_trees_rank_as_in_the_paper(policy):
    report = bgmp.Experiment(4, policy, 1).run(Graph.generate(150, random.Random(1)))
    assert (report["missed"], report["duplicates"]) == (0, 0)
    assert report["by_group_size"][-1]["members"] == 100
    stretch = report["stretch"]
    assert stretch["hybrid"] < stretch["bidirectional"] < stretch["unidirectional"]
