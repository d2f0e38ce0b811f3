"""MASC between real daemons: leases, group routes, and what survives."""

import contextlib
import itertools
import json
import os
import signal
import time
from ipaddress import ip_network
from pathlib import Path

import pytest

from exacast.lab import lifecycle, nodes
from exacast.leases import Client, LeaseError
from frmd import control, paths
from tests.support.crashes import crash_and_check
from tests.support.labs import PORT, collect, exacast, lab_up, wait_for
from tests.support.masc_node import lone_node
from tests.support.trees import await_tree

POOL = {"pool": "239.192.0.0/14"}


def client(bed, node):
    return Client(bed.lab.node_dir(node) / paths.CONTROL_SOCKET)


def insist(client, *arguments, **options):
    def attempt():
        with contextlib.suppress(LeaseError):
            return client.alloc(*arguments, **options)

    return wait_for(attempt, 40)


def ranges(bed, *nodes):
    return {each for node in nodes for each in bed.ask(node, "status")["masc_ranges"]}


def grib(bed, node):
    return {route["prefix"]: route for route in bed.ask(node, "grib")["group_routes"]}


def apart(prefixes):
    return not any(a.overlaps(b) for a, b in itertools.combinations(prefixes, 2))


@pytest.fixture(scope="module")
def figure1():
    with lab_up("masc") as bed:
        yield bed


def test_every_domain_leases_apart_and_a_distant_one_knows_only_aggregates(figure1):
    bed = figure1
    leases = {name: client(bed, name).alloc(16) for name in "abcdefg"}
    assert apart(lease.prefix for lease in leases.values())
    for name, lease in leases.items():
        assert lease.borrowed_from is None
        (own,) = bed.ask(name, "grib", str(lease.address))["group_routes"]
        assert own["source"] == "local"
    wait_for(lambda: grib(bed, "d").keys() == ranges(bed, "a", "d", "e"))
    wait_for(lambda: grib(bed, "f").keys() == ranges(bed, "a", "b", "d", "e", "f"))
    wait_for(lambda: grib(bed, "b").keys() >= ranges(bed, "f"))
    of_f = str(leases["f"].address)
    routes = [bed.ask(name, "grib", of_f)["group_routes"][0] for name in "dgabf"]
    assert [route["path"][:1] for route in routes] == [[65001], [65003], [65002], [65006], []]
    assert not any(bed.counted(name, "masc")["notification"] for name in leases)
    with bed.member("d-h1", of_f) as member, bed.sender("f-h1") as sender:
        await_tree(bed, of_f, "d")
        sender.sendto(b"hello", (of_f, PORT))
        assert collect(member, 1) == [b"hello"]


def test_group_routes_outlast_a_restart_of_the_bgp_process(figure1):
    def state():
        status = figure1.ask("a", "status")
        return status["settled"] and status["bgp_process_pid"]

    pid = wait_for(state)
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: state() not in (pid, False, None))
    wait_for(lambda: grib(figure1, "a").keys() == ranges(figure1, *"abcde"))
    wait_for(lambda: grib(figure1, "d").keys() == ranges(figure1, *"ade"))
    assert not figure1.counted("d", "bgp")["session_lost"]


def test_the_commands(figure1):
    def run(*arguments):
        return exacast("lab", "exec", figure1.lab.name, "g", "--", "exacast", *arguments)

    lease = json.loads(run("alloc", "--count", "3", "--lifetime", "10m", "--json").stdout)
    assert (lease["count"], lease["expires"]) == (4, pytest.approx(time.time() + 600, abs=20))
    assert json.loads(run("renew", lease["address"], "--json").stdout)["expires"] > lease["expires"]
    beyond = run("renew", lease["address"], "--lifetime", "999d")
    assert (beyond.returncode, "shorter than asked" in beyond.stderr) == (0, True)
    assert run("release", lease["address"]).returncode == 0
    for arguments, status, words in [
        (("renew", lease["address"]), 1, "is not leased here"),
        (("alloc", "--lifetime", "999d", "--exact"), 1, "its parent's; the longest now is"),
        (("alloc", "--lifetime", "soon"), 2, "is not a time"),
        (("alloc", "--ipv6"), 2, "the pool has no IPv6 range"),
        (("alloc", "--count", "9999999"), 2, "the whole pool has no block"),
    ]:
        result = run(*arguments)
        assert (result.returncode, words in result.stderr) == (status, True), result.stderr
    picture = run("show", "masc").stdout
    assert "AS65003's space" in picture
    # The parent may hold several spaces, and chance decides in which each range lies.
    assert {"#", "s"} <= set("".join(row for row in picture.splitlines() if row.startswith("[")))


