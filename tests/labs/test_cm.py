"""conf/labs/cm.toml: three domains under two root controllers, and a fourth with FRM alone."""

import json
import socket
import time
from collections import Counter
from contextlib import ExitStack
from urllib.request import urlopen

import pytest

from exacast.lab import lifecycle
from exacast.lab.centralized import MONITOR_PASSWORD, PASSWORD
from tests.support import ROOT
from tests.support.cm_lab import (
    HOSTS,
    address_of,
    await_listeners,
    cm,
    gateway,
    make_wg_active,
    open_group,
    restart,
    seconds_until_served,
    tree,
)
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

MIB = ROOT / "frmd/cm/EXACAST-CM-MIB.txt"


@pytest.fixture(scope="module", params=MAINLY_EBPF)
def bed(request):
    with lab_up("cm", request.param, ipv6=True) as bed:
        yield bed


def exchange(bed, group, hosts, members):
    """Every host sends. The first packet of each waits for a row, and the last is fragmented."""
    family, sent = 6 if ":" in group else 4, []
    with ExitStack() as stack:
        for size in (10, 11, 1450):
            for host in hosts:
                sent.append(host.encode().ljust(size))
                stack.enter_context(bed.sender(host, family=family)).sendto(sent[-1], (group, PORT))
            for member in members:
                assert sorted(collect(member, len(hosts))) == sorted(sent[-len(hosts) :])
    assert drain(*members) == []


@pytest.mark.parametrize("family", [4, 6])
def test_every_member_gets_each_packet_once(bed, family):
    group = open_group(family)
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in HOSTS]
        outsider = stack.enter_context(bed.member("far-h1", group))
        await_listeners(bed, group, HOSTS)
        exchange(bed, group, HOSTS, members)
        assert drain(outsider) == [], "the root controllers carry it, so the border does not"
        assert [tree(bed, d, group)["tree"] for d in ("west", "mid")] == ["shared", "shortest"]
    wait_for(lambda: not tree(bed, "west", group)["lans"])
    if bed.engine == "ebpf":
        assert bed.counted_by("w3", "ebpf")["tunnel_out"] > 0


def test_a_sender_needs_no_join_and_loses_no_first_packet(bed):
    group = open_group()
    with bed.member("e3-h1", group) as member:
        await_listeners(bed, group, ["e3-h1"])
        with Stream(bed.sender("w4-h1"), group, rate=1000) as stream:
            stream.let_run(300)
        stream.assert_whole_at(member)


@pytest.mark.parametrize("group", [fresh_group(), fresh_group(6), "239.200.0.7"])
def test_behind_a_border_that_runs_frm_and_bgmp(bed, group):
    hosts = ["w4-h1", "west-h1", "m2-h1", "e2-h1"]
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in (*hosts, "far-h1")]
        await_listeners(bed, group, hosts)
        bed.await_members(group, ["west", "mid", "east", "far"])
        if group.startswith("239.200"):
            wait_for(lambda: len(bed.ask("mid", "tree", group)["entries"][0]["children"]) == 3)
        exchange(bed, group, [*hosts, "far-h1"], members)
        pinged = json.loads(bed.command("far", "ping", group, "--count", "1", "--json").stdout)
        assert (len(pinged["domains"]), drain(*members)) == (3, [])


def test_an_access_list(bed):
    allowed = ["--allow", bed.address("e2-h1"), "--allow", bed.address("w4-h1")]
    group = cm(bed, "w3-h1", "create", *allowed)["group"]
    for host in ("e3-h1", "west-h1"):
        refused = cm(bed, host, "join", group)
        assert refused["refusal"] == "not_on_list"
        assert f"this host ({bed.address(host)}) is not on its access list" in refused["words"]
    with ExitStack() as stack:
        # Those on the list need no `cm join`.
        members = [stack.enter_context(bed.member(host, group)) for host in ("e2-h1", "w4-h1")]
        others = [stack.enter_context(bed.member(h, group)) for h in ("e3-h1", "west-h1", "far-h1")]
        await_listeners(bed, group, ["e2-h1", "w4-h1"])
        exchange(bed, group, ["w3-h1", "e2-h1"], members)
        assert drain(*others) == []
        assert bed.ask("far", "members", group)["domains"] == []
        with Stream(bed.sender("m2-h1"), group), Stream(bed.sender("far-h1"), group):
            wait_for(lambda: bed.counted("m2", "drops")["not_admitted"] > 20)
        assert drain(*members) == []
    reasons = {each["host"]: each["reason"] for each in gateway(bed, "mid", group)["refusals"]}
    assert reasons == {bed.address("m2-h1"): "not_on_list"}


