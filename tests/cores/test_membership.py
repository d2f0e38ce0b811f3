"""Our own group filter, its announcements, and other domains' filters."""

import random
from collections import Counter
from dataclasses import replace
from ipaddress import ip_network

import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from exacast_bgp.attributes import Param
from frmd.frm.advertiser import Advertiser
from frmd.frm.directory import Directory
from frmd.frm.group_filter import GroupFilter, size_for
from frmd.frm.index import FilterIndex, Shape
from frmd.frm.versions import Version
from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER
from tests.support.build import carrier_of, carrier_route, channel, frm_settings, nth_group, packed

G = "239.1.1.1"


def item(number):
    return packed(nth_group(number))


def holds(group_filter, candidate):
    shape = Shape(group_filter.hash_count, len(group_filter.bits))
    return group_filter.bits[shape.positions(candidate)].all()


def test_the_papers_sizing_example():
    # 100,000 groups at 6e-7 take 364 KB there, and the next power of two here.
    assert size_for(100_000, 6e-7) == 512 << 10


def test_the_measured_false_positive_rate_is_within_the_target():
    group_filter = GroupFilter(0.01, 1 << 20)
    for number in range(1700):  # nearly all that 2 KiB can take at this rate
        group_filter.add(item(number))
    assert group_filter.size == 2048
    strangers = sum(holds(group_filter, item(number)) for number in range(10_000, 60_000))
    assert 0.005 < strangers / 50_000 < 0.012
    assert Version.of(group_filter.hash_count, group_filter.bits).false_positives == pytest.approx(
        strangers / 50_000, rel=0.2
    )


@given(st.lists(st.integers(0, 80), max_size=300))
def test_the_filter_always_holds_exactly_its_members_bits(toggles):
    group_filter, members = GroupFilter(1e-4, 2048), set()
    for number in toggles:
        (group_filter.remove if number in members else group_filter.add)(item(number))
        members ^= {number}
    shape = Shape(group_filter.hash_count, len(group_filter.bits))
    assert set(group_filter.bits.search(1)) == {
        p for n in members for p in shape.positions(item(n))
    }
    assert size_for(len(members), 1e-4) <= group_filter.size <= 2 * size_for(len(members), 1e-4)


def test_a_join_goes_at_once_and_those_behind_it_share_an_announcement():
    advertiser = Advertiser(1, frm_settings(1, batch_delay=0.5), epoch=1)
    advertiser.advance(0)
    advertiser.join(channel(nth_group(0)))
    assert advertiser.advance(10)
    for number in range(1, 9):
        advertiser.join(channel(nth_group(number)))
        assert not advertiser.advance(10 + number / 100)
    assert advertiser.deadline == 10.5
    assert Param.decode(advertiser.advance(10.5)[carrier_of(1)].param).generation == 3
    assert advertiser.deadline == NEVER


def test_a_leave_is_damped_and_a_quick_return_costs_nothing():
    advertiser = Advertiser(1, frm_settings(1, leave_delay=3.0), epoch=1)
    empty = advertiser.advance(0)[carrier_of(1)]
    advertiser.join(channel(G))
    advertiser.advance(1)
    advertiser.leave(channel(G), 2)
    advertiser.join(channel(G))
    assert not advertiser.advance(20)
    advertiser.leave(channel(G), 30)
    assert not advertiser.advance(32.9)
    assert advertiser.advance(33)[carrier_of(1)].bfval == empty.bfval


