"""Domains with two borders."""

import pytest

from tests.support.figure1 import every_host_sends
from tests.support.labs import MAINLY_EBPF, Stream, collect, drain, fresh_group, lab_up
from tests.support.takeover import FAULTS, fail, forwarder_of_site, mend


@pytest.fixture(scope="module", params=MAINLY_EBPF)
def bed(request):
    with lab_up("borders", request.param, bgp={"hold_time": 6}) as bed:
        yield bed


@pytest.mark.parametrize("family", [4, 6])
def test_exactly_once(bed, family):
    for size, members in (
        (1316, ("core-h2", "site-h1", "west-h1")),
        (8000, ("core-h1", "core-h2", "east-h1")),
    ):
        every_host_sends(bed, size, family, members)


def test_transit_enters_at_one_border_and_leaves_at_the_other(bed):
    group = fresh_group()
    with bed.member("east-h1", group) as member, bed.tap("core", "to-core-b2") as between:
        bed.await_members(group, ["east"])
        with Stream(bed.sender("west-h1"), group) as stream:
            stream.let_run(20)
        stream.assert_whole_at(member)
        assert sum(
            frame.endswith(tuple(stream.sent)) and frame[23] == 17
            for frame in drain(between, quiet=0)
        ) == len(stream.sent)


def test_a_site_local_group_crosses_between_borders_and_no_further(bed):
    with bed.member("core-h2", "ff05::9") as inside, bed.member("east-h1", "ff05::9") as outside:
        bed.await_served("ff05::9", ["core-h2", "east-h1"])
        with Stream(bed.sender("core-h1", family=6), "ff05::9") as stream:
            stream.let_run(10)
        stream.assert_whole_at(inside)
        assert drain(outside) == []


@pytest.mark.parametrize(("victim", "how"), FAULTS)
def test_a_border_fails_and_returns(bed, victim, how):
    """Streams in both directions come back, and nothing ever comes twice. bench/ has the times."""
    bed.converge()
    inward, outward = fresh_group(), fresh_group(6)
    node = forwarder_of_site(bed, standby=victim == "standby")
    with bed.member("site-h1", inward) as inside, bed.member("east-h1", outward) as outside:
        bed.await_members(inward, ["site"])
        bed.await_members(outward, ["east"])
        with (
            Stream(bed.sender("west-h1"), inward) as to_site,
            Stream(bed.sender("site-h1", family=6), outward) as from_site,
        ):
            arrived = {inside: [], outside: []}

            def both_flow():
                for member, stream in ((inside, to_site), (outside, from_site)):
                    mark = (len(stream.sent) + 100).to_bytes(4)
                    while not arrived[member] or arrived[member][-1] < mark:
                        arrived[member] += collect(member, 1, patience=20) or pytest.fail(
                            "no stream"
                        )

            both_flow()
            fail(bed, node, how)
            if "hang" in how:  # until then its kernel forwards for it
                to_site.let_run(500)
            both_flow()
            mend(bed, node, how)
            bed.converge()
            both_flow()
        for member, packets in arrived.items():
            packets += drain(member)
            assert len(set(packets)) == len(packets)
    assert forwarder_of_site(bed) != node
    if how == "kill":  # it drew no traffic before it knew the members
        assert bed.counted(node, "drops")["unwanted"] == 0