def test_a_password(bed, tmp_path):
    (secret := tmp_path / "secret").write_text("open sesame\r\n")
    with bed.tap("m1", "lan1") as tap:
        group = cm(bed, "m1-h1", "create", "--ipv6", "--password-file", secret, "--urgent")["group"]
        assert [frame for frame in drain(tap) if b"sesame" in frame] == []
    assert cm(bed, "e2-h1", "join", group)["refusal"] == "password_needed"
    refused = cm(bed, "e2-h1", "join", group, "--password", "open barley")
    assert (refused["refusal"], "not the password" in refused["words"]) == ("wrong_password", True)
    assert cm(bed, "e3-h1", "join", group, "--password", "open sesame")["refusal"] is None
    with bed.member("e3-h1", group) as member, bed.member("e2-h1", group) as other:
        await_listeners(bed, group, ["e3-h1"])
        exchange(bed, group, ["m1-h1"], [member])
        assert cm(bed, "e3-h1", "leave", group)["refusal"] is None
        wait_for(lambda: not bed.ask("e3", "cm", group)["forwarder"]["rows"])
        exchange(bed, group, ["m1-h1"], [])
        assert drain(member, other) == []
    assert cm(bed, "e3-h1", "leave", group)["refusal"] == "not_a_member"


def test_hosts_of_two_lans_may_have_one_link_local_address(bed):
    hosts, password = ["e2-h1", "e3-h1"], ["--password", "sesame"]
    group = cm(bed, "m1-h1", "create", "--ipv6", "--urgent", *password)["group"]
    with ExitStack() as stack:
        for host in hosts:
            at = host.partition("-")[0]
            for node, address, interface in (
                (at, "fe80::1/64", "lan1"),
                (host, "fe80::7/64", "eth0"),
            ):
                bed.run(node, "ip", "address", "add", address, "dev", interface, "nodad")
                stack.callback(bed.run, node, "ip", "address", "del", address, "dev", interface)
            joined = cm(bed, host, "join", group, *password, "--router", "fe80::1%eth0")
            assert (joined["host"], joined["refusal"]) == ("fe80::7", None)
        members = [stack.enter_context(bed.member(host, group)) for host in hosts]
        await_listeners(bed, group, hosts)
        exchange(bed, group, ["m1-h1", *hosts], members)


def test_a_local_group_and_a_repeated_request(bed):
    first, again = (
        cm(bed, "w3-h1", "create", "--local", "--id", "once")["group"] for _ in range(2)
    )
    assert first == again == "239.193.255.255"
    assert cm(bed, "w4-h1", "create", first)["refusal"] == "address_in_use"
    assert cm(bed, "w4-h1", "create", "239.9.9.9")["refusal"] == "outside_pool"
    assert cm(bed, "m1-h1", "join", first, "--urgent")["refusal"] == "no_such_group"
    with ExitStack() as stack:
        member, *others = (
            stack.enter_context(bed.member(host, first)) for host in ("west-h1", "m1-h1", "far-h1")
        )
        await_listeners(bed, first, ["west-h1"])
        wait_for(lambda: bed.ask("west", "members", first)["domains"])
        exchange(bed, first, ["w3-h1", "west-h1"], [member])
        assert drain(*others) == []


