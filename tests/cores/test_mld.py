"""MLD against RFC 3810 and scapy. The state tables are IGMP's, and are tested there."""

import pytest
from scapy.layers.inet6 import (
    ICMPv6MLDMultAddrRec,
    ICMPv6MLDone,
    ICMPv6MLQuery,
    ICMPv6MLQuery2,
    ICMPv6MLReport,
    ICMPv6MLReport2,
    ICMPv6ND_NS,
    IPv6,
    IPv6ExtHdrHopByHop,
    PadN,
    RouterAlert,
)

from migp.igmp.messages import MalformedMessage, Query, Record, RecordType, Report
from migp.igmp.mld_codec import decode_packet, encode_packet
from migp.igmp.router import Router
from migp.igmp.settings import IgmpSettings
from tests.support.build import packed

G, S, US = "ff0e::1", "2001:db8::1", packed("fe80::5")


def packet(message, options=None, **fields):
    ip = IPv6(**{"src": "fe80::9", "dst": "ff02::16", "hlim": 1, **fields})
    return bytes(ip / IPv6ExtHdrHopByHop(options=options or [RouterAlert()]) / message)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (ICMPv6MLReport(mladdr=G), Report(2, (Record(RecordType.IS_EX, packed(G)),))),
        (ICMPv6MLDone(mladdr=G), Report(2, (Record(RecordType.TO_IN, packed(G)),))),
        (
            ICMPv6MLReport2(records=[ICMPv6MLDMultAddrRec(rtype=5, dst=G, sources=[S])]),
            Report(3, (Record(RecordType.ALLOW, packed(G), frozenset([packed(S)])),)),
        ),
        (ICMPv6MLQuery(mrd=40000), Query(2, 40)),
        (
            ICMPv6MLQuery2(mrd=0x8388, mladdr=G, S=1, QRV=3, QQIC=0x81, sources=[S]),
            Query(3, 40, packed(G), (packed(S),), True, 3, 136),
        ),
    ],
)
def test_messages_that_scapy_writes(message, expected):
    options = [PadN(optdata=bytes(4)), RouterAlert()]
    assert decode_packet(packet(message, options)) == (packed("fe80::9"), expected)
    if isinstance(expected, Query):
        to, ours = encode_packet(packed("fe80::9"), expected)
        assert ours[4:] == packet(message, dst=G if expected.group else "ff02::1")[4:]
        assert to == ours[24:40]


@pytest.mark.parametrize(
    "bad",
    [
        packet(ICMPv6MLReport(mladdr=G), src=S),
        packet(ICMPv6MLReport(mladdr=G), hlim=2),
        packet(ICMPv6MLReport(mladdr=G), options=[PadN(optdata=bytes(4))]),
        packet(ICMPv6MLReport(mladdr=G, cksum=1)),
        packet(ICMPv6MLQuery(), src="::"),
        packet(ICMPv6MLQuery() / b"xx"),
        packet(ICMPv6MLReport2(records_number=1)),
    ],
    ids=[
        "global source",
        "hop limit",
        "no alert",
        "checksum",
        "query from ::",
        "26 bytes",
        "cut short",
    ],
)
def test_what_must_be_dropped(bad):
    with pytest.raises(MalformedMessage):
        decode_packet(bad)


def test_what_is_no_business_of_ours():
    assert decode_packet(packet(ICMPv6MLReport(mladdr=G), src="::")) is None
    assert decode_packet(packet(ICMPv6ND_NS())) is None


def test_the_querier_is_elected_by_interface_identifier():
    router = Router(US, IgmpSettings(), 0)
    router.receive(packed("fe80::6"), Query(3, 10), 0)
    assert router.querier == US
    router.receive(packed("fe80:0:0:1::4"), Query(3, 10), 0)
    assert router.querier == packed("fe80:0:0:1::4")


@pytest.mark.parametrize(("setting", "size"), [(1, 24), (2, 28)])
def test_our_version_is_mld_version_alone(setting, size):
    (query,) = Router(US, IgmpSettings(version=1, mld_version=setting), 0).advance(0).queries
    assert len(encode_packet(US, query)[1]) == 48 + size
