"""A domain's several borders: the election on a LAN, and members merged and shared."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcastlib.forwarding import Endpoint
from mcastlib.interest import Interest, union
from migp.borders import messages
from migp.borders.election import Election
from migp.borders.messages import Complete, GroupMembers, Hello, MalformedMessage
from migp.borders.settings import DomainTuning
from migp.members import Members, Place
from tests.support.build import channel, packed

STEP = 0.05
G, A, B = packed("239.1.1.1"), packed("10.0.0.1"), packed("10.0.0.2")
ANY, ONLY_A = channel("239.1.1.1"), channel("239.1.1.1", "10.0.0.1")
OTHER = Endpoint(packed("192.0.2.2"), 6244)


class Lan:
    """A border that is `away` runs no code. If it only hung, it finds the hellos waiting."""

    def __init__(self, count):
        self.now, self.borders, self.away = 0.0, {}, set()
        self.waiting = {number: [] for number in range(count)}
        for number in range(count):
            self.start(number)

    def start(self, number):
        self.borders[number] = Election(bytes([192, 0, 2, number]), DomainTuning(), self.now)
        self.borders[number].connected = True
        self.away.discard(number)
        self.waiting[number].clear()

    def forwarders(self):
        return [n for n, border in self.borders.items() if self.now < border.forward_until]

    def run(self, seconds, lost=lambda: False):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            for number in self.borders.keys() - self.away:
                border = self.borders[number]
                while self.waiting[number]:
                    border.hear(self.waiting[number].pop(0), self.now)
                if (hello := border.advance(self.now)) and not lost():
                    for other in self.borders.keys() - {number}:
                        self.waiting[other].append(messages.decode(messages.encode(hello)))
            assert len(self.forwarders()) <= 1
        return self.forwarders()


def test_take_over_within_the_dead_interval_and_no_change_on_return():
    lan = Lan(2)
    assert (lan.run(2.4), lan.run(1)) == ([], [0])
    lan.away.add(0)
    assert lan.run(3.1) == [1]
    lan.start(0)
    assert all(lan.run(STEP) == [1] for _ in range(200))


def test_a_forwarder_without_sessions_makes_way_only_for_one_that_has_some():
    lan = Lan(2)
    lan.run(4)
    for border in lan.borders.values():
        border.connected = False
    assert lan.run(5) == [0]
    lan.borders[1].connected = True
    assert lan.run(2) == [1]


def test_of_two_forwarders_that_meet_the_better_stays():
    low, high = (Election(bytes([192, 0, 2, n]), DomainTuning(), 0) for n in (1, 2))
    hellos = [border.advance(10) for border in (low, high)]
    low.hear(hellos[1], 10)
    high.hear(hellos[0], 10)
    assert (low.forward_until, high.forward_until) == (12, -math.inf)


@given(st.integers(0, 1 << 32), st.integers(2, 4))
def test_never_two_forwarders_whatever_dies_hangs_or_returns(seed, count):
    rng, lan = random.Random(seed), Lan(count)
    for _ in range(15):
        number = rng.randrange(count)
        match rng.randrange(4):
            case 0:
                lan.away.add(number)
            case 1:
                lan.away.discard(number)
            case 2 if lan.borders[number].forward_until < lan.now:
                lan.start(number)
            case 3:
                lan.borders[number].connected ^= True
        lan.run(rng.choice([0.1, 1, 2.2, 2.6, 4]))
    lan.away.clear()
    assert len(lan.run(6)) == 1


class Recorder:
    def __init__(self):
        self.wanted, self.deliveries = set(), {}

    def members_here(self, wanted_channel, present):
        assert present != (wanted_channel in self.wanted)
        self.wanted ^= {wanted_channel}

    def deliver(self, wanted_channel, targets):
        self.deliveries[wanted_channel] = targets
        self.deliveries = {
            key: value for key, value in self.deliveries.items() if value is not None
        }

    def accept_from(self, lan, until):
        pass


def test_lans_merge_into_wanted_channels_and_deliveries():
    border = Recorder()
    members = Members(border)
    for lan in (1, 2):
        members.set_forwarder(lan, math.inf)
    members.update(Place(1, "report"), G, Interest(False, frozenset([A])))
    assert (border.wanted, border.deliveries) == ({ONLY_A}, {ONLY_A: {1}})
    members.update(Place(2, "config"), G, Interest(True, frozenset([A])))
    assert (border.wanted, border.deliveries) == ({ANY}, {ONLY_A: {1}, ANY: {2}})
    members.update(Place(1, "report"), G, None)
    assert border.deliveries == {ONLY_A: set(), ANY: {2}}
    assert not members.wants(ONLY_A)
    members.update(Place(2, "config"), G, None)
    assert (border.wanted, border.deliveries, members.groups) == (set(), {}, {})


def test_a_standby_announces_its_lans_members_and_serves_them_once_it_forwards():
    border, told = Recorder(), []
    members = Members(border)
    members.on_news = lambda group, _: told.append(members.served(group))
    members.update(Place(1, "report"), G, Interest(True))
    members.update(Place(OTHER, "border"), G, Interest(True))
    assert (border.wanted, border.deliveries, told) == ({ANY}, {ANY: {OTHER}}, [])
    members.set_forwarder(1, 5.0)
    assert (border.deliveries, told) == ({ANY: {1, OTHER}}, [Interest(True)])
    members.set_forwarder(1, -math.inf)
    assert (border.wanted, told[1:]) == ({ANY}, [None])


interests = st.builds(Interest, st.booleans(), st.frozensets(st.sampled_from([A, B])))


@given(st.lists(interests))
def test_a_union_wants_what_any_part_wants(parts):
    merged = union(parts)
    for source in (A, B, packed("10.0.0.3")):
        assert bool(merged and merged.wants(source)) == any(part.wants(source) for part in parts)


@pytest.mark.parametrize(
    ("message", "wire"),
    [
        (Hello(packed("192.0.2.1"), True, True), "01010005 03 c0000201"),
        (GroupMembers(G, Interest(True, frozenset([A]))), "0102000a 02 04 ef010101 0a000001"),
        (GroupMembers(packed("ff0e::1"), None), "01020012 00 10 ff0e" + "00" * 13 + "01"),
        (Complete(), "01030000"),
    ],
)
def test_message_vectors(message, wire):
    assert messages.encode(message) == bytes.fromhex(wire)
    assert messages.decode(bytes.fromhex(wire)) == message
    with pytest.raises(MalformedMessage):
        messages.decode(bytes.fromhex(wire)[:-1])