def snmp(bed, tool, user, password, *arguments, level="authPriv"):
    keys = ["-a", "SHA-256", "-A", password, "-x", "AES", "-X", password]
    options = ["-v3", "-l", level, "-u", user, *keys, "-m", MIB, "-Ir", "-r", "0", "-t", "2"]
    command = [tool, *options, f"{address_of(bed, 'w3')}:6161", *arguments]
    return exacast("lab", "exec", bed.lab.name, "w4", "--", *command)


def test_net_snmp_reads_the_tables_and_cannot_write_without_the_key(bed):
    group = open_group()

    def walk():
        return snmp(bed, "snmpwalk", "monitor", MONITOR_PASSWORD, "exacastCmMIB").stdout

    with bed.member("w3-h1", group), bed.member("w4-h1", group), bed.sender("w3-h1") as sender:
        sender.sendto(b"x", (group, PORT))
        wait_for(lambda: len(bed.ask("w3", "cm", group)["forwarder"]["rows"]) == 2)
        await_listeners(bed, group, ["w3-h1", "w4-h1"])
        cells = dict(line.split(" = STRING: ") for line in walk().splitlines() if "STRING" in line)
        names = {value.strip(): name.rpartition(".")[2] for name, value in cells.items()}
        lan, tunnel = names["lan1"], names[f"{address_of(bed, 'w4')}:6244"]
        io_set, row = (
            f'EXACAST-CM-MIB::cmIoSetPorts."{group}"',
            f'"{group}"."{bed.address("w3-h1")}"',
        )
        assert cells[io_set].split() == [lan, tunnel]
        assert cells[f"EXACAST-CM-MIB::cmSourceIncoming.{row}"].split() == [lan]
        assert cells[f"EXACAST-CM-MIB::cmSourceOutgoing.{row}"].split() == [tunnel]

        before, change = bed.ask("w3", "cm", group), [io_set, "x", "00000063"]
        refused_before = bed.counted("w3", "cm")["snmp_refused"]
        for user, password, level, answer in (
            ("gateway", "not-the-password", "authPriv", "Authentication failure"),
            ("gateway", PASSWORD, "authNoPriv", "Unsupported security level"),
            ("gateway", PASSWORD, "noAuthNoPriv", "Unsupported security level"),
            ("monitor", MONITOR_PASSWORD, "authPriv", "authorizationError"),
        ):
            assert answer in snmp(bed, "snmpset", user, password, *change, level=level).stderr
        assert bed.ask("w3", "cm", group) == before
        assert bed.counted("w3", "cm")["snmp_refused"] == refused_before + 4

        # With the key it works, until the gateway next writes and so notices.
        assert snmp(bed, "snmpset", "gateway", PASSWORD, *change).returncode == 0
        assert bed.ask("w3", "cm", group) != before
        with bed.member("w3-h1", open_group()):
            wait_for(lambda: bed.ask("w3", "cm", group) == before)


def test_junk_at_every_port_is_counted(bed):
    before, at = bed.counted("m1", "cm"), address_of(bed, "m1")
    with bed.inside("m1-h1"):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            for junk in (b"junk", b"\x30\x03\x02\x01\x03", b"\x30\x80\x02\x01\x03\x30\x84\xff"):
                sock.sendto(junk, (at, 6161))
        greeting = b"XCM\1\1\2" + (65002).to_bytes(4) + (3000).to_bytes(4) + bytes(16)
        for port, junk in (
            (6247, bytes(40)),
            (6247, greeting + b"\0\0\0\x12" + bytes(18)),
            (6248, b"{\n"),
        ):
            with socket.create_connection((at, port), 10) as connection:
                connection.sendall(junk)
                while connection.recv(999):
                    pass
    expected = Counter(snmp_refused=3, malformed_message=2, wrong_key=1)
    wait_for(lambda: bed.counted("m1", "cm") - before == expected)


