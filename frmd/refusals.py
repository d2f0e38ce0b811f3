"""A line in the log whenever a limit has been reached, whichever it is."""

import asyncio
import logging
from collections import Counter

from frmd.control import Show

LIMITS = {
    "drops": ("too_many_misses", "queue_overflow"),
    "frm": ("directory_full", "cache_eviction", "stop_over_quota", "request_refused"),
    "igmp": ("too_many_groups", "too_many_sources", "queue_overflow"),
    "mld": ("too_many_groups", "too_many_sources", "queue_overflow"),
    "borders": ("too_many_groups",),
    "bgp": ("too_many_prefixes",),
    "masc": ("too_many_records", "lease_refused", "loan_refused", "slow_peer"),
    "bgmp": (
        "too_many_joins",
        "too_many_preferences",
        "too_many_branches",
        "too_wide",
        "slow_peer",
    ),
    "dcm": ("too_many_groups", "too_many_routers", "too_many_questions", "flow_evicted"),
    "cm": (
        "too_many_senders",
        "too_many_reservations",
        "too_many_records",
        "too_many_requests",
        "too_many_groups",
        "too_many_sources",
        "too_many_tunnels",
        "too_many_waiting",
        "too_many_connections",
        "slow_peer",
    ),
    "node": ("http_refused",),
    "probes": ("probe_limited",),
}
"""The counters that rise at a limit. Logging where they do would be a cost for each packet."""

INTERVAL = 5.0

log = logging.getLogger(__name__)


async def keep_logging(show: Show) -> None:
    before: Counter[tuple[str, str]] = Counter()
    while True:
        await asyncio.sleep(INTERVAL)
        report = await show("counters", None)
        now = Counter(
            {(s, name): report[s][name] for s in LIMITS.keys() & report for name in LIMITS[s]}
        )
        for (section, name), times in (now - before).items():
            meaning = report["meanings"][section][name]
            log.warning("at a limit, %d times: %s (%s.%s)", times, meaning, section, name)
        before = now
