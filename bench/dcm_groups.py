"""One DCR takes a million joins from a router of its area. The baseline has 100,000.

The time runs from the first join until the DCR has an entry for each, in the kernel too, and
another area's DCR has the labels. The benchmark plays the router, with the real core.
"""

import asyncio
import json
import random
import sys
import time
from ipaddress import ip_address

from bench.bgmp_joins import resident_mb
from exacast.lab import lifecycle, nodes
from frmd.config import NodeConfig
from frmd.dcm.links import Links
from mcastlib.settings import load
from migp.dcm.router import Router
from tests.support.labs import PORT, lab_up, wait_for

SIZES = (100_000, 1_000_000)
TARGET_RATIO = 12
ROUTERS = {
    "dcr": {"area": 1, "candidate": True, "links": ["other"]},
    "below": {"area": 1, "links": ["dcr"]},
    "other": {"area": 2, "candidate": True, "links": ["campus"], "hosts": 1},
}
DOMAINS = {"campus": {"asn": 65001, "area": 2, "routers": ROUTERS, "dcm": {"hold_time": 4}}}


async def speak(router):
    links = Links(router, lambda: None)
    await links.start()
    try:
        while True:
            router.advance(asyncio.get_running_loop().time())
            links.rouse()
            await asyncio.sleep(0.05)
    finally:
        links.close()


async def join(bed, groups):
    settings = load(NodeConfig, bed.lab.node_dir("below") / nodes.CONFIG).dcm
    router = Router(65001, settings, asyncio.get_running_loop().time())
    for group in groups:
        router.set_members(group, True, False)

    async def until(node, key, value):
        await asyncio.to_thread(wait_for, lambda: bed.ask(node, "status")[key] == value, 600)

    pid, lost = bed.ask("dcr", "status")["pid"], bed.counted("dcr", "dcm")["session_lost"]
    memory, speaking = resident_mb(pid), asyncio.create_task(speak(router))
    while not router.upstream:
        await asyncio.sleep(0.001)
    started = time.perf_counter()
    await until("other", "dcm_labels", len(groups))
    seconds, grown = time.perf_counter() - started, resident_mb(pid) - memory

    with bed.sender("other-h1") as sender:
        for group in groups[:: len(groups) // 100]:
            sender.sendto(b"", (str(ip_address(group)), PORT))
    await asyncio.to_thread(wait_for, lambda: bed.counted_by("dcr", "ebpf")["tunnel_out"] == 100)
    assert bed.counted("dcr", "dcm")["session_lost"] == lost
    speaking.cancel()
    return {"seconds": round(seconds, 2), "memory_mb": round(grown)}


def measure(size):
    groups = [
        (0xEF000000 + n).to_bytes(4) for n in random.Random(size).sample(range(1 << 24), size)
    ]
    with lab_up(DOMAINS, "ebpf") as bed:
        for node in ("below", "campus"):
            lifecycle.set_node(bed.lab, node, "stop")
        wait_for(lambda: bed.ask("dcr", "status")["dcm_sessions_up"] == 1)
        with bed.inside("below"):
            return asyncio.run(join(bed, groups))


def main():
    small, large = map(measure, SIZES)
    ratios = {key: round(large[key] / small[key], 1) for key in small}
    print(json.dumps({str(SIZES[0]): small, str(SIZES[1]): large, "ratio": ratios}))
    return int(max(ratios.values()) > TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
