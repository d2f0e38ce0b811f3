"""A full table, fed by BIRD to a sidecar that is carrying a stream.

In the same run the same BIRD feeds the same table to an ExaBGP whose process only counts, and to
FRR. Then the update traces are replayed through BIRD to the sidecar.
"""

import argparse
import contextlib
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

from exacast.lab import lifecycle
from exacast.lab.routers import ROUTERS
from tests.support import DATA, mrt
from tests.support.feed import Feed, fed_sidecar, generated_trace
from tests.support.labs import Stream, collect, drain, fresh_group, wait_for

TABLE = DATA / "mrt/routeviews.route-views.jinx.ribs.1401487200.bz2"
TARGET_RATIO, TARGET_MB = 1.3, 300

COUNTER = """
import os, sys
count, out = 0, os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT)
while chunk := sys.stdin.buffer.read1(1 << 20):
    chunk += b"" if chunk.endswith(b"\\n") else sys.stdin.buffer.readline()
    count += chunk.count(b'"nlri"')
    os.pwrite(out, b"%12d" % count, 0)
"""


def timed_feed(feed: Feed, routes: int, heard, pause: float = 0.1) -> float:
    """Seconds from opening the tap until the receiver has heard of every route."""
    before, started = heard(), time.perf_counter()
    feed.birdc("enable tap")
    while heard() < before + routes:
        if time.perf_counter() - started > 600:
            sys.exit("the table did not arrive")
        time.sleep(pause)
    return time.perf_counter() - started


def peak_memory_mb(feed: Feed) -> float:
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in feed.bed.lab.processes(["home"]))
    return sum(int(status.split("VmHWM:")[1].split()[0]) for status in statuses) * 1024 / 1e6


def empty_the_seat(feed: Feed) -> None:
    lifecycle.set_node(feed.bed.lab, "home", "stop")
    feed.birdc("disable tap")
    wait_for(
        lambda: (
            feed.birdc("show route table master4 count")
            .splitlines()[1]
            .startswith(("0 ", "1 ", "2 "))
        ),
        60,
    )


@contextlib.contextmanager
def unharmed_stream(feed: Feed, harm: dict[str, int]):
    bed, group, faults = feed.bed, fresh_group(), feed.faults()
    with bed.member("home-h1", group) as member:
        bed.await_members(group, ["home"], borders=["away"])
        with Stream(bed.sender("away-h1"), group, rate=20, longest=900) as stream:
            yield
        arrived = collect(member, len(stream.sent)) + drain(member)
    harm["sent"] += len(stream.sent)
    harm["missed"] += len(set(stream.sent) - set(arrived))
    harm["duplicates"] += len(arrived) - len(set(arrived))
    harm["bgp_faults"] += feed.faults() - faults


def sidecar(feed: Feed, routes: int, harm: dict[str, int]) -> tuple[float, float]:
    lifecycle.set_node(feed.bed.lab, "home", "start")
    feed.await_sidecar()
    with unharmed_stream(feed, harm):
        seconds = timed_feed(feed, routes, feed.heard)
    return seconds, peak_memory_mb(feed)


def start_in_the_seat(feed: Feed, *command) -> None:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    feed.bed.lab.spawn("home", command, **quiet)
    wait_for(lambda: "Established" in feed.birdc("show protocols sidecar"), 60)


def bare_exabgp(feed: Feed, routes: int, config: str) -> float:
    """With the sidecar's own ExaBGP configuration, but another process."""
    place = feed.bed.lab.node_dir("home")
    (place / "count.py").write_text(COUNTER)
    (place / "count").write_text("0")
    ours = next(line for line in config.splitlines() if line.strip().startswith("run "))
    (place / "bare.conf").write_text(
        config.replace(ours, f"run {sys.executable} {place}/count.py {place}/count;")
    )
    start_in_the_seat(
        feed, "exabgp", "--env-file", place / "exabgp.env", "server", place / "bare.conf"
    )
    return timed_feed(feed, routes, lambda: int((place / "count").read_text()))


def frr(feed: Feed, routes: int) -> float:
    place, router = feed.bed.lab.node_dir("home"), feed.link.a.address.ip
    (place / "frr.conf").write_text(
        f"router bgp 4200000001\n bgp router-id 1.1.1.1\n neighbor {router} remote-as internal\n"
    )
    (place / "vtysh.conf").touch()
    options = (
        "-S",
        "-Z",
        "-P",
        "0",
        "--vty_socket",
        place,
        "-i",
        place / "bgpd.pid",
        "-f",
        place / "frr.conf",
    )
    start_in_the_seat(feed, ROUTERS["frr"].program, *options)

    def heard() -> int:
        summary = feed.bed.run(
            "home",
            "vtysh",
            "--vty_socket",
            place,
            "--config_dir",
            place,
            "-c",
            "show bgp summary json",
        )
        return json.loads(summary)["ipv4Unicast"]["peers"][str(router)]["pfxRcd"]

    return timed_feed(feed, routes, heard, pause=0.25)


def replay_traces(harm: dict[str, int]) -> dict[str, object]:
    files = [*DATA.glob("mrt/*updates*"), *DATA.glob("mrt/*_bgp.mrt")]
    traces = {path.name: mrt.updates(path) for path in sorted(files)} or {
        "generated": generated_trace()
    }
    with fed_sidecar() as feed, unharmed_stream(feed, harm):
        return {
            name: dict(zip(("prefixes", "passed_on_by_bird"), feed.replay(trace), strict=True))
            for name, trace in traces.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    table = mrt.table(TABLE) if TABLE.exists() else mrt.generated_table(500_000)
    harm = dict.fromkeys(("sent", "missed", "duplicates", "bgp_faults"), 0)
    ours, bare, memory = [], [], []
    with fed_sidecar() as feed:
        routes = feed.load(table)
        config = (feed.bed.lab.node_dir("home") / "exabgp.conf").read_text()
        for _ in range(rounds):
            empty_the_seat(feed)
            bare.append(bare_exabgp(feed, routes, config))
            empty_the_seat(feed)
            seconds, megabytes = sidecar(feed, routes, harm)
            ours.append(seconds)
            memory.append(megabytes)
        empty_the_seat(feed)
        frr_seconds = frr(feed, routes)
    result = {
        "table": TABLE.name if TABLE.exists() else "generated",
        "routes": routes,
        "sidecar_seconds": [round(each, 1) for each in ours],
        "bare_exabgp_seconds": [round(each, 1) for each in bare],
        "vs_bare_exabgp": round(statistics.median(ours) / statistics.median(bare), 2),
        "frr_seconds": round(frr_seconds, 1),
        "sidecar_peak_mb": round(max(memory)),
        "traces": replay_traces(harm),
        "stream": harm,
    }
    print(json.dumps(result, indent=2))
    if result["vs_bare_exabgp"] > TARGET_RATIO or result["sidecar_peak_mb"] > TARGET_MB:
        sys.exit(f"over the target of {TARGET_RATIO} times the time, in {TARGET_MB} MB")
    if harm["missed"] or harm["duplicates"] or harm["bgp_faults"]:
        sys.exit("the stream or a session was harmed")


if __name__ == "__main__":
    main()
