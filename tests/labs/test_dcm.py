"""conf/labs/dcm.toml: four areas around a unicast backbone, and another AS."""

import itertools
import json
from collections import Counter
from contextlib import ExitStack
from urllib.request import urlopen

import pytest

from exacast.lab import lifecycle
from tests.support.labs import (
    MAINLY_EBPF,
    PORT,
    Stream,
    collect,
    drain,
    exacast,
    fresh_group,
    lab_up,
    wait_for,
)
from tests.support.wireshark import dissected

INSIDE = ["a3-h1", "a3-h2", "b2-h1", "c1-h1", "d2-h1", "d3-h1", "campus-h1"]
DCRS = ["a1", "a2", "b1", "c1", "d1"]
TUNNEL_PORT = (6244).to_bytes(2)
NO_REPORTS = (
    "table ip t { chain c { type filter hook output priority 0; ip protocol igmp drop; }; }"
)


@pytest.fixture(scope="module", params=MAINLY_EBPF)
def bed(request):
    """On sockets, the routers talk to each other over IPv6."""
    underlay = {"ebpf": "ipv4", "socket": "ipv6"}[request.param]
    with lab_up("dcm", request.param, ipv6=True, underlay=underlay) as bed:
        yield bed


def router_of(host):
    return host.rpartition("-")[0]


def address_of(bed, router):
    return str(bed.topology.addresses_of(router)[0])


def await_joined(bed, group, hosts):
    """Until the joins have come up every tree, and all DCRs and both borders know the labels."""
    routers = {router_of(host) for host in hosts} - {"far"}
    names = {address_of(bed, node): node for node in (*bed.topology.inner_daemons, "campus")}

    def joined(router):
        entry = bed.ask(router, "dcm", group)
        if entry["via"] == "here":
            return entry["joined"]
        above = names.get(entry["via"])
        return (
            above
            and address_of(bed, router) in bed.ask(above, "dcm", group)["children"]
            and joined(above)
        )

    def labelled(node):
        entry = bed.ask(node, "dcm", group)
        serves = entry["via"] == "here"
        known = len(entry["labelled"]) + (serves and entry["joined"])
        return known == len(set(map(bed.topology.area_of, routers))) or not (
            serves or node == "campus"
        )

    def served(router):
        return any(each["lan"] == "lan1" for each in bed.ask(router, "members", group)["local"])

    wait_for(lambda: all(served(router) and joined(router) for router in routers))
    wait_for(lambda: all(map(labelled, [*DCRS, "campus"])))
    bed.await_members(group, ["campus"] * bool(routers) + ["far"] * ("far-h1" in hosts))


def await_tree(bed, group):
    def children(border):
        return [e["children"] for e in bed.ask(border, "tree", group)["entries"] if not e["source"]]

    root, other = ("far", "campus") if group.startswith("239.200") else ("campus", "far")
    wait_for(
        lambda: any(address_of(bed, other) in each for each in itertools.chain(*children(root)))
    )


def tunnelled(frames):
    return [
        f
        for f in frames
        if (f[23], f[36:38]) == (17, TUNNEL_PORT) or (f[20], f[56:58]) == (17, TUNNEL_PORT)
    ]


@pytest.mark.parametrize("group", ["239.1.0.1", "ff0e::1:2", "239.200.0.3", "239.201.0.4"])
def test_every_member_gets_each_packet_once_from_inside_and_by_frm_and_bgmp(bed, group):
    hosts, family = [*INSIDE, "far-h1"], 6 if ":" in group else 4
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in hosts]
        await_joined(bed, group, hosts)
        if by_bgmp := group.startswith("239.20"):
            await_tree(bed, group)
        assert bed.ask("campus", "tree", group)["protocols"] == ["bgmp" if by_bgmp else "frm"]
        senders = {host: stack.enter_context(bed.sender(host, family=family)) for host in hosts}
        # The first of each is a miss. The largest has to be fragmented in the tunnels.
        for size in (10, 11, 1450):
            sent = [host.encode().ljust(size) for host in senders]
            for sender, payload in zip(senders.values(), sent, strict=True):
                sender.sendto(payload, (group, PORT))
            assert [sorted(collect(each, len(sent))) for each in members] == [sorted(sent)] * len(
                hosts
            )
        assert drain(*members) == []
    if bed.engine == "ebpf":
        assert all(bed.counted_by(node, "ebpf")["tunnel_out"] for node in ("b1", "c1", "campus"))
    wait_for(lambda: not any(bed.ask(node, "dcm", group)["joined"] for node in DCRS))
    wait_for(lambda: not bed.ask("campus", "members", group)["local"])


