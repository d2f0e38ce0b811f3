"""A lab of 50 ASes: the time until it has converged, and its memory. The baseline has 10.

One packet must then reach a member in every other domain.
"""

import contextlib
import json
import random
import re
import sys
import time
from pathlib import Path

from exacast.sim.graph import Graph
from tests.support.labs import PORT, collect, drain, lab_up, wait_for

GROUP = "239.1.1.1"
TARGET_RATIO = 1.2
"""Of memory for each domain."""


def proportional_megabytes(pid):
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.search(r"^Pss:\s+(\d+)", rollup, re.MULTILINE)[1]) / 1024


def measure(size):
    graph = Graph.generate(size, random.Random(1))
    domains = {
        f"as{asn}": {
            "asn": 65000 + asn,
            "providers": [f"as{each}" for each in graph.providers[asn]],
            "peers": [f"as{each}" for each in graph.peers[asn] if each > asn],
        }
        for asn in graph.asns
    }
    started = time.monotonic()
    with lab_up(domains) as bed, contextlib.ExitStack() as stack:
        seconds = time.monotonic() - started
        *others, last = domains
        members = [stack.enter_context(bed.member(f"{name}-h1", GROUP)) for name in others]
        wait_for(lambda: len(bed.ask(last, "members", GROUP)["domains"]) == len(others), 120)
        stack.enter_context(bed.sender(f"{last}-h1")).sendto(b"hello", (GROUP, PORT))
        assert all(collect(member, 1) == [b"hello"] for member in members)
        assert not drain(*members)
        megabytes = sum(map(proportional_megabytes, bed.lab.processes(list(domains))))
    figures = {"seconds": round(seconds), "mb_per_border": round(megabytes / size)}
    return {"ases": size, "links": graph.links} | figures


def main():
    print(json.dumps(small := measure(10)), flush=True)
    print(json.dumps(large := measure(50)))
    return int(large["mb_per_border"] > TARGET_RATIO * small["mb_per_border"])


if __name__ == "__main__":
    sys.exit(main())
