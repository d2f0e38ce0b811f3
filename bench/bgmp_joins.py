"""One router takes 100,000 joins from a peer. The baseline, in the same run, is 10,000.

The groups are scattered, so that no two entries merge. The time runs from the first UPDATE until
the router has a target list for each, in the kernel too, and has joined each toward the root.
"""

import json
import random
import socket
import statistics
import sys
import time
from ipaddress import ip_address
from pathlib import Path

from bgmp import updates
from bgmp.opening import Open
from bgmp.settings import PORT as BGMP_PORT
from exacast.lab import lifecycle
from mcastlib.interest import EVERYTHING
from mcastlib.peering.framing import Type, frame
from tests.support.labs import PORT, lab_up, wait_for

SIZES = (10_000, 100_000)
ROUNDS = 3
TARGET_RATIO = 12
DOMAINS = {
    "root": {"asn": 65001, "bgmp": {"ranges": ["239.0.0.0/8"]}},
    "router": {"asn": 65002, "providers": ["root"], "hosts": 0},
    "peer": {"asn": 65003, "providers": ["router"], "hosts": 0},
}


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6


def measure(size: int) -> dict[str, float]:
    numbers = random.Random(size).sample(range(1 << 23), size)
    groups = [(0xEF000000 + 2 * number).to_bytes(4) for number in numbers]
    joins = updates.pack(each for g in groups for each in updates.change(g, None, EVERYTHING))
    with lab_up(DOMAINS, "ebpf", bgmp={"hold_time": 600}) as bed:
        lifecycle.set_node(bed.lab, "peer", "stop")
        (link,) = bed.topology.borders["peer"].sessions
        wait_for(lambda: bed.ask("router", "status")["bgmp_peers_up"] == 1)
        with bed.inside("peer"):
            session = socket.create_connection((str(link.remote.address.ip), BGMP_PORT))
        session.sendall(frame(Type.OPEN, Open(600, bytes(4)).encode()) + frame(Type.KEEPALIVE))
        wait_for(lambda: bed.ask("router", "status")["bgmp_peers_up"] == 2)
        pid = bed.ask("router", "status")["pid"]
        lost = bed.counted("router", "bgmp")["session_lost"]

        memory, started = resident_mb(pid), time.perf_counter()
        session.sendall(b"".join(frame(Type.UPDATE, body) for body in joins))
        wait_for(lambda: bed.counted("root", "bgmp")["joins_received"] == size, 120)
        seconds, grown = time.perf_counter() - started, resident_mb(pid) - memory

        # The peer's forwarder went with its BGP session, so its copies are counted as unroutable.
        wait_for(lambda: bed.ask("root", "status")["bgmp_groups"] == size, 120)
        with bed.sender("root-h1") as sender:
            for group in groups[:: size // 100]:
                sender.sendto(b"", (str(ip_address(group)), PORT))
        wait_for(lambda: bed.counted_by("router", "ebpf")["no_route"] == 100)
        assert bed.counted("router", "bgmp")["session_lost"] == lost
        session.close()
    return {"seconds": seconds, "memory_mb": grown}


def main() -> None:
    rounds = [[measure(size) for size in SIZES] for _ in range(ROUNDS)]
    small, large = (
        {key: round(statistics.median(r[at][key] for r in rounds), 2) for key in rounds[0][at]}
        for at in range(2)
    )
    ratios = {key: round(large[key] / small[key], 1) for key in small}
    print(json.dumps({str(SIZES[0]): small, str(SIZES[1]): large, "ratio": ratios}, indent=2))
    if max(ratios.values()) > TARGET_RATIO:
        sys.exit(f"over the target of {TARGET_RATIO} times")


if __name__ == "__main__":
    main()
