"""Joins that name sources, and the static way in and out for a PIM network."""

from ipaddress import ip_address

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from mcastlib.host import exclude
from tests.support.build import packed
from tests.support.labs import ENGINES, PORT, Stream, collect, drain, fresh_group, lab_up, wait_for

DOMAINS = {
    "hub": {"asn": 65001, "hosts": 0},
    "good": {"asn": 65002, "providers": ["hub"]},
    "noisy": {"asn": 65003, "providers": ["hub"]},
    "home": {"asn": 65004, "providers": ["hub"], "hosts": 2},
}


@pytest.fixture(scope="module", params=ENGINES)
def bed(request):
    with lab_up(DOMAINS, request.param, ipv6=True) as bed:
        yield bed


def both_send(bed, group):
    for host in ("noisy-h1", "good-h1"):
        with bed.sender(host, family=ip_address(group).version) as sender:
            sender.sendto(host.encode(), (group, PORT))


def await_tree(bed, domain, group, wanted):
    source = bed.address(f"{domain}-h1", ip_address(group).version)
    wait_for(
        lambda: both_send(bed, group) or bool(bed.carried_from(domain, source, group)) == wanted
    )


def heard(bed, group, *members):
    drain(*members)
    both_send(bed, group)
    return [sorted(collect(member, 1) + drain(member)) for member in members]


@pytest.mark.parametrize("group", ["232.1.1.1", "239.3.3.3", "ff3e::8000:1", "ff0e::3:3"])
def test_only_the_joined_source_leaves_its_domain(bed, group):
    good = bed.address("good-h1", ip_address(group).version)
    with (
        bed.tap("noisy", "to-hub") as quiet_link,
        bed.tap("good", "to-hub") as busy_link,
        bed.member("home-h1", group, source=good) as member,
    ):
        await_tree(bed, "good", group, True)
        assert heard(bed, group, member) == [[b"good-h1"]]
        assert any(b"good-h1" in frame for frame in drain(busy_link, quiet=0))
        assert not any(b"noisy-h1" in frame for frame in drain(quiet_link, quiet=0))
    await_tree(bed, "good", group, False)


@pytest.mark.parametrize(("group", "protocol"), [("232.2.2.2", "igmp"), ("ff3e::8000:2", "mld")])
def test_a_source_specific_group_takes_no_other_join(bed, group, protocol):
    with bed.member("home-h1", group):
        wait_for(lambda: bed.counted("home", protocol)["any_source_in_ssm"])
        assert bed.ask("home", "members", group)["local"] == []


@pytest.mark.parametrize("family", [4, 6])
def test_an_excluded_source_stays_off_the_lan_and_is_then_stopped_upstream(bed, family):
    group = fresh_group(family)
    noisy = bed.address("noisy-h1", family)
    with bed.member("home-h1", group) as member, bed.tap("home-h2", "eth0") as lan:
        exclude(member, ip_address(group), ip_address(noisy))
        bed.await_members(group, ["home"])
        wait_for(lambda: bed.ask("home", "members", group)["local"][0]["sources"] == [noisy])
        assert heard(bed, group, member) == [[b"good-h1"]]
        assert not any(b"noisy-h1" in frame for frame in drain(lan, quiet=0))
        with Stream(bed.sender("noisy-h1", family=family), group):
            wait_for(
                lambda: any(r["source"] == noisy for r in bed.ask("hub", "stops")["asked_of_us"])
            )
            with bed.member("home-h2", group) as other:
                assert collect(other, 1)


def test_a_v2_host_and_a_v3_host_share_a_lan(bed):
    group, setting = fresh_group(), "/proc/sys/net/ipv4/conf/eth0/force_igmp_version"
    bed.run("home-h2", "sh", "-c", f"echo 2 > {setting}")
    with bed.member("home-h1", group, source=bed.address("good-h1")) as new:
        with bed.member("home-h2", group) as old:
            await_tree(bed, "noisy", group, True)
            await_tree(bed, "good", group, True)
            assert heard(bed, group, new, old) == [[b"good-h1"], [b"good-h1", b"noisy-h1"]]
            drain(new)
            with Stream(bed.sender("good-h1"), group) as stream:
                old.close()
                bed.await_members(group, [])  # no longer from any source
                stream.let_run(50)
            stream.assert_whole_at(new)
        await_tree(bed, "noisy", group, False)
    bed.run("home-h2", "sh", "-c", f"echo 0 > {setting}")


def test_a_static_way_in_and_out(bed):
    """home-h2 stands for a PIM router: it joins nothing, and has a sender behind it."""
    inward, outward, behind = "239.50.0.1", ["239.50.0.2", "ff0e::50:2"], "10.77.0.5"

    def face_a_pim_router(config):
        joins = [inward, {"group": "ff3e::50:1", "source": "fd00:77::5"}]
        config["lans"][0] |= {
            "igmp": False,
            "sources": ["10.77.0.0/16"],
            "static_members": outward,
            "join_upstream": joins,
        }

    with bed.tap("home-h2", "eth0") as router:
        bed.reconfigure("home", face_a_pim_router)
        bed.converge()
        control = drain(router, quiet=0)
        assert any(
            frame[23] == 2 and frame[38] == 0x22 and packed(inward) in frame for frame in control
        )
        assert any(packed("ff3e::50:1") + packed("fd00:77::5") in frame for frame in control)
        assert bed.ask("home", "groups")["lans"] == []

        for group in outward:
            bed.await_members(group, ["home"])
            both_send(bed, group)
            assert sum(frame.endswith(b"-h1") for frame in drain(router, quiet=0.5)) == 2

        with bed.member("good-h1", inward) as member:
            bed.await_members(inward, ["good"])
            frame = Ether(src="02:00:00:00:00:77", dst="01:00:5e:32:00:01")
            router.send(
                bytes(frame / IP(src=behind, dst=inward, ttl=9) / UDP(sport=9, dport=PORT) / b"pim")
            )
            assert collect(member, 1) == [b"pim"]
