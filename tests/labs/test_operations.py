"""What an operator sees of a healthy lab: ping, trace, metrics, the page, and a capture."""

import json
import re
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from exacast.lab import lifecycle
from exacast.leases import Client
from frmd import paths, probes
from frmd.web import metrics, server
from tests.support import ROOT
from tests.support.labs import PORT, collect, drain, lab_up, wait_for
from tests.support.trees import await_tree
from tests.support.wireshark import dissected

BY_FRM = "239.1.1.1"
HOSTILE = '<script>document.title="run"</script><b>'
DOMAINS = {
    "core": {"asn": 65001, "hosts": 0},
    "west": {"asn": 65002, "providers": ["core"]},
    "east": {"asn": 65003, "providers": ["core"]},
    "far": {"asn": 65004, "providers": ["east"]},
}


@pytest.fixture(scope="module")
def bed():
    masc = {"pool": ["239.192.0.0/14", "ff18::/96"], "wait": 1}
    with lab_up(DOMAINS, "ebpf", masc=masc, ipv6=True) as bed, ExitStack() as stack:
        client = Client(bed.lab.node_dir("core") / paths.CONTROL_SOCKET)
        bed.by_bgmp, bed.by_bgmp6 = (str(client.alloc(family=f).address) for f in (4, 6))
        bed.members = {
            group: [stack.enter_context(bed.member(host, group)) for host in ("east-h1", "far-h1")]
            for group in (BY_FRM, bed.by_bgmp, bed.by_bgmp6)
        }
        bed.await_members(BY_FRM, ["east", "far"])
        for group in (bed.by_bgmp, bed.by_bgmp6):
            await_tree(bed, group, "far")
            bed.await_served(group, ["east-h1"])
        yield bed


def get(bed, node, path, **options):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with bed.inside(node):
        try:
            with opener.open(
                urllib.request.Request(f"http://127.0.0.1:9244{path}", **options)
            ) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()


def test_a_healthy_lab_gets_no_warning(bed):
    for border in DOMAINS:
        result = bed.command(border, "doctor")
        assert (result.returncode, result.stdout) == (0, "Nothing wrong was found.\n")
        assert get(bed, border, "/health") == (200, "ok\n")


def test_ping_and_trace_follow_both_kinds_of_tree_and_reach_no_host(bed):
    for group, members in bed.members.items():
        pinged = json.loads(
            bed.command("west", "ping", group, "--count", "2", "--wait", "0.3", "--json").stdout
        )
        assert [(each["asn"], each["answered"]) for each in pinged["domains"]] == [
            (65003, 2),
            (65004, 2),
        ]
        assert all(
            0 < each["delay_ms"]["min"] <= each["delay_ms"]["max"] for each in pinged["domains"]
        )
        traced = bed.command("west", "trace", group, "--wait", "0.3").stdout
        assert re.sub(r"[\d.]+ ms", "T", traced).splitlines()[1:] == [
            "AS65002 198.19.0.2  here",
            "└── AS65001 198.19.0.1  T",
            "    └── AS65003 198.19.0.3  T, members",
            "        └── AS65004 198.19.0.4  T, members",
        ]
        assert drain(*members, quiet=0.01) == []
    assert not any(+bed.counted(border, "drops") for border in DOMAINS)


def test_trace_shows_where_packets_are_dropped_and_ping_fails_with_no_answer(bed):
    bed.reload(
        "east",
        lambda config: config["frm"].update(policies=[{"asn": 65001, "deny_in": [f"{BY_FRM}/32"]}]),
    )
    assert "AS65003 198.19.0.3  T, dropped: blocked_in" in re.sub(
        r"[\d.]+ ms", "T", bed.command("west", "trace", BY_FRM, "--wait", "0.3").stdout
    )
    result = bed.command("west", "ping", BY_FRM, "--count", "1", "--wait", "0.3")
    assert (result.returncode, "exacast trace" in result.stderr) == (1, True)
    bed.reload("east", lambda config: config["frm"].pop("policies"))
    for arguments in (["232.1.1.1"], [BY_FRM, "--source", "fd00::1"], ["10.0.0.1"]):
        assert bed.command("west", "ping", *arguments).returncode == 2


def test_answers_are_rate_limited_and_go_only_to_the_origins_forwarder(bed):
    with bed.tap("west", "to-core") as link:
        bed.request("west", probe={"group": BY_FRM, "trace": True, "wait": 0.1})
        (frame,) = (f for f in drain(link) if f[36:38] == (6244).to_bytes(2) and f[46] == 0x12)
    probe, before = frame[42:], bed.counted("core", "probes")
    # With no filter it ends at core, and with one bit of its asker changed it is for a stranger.
    elsewhere = probe.replace(bytes((198, 19, 0, 2)) + bytes(8), bytes((198, 19, 0, 3)) + bytes(8))
    with bed.inside("west"), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("198.19.0.2", 0))
        for payload in [elsewhere] + [probe] * 300:
            sock.sendto(payload, ("198.19.0.1", 6244))
    wait_for(lambda: (bed.counted("core", "probes") - before).total() == 301)
    counted = bed.counted("core", "probes") - before
    assert counted["probe_refused"] == 1
    assert probes.ANSWERS_A_SECOND - 1 <= counted["probes_answered"] < 150


