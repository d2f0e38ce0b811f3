"""Filters too large for one UPDATE: an origin, and receivers that lose announcements."""

import random
from dataclasses import replace
from ipaddress import ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exacast_bgp.attributes import MAX_TOTAL, Param
from exacast_bgp.routes import CarrierRoute
from frmd.frm import messages
from frmd.frm.border import Border
from frmd.frm.messages import (
    Block,
    Fetch,
    Fetched,
    MalformedMessage,
    Reason,
    Refused,
    Stop,
    Stopped,
)
from tests.support.build import (
    carrier_of,
    carrier_route,
    channel,
    forwarder_of,
    frm_settings,
    nth_group,
)
from tests.support.internet import run_errand

ORIGIN, NEAR, FAR = 9, 2, 1
PATHS = {NEAR: (ORIGIN,), FAR: (NEAR, ORIGIN)}
CARRIER = carrier_of(ORIGIN)
TUNING = {"leave_delay": 0.0, "group_false_positives": 1e-9}  # 30 hashes: large with few groups


class Chain:
    """FAR - NEAR - ORIGIN. The test decides which announcements arrive, and which repairs."""

    def __init__(self):
        self.now = 0.0
        self.borders = {n: Border(n, frm_settings(n, **TUNING), {}, 1) for n in (ORIGIN, NEAR, FAR)}
        self.origin = self.borders[ORIGIN]
        self.announced, self.asked = [], []
        for asn, hops in ((FAR, [NEAR]), (NEAR, [FAR]), (ORIGIN, [NEAR]), (ORIGIN, [NEAR, FAR])):
            self.borders[asn].route_changed(carrier_of(hops[-1]), carrier_route(hops), 0)

    def want(self, numbers, wanted=True):
        for number in numbers:
            self.origin.set_wanted(channel(nth_group(number)), wanted, self.now)

    def tick(self, cut=lambda: None):
        """Returns the origin's announcement, if it made one."""
        self.now += 0.025
        values = self.origin.advance(self.now).announcements.get(CARRIER)
        if values:
            assert values.size <= MAX_TOTAL
            self.announced.append(values)
        for asn in PATHS:
            for errand in self.borders[asn].advance(self.now).errands:
                server = errand.to.address[-1]
                self.asked.append((asn, server))
                run_errand(errand, self.borders[asn], asn, self.borders[server], self.now, cut())
        return values

    def deliver(self, asn, values):
        self.borders[asn].route_changed(
            CARRIER, CarrierRoute(CARRIER, PATHS[asn], values), self.now
        )

    def run(self, seconds, to=PATHS):
        for _ in range(round(seconds / 0.025)):
            if values := self.tick():
                for asn in to:
                    self.deliver(asn, values)

    def held_by(self, asn):
        return self.borders[asn].directory.carriers[CARRIER]

    def exact(self, asn):
        return self.held_by(asn).bits == self.origin.advertiser.filter.bits

    def knows(self, asn, number):
        return bool(self.borders[asn].directory.matching(channel(nth_group(number))))


@settings(max_examples=15)
@given(st.integers(0, 1 << 32), st.sampled_from([0.05, 0.5, 0.9]))
def test_dropped_merged_and_repeated_announcements(seed, loss):
    rng, chain = random.Random(seed), Chain()
    members, fresh = set(), 0
    established = {asn: set() for asn in PATHS}
    for _ in range(60):
        if rng.random() < 0.3:
            joining = range(fresh, fresh := fresh + rng.choice([1, 5, 40, 700]))
            chain.want(joining)
            members.update(joining)
        elif rng.random() < 0.2:
            leaving = rng.sample(sorted(members), int(len(members) * rng.choice([0.01, 0.9])))
            chain.want(leaving, False)
            members.difference_update(leaving)
        chain.tick(cut=lambda: rng.choice([None, None, 0, 3]))
        for asn in PATHS:
            # A router merges announcements by passing on only its latest, which may be an old one.
            if chain.announced and rng.random() > loss:
                chain.deliver(asn, rng.choice([chain.announced[-1]] * 5 + chain.announced[-4:]))
            established[asn] &= members
            assert all(chain.knows(asn, number) for number in established[asn])
            sample = rng.sample(sorted(members), min(len(members), 3))
            established[asn].update(number for number in sample if chain.knows(asn, number))
    chain.run(1, to=[])
    for asn in PATHS:
        chain.deliver(asn, chain.announced[-1])
    chain.run(10)
    assert all(chain.exact(asn) and not chain.held_by(asn).behind for asn in PATHS)


def test_with_nothing_lost_segments_and_flips_need_no_repair():
    chain = Chain()
    chain.run(1)
    chain.want(range(1000))
    chain.run(1)
    assert (chain.origin.advertiser.filter.size, len(chain.announced)) == (8192, 1 + 4)
    chain.want([1000])
    chain.want([5], False)
    chain.run(1)
    assert chain.announced[-1].bfval is None
    assert len(chain.announced[-1].update) <= 2 * 30 * 2
    chain.want(range(950), False)
    chain.run(1)
    assert Param.decode(chain.announced[-1].param).filter_size == 1024
    assert chain.exact(FAR)
    assert chain.asked == []


def late_receivers(groups=3000):
    chain = Chain()
    chain.want(range(groups))
    chain.run(1, to=[])
    for asn in PATHS:
        chain.deliver(asn, chain.announced[-1])
    return chain


