"""Random faults under streams by FRM and BGMP; then churn, while memory is watched.

python -m bench.soak faults [COUNT [SEED [ENGINE]]]
python -m bench.soak churn [MINUTES [SEED [ENGINE]]]
"""

import contextlib
import json
import random
import re
import statistics
import sys
import time
from collections import defaultdict, deque
from pathlib import Path

from tests.support import soak
from tests.support.labs import PORT, wait_for

MOST_GROWTH = 1.02
JOINED = 100


def faults(count=200, seed=1, engine="ebpf"):
    rng, gaps = random.Random(int(seed)), defaultdict(list)
    with soak.soak_lab(engine) as bed:
        with soak.Traffic(bed) as traffic:
            traffic.await_steady()
            for number in range(1, int(count) + 1):
                kind = rng.choice(list(soak.FAULTS))
                where, gap = soak.suffer(bed, traffic, kind, rng)
                gaps[kind].append(gap)
                print(f"{number} {kind} {where}: {gap:.1f} s", file=sys.stderr)
        wait_for(lambda: soak.is_empty(bed))
    summary = {
        kind: {
            "faults": len(each),
            "median_gap_s": round(statistics.median(each), 1),
            "longest_gap_s": round(max(each), 1),
        }
        for kind, each in gaps.items()
    }
    print(json.dumps(summary, indent=2))
    return True


def megabytes(bed):
    pages = (
        Path(f"/proc/{pid}/status").read_text() for pid in bed.lab.processes(bed.multicast_borders)
    )
    return sum(int(re.search(r"VmRSS:\s+(\d+)", page)[1]) for page in pages) / 1024


def churn(minutes=30, seed=1, engine="ebpf"):
    """Three times a second a host joins a group never seen before, which another sends to, and the
    oldest member leaves. Growth is of the last third against the middle one."""
    rng, members, samples = random.Random(int(seed)), deque(), []
    with soak.soak_lab(engine) as bed:
        with soak.Traffic(bed) as traffic, contextlib.ExitStack() as stack:
            senders = [stack.enter_context(bed.sender(host)) for host in soak.HOSTS]
            stack.callback(lambda: [member.close() for member in members])
            traffic.await_steady()
            first, end, joins = traffic.rounds, time.monotonic() + 60 * float(minutes), 0
            while time.monotonic() < end:
                joins += 1
                group = f"239.{rng.choice([2, 193])}.{joins >> 8 & 255}.{joins & 255}"
                members.append(bed.member(rng.choice(soak.HOSTS), group))
                time.sleep(1 / 3)
                rng.choice(senders).sendto(b"", (group, PORT))
                if len(members) > JOINED:
                    members.popleft().close()
                samples += [megabytes(bed)] if joins % 10 == 0 else []
            lost = sum(traffic.lost(range(first, traffic.rounds - 50)).values())
        wait_for(lambda: soak.is_empty(bed))
    third = len(samples) // 3
    means = [round(statistics.mean(samples[n * third :][:third]), 1) for n in range(3)]
    result = {"joins": joins, "megabytes_by_third": means, "growth": round(means[2] / means[1], 4)}
    print(json.dumps(result | {"lost": lost, "duplicates": len(traffic.duplicates)}, indent=2))
    return result["growth"] <= MOST_GROWTH and not traffic.duplicates


if __name__ == "__main__":
    sys.exit(0 if {"faults": faults, "churn": churn}[sys.argv[1]](*sys.argv[2:]) else 1)
