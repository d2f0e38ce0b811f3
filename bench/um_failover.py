"""The gap in UM's streams when an agent is killed, in conf/labs/um.toml. The baseline is the
silence after which an agent counts as dead."""

import itertools
import json
import sys
from contextlib import ExitStack

from exacast.lab import lifecycle
from mcastlib.settings import read_toml
from tests.support import ROOT
from tests.support.labs import Stream, collect, drain, lab_up
from tests.support.um_lab import GROUP, agents, dm_of_office, restart
from umcast.settings import MISSED

TARGET_SECONDS = 5
ROUNDS = 3
HOSTS = {"office-h3", "shop-h2", "home-h2", "cloud-h1", "campus-h2"}


def gap(bed, victim):
    """The longest at any island that still has an agent, in a stream from behind the NAT."""
    island = victim.rpartition("-")[0]
    hosts = [
        host for host in HOSTS if island in ("office", "campus") or not host.startswith(island)
    ]
    with ExitStack() as stack:
        members = [stack.enter_context(bed.member(host, GROUP)) for host in hosts]
        with Stream(bed.sender("home-h1"), GROUP, rate=100) as stream:
            heard = [collect(member, 50) for member in members]
            lifecycle.set_node(bed.lab, victim, "kill")
            stream.let_run(700)
        heard = [first + drain(member) for first, member in zip(heard, members, strict=True)]
    restart(bed, victim)
    gaps = []
    for payloads in heard:
        numbers = sorted(map(int.from_bytes, payloads))
        assert len(set(numbers)) == len(numbers), "duplicates"
        gaps += (b - a for a, b in itertools.pairwise([*numbers, len(stream.sent)]))
    return round(max(gaps) / stream.real_rate, 2)


def interior_node(bed):
    reports = agents(bed)
    return max(reports.keys() - {"home-h1"}, key=lambda node: len(reports[node]["tunnels"]))


def main():
    report = {}
    for routing in ("shared", "source"):
        um = read_toml(ROOT / "conf/labs/um.toml")["um"] | {"routing": routing}
        with lab_up("um", um=um) as bed:
            report["silence"] = MISSED * bed.topology.spec.um.interval
            for choose in (dm_of_office, interior_node):
                name = f"{routing}_{choose.__name__}"
                report[name] = max(gap(bed, choose(bed)) for _ in range(ROUNDS))
    print(json.dumps(report))
    return int(max(report.values()) > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
