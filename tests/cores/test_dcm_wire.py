"""DCM's messages and shim, and one router's answer to peers that are wrong."""

from collections import Counter

import pytest

from frmd.dataplane.area_shim import AreaShim, Leg, encode_list
from mcastlib.forwarding import FlowKey
from migp.dcm import bootstrap, messages
from migp.dcm.feeds import Feed
from migp.dcm.messages import Announcement, Announcements, Groups, Hello, Topic, Way
from migp.dcm.router import Router
from migp.dcm.settings import DcmSettings
from migp.dcm.tunnels import Listed
from tests.support.build import channel, packed

G, FLOW = packed("239.1.1.1"), channel("239.1.1.1", "10.9.0.1")
US, NEIGHBOR, PEER = (packed(f"10.0.0.{n}") for n in (1, 2, 3))

VECTORS = {
    "01 01 0011 0000fde9 00000002 000000ff 00000fa0 00": Hello(65001, 2, 0xFF, 4.0, False),
    "01 02 0000": messages.Keepalive(),
    "01 03 001f 0001 040a000002 0001 00000007 0001 0a000003 00000014"
    " 0001 0a000001 02 01": messages.Status(
        frozenset([NEIGHBOR]), frozenset([7]), {0x0A000003: 20}, {0x0A000001: Way(2, True)}
    ),
    "01 04 0010 0001 040a000001 00000005 00000fa0 01": Announcements(
        (Announcement(US, 5, 4, True),)
    ),
    "01 05 0009 01 01 0001 04ef010101": Groups(Topic.JOINS, True, (G,)),
    "01 06 0005 02 00000007": messages.RangeGone(Topic.LABELS, 7),
    "01 07 0000": messages.Complete(),
    "01 08 000b 0001 04ef010101 0a090001": messages.Question((FLOW,)),
    "01 09 000c 01 0001 04ef010101 0a090001": messages.Answer(True, (FLOW,)),
}


@pytest.mark.parametrize(("written", "message"), VECTORS.items())
def test_vectors(written, message):
    data = bytes.fromhex(written)
    assert (messages.encode(message), messages.decode(data)) == (data, message)


def test_the_shims_vector():
    head = AreaShim(Leg.ACROSS, 65001, 1, 63, 0, encode_list([Listed(0x0A000003, 0, True)]))
    data = bytes.fromhex("02 ddd1 00 15 3f 0300 0000fde9 0000000000000001 0a000003 00 01 0000")
    assert (head.encode(), AreaShim.decode(data)) == (data, head)


def test_the_longest_messages_fit():
    far, most = channel("ff0e::1", "fd00::1"), messages.MOST_IN_A_MESSAGE
    addresses = frozenset(n.to_bytes(16) for n in range(messages.MOST_ADDRESSES))
    for message in (
        messages.Answer(True, (far,) * most),
        Announcements((Announcement(far.source, 1, 1, True),) * most),
        messages.Status(
            addresses,
            frozenset(range(256)),
            dict.fromkeys(range(256), 1),
            dict.fromkeys(range(256), Way(1, True)),
        ),
    ):
        assert messages.decode(messages.encode(message)) == message


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("02 02 0000", "version 2"),
        ("01 02 ffff", "too long"),
        ("01 05 0004 01 01 ffff", "cut short"),
        ("01 05 0009 04 01 0001 04ef010101", "not a valid Topic"),
        ("01 05 0009 01 01 0001 040a000001", "no group that can be routed"),
        ("01 05 0009 01 01 0001 03ef010101", "cannot have 3 bytes"),
    ],
)
def test_malformed_messages(written, words):
    with pytest.raises(messages.MalformedMessage, match=words):
        messages.decode(bytes.fromhex(written))


def dcr(peer_is_border=False, **tuning):
    lists = {"neighbors": ["10.0.0.2"], "peers": ["10.0.0.3"]}
    router = Router(
        1, DcmSettings(address="10.0.0.1", area=1, candidate=True, **lists, **tuning), 0
    )
    assert router.receive(NEIGHBOR, Hello(1, 1, 0xFF, 4, False), 0)
    assert router.receive(PEER, Hello(1, 2, 0xFF, 4, peer_is_border), 0)
    router.advance(0)
    return router


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"asn": 2}, "it is in AS2"),
        ({"mask": 1}, "its mask is 0x1"),
        ({"area": 3}, "it is in area 3"),
    ],
)
def test_a_neighbour_that_disagrees_is_refused_with_the_cause(change, words):
    router = dcr()
    assert not router.receive(NEIGHBOR, Hello(1, 1, 0xFF, 4, False)._replace(**change), 1)
    assert not router.receive(NEIGHBOR, Groups(Topic.JOINS, True, (G,)), 1)
    assert (router.sessions[NEIGHBOR].last_error, +router.counters) == (
        words,
        {"session_refused": 1},
    )


