"""BGMP between real daemons, from plain sockets."""

import json
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address

import pytest

from exacast.lab import lifecycle
from exacast.leases import Client
from frmd import paths
from tests.support.labs import ENGINES, PORT, Stream, collect, drain, exacast, lab_up, wait_for
from tests.support.trees import await_branch, await_tree, entries, holds_nothing

RANGES = {4: "239.192.0.0/24", 6: "ff1e::/112"}
GROUPS = {4: "239.192.0.1", 6: "ff1e::1"}
PINNED = ["232.0.0.0/8", "234.0.0.0/8", "ff30::/12"]
BLOCK = (
    "add table inet block; add chain inet block in {{ type filter hook input priority 0; }}; "
    "add rule inet block in tcp dport {0} drop; add rule inet block in tcp sport {0} drop"
)


def exchange(bed, group, sender, members, family=4, count=20):
    """Each member gets each packet once."""
    payloads = [f"{sender} {n}".encode() for n in range(count)]
    with bed.sender(sender, family=family) as sock:
        for payload in payloads:
            sock.sendto(payload, (group, PORT))
    for member in members:
        assert sorted(collect(member, count)) == sorted(payloads)
    assert drain(*members) == []


@contextmanager
def members_in(bed, hosts, group, **options):
    with ExitStack() as stack:
        yield [stack.enter_context(bed.member(host, group, **options)) for host in hosts]


@pytest.mark.thorough
def test_figure_3():
    with lab_up("figure3", "ebpf") as bed:
        group = str(Client(bed.lab.node_dir("b") / paths.CONTROL_SOCKET).alloc().address)
        source = bed.address("d-h1")
        shared = {
            "a": {},
            "e": {},
            "c": {"*": ("a-b2", ["interior"])},
            "a-b2": {"*": ("interior", ["c"])},
            "a-b3": {"*": ("b", ["interior"])},
            "a-b4": {"*": ("interior", ["d"])},
            "b": {"*": ("interior", ["a-b3"])},
            "b-b2": {"*": ("interior", ["f", "g"])},
            "f": {"*": ("b-b2", ["interior"])},
            "f-b2": {},
        }

        def lists():
            return {border: entries(bed, border, group) for border in shared}

        with members_in(bed, ["b-h1", "c-h1", "d-h1", "f-h1", "h-h1"], group) as members:
            await_tree(bed, group, "b", "c", "d", "f-b2", "h")
            assert lists() == shared
            exchange(bed, group, "e-h1", members)
            assert lists() == shared

            with Stream(bed.sender("d-h1"), group) as stream:
                branched = {
                    "f-b2": {source: ("a-b4", ["interior"])},
                    "a-b4": shared["a-b4"] | {source: ("interior", ["d", "f-b2"])},
                    "f": shared["f"] | {source: ("b-b2", [])},
                    "b-b2": shared["b-b2"] | {source: ("interior", ["g"])},
                }
                wait_for(lambda: lists() == shared | branched)
                stream.let_run(20)
                through_f1 = bed.counted("f")["tunnel_in"]
                stream.let_run(200)
                assert bed.counted("f")["tunnel_in"] == through_f1
            for member in members:
                stream.assert_whole_at(member)

            # With its root out of reach of any packet, the tree still joins C and D.
            bed.run("a-b3", "ip", "route", "add", "blackhole", bed.ask("b", "status")["carrier"])
            at_root = bed.counted("b")["tunnel_in"]
            for sender in ("c-h1", "d-h1"):
                exchange(bed, group, sender, members[1:3])
            assert bed.counted("b")["tunnel_in"] == at_root
        wait_for(lambda: holds_nothing(bed))


