"""The gap in a stream when its DCR is killed. The baseline is the hold time."""

import itertools
import json
import sys

from exacast.lab import lifecycle
from exacast.lab.areas import DCM_TIMERS
from tests.support.labs import ENGINES, Stream, collect, drain, fresh_group, lab_up, wait_for

TARGET_SECONDS = 5
ROUNDS = 3


def gap(bed):
    """The longer of two streams', into the DCR's area and out of it."""
    core = str(bed.topology.addresses_of("a1")[0])
    groups = (g for g in iter(fresh_group, None) if bed.ask("a3", "dcm", g)["core"] == core)
    inward, outward = itertools.islice(groups, 2)
    with (
        bed.member("a3-h1", inward) as near,
        bed.member("d2-h1", outward) as far,
        Stream(bed.sender("d3-h1"), inward) as coming,
        Stream(bed.sender("a3-h2"), outward) as going,
    ):
        firsts = [collect(member, 1) for member in (near, far)]
        assert all(firsts)
        lifecycle.set_node(bed.lab, "a1", "kill")
        wait_for(lambda: len(bed.ask("a3", "dcm")["cores"]) == 1)
        coming.let_run(400)
        heard = [
            first + drain(each, quiet=0) for first, each in zip(firsts, (near, far), strict=True)
        ]
    lifecycle.set_node(bed.lab, "a1", "start")
    bed.converge()
    gaps = []
    for payloads, stream in zip(heard, (coming, going), strict=True):
        numbers = sorted(map(int.from_bytes, payloads))
        assert len(set(numbers)) == len(numbers), "duplicates"
        steps = itertools.pairwise([*numbers, len(stream.sent) - 1])
        gaps.append(max(b - a for a, b in steps) / stream.real_rate)
    return round(max(gaps), 2)


def main():
    report = {"hold_time": DCM_TIMERS["hold_time"]}
    for engine in ENGINES:
        with lab_up("dcm", engine) as bed:
            report[engine] = max(gap(bed) for _ in range(ROUNDS))
    print(json.dumps(report))
    return int(max(report[engine] for engine in ENGINES) > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
