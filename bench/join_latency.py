"""From a host's join to its first packet, across five AS hops.

The baseline, in the same run, is a join served from another LAN of the same border: the host's own
IGMP delay and the pace of the stream, without BGP.
"""

import argparse
import json
import statistics
import sys
import time

from mcastlib.settings import read_toml
from tests.support import ROOT
from tests.support.labs import ENGINES, Bed, Stream, collect, fresh_group, lab_up

TARGET_MS = 100


def join_times(bed: Bed, sender: str, receiver: str, joins: int) -> list[float]:
    times = []
    for _ in range(joins):
        group = fresh_group()
        with Stream(bed.sender(sender), group, rate=1000) as stream:
            stream.let_run(100)
            started = time.perf_counter()
            with bed.member(receiver, group) as member:
                if not collect(member, 1):
                    sys.exit(f"nothing arrived at {receiver}")
                times.append(1000 * (time.perf_counter() - started))
    return times


def measure(engine: str, joins: int) -> dict[str, float]:
    domains = read_toml(ROOT / "conf/labs/chain.toml")["domains"]
    domains["a"] |= {"hosts": 2, "lans": 2}
    with lab_up(domains, engine) as bed:
        far = join_times(bed, "a-h1", "f-h1", joins)
        near = join_times(bed, "a-h1", "a-h2", joins)
    return {
        "median_ms": round(statistics.median(far), 1),
        "max_ms": round(max(far), 1),
        "same_border_median_ms": round(statistics.median(near), 1),
        "vs_same_border": round(statistics.median(far) / statistics.median(near), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joins", type=int, default=50)
    joins = parser.parse_args().joins
    results = {engine: measure(engine, joins) for engine in ENGINES}
    print(json.dumps(results, indent=2))
    if any(result["median_ms"] > TARGET_MS for result in results.values()):
        sys.exit(f"the median is over the target of {TARGET_MS} ms")


if __name__ == "__main__":
    main()
