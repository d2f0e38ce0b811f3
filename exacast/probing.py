"""The answers to several probes, by domain."""

import statistics
from collections.abc import Sequence

from frmd.control import Report


def summary(rounds: Sequence[Report]) -> Report:
    """A domain with members at several borders counts once a round, by its first answer."""
    delays: dict[int, list[float]] = {}
    for each in rounds:
        firsts = {answer["asn"]: answer["delay_ms"] for answer in reversed(each["answers"])}
        for asn, delay in firsts.items():
            delays.setdefault(asn, []).append(delay)
    return {
        "group": rounds[0]["group"],
        "source": rounds[0]["source"],
        "sent": len(rounds),
        "members_here": rounds[-1]["here"]["members"],
        "domains": [
            {
                "asn": asn,
                "answered": len(heard),
                "delay_ms": {
                    "min": min(heard),
                    "mean": round(statistics.fmean(heard), 2),
                    "max": max(heard),
                },
            }
            for asn, heard in sorted(delays.items())
        ],
    }