def test_traffic_within_an_area_never_touches_the_backbone_until_another_as_wants_it(bed):
    group = fresh_group()
    with ExitStack() as stack:
        taps = [stack.enter_context(bed.tap("bb2", f"to-{node}")) for node in ("d1", "c1", "bb1")]
        member = stack.enter_context(bed.member("d3-h1", group))
        await_joined(bed, group, ["d3-h1"])
        with Stream(bed.sender("d2-h1"), group) as stream:
            stream.let_run(200)
            frames = [frame for tap in taps for frame in drain(tap, quiet=0.01)]
            assert (len(frames) > 0, tunnelled(frames)) == (True, [])
            with bed.member("far-h1", group) as outsider:
                assert collect(outsider, 1)
            assert tunnelled(drain(taps[0], quiet=0))
        stream.assert_whole_at(member)


def test_a_dcr_relays_along_the_distribution_list_and_the_backbone_link_carries_one_copy(bed):
    group, hosts = fresh_group(), ["c1-h1", "d2-h1"]
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in hosts]
        await_joined(bed, group, hosts)
        tap = stack.enter_context(bed.tap("bb1", "to-bb2"))
        with Stream(bed.sender("b2-h1"), group) as stream:
            stream.let_run(30)
        for member in members:
            stream.assert_whole_at(member)
        frames = tunnelled(drain(tap, quiet=0))
        (flow,) = bed.ask("b1", "dcm", group)["flows"]
    assert len(frames) == len(stream.sent)
    with dissected(frames) as decoded:
        assert decoded("exacast.listed", "exacast.type", "exacast.leg") == {("5", "3")}
    assert (len(flow["tunnels"]), flow["behind_them"], flow["to_border"]) == (1, 1, False)


def test_a_mobile_host_misses_no_packet_that_is_sent_after_it_has_moved(bed):
    group = "239.50.0.1"
    with bed.member("d2-h1", group) as member, bed.sender("a3-h1") as sender:
        for host, cell in (("d2-h1", "d3"), ("d2-h1", "d2")):
            wait_for(
                lambda cell=cell: (
                    "cell" in {m["known_by"] for m in bed.ask(cell, "members", group)["local"]}
                )
            )
            await_joined(bed, group, ["d2-h1", "d3-h1"])
            # With its reports held back, only the advance registration can bring it the packets.
            bed.run(
                host,
                "nft",
                NO_REPORTS,
            )
            lifecycle.move_host(bed.lab, host, cell)
            sent = [b"%d" % number for number in range(20)]
            for payload in sent:
                sender.sendto(payload, (group, PORT))
            assert sorted(collect(member, len(sent)) + drain(member)) == sorted(sent)
            bed.run(host, "nft", "delete table ip t")
            lifecycle.move_host(bed.lab, host, cell)


def test_joins_follow_the_kernels_routes(bed):
    """On the detour a3 reaches a1 by way of a2, whose next hop is in the backbone."""
    a1, a3 = address_of(bed, "a1"), address_of(bed, "a3")
    group = next(g for g in iter(fresh_group, None) if bed.ask("a3", "dcm", g)["core"] == a1)
    ends = (
        ends for link in bed.topology.inner_links for ends in ((link.a, link.b), (link.b, link.a))
    )
    gateways = {(near.node, far.node): str(far.address.ip) for near, far in ends}

    def route(node, to, by):
        bed.run(node, "ip", "route", "replace", to, "via", gateways[node, by], "metric", "1")

    with bed.member("a3-h1", group) as member, bed.sender("c1-h1") as sender:
        for detour in (True, False):
            route("a2", a1, "bb1" if detour else "a3")
            route("a3", a1, via := "a2" if detour else "a1")
            wait_for(lambda via=via: bed.ask("a3", "dcm", group)["via"] == address_of(bed, via))
            below = [address_of(bed, "a2") if detour else a3]
            wait_for(lambda below=below: bed.ask("a1", "dcm", group)["children"] == below)
            await_joined(bed, group, ["a3-h1"])
            sender.sendto(b"hello", (group, PORT))
            assert collect(member, 1) + drain(member) == [b"hello"]


