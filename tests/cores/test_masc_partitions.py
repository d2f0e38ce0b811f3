"""Claims at once, delay, partitions, restarts and skewed clocks, in any order."""

import itertools

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from masc.blocks import total
from tests.support.hierarchy import DAY, HOUR, WAIT, Hierarchy

LINKS = [("a", "sibling", "b"), ("b", "sibling", "c"), ("d", "parent", "a"), ("e", "parent", "a")]
LINKS += [("d", "sibling", "e"), ("f", "parent", "a")]
NAMES = "abcdef"
SLOWEST = 600
FLOOD = 8 * SLOWEST
"""Time for a record to cross the hierarchy, and for an answer to come back."""

_names = st.sampled_from(NAMES)
_wants = st.lists(st.tuples(_names, st.sampled_from([1, 16, 64, 256])), max_size=6)
_links = st.sets(st.sampled_from(LINKS), min_size=1)


class Faults(RuleBasedStateMachine):
    longest_outage = WAIT - FLOOD

    @initialize(
        seed=st.integers(0, 999),
        delay=st.sampled_from([1, SLOWEST]),
        skews=st.dictionaries(_names, st.integers(-11, 11).map(lambda hours: hours * HOUR)),
    )
    def build(self, seed, delay, skews):
        self.world = Hierarchy(
            LINKS, (), seed, delay, skews, pool="239.192.0.0/21", min_space=16, long_claim="25d"
        )
        self.world.watch = self.watch

    def watch(self):
        """Runs after every event."""

    @rule(wants=_wants, hours=st.sampled_from([0, 1, 30, 100]))
    def ask(self, wants, hours):
        for name, size in wants:
            self.world.alloc(name, size, 10 * DAY)
        self.world.run(hours * HOUR)

    @rule(
        links=_links,
        restarted=st.sets(_names, max_size=2),
        wants=_wants,
        share=st.sampled_from([1, 0.6, 0.1]),
    )
    def partition(self, links, restarted, wants, share):
        for a, _, b in sorted(links):
            self.world.cut(a, b)
        for name in sorted(restarted):
            self.world.start(name)
        self.ask(wants, 0)
        self.world.run(share * self.longest_outage)
        self.world.heal()
        self.world.run(FLOOD)


class ShortPartitions(Faults):
    def watch(self):
        assert self.world.overlaps() == []

    def teardown(self):
        if hasattr(self, "world"):
            self.world.run(2 * WAIT)
            assert not any(node.counters["space_lost"] for node in self.world.nodes.values())


class LongPartitions(Faults):
    longest_outage = 6 * WAIT

    def teardown(self):
        if not hasattr(self, "world"):
            return
        world = self.world
        world.run(FLOOD)
        assert world.overlaps() == []
        held = [
            lease.block
            for name in NAMES
            for lease in world[name].leases
            if not lease.lost and lease.expires > world.clock(name) + DAY
        ]
        assert total(held) == sum(block.size for block in held)
        # A WITHDRAW may be on its way, so each is compared with its origin's view a while before.
        earlier = {name: world.believed(name, ord(name)) for name in NAMES}
        world.run(FLOOD)
        for siblings in ("abc", "def"):
            for name, other in itertools.permutations(siblings, 2):
                true = earlier[other] + world.believed(other, ord(other))
                assert not any(b.without(true) for b in world.believed(name, ord(other), DAY))


TestShortPartitions, TestLongPartitions = ShortPartitions.TestCase, LongPartitions.TestCase
TestShortPartitions.settings = TestLongPartitions.settings = settings(
    max_examples=20, stateful_step_count=10
)
TestLongPartitions.pytestmark = [pytest.mark.thorough]
