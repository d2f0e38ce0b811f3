"""Plain UDP sockets across real daemons, on both engines."""

import socket
from collections import Counter

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from tests.support.figure1 import DOMAINS, every_host_sends
from tests.support.labs import ENGINES, PORT, Stream, collect, drain, fresh_group, lab_up, wait_for

_UDP_SEGMENT = 103


@pytest.fixture(scope="module", params=ENGINES)
def bed(request):
    with lab_up(DOMAINS, request.param) as bed:
        assert bed.ask("as1", "status")["dataplane"] == request.param
        yield bed


@pytest.mark.parametrize("size", [1, 1316, 1472, 8000])
def test_exactly_once(bed, size):
    before = bed.counted("as1")
    every_host_sends(bed, size)
    fragmented = (bed.counted("as1") - before)["outer_fragmented"]
    assert bool(fragmented) == (size >= 1472)


@pytest.mark.parametrize("engine", ENGINES)
def test_exactly_once_with_a_tree_in_several_headers(engine):
    with lab_up(DOMAINS, engine, frm={"max_tree_filter": 4}) as bed:
        for size in (1, 1316, 1472, 8000):
            group = every_host_sends(bed, size)
        assert bed.counted("as3", "drops")["duplicate"] > 0
        with bed.member("as6-h1", group), bed.member("as7-h1", group):
            bed.await_members(group, ["as6", "as7"])
            (tree,) = bed.ask("as1", "tree", group)["trees"]
            assert [header["first_hop"] for header in tree["headers"]] == [4200000003] * 2


def test_checksums_are_valid_where_a_card_would_finish_them(bed):
    """Offload stays on everywhere but at one hop, which thus has to do a card's work."""
    for border, interface in (("as3", "to-as7"), ("as7", "lan1")):
        group = fresh_group()
        bed.run(border, "ethtool", "-K", interface, "tx", "off")
        with bed.member("as7-h1", group) as member, bed.tap("as7-h1", "eth0") as tap:
            bed.await_members(group, ["as7"])
            with bed.sender("as1-h1") as sender:
                for size in range(100, 110):
                    sender.sendto(b"x" * size, (group, PORT))
                    assert collect(member, 1) == [b"x" * size]
            arrived = [
                f[IP] for f in map(Ether, drain(tap, quiet=0)) if UDP in f and f[IP].dst == group
            ]
        bed.run(border, "ethtool", "-K", interface, "tx", "on")
        assert len(arrived) == 10
        for packet in arrived:
            again = packet.copy()
            del again[UDP].chksum, again.chksum
            assert bytes(again) == bytes(packet)


def test_a_segmented_send_arrives_as_its_datagrams(bed):
    group = fresh_group()
    with bed.member("as6-h1", group) as member, bed.sender("as1-h1") as sender:
        bed.await_members(group, ["as6"])
        sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, 3)
        for _ in range(2):
            sender.sendto(b"aaabbbc", (group, PORT))
            assert collect(member, 3) == [b"aaa", b"bbb", b"c"]


def test_link_local_groups_and_ttl_1_stay_on_the_lan(bed):
    for group, ttl in (("224.0.0.123", 16), (fresh_group(), 1)):
        before = bed.counted("as4", "drops")
        with bed.member("as4-h2", group) as near, bed.member("as6-h1", group) as far:
            if ttl == 1:
                bed.await_members(group, ["as4", "as6"])
            with bed.sender("as4-h1", ttl) as sender:
                sender.sendto(b"here", (group, PORT))
            assert collect(near, 1) == [b"here"]
            assert drain(far) == []
        assert bed.counted("as4", "drops") - before == Counter(ttl_expired=ttl == 1)


def test_a_program_on_the_border_still_hears_its_lan(bed):
    group = fresh_group()
    with bed.inside("as1"), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as local:
        local.bind((group, PORT))
        lan = bed.topology.borders["as1"].lan_ports[0].address.ip.packed
        local.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + lan)
        with bed.member("as6-h1", group) as member, bed.sender("as1-h1") as sender:
            bed.await_members(group, ["as6"])
            for payload in (b"first", b"second", b"third"):
                sender.sendto(payload, (group, PORT))
                assert collect(member, 1) == collect(local, 1) == [payload]


def test_a_next_hop_that_must_be_resolved_first_loses_nothing(bed):
    group = fresh_group()
    with bed.member("as7-h1", group) as member, bed.sender("as1-h1") as sender:
        bed.await_members(group, ["as7"])
        for number in range(6):
            for border in ("as1", "as3"):
                bed.run(border, "ip", "neighbor", "flush", "all")
            sender.sendto(bytes([number]), (group, PORT))
            assert collect(member, 1) == [bytes([number])]
        assert drain(member) == []


def test_one_leaving_does_not_disturb_another_and_the_last_stops_the_traffic(bed):
    group = fresh_group()
    with bed.member("as4-h1", group) as stayer, bed.member("as4-h2", group) as leaver:
        bed.await_members(group, ["as4"])
        with bed.tap("as4-h1", "eth0") as tap, Stream(bed.sender("as1-h1"), group) as stream:
            assert collect(leaver, 20)
            leaver.close()
            stream.let_run(400)  # well past the last-member time and the leave delay
            queries = [f for f in map(Ether, drain(tap, quiet=0)) if IP in f and f[IP].proto == 2]
        stream.assert_whole_at(stayer)
        assert any(query[IP].dst == group for query in queries)

        with Stream(bed.sender("as1-h1"), group) as stream:
            stayer.close()
            bed.await_members(group, [])
            wait_for(lambda: bed.ask("as1", "tree", group)["trees"][0]["headers"] == [])
            stream.let_run(20)
            before = bed.counted("as4")
            stream.let_run(100)
            assert bed.counted("as4") == before


@pytest.mark.parametrize("version", [1, 2])
def test_older_hosts(bed, version):
    group, setting = fresh_group(), "/proc/sys/net/ipv4/conf/eth0/force_igmp_version"
    bed.run("as6-h1", "sh", "-c", f"echo {version} > {setting}")
    with bed.member("as6-h1", group) as member, bed.sender("as1-h1") as sender:
        bed.await_members(group, ["as6"])
        sender.sendto(b"old", (group, PORT))
        assert collect(member, 1) == [b"old"]
    bed.run("as6-h1", "sh", "-c", f"echo 0 > {setting}")
    if version == 2:  # version 1 has no leave
        bed.await_members(group, [])
