"""conf/labs/um.toml: five islands with only unicast between them, and a distant FRM domain."""

import json
import os
import signal
import subprocess
from collections import Counter
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from pathlib import Path

import pytest

from exacast.lab import lifecycle, universal
from exacast.lab.running import python
from tests.support.labs import PORT, Stream, collect, drain, lab_up, thorough, wait_for
from tests.support.um_lab import GROUP, agents, dm_of_office, restart, settle, status
from umcast import sap
from umcast.daemon.status import gather

HOSTS = [
    *("office-h1", "office-h2", "office-h3", "shop-h1", "shop-h2", "home-h1", "home-h2"),
    *("cloud-h1", "campus-h1", "campus-h2", "campus-h3", "far-h1"),
]
NOBODY = 65534


@pytest.fixture(scope="module")
def lab():
    with lab_up("um") as bed:
        yield bed


@pytest.fixture(scope="module", params=["shared", "source"])
def bed(lab, request):
    """The mode is the rendezvous's to say, and running agents follow."""
    spec = lab.topology.spec
    lab.topology.spec = spec.model_copy(
        update={"um": spec.um.model_copy(update={"routing": request.param})}
    )
    if status(lab, "net-h1")["routing"] != request.param:
        lifecycle.set_node(lab.lab, "net-h1", "stop")
        start_rendezvous(lab)
        wait_for(lambda: {each["routing"] for each in agents(lab).values()} == {request.param})
    settle(lab)
    return lab


def start_rendezvous(bed):
    bed.lab.spawn(
        "net-h1", universal.command(bed.lab, bed.topology, "net-h1"), stderr=subprocess.DEVNULL
    )
    wait_for(lambda: status(bed, "net-h1"))


@contextmanager
def members_on(bed, hosts, group=GROUP):
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, group)) for host in hosts]
        if "far-h1" in hosts:
            bed.await_members(group, ["far", "campus"])
        yield members


def exchange(bed, hosts, members, sizes=(20, 1472, 2000)):
    for size in sizes:
        sent = [(host.encode() + os.urandom(4)).ljust(size) for host in hosts]
        for host, payload in zip(hosts, sent, strict=True):
            with bed.sender(host) as sender:
                sender.sendto(payload, (GROUP, PORT))
        for member in members:
            assert sorted(collect(member, len(hosts))) == sorted(sent)
    assert drain(*members, quiet=0.6) == []


def test_every_member_gets_each_packet_once_from_any_sender(bed):
    with members_on(bed, HOSTS) as members:
        exchange(bed, HOSTS, members)
    reports = agents(bed)
    assert [node for node, each in reports.items() if each["leaf"]] == ["home-h1"]
    assert len({each["island"] for each in reports.values()}) == 5
    for node in universal.nodes(bed.topology):
        told = Path(f"/proc/{status(bed, node)['pid']}/status").read_text()
        assert f"Uid:\t{NOBODY}\t{NOBODY}\t{NOBODY}" in told
        assert "CapEff:\t0000000000000000" in told


def test_a_dm_that_quits_hands_over_with_no_loss(bed):
    old = dm_of_office(bed)
    with members_on(bed, ["office-h3", "home-h2"]) as members:
        with (
            Stream(bed.sender("office-h3"), GROUP, rate=100) as outward,
            Stream(bed.sender("shop-h2"), GROUP, rate=100) as inward,
        ):
            inward.let_run(60)
            lifecycle.set_node(bed.lab, old, "stop")
            inward.let_run(100)
        expected = Counter(outward.sent + inward.sent)
        for member in members:
            assert Counter(collect(member, expected.total()) + drain(member)) == expected
    assert "handing over" in (bed.lab.node_dir(old) / universal.LOG).read_text()
    restart(bed, old)
    assert dm_of_office(bed) != old


def assert_delivery_returns(bed, members, stream):
    first = len(stream.sent) + 1
    for member in members:
        wait_for(lambda m=member: any(int.from_bytes(p) >= first for p in collect(m, 999, 0.02)))