@pytest.fixture(scope="module", params=ENGINES)
def bed(request):
    """West is behind an AS without multicast. Core has two borders, and east a sidecar."""
    domains = {
        "core": {"asn": 65001, "borders": 2, "hosts": 0},
        "root": {"asn": 65002, "providers": ["core"], "bgmp": {"ranges": [*RANGES.values()]}},
        "plain": {"asn": 65003, "bgp": "bird", "multicast": False},
        "west": {"asn": 65004, "providers": ["plain"]},
        "east": {"asn": 65005, "bgp": "frr", "providers": [{"domain": "core", "their_border": 2}]},
    }
    domains["plain"]["providers"] = [{"domain": "core", "their_border": 1}]
    with lab_up(domains, request.param, ipv6=True, bgmp={"always": PINNED}) as bed:
        yield bed


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("root", ["group route", "prefix"])
def test_members_get_each_packet_once_and_leave_no_state(bed, family, root):
    group = GROUPS[family]
    if root == "prefix":
        lan = ip_address(bed.address("root-h1", family)).packed
        embedding = b"\xea" + lan[:3] if family == 4 else b"\xff\x3e\0\x40" + lan[:8] + b"\0\0\0\1"
        group = str(ip_address(embedding))
    before = bed.counted_by("core", bed.engine)
    with members_in(bed, ["west-h1", "east-h1"], group) as members:
        await_tree(bed, group, "west", "east")
        assert bed.ask("west", "tree", group)["root"]["root"] == 65002
        for sender in ("root-h1", "west-h1", "east-h1"):
            exchange(bed, group, sender, members, family)
    assert (bed.counted_by("core", bed.engine) - before)["tunnel_in"] == 60
    assert not any(bed.ask(border, "flows")["flows"] for border in bed.multicast_borders)
    wait_for(lambda: holds_nothing(bed))


@pytest.mark.parametrize(("family", "group"), [(4, "232.1.1.1"), (6, "ff3e::8000:1")])
def test_a_source_specific_tree(bed, family, group):
    source = bed.address("west-h1", family)
    with members_in(bed, ["east-h1", "root-h1"], group, source=source) as members:
        await_branch(bed, source, group, "east", "root")
        assert not bed.ask("west", "members", group)["domains"]  # no FRM filter has it
        exchange(bed, group, "west-h1", members, family)
        before = bed.counted("root", "drops")["no_members"]
        with bed.sender("root-h1", family=family) as other:
            other.sendto(b"unasked", (group, PORT))
        wait_for(lambda: bed.counted("root", "drops")["no_members"] == before + 1)
    wait_for(lambda: holds_nothing(bed))


def test_entries_that_agree_are_merged_and_a_full_sized_packet_arrives(bed):
    groups = [f"239.192.0.{n}" for n in range(16, 32)]
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member("west-h1", group)) for group in groups]
        wait_for(
            lambda: [e["group"] for e in bed.ask("root", "bgmp")["entries"]] == ["239.192.0.16/28"]
        )
        members[0].close()
        wait_for(lambda: bed.ask("root", "bgmp")["total"] == 4)
        with bed.sender("east-h1", dont_fragment=True) as sender:
            for group, member in zip(groups[1:], members[1:], strict=True):
                sender.sendto(bytes(1472), (group, PORT))
                assert collect(member, 1) == [bytes(1472)]
        shown = exacast("lab", "exec", bed.lab.name, "west", "--", "exacast", "show", "bgmp")
        assert "(*, 239.192.0.24/29)   AS65001 (198.19.0.1)   interior" in shown.stdout
    wait_for(lambda: holds_nothing(bed))


@pytest.fixture(scope="module")
def square():
    """West and east are peers, and customers of core. Their own link is for unicast alone."""
    domains = {
        "core": {"asn": 65001},
        "root": {"asn": 65002, "providers": ["core"], "bgmp": {"ranges": [RANGES[4]]}},
        "west": {"asn": 65003, "providers": ["core"]},
        "east": {"asn": 65004, "providers": ["core"]},
    }
    domains["east"]["peers"] = [{"domain": "west", "multicast": False}]
    with lab_up(domains, "ebpf", bgmp={"always": PINNED, "hold_time": 3}) as bed:
        yield bed


def test_a_source_is_looked_up_in_the_multicast_rib(square):
    source, group = square.address("west-h1"), "232.1.1.2"
    (unicast,) = (
        r for r in square.ask("east", "routes")["routes"] if r["prefix"] == "198.18.3.0/24"
    )
    assert unicast["as_path"] == "65003"
    with members_in(square, ["east-h1"], group, source=source) as members:
        await_branch(square, source, group, "east")
        assert entries(square, "core", group) == {source: ("west", ["east"])}
        exchange(square, group, "west-h1", members)


