"""How long CM takes over each failure, in conf/labs/cm.toml. The baseline is the hold time."""

import json
import os
import signal
import sys
import time
from pathlib import Path

from exacast.lab import lifecycle
from exacast.lab.centralized import CM_TIMERS
from tests.support import cm_lab
from tests.support.cm_lab import address_of, await_listeners, cm, gateway, open_group
from tests.support.labs import ENGINES, Stream, collect, lab_up

TARGET_SECONDS = 5


def controller_fails(bed, victim, how):
    """Until a new member of a closed group has its first packet. One that hangs closes nothing."""
    group = cm(bed, "w3-h1", "create", "--allow", "198.18.0.0/15", "--urgent")["group"]
    with bed.member("m2-h1", group) as member:
        await_listeners(bed, group, ["m2-h1"])
        with Stream(bed.sender("w3-h1"), group) as stream:
            stream.let_run(100)
            for pid in bed.lab.processes([victim]):
                if b"\0frmd\0" in Path(f"/proc/{pid}/cmdline").read_bytes():
                    os.kill(daemon := pid, how)
            failed = time.monotonic()
            with bed.member("w4-h1", group) as near, bed.member("e2-h1", group) as far:
                assert all([collect(near, 1), collect(far, 1)])
                seconds = time.monotonic() - failed
            stream.let_run(1600)
        stream.assert_whole_at(member)
    if how == signal.SIGSTOP:
        os.kill(daemon, signal.SIGKILL)
    time.sleep(0.5)
    cm_lab.restart(bed, victim)
    return round(seconds, 2)


def gap(bed, sender, receiver, fail):
    group = open_group()
    with bed.member(receiver, group) as member, Stream(bed.sender(sender), group) as stream:
        assert collect(member, 1)
        started = time.monotonic()
        fail()
        cm_lab.seconds_until_served(bed, stream, member)
        return round(time.monotonic() - started, 2)


def measure(bed):
    report = {}
    for how in (signal.SIGKILL, signal.SIGSTOP):
        cm_lab.make_wg_active(bed)  # the border is more than a gateway
        report[f"gateway_{how.name}"] = controller_fails(bed, "wg", how)
        report[f"root_{how.name}"] = controller_fails(bed, "root1", how)
    cm_lab.make_wg_active(bed)
    report["link"] = gap(
        bed, "w3-h1", "w4-h1", lambda: lifecycle.set_link(bed.lab, "w3", "w4", False)
    )
    (end,) = (n for n in ("w1", "w2") if address_of(bed, n) == gateway(bed, "west")["tunnel_end"])
    lifecycle.set_link(bed.lab, "w3", "w4", True)
    bed.converge()

    def end_dies():
        for _, far in bed.topology.inner_ports(end):
            lifecycle.set_link(bed.lab, end, far.node, False)
        lifecycle.set_node(bed.lab, end, "kill")

    return report | {"tunnel_end": gap(bed, "e2-h1", "w3-h1", end_dies)}


def main():
    report = {}
    for engine in ENGINES:
        with lab_up("cm", engine) as bed:
            report[engine] = measure(bed)
    print(json.dumps({"hold_time": CM_TIMERS["hold_time"]} | report))
    return int(max(max(each.values()) for each in report.values()) > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
