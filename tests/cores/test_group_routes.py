"""Group routes in the speaker, the attribute that lists them, and the G-RIB."""

from ipaddress import ip_network

import pytest

from exacast_bgp.attributes import FrmValues, MalformedAttribute
from exacast_bgp.grib import GroupRib
from exacast_bgp.ranges import GroupRanges
from exacast_bgp.routes import GroupRoute, RawAttribute
from exacast_bgp.settings import BgpSettings
from exacast_bgp.standalone import StandaloneSpeaker
from tests.support.build import packed
from tests.support.speakers import PARAM, RELATIONS, P, address, hear, speaker_with

WIDE, NARROW, OTHER = map(ip_network, ("239.192.0.0/16", "239.192.1.0/24", "239.193.0.0/24"))


def group_speaker(**more):
    keys = {f"n{n}": {"group_routes": n != 7} | more.get(f"n{n}", {}) for n in RELATIONS}
    return speaker_with(**keys)


def told(speaker, prefix):
    return {peer.packed[-1] for peer, held in speaker.advertised.items() if prefix in held}


def listed(speaker, peer, prefix=P):
    value = speaker.advertised[address(peer)][prefix].value_of(247)
    return set(GroupRanges.decode(value).ranges) if value else set()


def listing(origin, *ranges):
    return PARAM, RawAttribute(247, 0xC0, GroupRanges(origin, 0, ranges).encode())


def test_the_attributes_bytes():
    ranges = GroupRanges(65001, 3, (NARROW, ip_network("ff18::/96")))
    wire = bytes.fromhex("01000003 0000fde9 0118efc00100 0260ff18" + "00" * 14)
    assert (ranges.encode(), GroupRanges.decode(wire)) == (wire, ranges)
    for wrong in (wire[:-1], b"\2" + wire[1:], wire[:8] + bytes.fromhex("01180a000000"), wire[:9]):
        with pytest.raises(MalformedAttribute):
            GroupRanges.decode(wrong)


def test_our_ranges_go_as_routes_and_on_our_carrier_until_they_end():
    speaker = group_speaker(n6={"frm": False})
    speaker.originate(P, FrmValues(b"param"))
    speaker.root(frozenset([WIDE]))
    assert told(speaker, WIDE) == {2, 3, 4, 5, 6}
    assert (listed(speaker, 7), listed(speaker, 6)) == ({WIDE}, set())
    speaker.root(frozenset())
    assert (told(speaker, WIDE), listed(speaker, 7)) == (set(), set())


def test_ranges_that_do_not_fit_the_attribute_are_counted():
    speaker = group_speaker()
    speaker.originate(P, FrmValues(b"param"))
    speaker.root(frozenset(WIDE.subnets(6)))
    assert (len(listed(speaker, 7)), speaker.counters["group_ranges_left_out"]) == (41, 23)


def test_our_range_hides_a_childs_for_as_long_as_we_hold_it():
    speaker = group_speaker()
    for prefix in (NARROW, OTHER):
        hear(speaker, 2, 2, prefix=prefix)
    hear(speaker, 2, 2, others=listing(2, NARROW, OTHER))
    speaker.root(frozenset([WIDE]))
    assert (told(speaker, NARROW), told(speaker, OTHER)) == (set(), {3, 4, 5, 6})
    assert listed(speaker, 7) == {OTHER}
    assert speaker.group_routes[NARROW] == (GroupRoute(NARROW, (2,), address(2), "nlri"),)
    speaker.root(frozenset())
    assert (told(speaker, NARROW), listed(speaker, 7)) == ({3, 4, 5, 6}, {NARROW, OTHER})


def test_group_routes_follow_relations_and_each_neighbours_ranges():
    speaker = group_speaker(n3={"group_ranges": [str(WIDE)]}, n2={"accept": ["192.0.0.0/8"]})
    for prefix in (NARROW, OTHER):
        hear(speaker, 4, prefix=prefix)
    assert (told(speaker, NARROW), told(speaker, OTHER)) == ({2, 3}, {2})
    hear(speaker, 3, 3, others=listing(3, NARROW, OTHER))
    assert [route.prefix for route in speaker.group_routes[P]] == [NARROW]
    hear(speaker, 7, prefix=WIDE)
    assert WIDE not in speaker.best


@pytest.mark.parametrize("others", [listing(8, WIDE), (PARAM, RawAttribute(247, 0xC0, b"junk"))])
def test_a_bad_list_costs_only_its_ranges(others):
    speaker = group_speaker()
    hear(speaker, 2, others=others)
    assert (speaker.group_routes, speaker.counters["bad_group_ranges"]) == ({}, 1)
    assert P in speaker.carriers


def test_the_grib_takes_the_longest_match_and_leaves_out_what_a_parent_covers():
    grib = GroupRib(1, [ip_network("239.192.0.0/14")])
    wide = GroupRoute(WIDE, (5, 9), address(5), "nlri")
    direct = GroupRoute(NARROW, (2,), address(2), "nlri")
    grib.learn(WIDE, [wide])
    grib.learn(
        P,
        [
            GroupRoute(p, (5, 9, 2), address(5), "attribute")
            for p in (NARROW, ip_network("238.0.0.0/8"))
        ],
    )
    assert (grib.routes, grib.lookup(packed("239.192.1.1"))) == ([wide], wide)
    grib.learn(NARROW, [direct])
    assert [grib.lookup(packed(f"239.{g}.1")) for g in ("192.1", "192.2", "9.9")] == [
        direct,
        wide,
        None,
    ]


def test_a_route_that_leaves_by_another_border_names_our_own_way_too():
    ends = {"local_address": address(1), "group_routes": True}
    settings = BgpSettings(
        neighbors=[ends | {"address": address(6), "asn": 6, "relation": "provider"}],
        borders=[ends | {"address": address(8)}],
    )
    for prefix, mrib in ((WIDE, False), (P, True)):
        speaker = StandaloneSpeaker(1, settings, mrib)
        for peer, path in ((8, [9]), (6, [6, 9])):
            speaker.session_up(address(peer))
            speaker.best_changed.clear()
            hear(speaker, peer, *path, prefix=prefix)
        assert speaker.best_changed == {prefix}
        route = speaker.source_route(P) if mrib else speaker.group_routes[WIDE][0]
        assert (route.hops, route.internal, route.detour) == ((9,), True, (6, 9))
