"""Reloads, and interfaces that come and go, under a stream that must lose nothing."""

import json
import os
import signal
import socket
from contextlib import contextmanager

import pytest

from exacast.lab import lifecycle, nodes
from mcastlib.errors import Failure
from tests.support.labs import (
    MAINLY_EBPF,
    PORT,
    Stream,
    collect,
    drain,
    fresh_group,
    lab_up,
    read_ip,
    wait_for,
)
from tests.support.trees import await_tree

BY_BGMP = "239.192.0.1"
DOMAINS = {
    "core": {"asn": 65001, "hosts": 2, "lans": 2, "bgmp": {"ranges": ["239.192.0.0/24"]}},
    "west": {"asn": 65002, "providers": ["core"]},
    "east": {"asn": 65003, "providers": ["core"]},
    "south": {"asn": 65004, "providers": ["core"]},
}


@pytest.fixture(scope="module", params=MAINLY_EBPF)
def bed(request):
    with lab_up(DOMAINS, request.param, frm={"linger": 60}) as bed:
        yield bed


@contextmanager
def undisturbed(bed):
    """Streams by FRM and by BGMP cross core from west to east and to its first LAN."""
    by_frm, hosts = fresh_group(), ("east-h1", "core-h1")
    members = {(h, g): bed.member(h, g) for h in hosts for g in (by_frm, BY_BGMP)}
    bed.await_members(by_frm, ["east", "core"], ["west"])
    await_tree(bed, BY_BGMP, "east")
    bed.await_served(BY_BGMP, ["core-h1"])
    lost = [bed.counted(name, "bgp")["session_lost"] for name in ("west", "east")]
    with (
        Stream(bed.sender("west-h1"), by_frm) as one,
        Stream(bed.sender("west-h1"), BY_BGMP) as two,
    ):
        yield
        one.let_run(40)
    for (_, group), member in members.items():
        with member:
            (one if group == by_frm else two).assert_whole_at(member)
    assert [bed.counted(name, "bgp")["session_lost"] for name in ("west", "east")] == lost


def arrives(bed, sender, member, group):
    with bed.sender(sender) as sock:
        sock.sendto(b"hello", (group, PORT))
    return b"hello" in drain(member, quiet=0.1)


def test_a_neighbour_is_removed_and_added(bed):
    group, taken = fresh_group(), {}

    def remove(config):
        taken.update(bgp=config["bgp"]["neighbors"].pop(), bgmp=config["bgmp"]["peers"].pop())

    def add(config):
        config["bgp"]["neighbors"].append(taken["bgp"])
        config["bgmp"]["peers"].append(taken["bgmp"])

    with (
        undisturbed(bed),
        bed.member("south-h1", group) as by_frm,
        bed.member("south-h1", BY_BGMP) as by_bgmp,
    ):
        bed.await_members(group, ["south"], ["west"])
        with Stream(bed.sender("west-h1"), group) as stream:
            assert collect(by_frm, 1)
            assert collect(by_bgmp, 1)
            # With a way to its forwarder that BGP does not take away, copies could still get there.
            bed.run(
                "core", "ip", "route", "add", "198.19.0.4", "via", "198.19.128.10", "metric", "99"
            )
            assert bed.reload("core", remove) == [
                "bgmp.peers[198.19.128.10]",
                "bgp.neighbors[198.19.128.10]",
            ]
            wait_for(lambda: bed.ask("south", "status")["sessions_up"] == 0)
            wait_for(lambda: len(bed.ask("core", "neighbors")["next_hops"]) == 2)
            assert "198.18.5.0/24" not in bed.run("core", "ip", "route")
            assert [len(peers) for peers in bed.ask("core", "peers").values()] == [2, 2]
            with bed.tap("south", "to-core") as link:
                stream.let_run(100)
                assert [f for f in drain(link) if read_ip(f) == ("198.19.0.1", "198.19.0.4")] == []
            drain(by_frm, by_bgmp)
            bed.reload("core", add)
            assert collect(by_frm, 1, patience=30)
            assert collect(by_bgmp, 1, patience=30)
    bed.run("core", "ip", "route", "del", "198.19.0.4", "metric", "99")
    bed.converge()


def test_a_lan_is_removed_and_added_by_its_address(bed):
    group = fresh_group()
    with undisturbed(bed), bed.member("core-h2", group) as member:
        wait_for(lambda: arrives(bed, "west-h1", member, group))
        assert bed.reload("core", lambda config: config["lans"].pop()) == ["lans[lan2]"]
        assert bed.ask("core", "members", group)["local"] == []
        assert not arrives(bed, "core-h1", member, group)
        bed.await_members(group, [], ["west"])
        bed.reload("core", lambda config: config["lans"].append({"address": "198.18.2.1"}))
        wait_for(lambda: arrives(bed, "west-h1", member, group))
    bed.reload("core", lambda config: config["lans"].__setitem__(1, {"interface": "lan2"}))


