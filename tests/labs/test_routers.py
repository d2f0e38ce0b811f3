"""Across and beside FRR, BIRD, GoBGP and OpenBGPD."""

import contextlib
import json
import os
import re
import signal
import sys
from contextlib import ExitStack

import pytest

from exacast.lab import convergence, lifecycle, nodes
from exacast.lab.routers import ROUTERS
from tests.support import DATA, ROOT, mrt
from tests.support.feed import fed_sidecar, generated_trace
from tests.support.labs import (
    MAINLY_EBPF,
    PORT,
    Stream,
    collect,
    drain,
    fresh_group,
    lab_up,
    thorough,
    wait_for,
)


@contextlib.contextmanager
def bgp_undisturbed(bed):
    """No session begins or ends on any link, and every router still has every unicast route."""
    with ExitStack() as stack:
        taps = [
            stack.enter_context(bed.tap(link.a.node, link.a.interface))
            for link in bed.topology.links
        ]
        yield
        frames = [
            frame for frame in drain(*taps, quiet=0) if frame[12:14] == b"\x08\0" and frame[23] == 6
        ]
    bgp = [frame for frame in frames if (179).to_bytes(2) in (frame[34:36], frame[36:38])]
    assert bgp
    assert [frame for frame in bgp if frame[47] & 0x07] == []  # SYN, FIN or RST
    assert convergence.obstacle(bed.lab, bed.topology) is None


def all_to_all(bed):
    group, hosts = fresh_group(), list(bed.topology.hosts)
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in hosts]
        bed.await_members(group, bed.multicast_domains)
        for host in hosts:
            with bed.sender(host) as sender:
                for size in (20, 1316, 1472, 8000):
                    sender.sendto(payload := host.encode().ljust(size), (group, PORT))
                    assert [collect(member, 1) for member in members] == [[payload]] * len(hosts)
        assert drain(*members) == []
    bed.await_members(group, [])


@pytest.mark.parametrize("kind", ["frr", "bird", thorough("gobgp"), thorough("openbgpd")])
def test_as_plain_transit_and_as_the_sidecars_router_at_both_ends(kind):
    domains = {
        "transit": {"asn": 65001, "bgp": kind, "multicast": False},
        "west": {"asn": 65002, "bgp": kind, "providers": ["transit"]},
        "east": {"asn": 4200000003, "bgp": kind, "providers": ["transit"]},
        "alone": {"asn": 65004, "providers": ["transit"]},
    }
    with lab_up(domains, "ebpf") as bed:
        with bgp_undisturbed(bed):
            all_to_all(bed)
        assert bed.ask("west", "status")["mode"] == "sidecar"
        assert bed.counted_by("east", "ebpf")["lan_out"] > 0

        # Neighbours come and go with their routes, and the sidecar's process relearns them.
        def next_hops():
            return [hop["asn"] for hop in bed.ask("west", "neighbors")["next_hops"]]

        assert next_hops() == [65004, 4200000003]
        lifecycle.set_node(bed.lab, "alone", "stop")
        old = bed.ask("west", "status")["bgp_process_pid"]
        os.kill(old, signal.SIGKILL)
        wait_for(lambda: next_hops() == [4200000003], 60)
        lifecycle.set_node(bed.lab, "alone", "start")
        bed.converge()
        all_to_all(bed)
        marks_its_refresh = kind in ("frr", "bird")
        assert bed.counted("west", "bgp")["session_lost"] == (0 if marks_its_refresh else 1)


@pytest.mark.parametrize("engine", MAINLY_EBPF)
def test_all_four_in_one_lab(engine):
    with lab_up("routers", engine) as bed, bgp_undisturbed(bed):
        all_to_all(bed)
        paths = {each["asn"]: each["path"] for each in bed.ask("east", "carriers")["carriers"]}
        assert paths[4200000006] == [65003, 65001, 65002, 65004, 4200000006]
        # Each router keeps to its relations: the island is no transit between its providers.
        assert bed.counted("island")["tunnel_out"] == (3 + 6) * 2  # the largest is six fragments


EXAMPLE = {
    "us": {"asn": 65001, "providers": ["agreed", "other"]},
    "agreed": {"asn": 65002},
    "other": {"asn": 65003},
}


def in_lab_addresses(bed, name):
    """A shipped file, with the documentation's addresses changed to the lab's."""
    us = bed.topology.borders["us"]
    agreed, other = (str(session.remote.address.ip) for session in us.sessions)
    text = (ROOT / "conf" / name).read_text()
    for old, new in {
        "198.51.100.1": str(us.sidecar_link.a.address.ip),
        "198.51.100.2": str(us.sidecar_link.b.address.ip),
        "203.0.113.1": agreed,
        "203.0.113.5": other,
        "192.0.2.0/24": str(us.prefixes[0]),
        "198.18.0.0/24": str(us.prefixes[1]),
        "eth1": "lan1",
        "/run/exacast": str(bed.lab.node_dir("us")),
    }.items():
        text = re.sub(rf"{re.escape(old)}\b", new, text)
    return text


