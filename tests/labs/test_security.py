"""The two remedies of docs/security.md: keyed connections, and WireGuard."""

import re
import socket
import subprocess
from contextlib import ExitStack

import pytest

from exacast.lab import lifecycle
from frmd.frm.shim import Shim
from tests.support import ROOT
from tests.support.build import datagram, nth_group
from tests.support.crowd import report_all
from tests.support.labs import (
    MAINLY_EBPF,
    Stream,
    drain,
    fresh_group,
    lab_up,
    wait_for,
)


def test_forwarders_and_borders_talk_only_with_the_key():
    domains = {"many": {"asn": 65001, "borders": 2}, "other": {"asn": 65002, "providers": ["many"]}}

    def set_key(border, key):
        def change(config):
            config["frm"]["password"] = config["domain"]["password"] = key

        bed.reconfigure(border, change)

    with lab_up(domains) as bed:
        for border in ("many", "many-b2"):
            set_key(border, "right")
        bed.converge()
        report_all(bed, [nth_group(number) for number in range(3000)])
        wait_for(lambda: bed.ask("many-b2", "status")["groups"] == 3000)

        set_key("other", "wrong")  # it comes too late for all of that filter but the last segment
        wait_for(lambda: bed.counted("other", "frm")["repair_failed"])
        assert bed.counted("many", "frm")["repairs_served"] == 0
        second = str(bed.topology.borders["many-b2"].forwarders[0])
        for port in (6244, 6245):
            with bed.inside("many-b2"), pytest.raises(TimeoutError):
                socket.create_connection(("198.19.0.1", port), 0.3, (second, 0))
        set_key("other", "right")
        wait_for(lambda: bed.counted("other", "frm")["repairs"])


@pytest.mark.parametrize("engine", MAINLY_EBPF)
def test_over_wireguard_a_stream_is_hidden_and_a_spoofed_neighbour_is_not_heard(engine, tmp_path):
    domains = {"a": {"asn": 65001}, "b": {"asn": 65002, "providers": ["a"]}}
    inner, group = {"a": "10.99.0.1", "b": "10.99.0.2"}, fresh_group()
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/security.md").read_text(), re.DOTALL)[1]
    keys = {name: subprocess.getoutput("wg genkey") for name in domains}

    def spoof(sequence):
        with bed.inside("a"), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"to-b")
            sock.bind(("198.19.0.1", 0))
            forged = Shim(65001, 1, sequence=sequence).encode() + datagram("10.6.6.6", group)
            sock.sendto(forged, ("198.19.0.2", 6244))
        return drain(member)

    with lab_up(domains, engine) as bed, ExitStack() as stack:
        member = stack.enter_context(bed.member("b-h1", group))
        bed.await_members(group, ["b"])
        assert spoof(1) == [b"data"]
        for here, there in ("ab", "ba"):
            (session,) = bed.topology.borders[here].sessions
            (tmp_path / here).write_text(keys[here])
            public = subprocess.check_output(["wg", "pubkey"], input=keys[there], text=True).strip()
            # Without the kernel's module, a daemon makes the interface.
            daemon = "mount -t tmpfs none /run; wireguard-go wg0 >/dev/null 2>&1"
            values = f"KEY={tmp_path / here} OURS={inner[here]}/30 "
            values += f"PEER_KEY={public} PEER={session.remote.address.ip}"
            commands = script.replace("ip link add wg0 type wireguard", daemon)
            lifecycle.set_node(bed.lab, here, "stop")
            bed.run(here, "unshare", "--mount", "sh", "-ec", f"{values}\n{commands}")

            def change(config, here=here, there=there):
                config["bgp"]["neighbors"][0] |= {
                    "local_address": inner[here],
                    "address": inner[there],
                }
                config["frm"]["mtu"] = 1420
                config["dataplane"]["uplinks"] = ["wg0"]

            bed.edit(here, change)
        for name in domains:
            lifecycle.set_node(bed.lab, name, "start")
        bed.await_members(group, ["b"])
        wait_for(lambda: bed.ask("b", "status")["carriers"] and bed.ask("a", "status")["settled"])
        wire = stack.enter_context(bed.tap("b", "to-a"))
        with Stream(bed.sender("a-h1"), group) as stream:
            stream.let_run(50)
        stream.assert_whole_at(member)
        frames = drain(wire)
        assert len(frames) >= 50
        assert not [frame for frame in frames if socket.inet_aton(group) in frame]
        bed.run("a", "ip", "route", "add", "198.19.0.2", "via", "198.19.128.2", "metric", "99")
        assert spoof(2) == []