def test_a_late_receiver_asks_its_neighbour_and_carries_traffic_meanwhile():
    chain = late_receivers()
    assert chain.held_by(FAR).behind
    assert chain.borders[FAR].directory.runs_frm(ORIGIN)
    chain.run(1)
    assert chain.exact(FAR)
    assert set(chain.asked) == {(NEAR, ORIGIN), (FAR, NEAR)}


def test_a_repair_resumes_where_it_was_cut_off():
    chain = late_receivers()
    chain.tick(cut=lambda: 30)
    assert not chain.knows(NEAR, 0)
    chain.run(1)
    counters = chain.borders[NEAR].counters
    assert (counters["repair_failed"], counters["repairs"]) == (1, 1)
    assert counters["repair_bytes"] == 16384 - 2048  # the last segment came by BGP


def test_a_neighbour_that_cannot_help_is_passed_over():
    chain = Chain()
    chain.want(range(1000))
    chain.run(1, to=[])
    chain.deliver(FAR, chain.announced[-1])
    chain.run(2)
    assert chain.asked == [(FAR, NEAR)] * 3 + [(FAR, ORIGIN)]
    assert chain.exact(FAR)


def test_a_filter_that_never_rests_is_still_repaired():
    """The receiver is always several announcements behind, so the latest is of no use to it."""
    chain = Chain()
    chain.want(range(1000))
    for number in range(1000, 1100):
        chain.want([number])
        chain.tick()
        if number % 10 == 9:
            chain.deliver(NEAR, chain.announced[-5])
    assert chain.knows(NEAR, 1085)


def test_a_neighbour_cannot_slip_in_a_filter_of_its_own():
    chain = late_receivers(1000)
    (repair,) = chain.borders[NEAR].advance(chain.now).errands
    for index in range(32):
        repair.receive(Block(index, b"\xff" * 256))
    with pytest.raises(MalformedMessage):
        repair.receive(Block(0, b"\xff" * 256))
    chain.borders[NEAR].finish(repair, chain.now)
    assert not chain.held_by(NEAR).bits.any()
    chain.run(1)
    assert chain.exact(NEAR)


def test_only_known_forwarders_are_served():
    chain = late_receivers(1000)
    (repair,) = chain.borders[NEAR].advance(chain.now).errands
    stranger = forwarder_of(77).packed
    assert chain.origin.answer(stranger, repair.request, 0) == [Refused(Reason.UNKNOWN_FORWARDER)]


def test_a_generation_that_the_best_route_never_reaches_is_given_up():
    border, real = Chain().borders[NEAR], carrier_route([ORIGIN], ["239.1.1.1"])
    empty = carrier_route([ORIGIN])
    ahead = replace(Param.decode(empty.values.param), generation=1000).encode()
    border.route_changed(CARRIER, replace(empty, values=replace(empty.values, param=ahead)), 0)
    border.route_changed(CARRIER, real, 1)
    for now, believed in ((180, False), (181, True)):
        border.advance(now)
        assert bool(border.directory.matching(channel("239.1.1.1"))) == believed


def test_a_filter_is_fetched_from_the_border_that_owns_it_and_not_the_nearest():
    chain, sibling = late_receivers(1000), carrier_route([ORIGIN], carrier="198.19.0.0/32")
    chain.borders[NEAR].route_changed(sibling.prefix, sibling, chain.now)
    (repair,) = chain.borders[NEAR].advance(chain.now).errands
    assert repair.to.address == forwarder_of(ORIGIN).packed


def test_a_repair_goes_on_when_its_prefix_changes_hands_meanwhile():
    chain = late_receivers(1000)
    chain.tick(cut=lambda: 0)
    border, values = chain.borders[NEAR], chain.announced[-1]
    (retry,) = border.advance(10).errands
    taken = replace(values, param=replace(Param.decode(values.param), origin=8).encode())
    border.route_changed(CARRIER, CarrierRoute(CARRIER, (8,), taken), 10)
    border.finish(retry, 10)
    assert len(border.advance(11).errands) == 1


EXAMPLES = [
    Fetch(ip_network("192.0.2.0/24"), 512, (bytes(16),), (b"a" * 8, b"b" * 8)),
    Fetch(ip_network("2001:db8::/48"), 4 << 20, (bytes(16),) * 64, (bytes(8),) * 512),
    Block(511, bytes(8192)),
    Fetched(),
    Stop(((channel("239.1.1.1", "192.0.2.9"), 120), (channel("ff0e::1", "2001:db8::1"), 1))),
    Stopped(100),
    Refused(Reason.BUSY),
]


def test_message_vectors():
    fetch = "0101002b 04c0000200 18 00000200 01" + "00" * 16 + "61" * 8 + "62" * 8
    assert messages.encode(EXAMPLES[0]) == bytes.fromhex(fetch)
    stop = Stop(EXAMPLES[4].channels[:1])
    assert messages.encode(stop) == bytes.fromhex("0104000b 04 c0000209 ef010101 0078")


@given(st.sampled_from(EXAMPLES), st.integers(0, 60), st.integers(0, 255))
def test_messages_round_trip_and_damage_raises_only_their_own_error(message, at, byte):
    wire = messages.encode(message)
    assert messages.decode(wire) == message
    damaged = wire[:at] + bytes([byte]) + wire[at + 1 :]
    try:
        decoded = messages.decode(damaged)
    except MalformedMessage:
        return
    assert messages.encode(decoded) == damaged
