import asyncio
import logging

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP, IPOption_NOP, defragment
from scapy.layers.inet6 import IPv6
from scapy.utils import checksum as scapy_checksum

from mcastlib import logs, packets
from mcastlib.addresses import is_routable_group, is_source_specific
from mcastlib.alarm import Alarm
from mcastlib.errors import BadInput
from mcastlib.settings import TcpSession, validate
from mcastlib.timers import NEVER, Timers
from tests.support.build import datagram, packed

FAMILIES = [("10.0.0.1", "239.1.1.1"), ("fd00::1", "ff0e::1")]


@pytest.mark.parametrize(
    ("address", "routable", "source_specific"),
    [
        ("224.0.0.251", False, False),
        ("224.0.1.1", True, False),
        ("232.1.2.3", True, True),
        ("240.0.0.1", False, False),
        ("ff02::fb", False, False),
        ("ff05::2", True, False),
        ("ff3e::8000:1", True, True),
        ("ff3e:30:2001:db8::1", True, False),
    ],
)
def test_kinds_of_group(address, routable, source_specific):
    assert is_routable_group(packed(address)) == routable
    assert is_source_specific(packed(address)) == source_specific


@given(st.binary(max_size=100))
def test_checksum_agrees_with_scapy(data):
    assert packets.checksum(data) == scapy_checksum(data)


@pytest.mark.parametrize(("source", "group"), FAMILIES)
def test_a_hop_lowers_the_ttl_and_drops_padding(source, group):
    padded = datagram(source, group, ttl=9) + bytes(7)
    assert packets.decrement_ttl(padded, packets.read_header(padded)) == datagram(
        source, group, ttl=8
    )


def test_damaged_headers_are_refused():
    good = datagram("10.0.0.1", "239.1.1.1", options=[IPOption_NOP()] * 4)
    assert packets.read_header(good).size == 24
    for bad in (good[:-1], good[:10], b"\x56" + good[1:], good[:22] + b"\7" + good[23:]):
        assert packets.read_header(bad) is None


@pytest.mark.parametrize(("source", "group"), FAMILIES)
@given(payload=st.binary(max_size=40))
def test_an_offloaded_checksum_is_finished_and_others_are_kept(source, group, payload):
    good = datagram(source, group, payload)
    header = packets.read_header(good)
    at = header.size + 6
    pseudo = packed(source) + packed(group) + b"\0\x11" + (8 + len(payload)).to_bytes(2)

    def with_checksum(value):
        return good[:at] + value.to_bytes(2) + good[at + 2 :]

    assert (
        packets.finish_udp_checksum(with_checksum(0xFFFF - scapy_checksum(pseudo)), header) == good
    )
    for kept in (good, with_checksum(0), with_checksum(0xBAD)):
        assert packets.finish_udp_checksum(kept, header) == kept


@pytest.mark.parametrize(("source", "group"), FAMILIES)
def test_udp_segments_become_datagrams(source, group):
    whole = datagram(source, group, b"aaaabbbbcc")
    parts = packets.split_udp_segments(whole, packets.read_header(whole), 4)
    finished = [packets.finish_udp_checksum(part, packets.read_header(part)) for part in parts]
    expected = [datagram(source, group, payload) for payload in (b"aaaa", b"bbbb", b"cc")]
    layer = IPv6 if ":" in group else IP
    assert [bytes(layer(p)[UDP]) for p in finished] == [bytes(layer(p)[UDP]) for p in expected]


def test_fragments_of_fragments_reassemble():
    whole = datagram("10.0.0.1", "239.1.1.1", bytes(range(250)) * 12)
    pieces = [
        small for large in packets.fragment(whole, 1500) for small in packets.fragment(large, 600)
    ]
    assert max(map(len, pieces)) <= 600
    assert [bytes(packet) for packet in defragment([IP(piece) for piece in pieces])] == [whole]
    assert packets.fragment(datagram("10.0.0.1", "239.1.1.1", bytes(900), flags="DF"), 600) == []


def test_multicast_macs():
    assert packets.multicast_mac(packed("239.129.2.3")).hex() == "01005e010203"
    assert packets.multicast_mac(packed("ff0e::1:2")).hex() == "333300010002"


@given(st.lists(st.tuples(st.integers(0, 5), st.none() | st.integers(0, 50)), max_size=300))
def test_timers_fire_once_each_in_order(steps):
    timers, model = Timers(), {}
    for key, due in steps:
        if due is None:
            timers.stop(key)
            model.pop(key, None)
        else:
            timers.start(key, due)
            model[key] = due
        assert timers.deadline == min(model.values(), default=NEVER)
    fired = list(timers.expire(25))
    assert sorted(fired) == sorted(key for key, due in model.items() if due <= 25)
    assert [model[key] for key in fired] == sorted(model[key] for key in fired)


def test_an_unknown_key_may_have_any_name():
    with pytest.raises(BadInput, match="unknown key"):
        validate(TcpSession, {"[key]": 1}, "request")


def test_a_flood_of_one_message_is_cut_short_and_counted_and_others_still_pass():
    limit = logs.RateLimit()

    def passes(line, now):
        record = logging.makeLogRecord({"lineno": line, "created": now})
        return limit.filter(record) and 1 + record.left_out

    assert sum(passes(1, 100.0) for _ in range(logs.BURST + 7)) == logs.BURST
    assert [passes(2, 101.0), passes(1, 109.0), passes(1, 110.0), passes(1, 110.0)] == [
        1,
        False,
        9,
        1,
    ]


def test_an_alarm_rings_though_it_is_set_to_the_past_in_every_turn():
    async def rings():
        alarm = Alarm((times := []).append)
        for _ in range(10):
            alarm.set(0)
            await asyncio.sleep(0)
        return len(times)

    assert asyncio.run(rings()) >= 4
