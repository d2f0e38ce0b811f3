"""A sidecar behind a real BIRD, a stream through it, and a neighbour that feeds BIRD routes."""

import contextlib

from exacast.lab import lifecycle
from tests.support import mrt
from tests.support.labs import lab_up, wait_for
from tests.support.peer import AS_SEQUENCE, Peer, as_path, read_prefixes

FEEDER = 64999
DOMAINS = {
    "feeder": {"asn": FEEDER, "multicast": False, "providers": ["home"]},
    "home": {"asn": 4200000001, "bgp": "bird"},
    "away": {"asn": 4200000002, "providers": ["home"]},
}
LAST = "203.0.113.0/24"

# What the feeder sends goes to a table of its own, and from there only to internal peers.
_BIRD = """
router id 198.19.0.200;
log stderr {{ warning, error }};
ipv4 table fed;
protocol device {{}}
protocol kernel {{ ipv4 {{ export where proto != "feeder"; }}; }}
protocol bgp feeder {{
    local as 4200000001; neighbor {feeder} as 64999; passive; hold time 0;
    ipv4 {{ table fed; import all; export none; }};
}}
protocol pipe tap {{ table fed; peer table master4; export all; import none; disabled; }}
protocol bgp away {{
    local as 4200000001; neighbor {away} as 4200000002; hold time 9;
    ipv4 {{ import all; export where proto != "feeder"; }};
}}
protocol bgp sidecar {{
    local as 4200000001; neighbor {sidecar} as 4200000001; direct; passive; hold time 9;
    error wait time 1, 2; ipv4 {{ import all; export all; }};
}}
"""


class Feed:
    def __init__(self, bed):
        self.bed = bed
        home = bed.topology.borders["home"]
        self.link = home.sidecar_link
        addresses = {session.domain: session.remote.address.ip for session in home.sessions}
        for node in ("feeder", "home-router"):
            lifecycle.set_node(bed.lab, node, "stop")
        config = _BIRD.format(sidecar=self.link.b.address.ip, **addresses)
        (bed.lab.node_dir("home-router") / "bird.conf").write_text(config)
        lifecycle.set_node(bed.lab, "home-router", "start")
        self.peer = Peer(bed, "feeder", "home-router")
        self.await_sidecar()

    def birdc(self, words):
        return self.bed.run("home-router", "birdc", *words.split())

    def await_sidecar(self):
        for border in ("home", "away"):
            wait_for(lambda border=border: self.bed.ask(border, "status")["carriers"], 60)

    def heard(self):
        return self.bed.ask("home", "neighbors")["sessions"][0]["prefixes_heard"]

    def send(self, withdrawn, announced, path, attributes):
        self.peer.update(withdrawn, announced, as_path((AS_SEQUENCE, [FEEDER])) + path, attributes)

    def load(self, table):
        """Into BIRD, and no further. Returns how many routes it has taken."""
        for prefixes, path, attributes in table:
            for start in range(0, len(prefixes), 400):
                self.send(b"", b"".join(prefixes[start : start + 400]), path, attributes)
        self.peer.announce(LAST)
        self.await_last()
        return int(self.birdc("show route table fed count").splitlines()[1].split()[0])

    def await_last(self):
        command = ["birdc", "show", "route", "table", "fed", LAST]
        wait_for(lambda: LAST in self.bed.lab.run("home-router", command)[1], 300)

    def replay(self, trace):
        """Through BIRD to the sidecar. Returns the prefixes named, and those the sidecar heard."""
        self.birdc("enable tap")
        named, before = 0, self.heard()
        for withdrawn, announced, *rest in trace:
            named += len([*read_prefixes(withdrawn), *read_prefixes(announced)])
            self.send(withdrawn, announced, *rest)
        # A malformed carrier is a marker that the sidecar shows having seen.
        marks = self.bed.counted("home", "frm")["malformed_attribute"]
        self.peer.announce(LAST, attributes=[(0xC0, 246, b"end %d" % marks)])
        wait_for(lambda: self.bed.counted("home", "frm")["malformed_attribute"] > marks, 300)
        return named, self.heard() - before

    def faults(self):
        counters = [self.bed.counted(border, "bgp") for border in ("home", "away")]
        return sum(counters[0].values()) + sum(counters[1].values()) + self.peer.closed.is_set()


@contextlib.contextmanager
def fed_sidecar():
    with lab_up(DOMAINS, "ebpf") as bed:
        feed = Feed(bed)
        with contextlib.closing(feed.peer):
            yield feed


def generated_trace():
    for prefixes, path, attributes in mrt.generated_table(3000):
        yield b"", b"".join(prefixes), path, attributes
        yield prefixes[0], b"", b"", []