def test_killing_a_dcr_moves_only_its_ranges_and_delivery_returns(bed):
    groups = [f"239.9.0.{n}" for n in range(12)]
    before = {group: bed.ask("a3", "dcm", group)["core"] for group in groups}
    lost, kept = (next(g for g in groups if before[g] == address_of(bed, n)) for n in ("a1", "a2"))
    assert all(100 < core["ranges"] < 156 for core in bed.ask("a3", "dcm")["cores"])
    with ExitStack() as stack:
        members = {group: stack.enter_context(bed.member("a3-h1", group)) for group in (lost, kept)}
        for group in members:
            await_joined(bed, group, ["a3-h1"])
        with Stream(bed.sender("b2-h1"), lost) as cut, Stream(bed.sender("b2-h1"), kept) as whole:
            cut.let_run(20)
            lifecycle.set_node(bed.lab, "a1", "kill")
            wait_for(lambda: len(bed.ask("a3", "dcm")["cores"]) == 1)
            wait_for(lambda: address_of(bed, "a2") in bed.ask("b1", "dcm", lost)["labelled"])
            cut.let_run(50)
        whole.assert_whole_at(members[kept])
        got = Counter(drain(members[lost]))
    assert (max(got.values()), cut.sent[-1] in got) == (1, True)
    assert {bed.ask("a3", "dcm", group)["core"] for group in groups} == {address_of(bed, "a2")}
    lifecycle.set_node(bed.lab, "a1", "start")
    bed.converge()
    assert {group: bed.ask("a3", "dcm", group)["core"] for group in groups} == before


def test_what_an_operator_sees(bed):
    assert (
        "198.19.2.4" in (shown := bed.command("a3", "show", "dcm").stdout)
        or "fd00:19:2::4" in shown
    )
    assert json.loads(bed.command("b2", "doctor", "--json").stdout) == {"findings": []}
    with bed.inside("a1"):
        metrics, page = (
            urlopen(f"http://localhost:9244/{path}").read().decode() for path in ("metrics", "")
        )
    assert 'exacast_dcm_total{name="joins_received"}' in metrics
    assert ("exacast_dcm_ranges 1" in metrics, "DCM, area 1" in page) == (True, True)
    group = fresh_group()
    with bed.member("c1-h1", group):
        await_joined(bed, group, ["c1-h1"])
        (answer,) = bed.request("far", probe={"group": group, "wait": 0.5})["answers"]
    assert (answer["asn"], answer["members"]) == (65001, True)
    refused = exacast("lab", "move", bed.lab.name, "d2-h1", "bb1")
    assert (refused.returncode, "bb1 has no LAN" in refused.stderr) == (2, True)


@pytest.mark.thorough
def test_the_demo():
    result = exacast("demo", "dcm", "--count", "100", "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["missed"], report["duplicates"]) == (0, 0, 0)
    assert [each["received"] for each in report["receivers"]] == [100] * 4


@pytest.mark.thorough
def test_keys_restarts_and_a_lan_that_is_reloaded_away():
    routers = {
        "core": {"area": 1, "candidate": True, "links": ["campus"]},
        "leaf": {"area": 1, "links": ["core"], "hosts": 1},
    }
    group = fresh_group()
    with (
        lab_up({"campus": {"asn": 65001, "area": 1, "routers": routers}}) as bed,
        bed.member("leaf-h1", group) as member,
        bed.sender("campus-h1") as sender,
    ):

        def delivers():
            sender.sendto(b"hello", (group, PORT))
            return drain(member, quiet=0.05) == [b"hello"]

        wait_for(delivers)
        for node in ("leaf", "core", "campus"):
            bed.reconfigure(node, lambda config: config["dcm"].update(password="secret"))
            if node == "leaf":
                wait_for(lambda: bed.ask("core", "status")["dcm_groups"] == 0)
                assert bed.ask("leaf", "status")["dcm_sessions_up"] == 0
        wait_for(delivers)
        assert bed.reload("leaf", lambda config: config.update(lans=[])) == ["lans[lan1]"]
        wait_for(lambda: bed.ask("campus", "status")["groups"] == 0)
        bed.reload("leaf", lambda config: config.update(lans=[{"interface": "lan1"}]))
        wait_for(delivers)