def test_a_sudden_shortage_borrows_from_the_parent_and_then_says_when(figure1):
    child, parent = client(figure1, "f"), client(figure1, "b")
    borrowed = wait_for(lambda: (lease := child.alloc(32, lifetime=60)).borrowed_from and lease)
    assert borrowed.borrowed_from == 65002
    assert child.renew(borrowed.address).expires > borrowed.expires
    assert parent.lookup(borrowed.address).expires >= child.lookup(borrowed.address).expires
    with pytest.raises(LeaseError, match="is lent to AS65006"):
        parent.release(borrowed.address)
    child.release(borrowed.address)
    wait_for(lambda: parent.lookup(borrowed.address) is None)
    with pytest.raises(LeaseError, match="no block of 4096 addresses is free") as caught:
        child.alloc(4096)
    assert caught.value.expected > time.time()
    assert insist(child, 4096).borrowed_from is None


def test_group_routes_cross_frr_as_routes_and_the_others_in_the_attribute():
    domains = {"root": {"asn": 65001}}
    for number, kind in enumerate(("frr", "bird", "gobgp", "openbgpd")):
        transit = {"bgp": kind, "multicast": False, "providers": ["root"]}
        domains[kind] = transit | {"asn": 65010 + number}
        domains[f"by-{kind}"] = {"asn": 65020 + number, "providers": [kind], "hosts": 0}
    domains["by-frr"]["bgp"] = "frr"  # and so to and from a sidecar
    masc = {"pool": ["239.192.0.0/14", "ff18::/96"]}
    with lab_up(domains, masc=masc, ipv6=True) as bed:
        for kind in ("frr", "bird", "gobgp", "openbgpd"):
            expected = {"nlri" if kind == "frr" else "attribute"}
            for here, there in itertools.permutations(("root", f"by-{kind}")):

                def sources(here=here, there=there):
                    """A prefix of the root that a child holds whole is announced by the child."""
                    routes, children = grib(bed, here), set(bed.topology.daemons) - {"root"}
                    own = ranges(bed, there) - ranges(bed, *children - {there})
                    return {routes.get(p, {}).get("source") for p in own}

                wait_for(lambda e=expected, s=sources: s() == e)
            assert (
                client(bed, f"by-{kind}").alloc(family=6).prefix.subnet_of(ip_network("ff18::/96"))
            )
        assert not any(bed.counted(name, "bgp")["session_lost"] for name in bed.topology.daemons)


def test_a_range_that_cannot_be_renewed_is_withdrawn_and_sessions_need_their_password():
    domains = {"top": {"asn": 65001}, "leaf": {"asn": 65002, "providers": ["top"]}}
    domains["leaf"]["masc"] = {"long_claim": 21, "short_claim": 9}
    with lab_up(domains, masc=POOL | {"wait": 1, "claim_delay": 0.1, "clock_skew": 1}) as bed:

        def set_password(node, password):
            bed.reconfigure(
                node, lambda config: config["masc"]["peers"][0].update(password=password)
            )

        (held,) = ranges(bed, "leaf")
        set_password("leaf", "secret")
        wait_for(lambda: held in grib(bed, "top"))
        wait_for(lambda: held not in grib(bed, "top"), 30)
        assert bed.ask("leaf", "status")["masc_peers_up"] == 0
        with pytest.raises(LeaseError, match="no session with a parent is up"):
            client(bed, "leaf").alloc()
        set_password("top", "secret")
        assert insist(client(bed, "leaf"))


def test_after_a_long_partition_the_losers_lease_holder_finds_out():
    domains = {"x": {"asn": 65001, "peers": ["y"]}, "y": {"asn": 65002}}
    masc = {"pool": "239.192.0.0/16", "wait": 1, "grow_at": 1, "hold_time": 3}
    with lab_up(domains, masc=masc) as bed:
        lifecycle.set_link(bed.lab, "x", "y", up=False)
        # The pool has four of these, and each knows only of the one in which the other began.
        leases = {node: [insist(client(bed, node), 1 << 14) for _ in range(3)] for node in "xy"}
        clashing = [each for each in leases["y"] if each.prefix in {x.prefix for x in leases["x"]}]
        assert len(clashing) >= 2
        lifecycle.set_link(bed.lab, "x", "y", up=True)
        wait_for(lambda: all(client(bed, "y").lookup(each.address).lost for each in clashing))
        with pytest.raises(LeaseError, match="is lost: another domain won its range"):
            client(bed, "y").renew(clashing[0].address)
        assert not any(client(bed, "x").lookup(each.address).lost for each in leases["x"])
        wait_for(lambda: grib(bed, "x").keys() == grib(bed, "y").keys())
        assert apart(ip_network(each) for node in "xy" for each in ranges(bed, node))


