"""Packets a second through our engines, against the kernel's own replication in the same run.

    python -m bench.forward [--json]

It needs root. The copies are counted where they arrive, and none may be missing.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import os
import statistics
import sys
import time
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))  # so that it runs as a file too

from bench import replicators
from bench.rig import Rig

FAN_OUTS = (1, 8, 32, 128)
TARGETS = {
    "vs_vxlan": (1.3, float("inf")),
    "vs_bridge": (1.0, float("inf")),
    "cost_of_200_neighbors": (0, 1.5),
    "cost_of_10000_groups": (0, 1.15),
    "socket_cost_vs_bare_loop": (0, 2.0),
}

_ROUNDS = 25
_COPIES_IN_A_ROUND = 16_000
_QUEUED = 2000
"""The most packets that wait at a socket."""


def _contenders(fan_out):
    every = {
        "bridge": replicators.bridge,
        "bridge_no_netfilter": partial(replicators.bridge, netfilter=False),
        "vxlan": replicators.vxlan,
        "bare_loop": replicators.bare_loop,
    }
    for engine in ("ebpf", "socket"):
        every[f"{engine}_source"] = partial(replicators.source, name=engine)
        every[f"{engine}_transit"] = partial(replicators.transit, name=engine)
        every[f"{engine}_bgmp"] = partial(replicators.shared_tree, name=engine)
    if fan_out == 8:
        every["ebpf_200_neighbors"] = partial(replicators.transit, name="ebpf", neighbors=200)
        every["ebpf_10000_groups"] = partial(replicators.transit, name="ebpf", groups=10_000)
        every["ebpf_transit_100_origins"] = partial(replicators.transit, name="ebpf", origins=100)
        every["ebpf_source_100_flows"] = partial(replicators.source, name="ebpf", flows=100)
    return every


async def rates(fan_out, contenders):
    """They take turns, so that a busy moment costs all alike. Each has its median."""
    count = min(_QUEUED, _COPIES_IN_A_ROUND // fan_out)
    measured = {name: [] for name in contenders}
    with contextlib.ExitStack() as stack:
        rigs = {name: stack.enter_context(Rig(fan_out)) for name in contenders}
        set_up = {name: contenders[name](rig) for name, rig in rigs.items()}
        await asyncio.sleep(1.5)  # links report their carrier, and bridge ports begin to forward
        for turn, (name, rig) in itertools.product(range(_ROUNDS), rigs.items()):
            frame, forward = set_up[name]
            frames = list(map(frame, range(turn * count, (turn + 1) * count)))
            before = rig.delivered()
            seconds = rig.send(frames)
            if forward:
                started = time.perf_counter()
                await forward(count)
                seconds = time.perf_counter() - started
            copies = rig.delivered() - before
            # A bridge sends a few frames of its own.
            assert 0 <= copies - count * fan_out <= 4 * fan_out, f"{name}: {copies} of {count}"
            measured[name].append(copies / fan_out / seconds)
            await asyncio.sleep(0)
    return {name: round(statistics.median(each)) for name, each in measured.items()}


async def measure():
    table = {fan_out: await rates(fan_out, _contenders(fan_out)) for fan_out in FAN_OUTS}
    at = table[8]
    ebpf, sockets = (
        min(at[f"{each}_source"], at[f"{each}_transit"]) for each in ("ebpf", "socket")
    )
    ratios = {
        "vs_vxlan": ebpf / at["vxlan"],
        "vs_bridge": ebpf / at["bridge"],
        "vs_bridge_no_netfilter": ebpf / at["bridge_no_netfilter"],
        "cost_of_200_neighbors": at["ebpf_transit"] / at["ebpf_200_neighbors"],
        "cost_of_10000_groups": at["ebpf_transit"] / at["ebpf_10000_groups"],
        "socket_cost_vs_bare_loop": at["bare_loop"] / sockets,
    }
    report = {key: round(ratio, 2) for key, ratio in ratios.items()}
    report["missed_targets"] = [
        k for k, (low, high) in TARGETS.items() if not low <= report[k] <= high
    ]
    return report | {"packets_per_second": table}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true")
    as_json = parser.parse_args().json
    if os.geteuid():
        sys.exit("this needs root, to load eBPF")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    report = asyncio.run(measure())
    if as_json:
        print(json.dumps(report))
    else:
        table = report.pop("packets_per_second")
        print(f"{'packets a second at fan-out':28}", *(f"{n:>9}" for n in table))
        for name in table[8]:
            print(f"{name:28}", *(f"{row.get(name, ''):>9}" for row in table.values()))
        print(*(f"{key}: {value}" for key, value in report.items()), sep="\n")
    return int(bool(report["missed_targets"]))


if __name__ == "__main__":
    sys.exit(main())
