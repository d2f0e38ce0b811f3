"""Thousands of groups, behind routers that drop announcements."""

import time
from contextlib import ExitStack

import pytest

from exacast.lab import lifecycle
from tests.support.build import nth_group
from tests.support.crowd import (
    assert_deliverable,
    await_groups,
    behind,
    in_step,
    join_all,
    report_all,
)
from tests.support.labs import Stream, fresh_group, lab_up, thorough, wait_for


@pytest.mark.parametrize("kind", ["frr", thorough("bird")])
def test_a_burst_of_5000_joins_and_leaves_spares_a_running_stream(kind):
    groups, running = [nth_group(number) for number in range(5000)], fresh_group()
    with lab_up(behind(kind), "ebpf") as bed, bed.member("many-h1", running) as member:
        bed.await_members(running, ["many"])
        with Stream(bed.sender("source-h1"), running) as stream:
            with ExitStack() as stack:
                receiver = join_all(bed, stack, groups)
                await_groups(bed, 5001)
                assert_deliverable(bed, receiver, groups)
            wait_for(lambda: bed.ask("many", "status")["filter_bytes"] <= 64 and in_step(bed), 60)
        stream.assert_whole_at(member)


@pytest.mark.thorough
def test_100000_groups_reach_a_late_receiver_and_one_whose_repair_is_cut_off():
    groups = [nth_group(1 << 20 | number) for number in range(100_000)]
    with lab_up(behind("frr"), "ebpf") as bed, ExitStack() as stack:
        lifecycle.set_node(bed.lab, "source", "stop")
        report_all(bed, groups)
        sample = groups[::1000]
        receiver = join_all(bed, stack, sample)
        wait_for(lambda: bed.ask("many", "status")["groups"] == len(groups), 120)
        size = 256 << 10

        def generation():
            return bed.ask("many", "status")["generation"]

        wait_for(
            lambda: generation() == (time.sleep(0.3) or generation()), 60
        )  # its segments are all out

        def start_source():
            lifecycle.set_node(bed.lab, "source", "start")
            wait_for(lambda: bed.ask("source", "carriers")["carriers"], 60)

        start_source()
        await_groups(bed, len(groups))
        assert bed.ask("source", "carriers")["carriers"][0]["filter_bytes"] == size
        assert_deliverable(bed, receiver, sample)

        lifecycle.set_node(bed.lab, "source", "stop")
        cut = f"tcp sport 6244 quota over {size // 2} bytes drop"
        bed.run(
            "transit",
            "nft",
            f"table ip cut {{ chain c {{ type filter hook forward priority 0; {cut}; }}; }}",
        )
        start_source()
        half = wait_for(lambda: bed.counted("source", "frm")["repair_bytes"], 60)
        assert size // 8 < half <= size // 2
        assert bed.ask("source", "carriers")["carriers"][0]["repairing"]
        bed.run("transit", "nft", "delete table ip cut")
        await_groups(bed, len(groups))
        assert bed.counted("source", "frm")["repair_bytes"] <= size
        assert_deliverable(bed, receiver, sample)
