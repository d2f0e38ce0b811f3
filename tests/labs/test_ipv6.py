"""IPv6 groups and IPv6 underlays, from plain sockets."""

import pytest
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from tests.support.figure1 import DOMAINS, every_host_sends
from tests.support.labs import (
    ENGINES,
    MAINLY_EBPF,
    PORT,
    collect,
    drain,
    fresh_group,
    lab_up,
    read_ip,
    tshark,
)

SIZES = {6: (1, 1316, 1452, 8000), 4: (1316, 1472)}


@pytest.fixture(scope="module", params=ENGINES)
def bed(request):
    with lab_up(
        DOMAINS, request.param, ipv6=True, underlay="ipv6", frm={"max_tree_filter": 4}
    ) as bed:
        yield bed


@pytest.mark.parametrize("family", [6, 4])
def test_exactly_once_over_an_ipv6_only_underlay(bed, family):
    before = bed.counted_by("as3", bed.engine)
    with bed.tap("as1", "to-as3") as tap:
        for size in SIZES[family]:
            every_host_sends(bed, size, family)
        assert {frame[12:14] for frame in drain(tap, quiet=0)} == {b"\x86\xdd"}
    assert (bed.counted_by("as3", bed.engine) - before)["lan_out"] > 0


@pytest.mark.parametrize("engine", MAINLY_EBPF)
@pytest.mark.parametrize("underlay", ["ipv4", "ipv6", "both"])
def test_exactly_once_across_and_beside_frr_and_bird(engine, underlay):
    domains = {
        "frr": {"asn": 65001, "bgp": "frr", "multicast": False, "peers": ["bird"]},
        "bird": {"asn": 65002, "bgp": "bird", "multicast": False},
        "west": {"asn": 65003, "bgp": "bird", "providers": ["frr"]},
        "east": {"asn": 65004, "bgp": "frr", "providers": ["bird"]},
        "far": {"asn": 65005, "providers": ["east"]},
    }
    with lab_up(domains, engine, ipv6=True, underlay=underlay) as bed:
        for family, sizes in SIZES.items():
            for size in sizes:
                every_host_sends(bed, size, family, member_hosts=("west-h1", "far-h1"))


@pytest.mark.parametrize(("group", "beyond"), [("ff05::77", 0), ("ff18::77", 1)])
def test_scopes(bed, group, beyond):
    with (
        bed.member("as7-h1", group) as on_the_lan,
        bed.member("as7-h2", group) as next_door,
        bed.member("as3-h1", group) as outside,
        bed.sender("as7-h1", family=6) as sender,
    ):
        bed.await_served(group, ["as7-h1", "as7-h2", "as3-h1"])
        bed.await_members(group, ["as3", "as7"] * beyond)
        sender.sendto(b"scoped", (group, PORT))
        assert collect(next_door, 1) == [b"scoped"]
        assert [len(drain(member)) for member in (on_the_lan, outside)] == [1, beyond]


def test_an_mldv1_host_joins_and_leaves_and_tshark_reads_our_queries(bed, tmp_path):
    group, setting = fresh_group(6), "/proc/sys/net/ipv6/conf/eth0/force_mld_version"
    bed.run("as4-h1", "sh", "-c", f"echo 1 > {setting}")
    with bed.tap("as4-h2", "eth0") as tap:
        with bed.member("as4-h1", group) as member, bed.sender("as1-h1", family=6) as sender:
            bed.await_members(group, ["as4"])
            sender.sendto(b"old", (group, PORT))
            assert collect(member, 1) == [b"old"]
        bed.await_members(group, [])
        frames = [Ether(frame) for frame in drain(tap, quiet=0) if read_ip(frame)]
    bed.run("as4-h1", "sh", "-c", f"echo 0 > {setting}")
    wrpcap(str(capture := tmp_path / "mld.pcap"), frames)
    ours = f"icmpv6.type == 130 && icmpv6.mld.multicast_address == {group}"
    ours += " && icmpv6.checksum.status == 1"
    assert [
        len(tshark(capture, "-Y", f)) for f in ("icmpv6.type == 132", ours, "_ws.malformed")
    ] == [1, 2, 0]
    assert not +bed.counted("as4", "mld")