def install_shipped_sidecar(bed, extra=""):
    config = in_lab_addresses(bed, "sidecar.toml").replace("[bgp]", f"[bgp]\n{extra}")
    (bed.lab.node_dir("us") / nodes.CONFIG).write_text(
        f'run_dir = "{bed.lab.node_dir("us")}"\n{config}'
    )


def assert_streams_both_ways(bed):
    for source, sink in (("us", "agreed"), ("agreed", "us")):
        group = fresh_group()
        with bed.member(f"{sink}-h1", group) as member, Stream(bed.sender(f"{source}-h1"), group):
            assert collect(member, 1, patience=60)


@pytest.mark.parametrize("kind", ["frr", "bird", thorough("gobgp"), thorough("openbgpd")])
def test_the_shipped_configuration_carries_streams_and_keeps_carriers_from_strangers(kind):
    with lab_up(EXAMPLE | {"us": EXAMPLE["us"] | {"bgp": kind}}) as bed:
        for node in ("us", "us-router"):
            lifecycle.set_node(bed.lab, node, "stop")
        bed.reconfigure(
            "agreed", lambda config: config["bgp"].update(carrier_communities=["64512:244"])
        )
        file = ROUTERS[kind].config_file
        (bed.lab.node_dir("us-router") / file).write_text(in_lab_addresses(bed, f"routers/{file}"))
        install_shipped_sidecar(bed)
        for node in ("us-router", "us"):
            lifecycle.set_node(bed.lab, node, "start")
        assert_streams_both_ways(bed)
        lans = {str(bed.topology.borders[name].prefixes[1]) for name in ("us", "agreed")}
        wait_for(
            lambda: {route["prefix"] for route in bed.ask("other", "routes")["routes"]} == lans, 60
        )


def test_beside_an_exabgp_that_the_operator_runs():
    with lab_up(EXAMPLE | {"us": EXAMPLE["us"] | {"bgp": "bird"}}) as bed:
        lifecycle.set_node(bed.lab, "us", "stop")
        place = bed.lab.node_dir("us")
        (place / "bgp.json").unlink()
        (place / "theirs.conf").write_text(in_lab_addresses(bed, "routers/exabgp.conf"))
        install_shipped_sidecar(bed, 'existing_exabgp_user = "root"')
        command = [
            "env",
            "exabgp_daemon_user=root",
            "exabgp_api_cli=false",
            "exabgp_log_enable=false",
        ]
        theirs = bed.lab.spawn(
            "us", [*command, sys.executable, "-m", "exabgp", "server", place / "theirs.conf"]
        )

        def their_route():
            return "203.0.113.128/25" in json.dumps(bed.ask("agreed", "routes"))

        wait_for(their_route)
        with bed.tap("us", "router") as tap:
            lifecycle.set_node(bed.lab, "us", "start")  # long after the routes have come
            assert_streams_both_ways(bed)
            status = bed.ask("us", "status")
            assert status["exabgp_pid"] is None
            os.kill(status["pid"], signal.SIGTERM)
            wait_for(lambda: bed.ask("agreed", "status")["carriers"] == 0)
            opened = [
                frame
                for frame in drain(tap, quiet=0)
                if b"\xff" * 16 in frame and frame[84:85] == b"\1"
            ]
        assert (theirs.poll(), their_route(), opened) == (None, True, [])


def test_a_sidecar_skims_routes_and_shrugs_off_bad_attributes():
    real = DATA / "mrt/updates.20020722.2238.gz"
    with fed_sidecar() as feed:
        bed, group, faults = feed.bed, fresh_group(), feed.faults()
        with bed.member("home-h1", group) as member:
            bed.await_members(group, ["home"], borders=["away"])
            with Stream(bed.sender("away-h1"), group) as stream:
                named, heard = feed.replay(
                    mrt.updates(real) if real.exists() else generated_trace()
                )
                feed.peer.announce(
                    "192.0.2.0/24", attributes=[(0xC0, 244, bytes(2600)), (0xC0, 246, b"x")]
                )
                wait_for(lambda: bed.counted("home", "frm")["oversize_attribute"] == 1)
            stream.assert_whole_at(member)
        assert named > heard > 100
        assert feed.faults() == faults
        assert "192.0.2.0/24" in feed.birdc("show route")
        log = (bed.lab.node_dir("home") / nodes.LOG).read_text()
        assert "ignoring the FRM attributes of 192.0.2.0/24: they hold 2601 bytes" in log

        # A carrier that is replaced by a plain route, or withdrawn, is not skimmed over.
        def held():
            return {route["prefix"] for route in bed.ask("home", "routes")["routes"]}

        assert held() == {"192.0.2.0/24", "198.19.0.3/32", "203.0.113.0/24"}
        feed.peer.announce("192.0.2.0/24")
        feed.peer.withdraw("203.0.113.0/24")
        wait_for(lambda: held() == {"198.19.0.3/32"})
