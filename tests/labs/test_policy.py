"""Stops, aggregation, group policy, accounting and a second carrier, with real packets."""

import socket
from contextlib import ExitStack

import pytest

from tests.support.build import nth_group
from tests.support.labs import ENGINES, PORT, Stream, collect, drain, fresh_group, lab_up, wait_for

BLOCKED, SCOPED = "239.100.0.1", "239.255.0.1"
DOMAINS = {
    "source": {"asn": 65001, "providers": ["hub"]},
    "hub": {
        "asn": 65002,
        "frm": {"policies": [{"asn": 65003, "deny_out": ["239.100.0.0/16"]}]},
    },
    "crowded": {
        "asn": 65003,
        "providers": ["hub"],
        "frm": {"max_group_filter": 32},
    },
    "isp": {"asn": 65004, "providers": ["hub"], "hosts": 0, "frm": {"aggregate": [65005, 65006]}},
    "shop": {
        "asn": 65005,
        "providers": ["isp"],
        "hosts": 2,
        "lans": 2,
        "frm": {"boundaries": ["239.255.0.0/16"]},
    },
    "home": {"asn": 65006, "providers": ["isp"]},
}


@pytest.fixture(scope="module", params=ENGINES)
def bed(request):
    with lab_up(DOMAINS, request.param, frm={"flow_idle": 1.0}) as bed:
        yield bed


def await_seen(bed, border, group, asns):
    wait_for(lambda: {each["asn"] for each in bed.ask(border, "members", group)["domains"]} == asns)


def send(bed, host, group, count=10):
    payloads = [bytes([number]) * 100 for number in range(count)]
    with bed.sender(host) as sender:
        for payload in payloads:
            sender.sendto(payload, (group, PORT))
    return payloads


def test_a_provider_speaks_for_its_customers(bed):
    group, before = fresh_group(), bed.counted("home")
    with bed.member("shop-h1", group) as member:
        for border in ("source", "home"):
            await_seen(bed, border, group, {65004})
        carriers = bed.ask("source", "carriers")["carriers"]
        assert [each["asn"] for each in carriers if each["bits_set"]] == [65004]
        for host in ("source-h1", "source-h1", "home-h1"):
            payloads = send(bed, host, group)
            assert sorted(collect(member, 10) + drain(member)) == payloads
    assert (bed.counted("home") - before)["tunnel_in"] == 0
    assert bed.counted_by("isp", bed.engine)["tunnel_out"] >= 10
    await_seen(bed, "source", group, set())


def test_a_neighbours_policy_blocks_only_its_own_copies(bed):
    before = bed.counted("hub", "drops")
    with bed.member("crowded-h1", BLOCKED) as denied, bed.member("home-h1", BLOCKED) as allowed:
        await_seen(bed, "source", BLOCKED, {65003, 65004})
        payloads = send(bed, "source-h1", BLOCKED)
        assert sorted(collect(allowed, 10)) == payloads
        assert drain(denied) == []
    assert (bed.counted("hub", "drops") - before)["blocked_out"] == 10


def test_a_boundary_holds_both_ways_but_not_between_the_domains_own_lans(bed):
    with bed.member("shop-h2", SCOPED) as inside, bed.member("home-h1", SCOPED) as outside:
        bed.await_lans("shop", SCOPED, 1)
        for border in ("shop", "source"):
            await_seen(bed, border, SCOPED, {65004})
        for host, near, far in (("shop-h1", inside, outside), ("source-h1", outside, inside)):
            payloads = send(bed, host, SCOPED)
            assert sorted(collect(near, 10)) == payloads
            assert drain(far) == []


def test_accounting_outlives_the_flow(bed):
    group = fresh_group()
    with bed.member("crowded-h1", group) as member, bed.member("hub-h1", group):
        await_seen(bed, "source", group, {65002, 65003})
        for _ in range(2):
            send(bed, "source-h1", group)
            assert len(collect(member, 10)) == 10

    def account():
        return next(
            each for each in bed.ask("source", "accounting")["groups"] if each["group"] == group
        )

    wait_for(lambda: all(flow["group"] != group for flow in bed.ask("source", "flows")["flows"]))
    totals = {"packets": 20, "bytes": 20 * 128, "copies": 20, "domain_packets": 40}
    assert account() == {"group": group, "domains": 0, **totals}


def test_an_unwanted_stream_is_stopped_upstream_until_a_real_join(bed):
    group = fresh_group()
    with ExitStack() as stack:
        for number in range(300):  # which sets every bit of its filter
            stack.enter_context(bed.member("crowded-h1", nth_group(number)))
        await_seen(bed, "source", group, {65003})
        stream = stack.enter_context(Stream(bed.sender("source-h1"), group))
        (rule,) = wait_for(lambda: bed.ask("hub", "stops")["asked_of_us"])
        assert (rule["asn"], rule["group"]) == (65003, group)
        stream.let_run(20)
        before = bed.counted("crowded")
        stream.let_run(100)
        assert bed.counted("crowded") == before
        assert bed.counted("hub", "drops")["stopped"] >= 100

        assert collect(stack.enter_context(bed.member("crowded-h1", group)), 1)
        assert bed.ask("hub", "stops")["asked_of_us"] == []
    await_seen(bed, "source", group, set())


@pytest.mark.parametrize(
    ("node", "counter"), [("hub-h1", "request_refused"), ("source", "malformed_request")]
)
def test_the_forwarders_tcp_port_refuses_strangers_and_junk(bed, node, counter):
    before = bed.counted("hub", "frm")
    with bed.inside(node), socket.socket() as connection:
        if node == "source":
            connection.bind(("198.19.0.1", 0))
        connection.connect(("198.19.0.2", 6244))
        if node == "source":
            connection.sendall(b"\1\1\0\2no")
        assert connection.recv(100)[:4] == b"\1\6\0\1"
    assert bed.counted("hub", "frm") - before == {counter: 1}


def test_a_domain_is_reached_and_heard_through_its_second_carrier(bed):
    def add_a_carrier(config):
        config["frm"]["other_carriers"] = [{"carrier": "198.19.1.0/24"}]

    def accept_only_that(config):
        (session,) = (each for each in config["bgp"]["neighbors"] if each["asn"] == 65003)
        session["accept"] = ["198.19.1.0/24"]

    bed.run("crowded", "ip", "address", "add", "198.19.1.1", "dev", "lo")
    bed.reconfigure("crowded", add_a_carrier)
    bed.reconfigure("hub", accept_only_that)
    for sender, receiver in (("source-h1", "crowded-h1"), ("crowded-h1", "source-h1")):
        group = fresh_group()
        with bed.member(receiver, group) as member, Stream(bed.sender(sender), group):
            assert len(collect(member, 20, patience=30)) == 20
    prefixes = [
        each["prefix"] for each in bed.ask("source", "carriers")["carriers"] if each["asn"] == 65003
    ]
    assert prefixes == ["198.19.1.0/24"]