@pytest.mark.parametrize("group", ["239.9.9.9", "239.192.0.9"], ids=["frm", "bgmp"])
def test_a_boundary_is_added_and_removed(bed, group):
    with undisturbed(bed), bed.member("east-h1", group) as member:
        wait_for(lambda: arrives(bed, "west-h1", member, group))
        bed.reload("east", lambda config: config["frm"].update(boundaries=[f"{group}/32"]))
        assert not arrives(bed, "west-h1", member, group)
        bed.await_members(group, [], ["west"])
        wait_for(lambda: not bed.ask("core", "tree", group)["entries"])
        bed.reload("east", lambda config: config["frm"].pop("boundaries"))
        wait_for(lambda: arrives(bed, "west-h1", member, group))


def test_an_interface_appears_late_vanishes_and_returns(bed):
    group = fresh_group()

    def plug_in():
        far = f"/proc/{os.getpid()}/fd/{network.fileno()}"
        bed.run(
            "core",
            "ip",
            "link",
            "add",
            "late",
            "index",
            "77",
            "up",
            "type",
            "veth",
            "peer",
            "name",
            "late",
            "netns",
            far,
        )
        bed.run("core", "ip", "address", "add", "10.7.0.1/24", "dev", "late")
        bed.run(
            "south-h1",
            "sh",
            "-ec",
            f"ip link set late up; ip address add 10.7.0.2/24 dev late; ip route add {group} dev "
            "late",
        )

    with undisturbed(bed), bed.lab.network("south-h1").open() as network:
        bed.reload("core", lambda config: config["lans"].append({"interface": "late"}))
        for _ in range(2):
            wait_for(lambda: bed.ask("core", "status")["lans_missing"] == ["late"])
            assert bed.ask("core", "members", group)["local"] == []
            plug_in()
            with bed.member("south-h1", group) as there, bed.member("east-h1", group) as here:
                wait_for(lambda: arrives(bed, "west-h1", there, group))
                before = bed.counted_by("core", bed.engine)["lan_in"]
                wait_for(
                    lambda before=before: (
                        arrives(bed, "south-h1", here, group)
                        and bed.counted_by("core", bed.engine)["lan_in"] > before
                    )
                )
                bed.run("core", "ip", "link", "del", "late")
        bed.reload("core", lambda config: config["lans"].pop())


def test_a_bad_file_or_a_change_that_fails_leaves_the_old_configuration(bed):
    file = bed.lab.node_dir("core") / nodes.CONFIG
    good = file.read_text()
    with (
        undisturbed(bed),
        bed.inside("core"),
        socket.create_server(("127.0.0.1", 8000)),
        socket.create_server(("", 8001)),
    ):
        for text, status, words in [
            (good.replace("carrier =", "carier =", 1), 2, "frm.carier: unknown key"),
            (
                good.replace("[frm]", "[frm]\nport = 7000"),
                2,
                "frm.port can change only by a restart",
            ),
            (
                good.replace("[bgp]", "[bgp]\nlisten_port = 8001"),
                1,
                "cannot listen for BGP on 198.19.128.",
            ),
            (
                good.replace('"lan1"', '"gone"') + "[http]\nport = 8000",
                1,
                "cannot listen on 127.0.0.1 port 8000",
            ),
        ]:
            file.write_text(text)
            result = bed.command("core", "reload")
            assert (result.returncode, words in result.stderr) == (status, True), result.stderr
            assert words in bed.ask("core", "status")["reload_error"]
        socket.create_connection(("127.0.0.1", 9244)).close()
        file.write_text(good)
        os.kill(bed.ask("core", "status")["pid"], signal.SIGHUP)
        wait_for(lambda: bed.ask("core", "status")["reload_error"] is None)


def test_a_bgmp_port_that_cannot_be_had_leaves_the_other_peers_listening(bed):
    def add(config):
        first = config["bgmp"]["peers"][0]
        config["bgmp"]["peers"] += [
            first | {"address": "10.5.0.1", "forwarder": "10.5.0.1"},
            first | {"address": "10.5.0.2", "forwarder": "10.5.0.2", "local_address": "198.18.1.1"},
        ]

    def listening():
        return sorted(bed.run("core", "ss", "-Hltn", "sport", "264").split())

    before = listening()
    with (
        bed.inside("core"),
        socket.create_server(("198.18.1.1", 264)),
        pytest.raises(Failure, match="cannot listen for BGMP on 198"),
    ):
        bed.reload("core", add)
    assert listening() == before
    bed.edit("core", lambda config: config["bgmp"].update(peers=config["bgmp"]["peers"][:-2]))


def test_a_neighbour_that_cannot_be_reached_holds_up_no_reload(bed):
    taken = []
    lifecycle.set_link(bed.lab, "core", "south", False)
    # South connects rather than listens, and now has routes queued for a dead neighbour.
    wait_for(lambda: bed.ask("south", "status")["sessions_up"] == 0)
    bed.reload("south", lambda config: config["bgp"].update(hold_time=12))
    wait_for(lambda: bed.ask("south", "status")["settled"])
    lifecycle.set_link(bed.lab, "core", "south", True)
    bed.converge()

    bed.reload("core", lambda config: taken.append(config["bgp"]["neighbors"].pop()))
    bed.reload("core", lambda config: config["bgp"]["neighbors"].extend(taken))
    bed.converge()
    assert bed.ask("core", "status")["carriers"] == 3


