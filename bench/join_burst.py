"""5,000 joins in a burst behind FRR and behind BIRD: how soon is every group deliverable?

The baseline, in the same run, is the same burst with no stock router on the way.
"""

import json
import sys
import time
from contextlib import ExitStack

from tests.support.build import nth_group
from tests.support.crowd import assert_deliverable, await_groups, behind, join_all
from tests.support.labs import Stream, fresh_group, lab_up

GROUPS = [nth_group(number) for number in range(5000)]
TARGET_SECONDS = 10


def measure(kind: str) -> dict[str, float]:
    running = fresh_group()
    with lab_up(behind(kind), "ebpf") as bed, bed.member("many-h1", running) as member:
        bed.await_members(running, ["many"])
        with Stream(bed.sender("source-h1"), running) as stream, ExitStack() as stack:
            started = time.perf_counter()
            receiver = join_all(bed, stack, GROUPS)
            await_groups(bed, len(GROUPS) + 1)
            known = time.perf_counter() - started
            assert_deliverable(bed, receiver, GROUPS)
            delivered = time.perf_counter() - started
        stream.assert_whole_at(member)
        repairs = bed.counted("source", "frm")["repairs"]
    return {"known_s": round(known, 2), "all_delivered_s": round(delivered, 2), "repairs": repairs}


def main() -> None:
    results = {kind: measure(kind) for kind in ("exabgp", "frr", "bird")}
    for result in results.values():
        result["vs_exabgp"] = round(result["known_s"] / results["exabgp"]["known_s"], 2)
    print(json.dumps(results, indent=2))
    if any(result["all_delivered_s"] > TARGET_SECONDS for result in results.values()):
        sys.exit(f"over the target of {TARGET_SECONDS} s")


if __name__ == "__main__":
    main()
