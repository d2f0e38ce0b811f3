"""CM's formats, and what it reads from others."""

import json
from collections import Counter

import pytest

from exacast.sim.cm import experiment
from mcastlib.forwarding import FIRST_TUNNEL, Endpoint
from migp.cm import messages, ospf, tables
from migp.cm.channel import Channel, Greeting, Role, Side, WrongKey, master_key
from migp.cm.messages import Listeners, MalformedMessage, Mark, Ports
from migp.cm.network import Network
from migp.cm.peer import Peer
from migp.cm.settings import read_rate
from migp.cm.tables import OBJECTS, Cell, Column
from tests.support.build import packed

GROUP = packed("239.1.1.1")
CALLER = Side(Greeting(Role.FORWARDER, Role.GATEWAY, 65001, 4, b"a" * 16), packed("10.0.0.1"))
CALLED = Side(Greeting(Role.GATEWAY, Role.FORWARDER, 65001, 3, b"b" * 16), packed("10.0.0.2"))
KEY = master_key(b"password")


def test_version_1_stays_as_it_is():
    assert CALLER.greeting.encode().hex() == "58434d0101020000fde900000fa0" + "61" * 16
    assert (
        Channel(KEY, CALLER, CALLED).seal([]).hex()
        == "0000001234296b36a31a2dce6aefde2b3f9d6234fa84"
    )
    told = b'[{"type":"listeners","group":"239.1.1.1","lan":2,"hosts":["10.0.0.9"],"later":1}]'
    assert messages.decode(told) == [Listeners(group=GROUP, lan=2, hosts=[packed("10.0.0.9")])]
    assert tables.name_of(Cell(Column.IMPORT, GROUP)) == (
        *OBJECTS,
        7,
        1,
        3,
        9,
        *b"239.1.1.1",
        1,
        42,
    )


def test_a_frame_opens_once_in_its_place_and_with_its_key():
    sender = Channel(KEY, CALLER, CALLED)
    first, second = (sender.seal(batch)[4:] for batch in ([], [Mark(type="exchanged")]))
    receiver = Channel(KEY, CALLED, CALLER)
    assert [receiver.open(first), receiver.open(second)] == [[], [Mark(type="exchanged")]]
    later = CALLED._replace(greeting=CALLED.greeting._replace(nonce=b"c" * 16))
    for channel, frame in (
        (receiver, second),
        (Channel(KEY, CALLED, CALLER), second),
        (Channel(KEY, CALLER, CALLED), first),
        (Channel(KEY, later, CALLER), first),
        (Channel(KEY, CALLED, CALLER._replace(address=packed("10.0.0.3"))), first),
        (Channel(master_key(b"passw0rd"), CALLED, CALLER), first),
    ):
        with pytest.raises(WrongKey):
            channel.open(frame)


def test_a_stranger_can_make_us_read_only_a_few_bytes():
    with pytest.raises(MalformedMessage, match="19 bytes is too long"):
        Channel(KEY, CALLED, CALLER).size_of((19).to_bytes(4))
    with pytest.raises(MalformedMessage, match="version 2"):
        Greeting.decode(b"XCM\2" + CALLER.greeting.encode()[4:])


def test_a_peer_is_held_to_its_room_and_a_dump_replaces_all():
    counters = Counter()
    teller, hearer = (Peer(Role.GATEWAY, b"", 0, 2, counters) for _ in range(2))

    def tell(*lans):
        teller.tell(GROUP, [Listeners(group=GROUP, lan=lan) for lan in lans])
        teller.open()
        for message in teller.take():
            hearer.hear(message)
        teller.close(0)
        return [each.lan for each in hearer.all(Listeners, GROUP)]

    assert (tell(2, 3, 4), counters) == ([2, 3], {"too_many_records": 1})
    assert (tell(5, 6), tell()) == ([5, 6], [])


@pytest.mark.parametrize(
    "index",
    [
        (4, 1, 2, 8, *b"10.0.0.1"),
        (4, 1, 2, 9, *b"224.0.0.1"),
        (4, 1, 2, 9, *b"ff0e:0::1"),
        (4, 1, 2, 9, *b"239.1.1.1", 0),
        (4, 1, 2, 1, 300),
        (5, 1, 3, 9, *b"239.1.1.1", 3, *b"::1"),
        (3, 1, 2, FIRST_TUNNEL + 256),
        (2, 1, 2, 2),
    ],
)
def test_names_that_no_cell_has(index):
    with pytest.raises(tables.BadName):
        tables.cell_of((*OBJECTS, *index))


def test_values():
    end = Endpoint(packed("fd00::1"), 6244)
    assert tables.decode(Column.TUNNEL, b"[fd00::1]:6244") == end
    assert [read_rate(each) for each in ("2.5M", "1 Gbit/s", "64kbps", "9")] == [
        25 * 10**5,
        10**9,
        64000,
        9,
    ]
    for column, raw in (
        (Column.TUNNEL, b"239.1.1.1:1"),
        (Column.IO_SET, b"abc"),
        (Column.RATE, b""),
    ):
        with pytest.raises(tables.BadValue):
            tables.decode(column, raw)


def test_ospf_with_a_lan_a_plain_router_and_links_that_are_gone():
    def lsa(number, *links, age=1):
        listed = {f"link{n}": {"tos0Metric": 10} | link for n, link in enumerate(links)}
        return {"advertisingRouter": f"1.1.1.{number}", "lsaAge": age, "routerLinks": listed}

    def to(number):
        return {"neighborRouterId": f"1.1.1.{number}"}

    lan = {"designatedRouterAddress": "10.0.0.1"}
    loopback = {"networkAddress": "9.9.9.9", "networkMask": "255.255.255.255", "tos0Metric": 0}
    area = [
        lsa(1, lan, to(5), to(6)),
        lsa(2, lan, to(3)),
        lsa(3, to(2), to(4)),
        lsa(4, to(3), loopback),
        lsa(5),
        lsa(6, to(1), age=3600),
    ]
    output = json.dumps({"routerId": "1.1.1.1", "routerLinkStates": {"areas": {"0.0.0.0": area}}})
    one, two, four, five, six = map(packed, ("1.1.1.1", "1.1.1.2", "9.9.9.9", "1.1.1.5", "1.1.1.6"))
    ports = dict.fromkeys((one, two, four, five, six), Ports())
    assert Network(ospf.read(output.encode()), ports, ports).hops == {
        one: {two: 10},
        two: {one: 10, four: 20},
        four: {two: 20},
        five: {},
        six: {},
    }
    with pytest.raises(ospf.NotADatabase, match="router ospf"):
        ospf.read(b"{}")


def test_a_join_costs_less_in_a_larger_group_and_three_messages_more_than_its_hops():
    rows = [row for row in experiment(300, 2, 1)["by_size"] if row["routers"] == 300]
    assert rows[0]["hops"] > rows[5]["hops"] > rows[-1]["hops"] > 0
    assert all(row["messages"] == pytest.approx(row["hops"] + 3, abs=0.02) for row in rows)