def test_a_reserved_stream_keeps_its_rate_on_a_full_link(bed):
    """Each stream is 2.4 Mbit/s, and fragmented. The link has 10, and is offered 30 besides."""
    reserved = cm(bed, "m1-h1", "create", "--local", "--rate", "3M")["group"]
    plain = cm(bed, "m1-h1", "create", "--local")["group"]
    granted = cm(bed, "m2-h1", "join", reserved)
    assert (granted["reserved"], granted["reserved_links"]) == (3_000_000, 1)
    refused = cm(bed, "m2-h1", "join", plain, "--rate", "6M")
    assert (refused["refusal"], refused["available"]) == ("no_capacity", 5_000_000)
    assert f"to-m2 of {address_of(bed, 'm1')} has 5 Mbit/s available" in refused["words"]
    wait_for(lambda: "rate 3Mbit" in bed.run("m1", "tc", "class", "show", "dev", "to-m2"))

    with ExitStack() as stack:
        members = [stack.enter_context(bed.member("m2-h1", each)) for each in (reserved, plain)]
        for group, member in zip((reserved, plain), members, strict=True):
            await_listeners(bed, group, ["m2-h1"])
            exchange(bed, group, ["m1-h1"], [member])
        sender = stack.enter_context(bed.sender("m1-h1"))
        for number in range(600):
            for _ in range(13):
                sender.sendto(bytes(1400), (bed.address("m2-h1"), 9))
            for group in (plain, reserved):
                sender.sendto(
                    number.to_bytes(2) + bytes(1468 * (number % 2) or 1314), (group, PORT)
                )
            time.sleep(0.005)
        kept, lost = len(collect(members[0], 600)), 600 - len(drain(members[1]))
    assert (kept, lost > 100) == (600, True)
    assert {each["state"] for each in bed.ask("m2", "cm")["sessions"]} == {"established"}
    cm(bed, "m2-h1", "leave", reserved)
    assert cm(bed, "m2-h1", "join", plain, "--rate", "6M")["reserved"] == 6_000_000
    cm(bed, "m2-h1", "leave", plain)
    wait_for(lambda: bed.run("m1", "tc", "class", "show", "dev", "to-m2").count("class") == 3)


@pytest.mark.parametrize("victim", ["wg", "root1"])
def test_killing_a_gateway_or_root_controller_costs_streams_nothing(bed, victim):
    """The stream runs until the survivor would have removed all that it does not know of."""
    if victim == "wg":
        make_wg_active(bed)
    group = cm(bed, "w3-h1", "create", "--password", "sesame")["group"]
    hosts = ["w4-h1", "m2-h1"]
    for host in hosts:
        assert cm(bed, host, "join", group, "--password", "sesame")["refusal"] is None
    assert bed.ask("wg", "status")["cm_active"] or victim != "wg"
    assert bed.ask("root1", "cm", group)["root"]["groups"][0]["responsible"]
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in hosts]
        late = stack.enter_context(bed.member("e2-h1", group))
        await_listeners(bed, group, hosts)
        with Stream(bed.sender("w3-h1"), group) as stream:
            stream.let_run(50)
            lifecycle.set_node(bed.lab, victim, "kill")
            killed = time.monotonic()
            assert cm(bed, "e2-h1", "join", group, "--password", "sesame")["refusal"] is None
            seconds_until_served(bed, stream, late)
            wait_for(lambda: time.monotonic() > killed + 8)
            restart(bed, victim)
            stream.let_run(300)
        for member in members:
            stream.assert_whole_at(member)


def test_a_cut_link_is_learned_from_ospf(bed):
    group = cm(bed, "w3-h1", "create", "--local")["group"]
    direct = sorted(address_of(bed, each) for each in ("w3", "w4"))
    with bed.member("w4-h1", group) as member, Stream(bed.sender("w3-h1"), group) as stream:
        await_listeners(bed, group, ["w4-h1"])
        assert tree(bed, "west", group)["hops"] == [direct]
        lifecycle.set_link(bed.lab, "w3", "w4", False)
        wait_for(lambda: len(tree(bed, "west", group)["hops"]) == 2)
        seconds_until_served(bed, stream, member)
        wait_for(lambda: bed.ask("w2", "cm", group)["forwarder"]["rows"])
        lifecycle.set_link(bed.lab, "w3", "w4", True)
        wait_for(lambda: tree(bed, "west", group)["hops"] == [direct])
        wait_for(lambda: not bed.ask("w2", "cm", group)["forwarder"]["rows"])
        seconds_until_served(bed, stream, member)