@pytest.mark.thorough
def test_two_parents_two_borders_and_a_sibling_session_for_each_parent():
    child = {"providers": ["p", "q"], "masc": {"parents": ["p", "q"]}, "hosts": 0}
    # Or they could both win one range before their session is up, and its loss is no quiet affair.
    low, high = ({"masc": {"exchange": f"239.{half}.0.0/15"}} for half in (192, 194))
    domains = {"p": low | {"asn": 65001, "peers": ["q"]}, "q": high | {"asn": 65002}}
    domains |= {"c": child | {"asn": 65003, "borders": 2}, "d": child | {"asn": 65004}}
    with lab_up(domains, masc=POOL | {"wait": 1}, underlay="ipv6") as bed:
        before = client(bed, "d").alloc()
        for here, there in ("cd", "dc"):
            ours, theirs = (bed.topology.borders[node] for node in (here, there))
            ends = {"address": str(theirs.forwarders[0]), "local_address": str(ours.forwarders[0])}
            ends |= {"asn": theirs.asn, "role": "sibling", "password": "x", "passive": here == "c"}
            more = [ends | {"common_parent": parent} for parent in (65001, 65002)]
            bed.reconfigure(here, lambda config, more=more: config["masc"]["peers"].extend(more))
        wait_for(lambda: bed.ask("d", "status")["masc_peers_up"] == 4)
        bed.converge()
        leases = [client(bed, node).alloc() for node in ("p", "q", "c", "c-b2", "d")]
        assert apart(lease.prefix for lease in [before, *leases])
        assert not any(bed.counted(node, "masc")["notification"] for node in "cd")
        lifecycle.set_node(bed.lab, "c", "stop")
        for protocol in ("MASC", "BGMP"):  # its farewell has left before its routes went
            farewell = f"{protocol} with {bed.topology.borders['c'].forwarders[0]} is down: it said"
            log = bed.lab.node_dir("c-b2") / nodes.LOG
            wait_for(lambda log=log, words=farewell: log.read_text().count(words) == 2)


def test_no_lease_is_lost_or_given_twice_across_kills(tmp_path):
    assert crash_and_check(tmp_path, kills=15) > 100


def test_a_full_disk_refuses_leases_and_loses_none(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    # The mount is in a namespace of the daemon's own, and ends with it.
    mount = [
        "unshare",
        "-m",
        "sh",
        "-c",
        f'mount -t tmpfs -o size=256k none {disk} && exec "$@"',
        "-",
    ]
    with lone_node(tmp_path, disk / "masc.db", wrapper=mount) as (process, socket_path):
        leases = Client(socket_path)
        first = insist(leases)
        filler = Path(f"/proc/{process.pid}/root{disk}/filler")
        with pytest.raises(OSError, match="No space"):
            filler.write_bytes(bytes(1 << 20))
        granted = [first]
        with pytest.raises(LeaseError, match="its disk is full"):
            granted.extend(leases.alloc() for _ in range(3000))
        control.ask(socket_path, "masc")  # so that it has tried to save once more
        status = control.ask(socket_path, "status")
        assert (status["leases"], status["masc_database"][-12:]) == (len(granted), "disk is full")
        filler.unlink()
        granted.append(leases.alloc())
        assert [leases.lookup(lease.address) for lease in granted] == granted
        assert apart(lease.prefix for lease in granted[-9:])


def test_a_damaged_database_stops_the_daemon_with_its_cause(tmp_path):
    database = tmp_path / "masc.db"
    database.write_bytes(b"")
    with lone_node(tmp_path, database) as (process, _):
        assert process.wait(20) == 1
    assert "masc.db is damaged" in (tmp_path / "log").read_text()
    assert database.read_bytes() == b""


def test_a_denial_and_an_exhausted_pool_are_each_named():
    domains = {"top": {"asn": 65001}, "leaf": {"asn": 65002, "providers": ["top"]}}
    masc = {"pool": "239.192.0.0/20", "wait": 1, "child_limit": 512}
    with lab_up(domains, masc=masc) as bed:

        def refusal(node, count):
            with pytest.raises(LeaseError) as caught:
                client(bed, node).alloc(count)
            return str(caught.value)

        wait_for(lambda: "our parent has denied us more" in refusal("leaf", 1024))
        assert bed.counted("top", "masc")["claim_denied"]
        assert client(bed, "leaf").alloc(256)
        wait_for(lambda: "the pool (239.192.0.0/20) is exhausted" in refusal("top", 4096))
