"""UM's formats, its keys, and what it tells strangers."""

from collections import Counter
from random import Random

import pytest

from exacast.sim.graph import Graph
from exacast.sim.um import experiment
from mcastlib.errors import BadInput
from mcastlib.forwarding import Endpoint
from tests.support.build import packed
from tests.support.labs import exacast
from tests.support.um_samples import AT, SAMPLES, lone_dm
from umcast import messages, sap
from umcast.agent import Delivery, Unicast
from umcast.messages import (
    LONGEST_PATH,
    MOST_CONTACTS,
    Contact,
    Data,
    Directory,
    Hello,
    MalformedMessage,
    Register,
    Reply,
    Route,
    Wish,
)
from umcast.rendezvous import Rendezvous
from umcast.sealing import OVERHEAD, WINDOW, Sealer, master_key
from umcast.settings import CONTROL_PORT, Gid

KEY, GID = master_key(b"twelve bytes"), Gid.parse("192.0.2.1/7")


def test_version_1_stays_as_it_is():
    assert [messages.encode(each).rstrip(b"\0").hex() for each in SAMPLES] == [
        "01040a000009000103e80120010000000300000002000001f40102020000000200000003010000000000"
        "0000090000000310fd00000000000000000000000000000900020100000000000000090000000310fd00"
        "0000000000000000000000000009000201138c",
        "02040a000009000101f40101",
        "03000000000000000107d0000000030a",
        "04000000000000000100000003040a0000090001010100000000000000090000000310fd000000000000"
        "0000000000000000090002",
        "05000000000000000500000000000000010203e8000000030000000200000000000000010000000401",
        "060000000000000005000000000000000100000000000000010302000000020000000301000000000000"
        "00090000000310fd0000000000000000000000000000090002",
        "070000000000000005000000000000006302000000030000000000010000000300000007000000040102"
        "0000000300000007",
        "08000102030405060708090a0b00000003138c40007061796c6f6164",
    ]
    assert Sealer(KEY, 5, Counter()).seal(7, SAMPLES[1]).hex() == (
        "58554d010000000700000000000000050000000000000001"
        "c19058abe97ce3be927b1d1913274f5f9c65cf0c20f16bb6284b49f9"
    )
    assert sap.choose(KEY, GID, ()) == packed("239.255.70.120")


@pytest.mark.parametrize("message", SAMPLES, ids=lambda each: type(each).__name__)
def test_a_message_comes_back_whole_or_is_refused(message):
    data = messages.encode(message)
    assert messages.decode(data + b"later" * (not isinstance(message, Data))) == message
    for size in range(min(len(data), messages.DATA_HEADER if isinstance(message, Data) else 9999)):
        with pytest.raises(MalformedMessage):
            messages.decode(data[:size])


def test_no_answer_is_longer_than_a_request_and_none_needs_fragments():
    contacts = (Contact(1, Endpoint(packed("fd00::1"), 1), 1),) * MOST_CONTACTS
    longest = (
        Reply(1, 1, 1, path=(1,) * LONGEST_PATH, contacts=contacts),
        Directory(1, 1, contacts[0].at, True, contacts),
    )
    shortest = Hello(1, 1, Wish.PROBE, 1, 1), Register(1, 1)
    assert max(len(messages.encode(m)) for m in longest) <= min(
        len(messages.encode(m)) for m in shortest
    )
    table = [Route(n, 1, True, (n,) * (n % LONGEST_PATH)) for n in range(1, 257)]
    parts = list(messages.split(1, table))
    assert [route for part in parts for route in part.routes] == table
    assert [part.low for part in parts] == [0, *(part.high + 1 for part in parts[:-1])]
    assert max(len(messages.encode(part)) for part in parts) + OVERHEAD + 48 <= 1280