def test_each_may_tell_only_what_its_role_allows():
    router, stranger = dcr(), Announcements((Announcement(bytes(4), 1, 9, True),))
    for teller, message in (
        (PEER, Groups(Topic.JOINS, True, (G,))),
        (PEER, stranger),
        (PEER, messages.Question((FLOW,))),
        (NEIGHBOR, Groups(Topic.LABELS, True, (G,))),
        (NEIGHBOR, Groups(Topic.CELLS, True, (G,))),
        (NEIGHBOR, messages.decode(bytes.fromhex("01 63 0001 00"))),
    ):
        assert router.receive(teller, message, 0)
    assert (+router.counters, router.advance(0).branches) == ({"unexpected_message": 6}, {})


def test_joins_outlast_a_new_connection_until_it_is_complete_and_expire_in_silence():
    router, other = dcr(), packed("239.1.1.2")
    router.receive(NEIGHBOR, Groups(Topic.JOINS, True, (G, other)), 0)
    assert router.advance(0).branches == {G: {NEIGHBOR}, other: {NEIGHBOR}}
    router.receive(NEIGHBOR, Hello(1, 1, 0xFF, 4, False), 1)
    router.receive(NEIGHBOR, Groups(Topic.JOINS, True, (G,)), 1)
    assert router.advance(1).branches == {}
    router.receive(NEIGHBOR, messages.Complete(), 1)
    assert [router.advance(now).branches for now in (1, 4.9, 5)] == [{other: set()}, {}, {G: set()}]


def joins(numbers, present=True):
    return Groups(Topic.JOINS, present, tuple(bytes((239, 0, 0, n)) for n in numbers))


def test_groups_from_before_a_new_connection_take_no_room_from_its_own_nor_pile_up():
    router = dcr(max_groups=10)
    for start in range(0, 100, 4):
        router.receive(NEIGHBOR, Hello(1, 1, 0xFF, 4, False), 0)
        router.receive(NEIGHBOR, joins(range(start, start + 8)), 0)
        assert router.sessions[NEIGHBOR].heard[Topic.JOINS].count <= 20
    assert router.counters["too_many_groups"] == 0


def test_refused_groups_are_asked_for_after_a_minute_if_there_is_any_room():
    router = dcr(max_groups=10)
    router.receive(NEIGHBOR, joins(range(11)), 0)
    assert router.receive(NEIGHBOR, joins([0], present=False), 59)
    assert not router.receive(NEIGHBOR, messages.Keepalive(), 60)


def test_groups_that_come_and_go_untold_leave_nothing_waiting():
    feed = Feed(Topic.JOINS, {1: set()})
    feed.offer(frozenset([1]))
    feed.take()
    for number in range(2000):
        feed.note(1, (number // 2).to_bytes(4))
    assert feed.take() == []


def test_an_announcement_loses_lifetime_at_each_hop_however_quickly_it_is_passed_on():
    told, hops = Announcement(PEER, 1, 0.1, True), 0
    while (table := bootstrap.Bootstrap(US, 4, Counter())).hear(told, 0) and hops < 100:
        told, hops = table.as_of(PEER, 0), hops + 1
    assert hops <= 10


def test_a_next_hop_of_the_other_family_is_known_for_a_neighbour():
    router, hop = dcr(), packed("fe80::2")
    router.set_routes({}, [US, hop])
    router.advance(0)
    assert router.status.addresses == {US, hop}


def test_an_area_has_only_so_many_routers():
    router = dcr()
    crowd = tuple(Announcement((n + 1).to_bytes(4), 1, 9, False) for n in range(1100))
    router.receive(NEIGHBOR, Announcements(crowd), 0)
    assert len(router.bootstrap.routers) == bootstrap.MAX_ROUTERS
    assert router.counters["too_many_routers"] == 1101 - bootstrap.MAX_ROUTERS


def test_serial_numbers_wrap_and_a_restarted_router_goes_on_from_its_last():
    router = dcr()
    for serial, candidate in ((0xFFFFFFFF, False), (0, True), (0xFFFFFFFF, False)):
        router.receive(NEIGHBOR, Announcements((Announcement(NEIGHBOR, serial, 9, candidate),)), 0)
    router.receive(NEIGHBOR, Announcements((Announcement(US, 500, 9, False),)), 0)
    router.advance(1)
    assert (router.bootstrap.candidates, router.bootstrap.routers[US].serial) == (
        {US, NEIGHBOR},
        501,
    )


def test_a_flow_waits_for_the_borders_answer_but_not_for_good_and_is_asked_about_again():
    router, key, question = dcr(peer_is_border=True), FlowKey(FLOW), messages.Question((FLOW,))
    assert router.flows.start(FlowKey(FLOW, relayed=True), 0) == ({}, None, True)
    assert router.flows.start(key, 0) == ({}, None, False)
    assert question in router.take(PEER, 0)
    for peer in (PEER, NEIGHBOR):
        router.receive(peer, messages.Keepalive(), 3)
    assert router.advance(4).flows == {key: ({}, None, True)}
    assert question in router.take(PEER, 4)
    router.receive(NEIGHBOR, messages.Answer(True, (FLOW,)), 4)
    assert router.advance(4).flows == {}
    router.receive(PEER, messages.Answer(True, (FLOW,)), 4)
    assert router.advance(4).flows == {key: ({}, PEER, True)}