def test_a_stream_passes_from_frm_to_bgmp_and_back(square):
    bed, group = square, GROUPS[4]

    def carried_by(protocol, root_is_up):
        lifecycle.set_link(bed.lab, "core", "root", root_is_up)
        wait_for(
            lambda: all(bed.ask(b, "tree", group)["protocols"] == [protocol] for b in path), 40
        )

    path = ("west", "core", "east")
    carried_by("frm", False)
    with bed.member("east-h1", group) as member:
        bed.await_members(group, ["east"], ["west"])
        with Stream(bed.sender("west-h1"), group) as stream:
            # FRM follows the unicast routes, which pass core by.
            for protocol, through_core in (("frm", False), ("bgmp", True), ("frm", False)):
                carried_by(protocol, through_core)
                before = bed.counted("core")["tunnel_in"]
                stream.let_run(100)
                assert (bed.counted("core")["tunnel_in"] > before + 50) == through_core
        stream.assert_whole_at(member)
    carried_by("bgmp", True)
    bed.converge()


@pytest.mark.parametrize(("late", "port"), [("bgp", 179), ("bgmp", 264)])
def test_a_stream_returns_after_a_link_cut_whichever_session_is_late(square, late, port):
    bed, group = square, "234.198.18.2"  # it is pinned, so that FRM cannot stand in

    def sessions():
        status = bed.ask("root", "status")
        return {"bgp": status["sessions_up"], "bgmp": status["bgmp_peers_up"]}

    with bed.member("east-h1", group) as member:
        with Stream(bed.sender("root-h1"), group) as stream:
            assert collect(member, 1)
            lifecycle.set_link(bed.lab, "core", "root", up=False)
            wait_for(lambda: sessions() == {"bgp": 0, "bgmp": 0})
            drain(member)
            bed.run("root", "nft", BLOCK.format(port))
            lifecycle.set_link(bed.lab, "core", "root", up=True)
            wait_for(lambda: sessions() == {"bgp": 1, "bgmp": 1, late: 0}, 40)
            bed.run("root", "nft", "delete table inet block")
            (first,) = collect(member, 1, patience=40)
            stream.let_run(50)
        rest = stream.sent[stream.sent.index(first) + 1 :]
        assert collect(member, len(rest)) + drain(member) == rest
    bed.converge()


def test_sessions_need_their_password_and_a_shared_link_has_one_forwarder():
    """BGP takes x to p. Once the three share a link, x joins at the preferred q."""
    domains = {
        "root": {"asn": 65001, "providers": ["p", "q"], "bgmp": {"ranges": [RANGES[4]]}},
        "p": {"asn": 65002, "hosts": 0, "peers": ["q"]},
        "q": {"asn": 65003, "hosts": 0, "bgmp": {"preference": 200}},
        "x": {"asn": 65004, "providers": ["p", "q"]},
    }
    with lab_up(domains, "socket") as bed, members_in(bed, ["x-h1"], GROUPS[4]) as members:
        await_tree(bed, GROUPS[4], "x")
        assert entries(bed, "x", GROUPS[4])["*"][0] == "p"

        def share_link(config):
            for peer in config["bgmp"]["peers"]:
                peer |= {"link": "exchange", "password": "secret"} if peer["asn"] != 65001 else {}

        bed.reconfigure("x", share_link)
        wait_for(lambda: bed.ask("x", "status")["sessions_up"] == 2)
        assert bed.ask("x", "status")["bgmp_peers_up"] == 0
        for border in ("p", "q"):
            bed.reconfigure(border, share_link)
        bed.converge()
        await_tree(bed, GROUPS[4], "x")
        assert entries(bed, "root", GROUPS[4]) == {"*": ("interior", ["q"])}
        exchange(bed, GROUPS[4], "root-h1", members)


@pytest.mark.thorough
def test_the_demo():
    result = exacast("demo", "bgmp", "--count", "100", "--json")
    report = json.loads(result.stdout)
    assert (report["protocol"], report["sent"], report["missed"], report["duplicates"]) == (
        "bgmp",
        100,
        0,
        0,
    )
    assert [each["received"] for each in report["receivers"]] == [100] * 3
    assert report["tree"]["root"] == 65002