def test_a_storm_of_interface_changes_ends_no_process(bed):
    def processes():
        return [bed.ask("core", "status")[key] for key in ("pid", "bgp_process_pid")]

    before, file = processes(), bed.lab.directory / "storm"
    lines = [f"link add s{n} up type veth peer name t{n}" for n in range(20)]
    lines += [f"address add 10.6.{n >> 8}.{n & 255} dev s{n % 20}" for n in range(1500)]
    file.write_text("\n".join([*lines, *(f"link del s{n}" for n in range(20)), ""]))
    with undisturbed(bed):
        bed.run("core", "ip", "-batch", file)
    assert processes() == before


@pytest.fixture(scope="module")
def pair():
    domains = {"top": {"asn": 65001}, "leaf": {"asn": 65002, "providers": ["top"]}}
    with lab_up(domains, masc={"pool": "239.192.0.0/14", "wait": 1}) as bed:
        yield bed


def test_the_difference_is_shown_and_a_secret_appears_nowhere(pair):
    secret = pair.lab.directory / "secret"
    secret.write_text("open sesame\n")

    def change(config):
        config["log_format"] = "json"
        config["bgp"]["announce"].append("10.0.0.0/8" if config["asn"] == 65001 else "11.0.0.0/8")
        for session in (
            *config["bgp"]["neighbors"],
            *config["bgmp"]["peers"],
            *config["masc"]["peers"],
        ):
            session["password_file"] = str(secret)

    pair.edit("top", change)
    said = [pair.command("top", "reload", *flags).stdout for flags in (["--dry-run"], [], [])]
    assert '~ log_format: "text" -> "json"' in said[0]
    assert '+ bgp.neighbors[198.19.128.2].password: "**********"' in said[0]
    assert (said[1], said[2]) == (
        said[0].replace("Nothing was applied", "Reloaded"),
        "Nothing has changed.\n",
    )
    wait_for(
        lambda: (
            not any(
                p["state"] == "established"
                for each in pair.ask("top", "peers").values()
                for p in each
            )
        )
    )
    pair.reload("leaf", change)
    pair.converge()
    assert "10.0.0.0/8" in pair.run("leaf", "ip", "route")
    assert pair.ask("top", "status")["exabgp_restarts"] == 0

    directory = pair.lab.node_dir("top")
    lines = (directory / nodes.LOG).read_text().splitlines()
    since = [
        json.loads(line)
        for line in lines[next(n for n, line in enumerate(lines) if line[0] == "{") :]
    ]
    assert {entry["process"] for entry in since} == {"frmd", "bgp"}
    said += [*lines, (directory / "exabgp.log").read_text(), (directory / "bgp.json").read_text()]
    said += [json.dumps(pair.ask("top", topic)) for topic in ("status", "peers", "masc", "bgmp")]
    said += [pair.command("top", "check", directory / nodes.CONFIG).stdout]
    assert not [
        each for each in said if "sesame" in each or "c2VzYW1l" in each or "b3BlbiBz" in each
    ]
    private = ("control.sock", "bgp.sock", "exabgp.conf")
    assert {(directory / name).stat().st_mode & 0o777 for name in private} == {0o600}


def test_a_neighbours_policy_changes_without_ending_its_session(pair):
    def accept(prefixes):
        pair.reload("top", lambda config: config["bgp"]["neighbors"][0].update(accept=prefixes))
        return lambda: "198.18.2.0/24" in pair.run("top", "ip", "route")

    lost = pair.counted("top", "bgp")["session_lost"]
    has_lan = accept(["198.19.0.0/16"])
    wait_for(lambda: not has_lan())
    wait_for(accept(["0.0.0.0/0"]))
    assert pair.counted("top", "bgp")["session_lost"] == lost


def test_sessions_wait_for_their_address_and_the_last_neighbour_can_go(pair):
    (link,) = pair.topology.borders["top"].sessions
    address = [str(link.local.address), "dev", link.local.interface]
    pair.run("top", "ip", "address", "del", *address)
    pair.reconfigure("top", lambda _: None)
    with pytest.raises(Failure, match="restart"):
        pair.reload("top", lambda config: config.update(asn=65009))
    pair.edit("top", lambda config: config.update(asn=65001))
    pair.run("top", "ip", "address", "add", *address)
    pair.converge()
    pair.reload("top", lambda config: config["bgp"].update(neighbors=[]))
    wait_for(lambda: pair.ask("leaf", "status")["sessions_up"] == 0)
    wait_for(lambda: pair.ask("top", "status")["carriers"] == 0)
    assert pair.ask("top", "status")["exabgp_restarts"] == 0