def test_a_datagram_is_taken_once_and_only_with_the_key():
    counters, sender = Counter(), Sealer(KEY, 1, Counter())
    receiver = Sealer(KEY, 2, counters)
    sent = [sender.seal(7, SAMPLES[1]) for _ in range(WINDOW + 5)]
    taken = [bool(receiver.open(sent[n])) for n in (1, 0, 3, 2, 2, -1, 4, 5)]
    assert (taken, counters) == (
        [True, False, True, True, False, True, False, True],
        {"replayed": 3},
    )
    fresh = sender.seal(7, SAMPLES[1])
    for place in range(len(fresh)):
        assert receiver.open(fresh[:place] + bytes([fresh[place] ^ 1]) + fresh[place + 1 :]) is None
    assert Sealer(master_key(b"twelve bites"), 2, counters).open(fresh) is None
    assert receiver.open(fresh) == (7, 1, SAMPLES[1])


def test_a_caller_must_show_that_it_hears_us_before_anything_is_sent_to_it_or_taken():
    agent, packet = lone_dm(), Data(bytes(12), 99, 5004, 9, b"x")

    def call(at, cookie):
        agent.from_tunnel(9, at, Hello(agent.id, 1, Wish.PARENT, 1, 99, cookie=cookie), 10)
        ((_, reply),), agent.outbox = agent.outbox, []
        return reply

    refused = call(AT, 0)
    assert not refused.accepted
    assert not call(AT._replace(port=2), refused.cookie).accepted
    agent.from_tunnel(9, AT, packet, 10)
    assert agent.outbox == []
    assert call(AT, refused.cookie).accepted
    for each in (packet._replace(port=CONTROL_PORT), packet, packet):
        agent.from_tunnel(9, AT, each, 10)
    assert agent.outbox == [Delivery(5004, b"x")]
    agent.from_program(Endpoint(AT.address, CONTROL_PORT), 5004, b"a delivery", 10)
    agent.from_program(AT, 5004, b"a program's", 10)
    assert [each.message.payload for each in agent.outbox if isinstance(each, Unicast)] == [
        b"a program's"
    ]


def test_the_rendezvous_keeps_groups_apart_and_names_no_leaf():
    meeting = Rendezvous(False, 100, Random(1), Counter())

    def register(group, agent, now=0, **fields):
        return meeting.register(group, agent, AT, Register(1, 1, **fields), now)

    assert [register(1, agent).island for agent in (1, 2, 1)] == [100, 101, 100]
    register(1, 1, island=100, root=True)
    register(1, 2, island=101, leaf=True)
    assert [register(group, 3).contacts for group in (1, 2)] == [(Contact(1, AT, 100),), ()]
    meeting.expire(4)
    assert meeting.groups == {}


def test_the_session_directory():
    mapping = sap.Mapping(packed("239.7.7.7"), (7000, 7002))
    packet = sap.announcement(KEY, GID, mapping, packed("10.0.0.1"), 32)
    assert sap.read(KEY, GID, packet) == (mapping, True)
    for key, gid, heard in (
        (master_key(b"another"), GID, packet),
        (KEY, GID._replace(number=8), packet),
        (KEY, GID, packet.replace(b"7002", b"7004")),
    ):
        assert not sap.read(key, gid, heard).is_ours
    first = sap.choose(KEY, GID, ())
    assert sap.choose(KEY, GID, {first}) != first


def test_gids():
    written = ["192.0.2.1/7", "um.example.org:9/0", "[2001:db8::1]/4294967295"]
    assert [str(Gid.parse(each)) for each in written] == written
    for each in ("192.0.2.1", "2001:db8::1/7", "a:0/1", "a/4294967296", "/7"):
        with pytest.raises(BadInput):
            Gid.parse(each)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("join 239.1.1.1", "is not a GID"),
        ("join 127.0.0.1/1", "give the shared key"),
        ("join 127.0.0.1/1 --key-file /nowhere", "cannot read /nowhere"),
        ("join 127.0.0.1/1 --group 224.0.0.9", "link-local or source-specific"),
        ("join 127.0.0.1/1 --port 6251", "port 6251 cannot be carried"),
        ("rendezvous --address here", "'here' is not an IP address"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    done = exacast("um", *options.split())
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_in_the_simulator_all_get_each_packet_and_no_way_beats_unicast():
    report = experiment(Graph.generate(60, Random(1)), 4, 4, 1, 1)
    assert (report["missed"], report["duplicates"]) == (0, 0)
    assert all(
        1 <= v < 5 for row in report["by_island_size"] for k, v in row.items() if "penalty" in k
    )
