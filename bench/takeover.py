"""The longest gap in a stream to and from a LAN when one of its two borders fails, and returns.

The baseline, in the same run, is the dead interval that the borders are configured with.
"""

import json
import sys

from migp.borders.settings import DomainTuning
from tests.support.labs import ENGINES, Bed, Stream, drain, fresh_group, lab_up
from tests.support.takeover import FAULTS, fail, forwarder_of_site, mend

RATE = 200
TARGET_SECONDS = 5


def measure(bed: Bed, victim: str, how: str) -> dict[str, float]:
    inward, outward = fresh_group(), fresh_group()
    node = forwarder_of_site(bed, standby=victim == "standby")
    with bed.member("site-h1", inward) as inside, bed.member("east-h1", outward) as outside:
        bed.await_members(inward, ["site"])
        bed.await_members(outward, ["east"])
        with (
            Stream(bed.sender("west-h1"), inward, RATE) as to_site,
            Stream(bed.sender("site-h1"), outward, RATE) as from_site,
        ):
            to_site.let_run(RATE)
            fail(bed, node, how)
            to_site.let_run(7 * RATE)
            returned = [len(stream.sent) for stream in (to_site, from_site)]
            mend(bed, node, how)
            bed.converge()
            to_site.let_run(3 * RATE)
        result = {"gap_s": 0.0, "lost_on_return": 0, "duplicates": 0}
        for member, stream, mark in zip(
            (inside, outside), (to_site, from_site), returned, strict=True
        ):
            arrived = drain(member)
            lost = set(stream.sent) - set(arrived)
            lost_before = len(lost.intersection(stream.sent[:mark]))
            result["gap_s"] = max(result["gap_s"], round(lost_before / stream.real_rate, 2))
            result["lost_on_return"] += len(lost) - lost_before
            result["duplicates"] += len(arrived) - len(set(arrived))
    return result | {"vs_dead_interval": round(result["gap_s"] / DomainTuning().dead_interval, 2)}


def main() -> None:
    results = {}
    for engine in ENGINES:
        with lab_up("borders", engine) as bed:
            results |= {
                f"{engine}, {victim}, {how}": measure(bed, victim, how) for victim, how in FAULTS
            }
    print(json.dumps(results, indent=2))
    if any(result["gap_s"] > TARGET_SECONDS or result["duplicates"] for result in results.values()):
        sys.exit(f"a gap of over {TARGET_SECONDS} s, or a duplicate")


if __name__ == "__main__":
    main()
