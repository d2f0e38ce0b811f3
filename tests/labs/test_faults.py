"""Links and processes fail under a running stream."""

import os
import signal

import pytest
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from exacast.lab import lifecycle
from tests.support.labs import (
    MAINLY_EBPF,
    Stream,
    collect,
    drain,
    fresh_group,
    lab_up,
    tshark,
    wait_for,
)

DIAMOND = {
    "top": {"asn": 65001},
    "left": {"asn": 65002, "providers": ["top"]},
    "right": {"asn": 65003, "providers": ["top"], "hosts": 0},
    "bottom": {"asn": 65004, "providers": ["left", "right"]},
}


@pytest.fixture(scope="module", params=MAINLY_EBPF)
def bed(request):
    with lab_up(DIAMOND, request.param) as bed:
        yield bed


@pytest.fixture
def joined(bed):
    """A group, and its member in bottom."""
    bed.converge()
    group = fresh_group()
    with bed.member("bottom-h1", group) as member:
        bed.await_members(group, ["bottom"])
        yield group, member


def first_hop(bed, group):
    return [header["first_hop"] for header in bed.ask("top", "tree", group)["trees"][0]["headers"]]


def assert_flowing(stream, member, earlier):
    """A packet sent from now on arrives, and none has come twice."""
    mark = len(stream.sent).to_bytes(4)
    while not earlier or earlier[-1] < mark:
        arrived = collect(member, 1, patience=20)
        assert arrived
        earlier += arrived
    assert len(set(earlier)) == len(earlier)


def sessions_lost(bed):
    return sum(bed.counted(name, "bgp")["session_lost"] for name in ("top", "bottom"))


def test_a_stream_moves_off_a_cut_link_and_back(bed, joined):
    group, member = joined
    with Stream(bed.sender("top-h1"), group) as stream:
        arrived = []
        for up, via in ((False, 65003), (True, 65002)):
            lifecycle.set_link(bed.lab, "left", "bottom", up)
            wait_for(lambda via=via: first_hop(bed, group) == [via])
            assert_flowing(stream, member, arrived)


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_a_stream_goes_round_a_dead_border_and_returns(bed, joined, how):
    group, member = joined
    with Stream(bed.sender("top-h1"), group) as stream:
        arrived = []
        for action, via in ((how, 65003), ("start", 65002)):
            lifecycle.set_node(bed.lab, "left", action)
            wait_for(lambda via=via: first_hop(bed, group) == [via])
            assert_flowing(stream, member, arrived)
            if action == "stop":
                assert bed.run("left", "ip", "route", "show", "proto", "244") == ""
                assert bed.run("left", "tc", "filter", "show", "dev", "lan1", "ingress") == ""


def test_the_bgp_process_restarts_without_losing_a_packet_or_a_session(bed, joined):
    group, member = joined
    lost, old = sessions_lost(bed), bed.ask("left", "status")["bgp_process_pid"]
    with Stream(bed.sender("top-h1"), group) as stream:
        os.kill(old, signal.SIGKILL)
        wait_for(lambda: bed.ask("left", "status")["bgp_process_pid"] not in (None, old))
        bed.converge()
        with bed.member("left-h1", group):  # both directions of its state have been restored
            bed.await_members(group, ["left", "bottom"])
    stream.assert_whole_at(member)
    assert sessions_lost(bed) == lost


def crash(bed, border, *keys):
    status = bed.ask(border, "status")
    for key in keys:
        os.kill(status[key], signal.SIGKILL)
    wait_for(lambda: status["pid"] not in bed.lab.processes([border]))
    return status


@pytest.mark.parametrize("border", ["top", "left", "bottom"])
def test_frmd_restarts_and_adopts_its_exabgp(bed, joined, border):
    group, member = joined
    lost = sessions_lost(bed)
    with Stream(bed.sender("top-h1"), group) as stream:
        arrived = collect(member, 20)
        before = crash(bed, border, "pid")
        lifecycle.set_node(bed.lab, border, "start")
        wait_for(
            lambda: (
                bed.ask(border, "status")["generation"]
                and bed.counted(border)["lan_in"] + bed.counted(border)["tunnel_in"]
            )
        )
        assert_flowing(stream, member, arrived)
    if bed.engine == "ebpf":  # the old program has forwarded until the new frmd knew as much
        assert sorted(arrived + drain(member)) == stream.sent
    assert bed.ask(border, "status")["exabgp_pid"] == before["exabgp_pid"]
    assert sessions_lost(bed) == lost