@given(st.integers(0, 1 << 32))
def test_the_index_finds_what_a_scan_finds(seed):
    rng, index, filters = random.Random(seed), FilterIndex(), {}

    def random_bits(size):
        return bitarray([rng.random() < 0.7 for _ in range(size)])

    for _ in range(80):
        key = rng.randrange(20)
        if key not in filters:
            filters[key] = rng.choice([1, 3]), random_bits(rng.choice([8, 128]))
            index.add(key, *filters[key])
        elif rng.random() < 0.5:
            index.remove(key)
            del filters[key]
        else:
            hashes, bits = filters[key]
            one_flip = bits.copy()
            one_flip.invert(rng.randrange(len(bits)))
            filters[key] = hashes, rng.choice([one_flip, random_bits(len(bits))])
            index.update(key, bits, filters[key][1])
        wanted = item(rng.randrange(100))
        scan = [
            k
            for k, (h, bits) in filters.items()
            if bits[Shape(h, len(bits)).positions(wanted)].all()
        ]
        assert sorted(index.matching(wanted)) == sorted(scan)


@pytest.fixture
def counters():
    return Counter()


def directory_with(counters, *routes, **tuning):
    directory = Directory(frm_settings(1, **tuning), counters)
    for route in routes:
        directory.update(route.prefix, route)
    return directory


def matching(directory, wanted):
    return {carrier.prefix for carrier in directory.matching(wanted)}


def with_param(route, **changes):
    param = replace(Param.decode(route.values.param), **changes)
    return replace(route, values=replace(route.values, param=param.encode()))


def with_values(route, **changes):
    return replace(route, values=replace(route.values, **changes))


EMPTY = with_param(carrier_route([3, 9]), generation=2)


@pytest.mark.parametrize(
    ("bad", "counter"),
    [
        (with_param(EMPTY, origin=8), "wrong_origin"),
        (with_param(EMPTY, forwarder=Endpoint(packed("192.0.2.1"), 1)), "forwarder_outside_prefix"),
        (with_param(EMPTY, forwarder=Endpoint(packed("fd00::1"), 1)), "forwarder_outside_prefix"),
        (with_param(EMPTY, digest=bytes(16)), "malformed_attribute"),
        (with_values(EMPTY, param=b"\0\6"), "malformed_attribute"),
        (with_values(EMPTY, bfval=b"\0"), "malformed_attribute"),
        (with_values(EMPTY, update=bytes(2500)), "oversize_attribute"),
    ],
)
def test_a_bad_update_is_counted_and_costs_no_member(counters, bad, counter):
    assert not directory_with(Counter(), bad).carriers
    directory = directory_with(counters, carrier_route([2, 9], [G]), bad)
    assert counters == {counter: 1}
    assert matching(directory, channel(G)) == {carrier_of(9)}
    assert directory.carriers[carrier_of(9)].hops == (3, 9)


def test_a_slower_path_cannot_bring_back_an_older_filter(counters):
    newer = with_param(carrier_route([2, 9], [G]), generation=5)
    directory = directory_with(counters, newer, EMPTY)
    assert matching(directory, channel(G)) == {carrier_of(9)}
    directory.update(EMPTY.prefix, with_param(EMPTY, epoch=2))  # the origin has restarted
    assert not matching(directory, channel(G))
    directory.update(newer.prefix, newer)  # and a slower path still has its earlier run
    assert not matching(directory, channel(G))


def test_the_directory_has_limits(counters):
    routes = [carrier_route([asn], [nth_group(n) for n in range(200)]) for asn in (2, 3, 4)]
    assert len(directory_with(counters, *routes, max_carriers=1).carriers) == 1
    assert len(directory_with(counters, *routes, max_filter_memory=1024).carriers) == 2
    assert not directory_with(counters, carrier_route(range(2, 67))).carriers
    assert counters == {"directory_full": 3, "path_too_long": 1}


def test_source_specific_and_ipv6_members(counters):
    route = carrier_route([9], [channel("ff3e::1", "fd00::5"), "ff0e::2"], carrier="fd00:9::/48")
    directory = directory_with(counters, route, carrier="fd00:1::/48")
    found = {ip_network("fd00:9::/48")}
    assert matching(directory, channel("ff3e::1", "fd00::5")) == found
    assert matching(directory, channel("ff3e::1", "fd00::6")) == set()
    assert matching(directory, channel("ff0e::2", "fd00::6")) == found