def test_metrics_and_the_alert_rules(bed):
    with bed.sender("west-h1", ttl=1) as sender:
        sender.sendto(b"", ("239.255.255.250", PORT))
    wait_for(lambda: bed.counted("west", "drops")["ttl_expired"])
    _, text = get(bed, "west", "/metrics")
    samples = [
        sample for family in text_string_to_metric_families(text) for sample in family.samples
    ]
    values = {(s.name, *sorted(s.labels.values())): s.value for s in samples}
    assert values["exacast_drops_total", "ebpf", "ttl_expired"] == 1
    assert (
        values["exacast_session_up", "198.19.0.1", "65001", "masc"]
        == values["exacast_carriers",] / 6
        == 1
    )
    subprocess.run(
        ["promtool", "check", "rules", ROOT / "deploy/alerts.yml"], check=True, capture_output=True
    )
    rules = yaml.safe_load((ROOT / "deploy/alerts.yml").read_text())["groups"][0]["rules"]
    used = set(re.findall(r"exacast_\w+", " ".join(rule["expr"] for rule in rules)))
    assert used <= {sample.name for sample in samples}
    manual = (ROOT / "docs/operations.md").read_text()
    assert [key for key in metrics.GAUGES if f"`exacast_{key}`" not in manual] == []


def test_the_server_is_on_loopback_read_only_and_bounded(bed):
    assert get(bed, "west", "/", method="POST", data=b"x")[0] == 405
    assert get(bed, "west", "/../etc/passwd")[0] == 404
    assert get(bed, "west", "/", headers={"Host": "rebound.example"})[0] == 421
    with bed.inside("west"), ExitStack() as stack:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("198.19.0.2", 9244))
        for words in [b"nonsense\r\n\r\n", b"GET /" + b"a" * 20_000]:
            stack.enter_context(socket.create_connection(("127.0.0.1", 9244))).sendall(words)
        wait_for(lambda: bed.counted("west", "node")["http_refused"] == 3)
        for _ in range(server.MAX_CLIENTS + 1):
            stack.enter_context(socket.create_connection(("127.0.0.1", 9244)))
        wait_for(lambda: bed.counted("west", "node")["http_refused"] == 4)
    wait_for(lambda: get(bed, "west", "/health")[0] == 200)


def test_the_page_in_a_browser(bed, tmp_path):
    def shown(query):
        flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
        return bed.run(
            "east",
            "chromium",
            *flags.split(),
            f"--user-data-dir={tmp_path}",
            f"http://localhost:9244/{query}",
        )

    def rename(config):
        config["bgmp"]["peers"][1]["link"] = HOSTILE

    bed.reload("east", rename)
    bed.converge()
    await_tree(bed, bed.by_bgmp, "far")
    page = shown(f"?group={bed.by_bgmp}")
    assert "<title>AS65003 - exacast</title>" in page
    assert re.findall(r"<h2>(\w+)", page) == ["Peers", "Groups", "The", "MASC", "Drops"]
    assert re.findall(r'<text x="[\d.]+" y="[\d.]+">(\w+)', page) == [
        "AS65004",
        "interior",
        "AS65003",
        "AS65001",
    ]
    assert 'class="held"' in page
    assert "&lt;script&gt;" in page
    assert not re.search(r"<script|<b>|src=|https?://", page)
    assert "<b>" not in get(bed, "east", "/?group=%3Cb%3E")[1]


def test_tshark_decodes_a_capture_with_the_dissector(bed):
    with bed.tap("core", "to-east") as link:
        for up in ("stop", "start"):
            lifecycle.set_node(bed.lab, "east", up)
        bed.converge()
        bed.await_members(BY_FRM, ["east", "far"], ["west"])
        for group, members in bed.members.items():
            if group != BY_FRM:
                await_tree(bed, group, "far")
            with bed.sender("west-h1", family=6 if ":" in group else 4) as sender:
                sender.sendto(b"hello", (group, PORT))
            assert collect(members[1], 1)
        bed.request("west", probe={"group": BY_FRM, "wait": 0.1})
        frames = drain(link, quiet=0.05)
    with dissected(frames) as decoded:
        assert decoded("_ws.lua.error or (_ws.malformed and not bgp)", "frame.number") == set()
        assert decoded(
            "exacast.type < 2",
            "exacast.type",
            "exacast.origin",
            "exacast.down",
            "ip.dst",
            "ipv6.dst",
        ) == {
            ("0", "65002", "", f"198.19.0.3,{BY_FRM}", ""),
            ("1", "65002", "1", f"198.19.0.3,{bed.by_bgmp}", ""),
            ("1", "65002", "1", "198.19.0.3", bed.by_bgmp6),
        }
        assert ("65004", "198.19.0.3") in decoded(
            "exacast.members", "exacast.origin", "exacast.previous"
        )
        assert any(
            "198.19.0.3" in at.split(",") and ranges
            for at, ranges in decoded("frm", "frm.forwarder", "frm.range")
        )
        assert ("65003", "65001", "1") in decoded(
            "masc.type == 1", "masc.domain", "masc.parent", "masc.role"
        )
        assert any(
            re.search(r"PREFIX_IN_USE 239\.[\d.]+/2\d", said)
            for (said,) in decoded("masc.record", "_ws.col.Info")
        )
        joins = " ".join(said for (said,) in decoded("bgmp.attribute", "_ws.col.Info"))
        assert f"JOIN(GROUP {bed.by_bgmp})" in joins
        assert f"JOIN(GROUP {bed.by_bgmp6})" in joins