def test_a_process_that_respawns_without_frmd_still_routes(bed, joined):
    lifecycle.set_link(bed.lab, "right", "bottom", False)
    crash(bed, "left", "pid", "bgp_process_pid")
    lifecycle.set_link(bed.lab, "left", "bottom", False)
    wait_for(lambda: bed.ask("top", "status")["carriers"] == 2)
    lifecycle.set_node(bed.lab, "left", "start")
    for border in ("left", "right"):
        lifecycle.set_link(bed.lab, border, "bottom", True)


def test_exabgp_is_restarted(bed, joined):
    group, member = joined
    old = bed.ask("bottom", "status")["exabgp_pid"]
    with Stream(bed.sender("top-h1"), group) as stream:
        os.kill(old, signal.SIGKILL)
        wait_for(lambda: bed.ask("bottom", "status")["exabgp_pid"] not in (None, old))
        bed.converge()
        assert_flowing(stream, member, [])


def test_bgp_goes_on_while_frmd_is_frozen(bed, joined):
    pid = bed.ask("left", "status")["pid"]
    lifecycle.set_link(bed.lab, "right", "bottom", False)
    os.kill(pid, signal.SIGSTOP)
    try:
        group = fresh_group()
        with bed.member("bottom-h1", group):
            bed.await_members(group, ["bottom"], borders=["top"])
    finally:
        os.kill(pid, signal.SIGCONT)
        lifecycle.set_link(bed.lab, "right", "bottom", True)


def test_tshark_finds_nothing_malformed(bed, tmp_path):
    bed.converge()
    lifecycle.set_node(bed.lab, "left", "stop")
    with bed.tap("top", "to-left") as link, bed.tap("left-h1", "eth0") as lan:
        lifecycle.set_node(bed.lab, "left", "start")
        bed.converge()
        groups = [fresh_group() for _ in range(120)]  # enough for an extended-length attribute
        members = [bed.member("left-h1", group) for group in groups]
        members.append(bed.member("left-h1", "232.1.1.1", source="198.18.1.11"))
        bed.await_members(groups[-1], ["left"])
        for member in members:
            member.close()
        bed.await_members(groups[-1], [])
        lifecycle.set_link(bed.lab, "left", "bottom", False)  # for a withdrawal
        wait_for(lambda: bed.ask("top", "neighbors")["sessions"][0]["received"] == 2)
        lifecycle.set_link(bed.lab, "left", "bottom", True)
        capture = tmp_path / "control.pcap"
        wrpcap(str(capture), [Ether(frame) for frame in drain(link, lan, quiet=0)])

    for wanted in (
        "bgp.update.path_attribute.type_code == 244 && bgp.update.path_attribute.length > 255",
        "bgp.update.path_attribute.type_code == 246",
        "bgp.update.withdrawn_routes.length > 0",
        "igmp.type == 0x11 && igmp.maddr == 0.0.0.0 && igmp.checksum.status == 1 && ip.opt.ra",
        f"igmp.type == 0x11 && igmp.maddr == {groups[0]}",
        "igmp.type == 0x11 && igmp.saddr == 198.18.1.11",
    ):
        assert tshark(capture, "-Y", wanted), wanted
    faulty = "(bgp || igmp) && (_ws.malformed || _ws.expert.severity >= error)"
    assert tshark(capture, "-o", "ip.check_checksum:true", "-Y", faulty) == []


def test_two_borders_that_both_connect_find_each_other():
    with lab_up({name: DIAMOND[name] for name in ("top", "left")}) as bed:
        bed.reconfigure("top", lambda config: config["bgp"]["neighbors"][0].pop("passive"))
        bed.converge()
        assert bed.ask("left", "status")["carriers"] == 1
