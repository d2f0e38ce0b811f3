"""A short run of `make soak`, restarts that lose nothing, and events in any order."""

import os
import random
import signal
import time
from contextlib import ExitStack

import pytest

from exacast.lab import lifecycle, nodes
from tests.support import soak
from tests.support.labs import Stream, collect, lab_up, wait_for

PATIENCE = 30
"""`make soak` holds each fault to 10 s. A test shares its machine."""
TIMERS = {
    "igmp": {"query_interval": 2, "response_interval": 1},
    "frm": {"flow_idle": 1, "stop_time": 3},
}
LONGEST_TIMER = 6


@pytest.fixture(scope="module")
def bed():
    with soak.soak_lab("ebpf", **TIMERS) as bed:
        yield bed


@pytest.fixture
def traffic(bed):
    with soak.Traffic(bed) as traffic:
        traffic.await_steady(PATIENCE)
        yield traffic
    assert traffic.duplicates == []


def test_each_kind_of_fault_heals_and_nothing_is_left(bed):
    rng = random.Random(1)
    with soak.Traffic(bed) as traffic:
        traffic.await_steady(PATIENCE)
        assert not soak.is_empty(bed)
        for kind in soak.FAULTS:
            soak.suffer(bed, traffic, kind, rng, PATIENCE)
    wait_for(lambda: soak.is_empty(bed))


def run_for(traffic, rounds):
    goal = traffic.rounds + rounds
    wait_for(lambda: traffic.rounds > goal)


def test_killing_the_frmd_of_a_transit_domain_costs_no_stream_a_packet(bed, traffic):
    def takeovers(border):
        return (bed.lab.node_dir(border) / nodes.LOG).read_text().count("ready to take traffic")

    run_for(traffic, 100)  # branches have formed
    first, before = traffic.rounds, {name: takeovers(name) for name in ("left", "right")}
    for border in before:
        os.kill(bed.ask(border, "status")["pid"], signal.SIGKILL)
    run_for(traffic, 50)
    for border in before:
        lifecycle.set_node(bed.lab, border, "start")
    wait_for(lambda: all(takeovers(border) > count for border, count in before.items()))
    run_for(traffic, 100)
    assert bed.counted("left")["tunnel_out"] + bed.counted("right")["tunnel_out"]
    assert traffic.lost(range(first, traffic.rounds - 25)) == {}


def test_a_step_of_the_clock_ends_no_session(bed, traffic):
    lost = [bed.counted(border, "bgp")["session_lost"] for border in bed.multicast_borders]
    first = traffic.rounds
    for border, step in (("left", 3600), ("right", -3600)):
        soak.offset_of(bed.lab.network(border))[0] += step
    time.sleep(LONGEST_TIMER + 2)
    assert [bed.counted(border, "bgp")["session_lost"] for border in bed.multicast_borders] == lost
    assert traffic.lost(range(first, traffic.rounds - 25)) == {}


def test_fifty_quick_leaves_and_joins_leave_no_timer_that_ends_the_stream(traffic):
    rng = random.Random(1)
    for _ in range(50):
        for change in (traffic.leave, traffic.join):
            for group in soak.GROUPS:
                change("west-h1", group)
            time.sleep(rng.choice([0, 0.01, 0.03, 0.1]))
    traffic.await_steady(PATIENCE)
    first = traffic.rounds
    time.sleep(LONGEST_TIMER + 1)
    assert traffic.lost(range(first, traffic.rounds - 25)) == {}


@pytest.mark.parametrize(
    "order", ["route send join", "route join send", "send join route", "join send route"]
)
def test_every_order_of_sender_receiver_and_route_delivers(bed, order):
    wait_for(lambda: soak.is_empty(bed))
    for provider in ("left", "right"):
        lifecycle.set_link(bed.lab, provider, "west", False)
    wait_for(lambda: bed.ask("west", "status")["carriers"] == 0)
    with ExitStack() as stack:
        for step in order.split():
            if step == "route":
                for provider in ("left", "right"):
                    lifecycle.set_link(bed.lab, provider, "west", True)
                bed.converge()
            elif step == "join":
                members = [stack.enter_context(bed.member("west-h1", g)) for g in soak.GROUPS]
                for group in soak.GROUPS:
                    bed.await_lans("west", group, 1)
            else:
                for group in soak.GROUPS:
                    stack.enter_context(Stream(bed.sender("east-h1"), group)).let_run(5)
        arrived = [collect(member, 50, PATIENCE) for member in members]
    assert [len(set(each)) for each in arrived] == [50, 50]


def test_with_graceful_restart_killing_exabgp_costs_no_packet_and_stale_routes_end():
    domains = {
        "west": {"asn": 65001, "providers": ["middle"]},
        "middle": {"asn": 65002, "providers": ["core"], "hosts": 0},
        "core": {"asn": 65003, "bgp": "frr", "multicast": False},
        "east": {"asn": 65004, "providers": ["core"]},
    }
    group = soak.GROUPS[0]
    with lab_up(domains, bgp={"restart_time": 60}) as bed, bed.member("east-h1", group) as member:
        bed.await_members(group, ["east"])
        with Stream(bed.sender("west-h1"), group) as stream:
            stream.let_run(20)
            os.kill(bed.ask("middle", "status")["exabgp_pid"], signal.SIGKILL)
            wait_for(lambda: bed.counted("west", "bgp")["session_lost"])
            bed.converge()
            stream.let_run(200)
        stream.assert_whole_at(member)
        # It comes back without east's route, and says so long before the restart time is over.
        lifecycle.set_node(bed.lab, "middle", "kill")
        bed.edit("middle", lambda config: config["bgp"]["neighbors"].pop(_place_of(65003, config)))
        assert bed.ask("west", "status")["carriers"] == 2
        lifecycle.set_node(bed.lab, "middle", "start")
        wait_for(lambda: bed.ask("west", "status")["carriers"] == 1)


def _place_of(asn, config):
    return [each["asn"] for each in config["bgp"]["neighbors"]].index(asn)
