"""Real IGMP and MLD traffic, replayed into the router and checked against tshark's reading."""

import json
import subprocess
from dataclasses import replace

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import (
    ICMPv6MLDMultAddrRec,
    ICMPv6MLReport,
    ICMPv6MLReport2,
    IPv6,
    IPv6ExtHdrHopByHop,
    RouterAlert,
)
from scapy.layers.l2 import Ether
from scapy.utils import checksum, rdpcap, wrpcap

from mcastlib.addresses import text
from mcastlib.interest import Interest
from migp.igmp import igmp_codec, mld_codec
from migp.igmp.messages import Report
from migp.igmp.router import Router
from migp.igmp.settings import IgmpSettings
from tests.support import DATA
from tests.support.build import packed
from tests.support.labs import tshark

CAPTURES = sorted((DATA / "pcap").glob("[Ii][Gg][Mm][Pp]*"))


def generated_capture(path):
    def frame(at, body):
        message = bytes.fromhex(body)
        message = message[:2] + checksum(message).to_bytes(2) + message[4:]
        packet = Ether(src="02:00:00:00:00:01", dst="01:00:5e:00:00:16")
        packet /= IP(src="10.0.0.9", dst="224.0.0.22", proto=2, ttl=1) / message
        packet.time = at
        return packet

    bodies = [
        "16000000 ef000001",
        "12000000 ef000002",
        "22000000 00000001 05000001 ef000003 09090909",
    ]
    bodies += ["17000000 ef000001", "16000000 e00000fb"]
    wrpcap(str(path), [frame(10 * number, body) for number, body in enumerate(bodies)])
    return path


def tsharks_reading(path):
    """For each frame, the records in it as (group, record type, sources)."""
    fields = ("igmp.type", "igmp.maddr", "igmp.record_type", "igmp.num_src", "igmp.saddr")
    command = ["tshark", "-r", path, "-T", "json", *(f"-e{field}" for field in fields)]
    for frame in json.loads(subprocess.run(command, capture_output=True, check=True).stdout):
        (kind, *_), groups, types, counts, sources = (
            frame["_source"]["layers"].get(f, [""]) for f in fields
        )
        if kind in ("0x12", "0x16", "0x17"):
            yield [(groups[0], "leave" if kind == "0x17" else "join", set())]
        elif kind == "0x22" and groups != [""]:
            yield [
                (group, int(record_type), {sources.pop(0) for _ in range(int(count))})
                for group, record_type, count in zip(groups, types, counts, strict=True)
            ]
        else:
            yield []


def after(state, kind, sources):
    """What a host has said that it wants, as (exclude, sources). Timers are no part of this."""
    exclude, listed = state
    if kind in (5, 6):
        return exclude, listed | sources if (kind == 5) != exclude else listed - sources
    return kind in ("join", 2, 4), sources


@pytest.mark.parametrize(
    "path", [None, *CAPTURES], ids=lambda path: path.name if path else "generated"
)
def test_membership_is_what_tshark_reads(path, tmp_path):
    path = path or generated_capture(tmp_path / "igmp.pcap")
    frames = rdpcap(str(path))
    # The lowest address, so that we are the querier and act on leaves ourselves.
    router = Router(packed("0.0.0.1"), IgmpSettings(), float(frames[0].time))
    ours, said, last_heard = {}, {}, {}

    def run_to(now):
        ours.update(router.advance(now).interests)
        return {text(g): (i.exclude, set(map(text, i.sources))) for g, i in ours.items() if i}

    for frame, records in zip(frames, tsharks_reading(path), strict=True):
        now = float(frame.time)
        run_to(now)
        if (
            IP in frame
            and frame[IP].proto == 2
            and (heard := igmp_codec.decode_packet(bytes(frame[IP])))
        ):
            router.receive(*heard, now)
        current = run_to(now)
        for group, kind, sources in records:
            if group.startswith("224.0.0."):
                continue
            said[group], last_heard[group] = (
                after(said.get(group, (False, set())), kind, sources),
                now,
            )
            exclude, listed = said[group]
            if exclude or listed:  # a join takes effect at once
                assert current[group][0] or (not exclude and listed <= current[group][1])

    end = now + 3  # past any last-member query
    expected = {g: s for g, s in said.items() if (s[0] or s[1]) and end - last_heard[g] < 260}
    assert run_to(end) == expected
    assert not router.counters["malformed_message"]


def tsharks_listeners(path):
    """The groups that some host with an address has joined from any source, and not left."""
    fields = (
        "-eipv6.src",
        "-eicmpv6.mld.multicast_address",
        "-eicmpv6.mldr.mar.multicast_address",
        "-eicmpv6.mldr.mar.record_type",
    )
    joined = set()
    for row in tshark(path, "-Y", "icmpv6.type == 131 || icmpv6.type == 143", "-Tfields", *fields):
        source, v1_group, groups, kinds = row.split("\t")
        if source == "::":
            continue
        for group, kind in zip((v1_group or groups).split(","), kinds.split(","), strict=True):
            {"": joined.add, "2": joined.add, "4": joined.add, "3": joined.discard}[kind](group)
    return joined


def generated_mld_capture(path):
    link = Ether(src="02:00:00:00:00:01", dst="33:33:00:00:00:16")
    link /= IPv6(src="fe80::1", dst="ff02::16", hlim=1) / IPv6ExtHdrHopByHop(
        options=[RouterAlert()]
    )
    records = [ICMPv6MLDMultAddrRec(rtype=4, dst=group) for group in ("ff02::1:ff00:1", "ff02::fb")]
    wrpcap(
        str(path),
        [link / ICMPv6MLReport(mladdr="ff02::9"), link / ICMPv6MLReport2(records=records)],
    )
    return path


@pytest.mark.parametrize(
    "name",
    ["generated", *(n for n in ("IPv6_NDP.cap", "icmpv6.pcap") if (DATA / "pcap" / n).exists())],
)
def test_listeners_are_what_tshark_reads(name, tmp_path):
    """These hosts join only link-local groups, which are read and rightly never routed.

    So each record is also given to a second router with its scope made global.
    """
    path = (
        generated_mld_capture(tmp_path / "mld.pcap")
        if name == "generated"
        else DATA / "pcap" / name
    )
    as_captured, widened = (Router(packed("fe80::1"), IgmpSettings(), 0) for _ in range(2))
    for frame in rdpcap(str(path)):
        sender, message = mld_codec.decode_packet(bytes(frame[IPv6])) or (None, None)
        if isinstance(message, Report):
            as_captured.receive(sender, message, 0)
            records = tuple(replace(r, group=b"\xff\x0e" + r.group[2:]) for r in message.records)
            widened.receive(sender, replace(message, records=records), 0)
    expected = {group.replace("ff02", "ff0e"): Interest(True) for group in tsharks_listeners(path)}
    interests = widened.advance(0).interests | widened.advance(3).interests  # past any leave
    assert {text(group): each for group, each in interests.items() if each} == expected != {}
    assert as_captured.advance(0).interests == {}