def test_with_the_rendezvous_down_streams_go_on_and_a_killed_dm_is_replaced(bed):
    with members_on(bed, ["office-h3", "home-h2", "campus-h2"]) as members:
        with Stream(bed.sender("shop-h2"), GROUP, rate=100) as stream:
            lifecycle.set_node(bed.lab, "net-h1", "kill")
            wait_for(lambda: status(bed, "cloud-h1")["rendezvous_answers"] is False)
        for member in members:
            stream.assert_whole_at(member)
        with Stream(bed.sender("shop-h2"), GROUP, rate=100) as stream:
            lifecycle.set_node(bed.lab, victim := dm_of_office(bed), "kill")
            assert_delivery_returns(bed, members, stream)
    start_rendezvous(bed)
    restart(bed, victim)


@contextmanager
def only_by_way_of_campus(bed):
    """Each other island can reach one DM of campus, and the rendezvous."""
    ways = {"office": 1, "shop": 2, "cloud": 3, "home": 1}
    rules = [f"ip {end} {bed.address('net-h1')} accept" for end in ("saddr", "daddr")]
    for island, number in ways.items():
        dm = bed.address(f"campus-h{number}")
        rules += [
            f'iifname "to-{island}" ip daddr {dm} accept',
            f'oifname "to-{island}" ip saddr {dm} accept',
        ]
    rules += [
        f'{side} "to-{island}" ip protocol udp drop'
        for island in ways
        for side in ("iifname", "oifname")
    ]
    chain = "".join(f"{rule}; " for rule in rules)
    bed.run(
        "net", "nft", f"table ip t {{ chain c {{ type filter hook forward priority 0; {chain}}}; }}"
    )
    try:
        yield ways
    finally:
        bed.run("net", "nft", "delete table ip t")


def test_an_island_with_three_dms_serves_as_transit_and_its_death_is_repaired(bed):
    campus = ["campus-h1", "campus-h2", "campus-h3"]

    def is_transit():
        by_dm = [
            {t["island"] for t in status(bed, dm)["tunnels"] if not t["ending"]} for dm in campus
        ]
        return [len(each) for each in by_dm] == [2, 1, 1]

    # Campus is to be the root, as the Head of any other island could reach only its own DM there.
    others = [node for node in bed.topology.spec.um.agents if node not in campus]
    for node in others:
        lifecycle.set_node(bed.lab, node, "kill")
    with members_on(bed, HOSTS) as members:
        with only_by_way_of_campus(bed):
            restart(bed, *others)
            wait_for(is_transit)
            before = [status(bed, dm)["counters"] for dm in campus]
            exchange(bed, HOSTS, members, sizes=(20, 21))
            for dm, earlier in zip(campus, before, strict=True):
                risen = Counter(status(bed, dm)["counters"]) - Counter(earlier)
                assert min(risen["relayed_in"], risen["relayed_out"], risen["tunnel_out"]) > 0
        with Stream(bed.sender("shop-h2"), GROUP, rate=100) as stream:
            lifecycle.set_node(bed.lab, "campus-h1", "kill")
            assert_delivery_returns(bed, members[:3] + members[5:8], stream)
    restart(bed, "campus-h1")