def test_a_killed_tunnel_end_is_replaced(bed):
    inward, outward = open_group(), open_group()
    with (
        bed.member("w4-h1", inward) as near,
        bed.member("e3-h1", outward) as far,
        Stream(bed.sender("e2-h1"), inward) as coming,
        Stream(bed.sender("w3-h1"), outward) as going,
    ):
        assert [len(collect(each, 1)) for each in (near, far)] == [1, 1]
        ends = sorted(
            ["w1", "w2"],
            key=lambda each: address_of(bed, each) != gateway(bed, "west")["tunnel_end"],
        )
        beside = [far.node for _, far in bed.topology.inner_ports(ends[0])]
        lifecycle.set_node(bed.lab, ends[0], "kill")
        for other in beside:  # or its kernel would go on forwarding
            lifecycle.set_link(bed.lab, ends[0], other, False)
        seconds_until_served(bed, coming, near)
        seconds_until_served(bed, going, far)
        assert tree(bed, "east", outward)["outside"] == [f"{address_of(bed, ends[1])}:6244"]
    for other in beside:
        lifecycle.set_link(bed.lab, ends[0], other, True)
    restart(bed, ends[0])


def test_reports_metrics_and_wireshark(bed):
    group = open_group()
    with bed.member("m2-h1", group) as member, bed.tap("m1", "to-m2") as tap:
        await_listeners(bed, group, ["m2-h1"])
        exchange(bed, group, ["m1-h1"], [member])
        with dissected(drain(tap, quiet=0)) as decoded:
            assert decoded("exacast.type == 6", "ip.dst") == {(f"{address_of(bed, 'm2')},{group}",)}
        for node, words in (("m1", "the active gateway"), ("root1", "root controller's groups")):
            shown = bed.command(node, "show", "cm").stdout
            assert (words in shown, group in shown) == (True, True)
        assert json.loads(bed.command("m1", "doctor", "--json").stdout)["findings"] == []
        bed.edit("m1", lambda config: config["cm"]["gateway"]["links"].pop())
        (change,) = bed.request("m1", reload={"dry_run": True})["changes"]
        assert (change["key"].startswith("cm.gateway.links["), change["needs_restart"]) == (
            True,
            True,
        )
        with bed.inside("m1"):
            metrics, page = (urlopen(f"http://127.0.0.1:9244/{p}").read() for p in ("metrics", ""))
    assert b"exacast_cm_active 1.0" in metrics
    assert b'exacast_cm_total{name="took_over"} 1.0' in metrics
    assert group.encode() in page


@pytest.mark.thorough
def test_example_3_is_switched_to_a_shallow_tree_with_no_loss():
    group = open_group()

    def layout():
        return next(iter(bed.ask("d6", "cm", group)["root"]["groups"]), {})

    with lab_up("example3") as bed, ExitStack() as stack:
        members = []
        for number in range(1, 6):
            members.append(stack.enter_context(bed.member(f"d{number}-h1", group)))
            wait_for(lambda n=number: len(layout().get("domains", ())) == n and layout()["ready"])
        with Stream(bed.sender("d1-h1"), group, rate=500) as stream:
            stream.let_run(50)
            stack.enter_context(bed.member("d6-h1", group))
            wait_for(lambda: layout()["depth"] == 5)
            wait_for(lambda: layout()["depth"] == 2)
            assert layout()["tunnels"] == [[65000 + n, 65006] for n in range(1, 6)]
            wait_for(
                lambda: all(len(tree(bed, f"d{n}", group)["outside"]) == 1 for n in range(1, 6))
            )
            wait_for(lambda: len(bed.ask("d3", "cm", group)["forwarder"]["rows"][0]["ports"]) == 2)
            stream.let_run(100)
        for member in members:
            stream.assert_whole_at(member)
