"""The vectors here are those of docs/wire-formats.md. They must never change."""

import hashlib
from dataclasses import replace

import mmh3
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.utils import checksum

from exacast_bgp.attributes import MalformedAttribute, Param, Segment, decode_flips, encode_flips
from frmd.frm import hashing, shim
from frmd.frm.edges import Edges
from frmd.frm.shim import BadShim, Shim
from frmd.frm.tree import Branch, Encoder
from mcastlib.forwarding import Endpoint
from tests.support import ROOT
from tests.support.build import carrier_route, channel, packed

PARAM = Param(14, 65001, 32, 7, 1, bytes(range(16)), Endpoint(packed("192.0.2.1"), 6244))
PARAM_HEX = (
    "000e 01 01 0000fde9 00000020 00000007 00000001 000102030405060708090a0b0c0d0e0f 1864 c0000201"
)
SHIM_HEX = "f1 6b14 00 10 02 0001 0000fde9 0102030405060708 03a98240"
GROUP_POSITIONS = [118, 94, 121, 90]
EDGE_HASHES = [0xCDEF01E2, 0x381FD078]


def test_the_manual_prints_these_vectors():
    manual = " ".join((ROOT / "docs" / "wire-formats.md").read_text().split())
    listed = [", ".join(map(str, GROUP_POSITIONS)), ", ".join(f"{h:08x}" for h in EDGE_HASHES)]
    for vector in (PARAM_HEX, SHIM_HEX, *listed):
        assert vector in manual


def test_hash_vectors():
    item = hashing.group_item(channel("239.1.1.1"))
    assert hashing.group_positions(item, 4, 256) == GROUP_POSITIONS
    assert [mmh3.hash(b"\xef\1\1\1", seed) % 256 for seed in range(4)] == GROUP_POSITIONS
    assert hashing.edge_hashes(65002, 65004, 2) == EDGE_HASHES
    assert hashing.group_item(channel("232.0.0.1", "10.0.0.2")).hex() == "0a000002e8000001"


def test_param_vector():
    assert PARAM.encode() == bytes.fromhex(PARAM_HEX)
    assert Param.decode(bytes.fromhex(PARAM_HEX) + b"\x09\5later") == PARAM


def test_param_with_an_ipv6_forwarder():
    param = replace(
        PARAM,
        origin=4_200_000_000,
        sends_from=(packed("192.0.2.1"),),
        forwarder=Endpoint(packed("2001:db8::1"), 1),
    )
    assert param.encode()[3] == 2
    assert Param.decode(param.encode()) == param


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"\0\6", "cut short"),
        (PARAM.encode() + b"\1\4abc", "inside an option"),
        (PARAM.encode() + b"\1\3abc", "of no family"),
        (PARAM.encode()[:-1], "inside its forwarder"),
        (b"\0\6\2" + PARAM.encode()[3:], "version 2"),
        (b"\0\6\1\3" + PARAM.encode()[4:], "family 3"),
        (replace(PARAM, hash_count=0).encode(), "0 hashes"),
        (replace(PARAM, filter_size=48).encode(), "power of two"),
        (replace(PARAM, filter_size=1 << 31).encode(), "power of two"),
    ],
)
def test_malformed_param(value, reason):
    with pytest.raises(MalformedAttribute, match=reason):
        Param.decode(value)


def test_generations_wrap_and_compare_only_within_an_epoch():
    last, first = replace(PARAM, generation=0xFFFFFFFF), replace(PARAM, generation=0)
    assert last.older_than(first)
    assert not first.older_than(last)
    assert not first.older_than(first)
    assert not replace(last, epoch=8).older_than(first)


def test_an_announcement_is_the_filter_and_its_digest():
    values = carrier_route([9], ["239.1.1.1"], group_false_positives=1 / 16).values
    content = sum(1 << 255 - position for position in set(GROUP_POSITIONS)).to_bytes(32)
    assert values.bfval == bytes.fromhex("00000020 00000000") + content
    assert Param.decode(values.param).digest == hashlib.sha256(content).digest()[:16]


def test_a_segment_stays_inside_its_filter():
    assert Segment.decode(Segment(64, 60, b"abcd").encode()) == Segment(64, 60, b"abcd")
    with pytest.raises(MalformedAttribute, match="past the end"):
        Segment.decode(Segment(64, 61, b"abcd").encode())


def test_flips_vector():
    assert encode_flips([1, 4095, 0], 512).hex() == "001fff0000"
    with pytest.raises(MalformedAttribute):
        decode_flips(bytes.fromhex("001fff0001"), 512)


@given(st.data(), st.integers(5, 22))
def test_flips_round_trip(data, exponent):
    positions = data.draw(st.lists(st.integers(0, (8 << exponent) - 1)))
    assert decode_flips(encode_flips(positions, 1 << exponent), 1 << exponent) == positions


def test_shim_vector():
    header = Encoder(1e-4).encode(Branch(65002, frozenset([(65002, 65004)]), 2), 65001, 1)
    wire = shim.stamp(header.encode(), 65001, 0x0102030405060708)
    assert wire == bytes.fromhex(SHIM_HEX)
    assert int.from_bytes(wire[1:3]) == checksum(wire[:1] + b"\0\0" + wire[3:])
    read = Shim.decode(wire)
    assert Edges(65002, [65003, 65004]).named(read.tree, read.hash_count) == [65004]


def test_the_reserved_byte_extends_the_length():
    header = Shim(1, 2, 3, 7, bytes(4 * 0x123), 9)
    assert (header.encode()[0], header.encode()[3]) == (0x73, 0x12)
    assert Shim.decode(header.encode() + b"packet") == header


def test_any_flipped_bit_of_a_shim_is_caught():
    wire = bytes.fromhex(SHIM_HEX)
    for bit in range(len(wire) * 8):
        with pytest.raises(BadShim):
            Shim.decode((int.from_bytes(wire) ^ 1 << bit).to_bytes(len(wire)) + bytes(20000))


@given(st.binary(max_size=80))
def test_decoders_raise_only_their_own_error(junk):
    for decode in (
        Param.decode,
        Segment.decode,
        lambda value: decode_flips(value, 64),
        Shim.decode,
    ):
        for value in (junk, PARAM.encode()[:4] + junk):
            try:
                decode(value)
            except (MalformedAttribute, BadShim) as error:
                assert str(error)  # noqa: PT017