@contextmanager
def agent(bed, host, *options, gid=None, key=None):
    secret = key or (bed.lab.directory / universal.KEY).read_text().strip()
    command = python(
        "exacast",
        "um",
        "join",
        gid or universal.gid(bed.topology),
        "--interval",
        "0.3",
        "--json",
        *options,
    )
    process = bed.lab.spawn(
        host,
        ["env", f"EXACAST_UM_KEY={secret}", *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    try:
        yield json.loads(process.stdout.readline()), process
    finally:
        process.kill()
        process.communicate()


def test_a_wrong_key_gets_nothing_and_can_inject_nothing(lab):
    bed, before = lab, status(lab, "net-h1")["counters"]["wrong_key"]
    settle(bed)
    lifecycle.set_node(bed.lab, "cloud-h1", "kill")
    host, _, port = status(bed, "shop-h1")["address"].partition(":")
    with (
        agent(bed, "cloud-h1", "--group", GROUP, "--port", str(PORT), key="not the right key") as (
            _,
            process,
        ),
        members_on(bed, ["cloud-h1", "shop-h2"]) as (outsider, member),
        bed.tap("cloud-h1", "eth0") as at_cloud,
        bed.tap("shop", "to-net") as at_shop,
    ):
        assert b"another key" in next(line for line in process.stderr if b"WARNING" in line)
        assert status(bed, "net-h1")["counters"]["wrong_key"] > before
        wait_for(
            lambda: all(
                t["island"] in {a["island"] for a in agents(bed).values()}
                for t in status(bed, "shop-h1")["tunnels"]
            )
        )

        def arrives():
            with bed.sender("office-h3") as sender:
                sender.sendto(b"for members alone" + os.urandom(4), (GROUP, PORT))
            return collect(member, 1, 0.5)

        wait_for(arrives)
        overheard = [f[42:] for f in drain(at_shop, quiet=0) if f[42:45] == b"XUM"]
        assert [each for each in overheard if b"members alone" in each] == []
        drain(member), drain(at_cloud, quiet=0)
        # It plays back all that it could have overheard, as it was and with one bit changed.
        counted = Counter(status(bed, "shop-h1")["counters"])
        with bed.sender("cloud-h1") as sender:
            sender.sendto(b"from outside", (GROUP, PORT))
            assert collect(outsider, 1) == [b"from outside"]
            for datagram in overheard:
                for each in (datagram, datagram[:-1] + bytes([datagram[-1] ^ 1])):
                    sender.sendto(each, (host, int(port)))
            assert drain(member, outsider, sender, quiet=0.6) == []
        risen = Counter(status(bed, "shop-h1")["counters"]) - counted
        assert (min(risen["wrong_key"], risen["replayed"]) > 0, risen["delivered"]) == (True, 0)
    restart(bed, "cloud-h1")


def test_a_newcomer_learns_the_data_group_from_the_directory_and_a_server_takes_over(lab):
    bed, gid = lab, universal.gid(lab.topology).replace("/1", "/2")

    def state(host):
        return next(a["state"] for a in bed.lab.call(host, gather)["agents"] if a["gid"] == gid)

    with (
        bed.member("shop-h2", str(sap.GROUPS[4]), sap.PORT) as directory,
        agent(bed, "shop-h1", "--group", "239.7.7.7", "--port", "7000", "--port", "7002", gid=gid),
        agent(bed, "cloud-h1", "--port", "7002", gid=gid) as (chosen, process),
    ):
        assert chosen["group"].startswith("239.255.")
        wait_for(
            lambda: any(b"c=IN IP4 239.7.7.7/32\r\n" in each for each in drain(directory, quiet=0))
        )
        with (
            agent(bed, "shop-h2", "--role", "server", gid=gid) as (learnt, _),
            bed.member("cloud-h1", chosen["group"], 7002) as member,
            bed.sender("shop-h1") as sender,
        ):
            assert (learnt["group"], learnt["ports"]) == ("239.7.7.7", [7000, 7002])
            wait_for(lambda: (state("shop-h1"), state("shop-h2")) == ("member", "dm"))
            wait_for(lambda: sender.sendto(b"x", ("239.7.7.7", 7002)) and collect(member, 1, 0.2))
            shown = bed.command("shop-h2", "um", "status").stdout
            assert (f"The agent of {gid}" in shown, "Tunnels\n" in shown) == (True, True)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 0


@pytest.mark.parametrize("group", [thorough("ff0e::7"), "239.200.0.9"])
def test_two_islands_that_a_border_joins_become_one(group):
    """Both have an agent, and BGMP or FRM carries the data group between them too."""
    domains = {
        "net": {"asn": 65000, "hosts": 2, "bgmp": {"ranges": ["239.200.0.0/16"]}},
        "east": {"asn": 65001, "providers": ["net"]},
        "cloud": {"asn": 65002, "providers": ["net"], "multicast": False, "hosts": 1},
    }
    hosts, family = ["net-h2", "east-h1", "cloud-h1"], ip_address(group).version
    um = {"rendezvous": "net-h1", "agents": hosts, "group": group, "scope": 1}
    with lab_up(domains, um=um, ipv6=True) as bed, members_on(bed, hosts, group) as members:
        wait_for(lambda: len({each["island"] for each in agents(bed).values()}) == 2)
        settle(bed)
        assert bed.ask("east", "tree", group)["protocols"] == ["bgmp" if family == 4 else "frm"]
        for host in hosts:
            with bed.sender(host, family=family) as sender:
                sender.sendto(host.encode(), (group, PORT))
        for member in members:
            assert sorted(collect(member, 3) + drain(member, quiet=0.6)) == sorted(
                map(str.encode, hosts)
            )
