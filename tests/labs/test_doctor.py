"""Each fault that `exacast doctor` knows, set up for real. It must name that one and no other."""

import json
from contextlib import contextmanager

import pytest

from exacast.lab import lifecycle, nodes
from mcastlib.settings import read_toml
from tests.support.labs import PORT, lab_up, wait_for

DOMAINS = {
    "core": {"asn": 65001},
    "west": {"asn": 65002, "providers": ["core"]},
    "east": {"asn": 65003, "providers": ["core"]},
}


@pytest.fixture(scope="module")
def bed():
    with lab_up(DOMAINS, frm={"linger": 0}) as bed:
        yield bed


def findings(bed, border):
    found = bed.request(border, doctor={})["findings"]
    return [(each["check"], f"{each['problem']} {each['mend']}") for each in found]


def assert_named(bed, border, check, *words):
    found = findings(bed, border)
    assert {name for name, _ in found} == {check}, found
    assert any(all(word in text for word in words) for _, text in found), found


@contextmanager
def changed(bed, border, change, how="reload"):
    before = read_toml(bed.lab.node_dir(border) / nodes.CONFIG)
    getattr(bed, how)(border, change)
    try:
        yield
    finally:
        getattr(bed, how)(border, lambda config: (config.clear(), config.update(before)))
        bed.converge()


@contextmanager
def ran(bed, node, fault, mend):
    bed.run(node, "sh", "-ec", fault)
    yield
    bed.run(node, "sh", "-ec", mend)


def test_rp_filter(bed):
    setting = "/proc/sys/net/ipv4/conf/to-west/rp_filter"
    with ran(bed, "core", f"echo 1 > {setting}", f"echo 0 > {setting}"):
        assert_named(bed, "core", "rp_filter", "to-west", "rp_filter=2")
    assert findings(bed, "core") == []


def test_a_blocked_tunnel_port(bed):
    block = "add table inet t; add chain inet t c { type filter hook forward priority 0; }; "
    block += "add rule inet t c udp dport 6244 drop"
    with ran(bed, "core", f"nft '{block}'", "nft delete table inet t"):
        assert_named(bed, "west", "tunnel_port", "AS65003", "6244", "though it answers by TCP")


def test_a_small_mtu_on_the_way(bed):
    with ran(bed, "core", "ip link set to-east mtu 1400", "ip link set to-east mtu 1500"):
        assert_named(bed, "west", "mtu", "AS65003", "Set frm.mtu to 1400")


def test_a_snooping_bridge_without_a_querier(bed):
    bridge = "ip link add br0 up type bridge mcast_snooping 1; ip address add 10.9.0.1/24 dev br0"
    lan = {"interface": "br0", "igmp": False}
    with (
        ran(bed, "west", bridge, "ip link del br0"),
        changed(bed, "west", lambda c: c["lans"].append(lan)),
    ):
        wait_for(lambda: bed.ask("west", "status")["lans"] == 2)
        assert_named(bed, "west", "no_querier", "br0 snoops", "mcast_querier 1")
        bed.run("west", "ip", "link", "set", "br0", "type", "bridge", "mcast_querier", "1")
        assert findings(bed, "west") == []


def test_no_querier_behind_a_switch_that_we_cannot_see(bed):
    def fall_silent(config):
        config["lans"][0]["igmp"] = False
        config["igmp"] |= {"query_interval": 1.0, "response_interval": 0.1}

    with changed(bed, "west", fall_silent):
        wait_for(lambda: findings(bed, "west"))
        assert_named(bed, "west", "no_querier", "lan1", "igmp = true")


def test_a_carrier_that_a_prefix_filter_stops(bed):
    def filter_it(config):
        config["bgp"]["neighbors"][0]["accept"] = ["198.18.0.0/16"]

    with changed(bed, "core", filter_it):
        wait_for(lambda: bed.ask("east", "status")["carriers"] == 1)
        assert_named(bed, "west", "carrier", "AS65001", "no route to our carrier")


def test_a_carrier_whose_attributes_are_stripped(bed):
    with changed(bed, "core", lambda config: config["bgp"]["neighbors"][1].update(frm=False)):
        wait_for(lambda: bed.ask("east", "status")["carriers"] == 0)
        bed.reload("east", lambda config: config["bgp"]["neighbors"][0].update(frm=False))
        wait_for(lambda: findings(bed, "east"))
        assert_named(bed, "east", "carrier", "Set frm = true")
        bed.reload("east", lambda config: config["bgp"]["neighbors"][0].update(frm=True))
        wait_for(lambda: "no other domain's" in str(findings(bed, "east")))


def test_a_carrier_that_arrives_without_its_attributes(bed):
    """East is made to refuse them, which looks the same from outside."""
    with changed(bed, "east", lambda config: config["frm"].update(max_carriers=1), "reconfigure"):
        wait_for(lambda: bed.counted("east", "frm")["directory_full"])
        (known,) = (each["asn"] for each in bed.ask("east", "carriers")["carriers"])
        refused = "west" if known == 65001 else "core"
        wait_for(lambda: bed.ask(refused, "status")["carriers"] == 2)
        assert_named(bed, refused, "carrier", "AS65003", "does not know us as a forwarder")


def test_attribute_codes_that_differ(bed):
    codes = {"bfval": 250, "update": 251, "param": 252, "ranges": 253}
    with changed(bed, "east", lambda c: c["bgp"].update(attribute_codes=codes), "reconfigure"):
        wait_for(lambda: "attribute_codes" in dict(findings(bed, "core")))
        assert_named(bed, "core", "attribute_codes", "AS65003", "attribute 252", "we use 246")
        wait_for(lambda: [check for check, _ in findings(bed, "east")] == ["attribute_codes"] * 2)
        assert_named(bed, "east", "attribute_codes", "AS65001", "attribute 246", "we use 252")


def test_a_session_that_is_down_and_a_lan_that_is_missing(bed):
    with changed(bed, "west", lambda config: config["lans"].append({"interface": "lan2"})):
        assert_named(bed, "west", "lan_missing", "did you mean 'lan1'?")
    lifecycle.set_link(bed.lab, "core", "west", up=False)
    wait_for(lambda: bed.ask("west", "status")["carriers"] == 0)
    assert_named(bed, "west", "session_down", "BGP", "AS65001")
    lifecycle.set_link(bed.lab, "core", "west", up=True)
    bed.converge()


def test_ttl_1_at_the_sender(bed):
    with bed.sender("east-h1", ttl=1) as sender:
        for group in ("239.255.255.250", "239.1.1.1"):
            sender.sendto(b"", (group, PORT))
    wait_for(lambda: findings(bed, "east"))
    result = bed.command("east", "doctor", "--json")
    (finding,) = json.loads(result.stdout)["findings"]
    assert (result.returncode, finding["check"]) == (1, "ttl")
    assert f"{bed.address('east-h1')} has sent to 239.1.1.1" in finding["problem"]
