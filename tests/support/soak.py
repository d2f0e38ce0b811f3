"""A lab under streams by FRM and BGMP, and the faults that it must heal from.

Whichever one thing fails, a way remains between any two hosts.
"""

import contextlib
import itertools
import os
import select
import signal
import struct
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

from exacast.lab import lifecycle
from tests.support.clock.sitecustomize import offset_of
from tests.support.labs import PORT, lab_up, wait_for
from tests.support.trees import holds_nothing

DOMAINS = {
    "top": {"asn": 65001, "bgmp": {"ranges": ["239.192.0.0/15"]}},
    "left": {"asn": 65002, "providers": ["top"], "hosts": 0},
    "right": {"asn": 65003, "providers": ["top"], "hosts": 0},
    "west": {"asn": 65004, "providers": ["left", "right"]},
    "east": {
        "asn": 65005,
        "borders": 2,
        "providers": ["left", {"domain": "right", "border": 2}],
        "lan_borders": [[1, 2]],
    },
}
HOSTS = ("top-h1", "west-h1", "east-h1")
GROUPS = ("239.1.0.1", "239.192.0.1")
PATIENCE = 10.0

_HOLD = {"hold_time": 5}
"""Only this timer finds a one-way loss. The far end may take a keepalive and a second longer."""
_PAUSE = 0.02
_PACKET = struct.Struct("!BI")


class Traffic:
    """Every host sends numbered packets to each group, and hears those of the others."""

    def __init__(self, bed):
        self.duplicates = []
        self.rounds = 0
        self._bed = bed
        self._senders = [bed.sender(host) for host in HOSTS]
        self._members = {}
        self._heard = {(h, g, s): set() for h in HOSTS for g in GROUPS for s in HOSTS if s != h}
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        for host in HOSTS:
            for group in GROUPS:
                self.join(host, group)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for sock in (*self._senders, *self._members.values()):
            sock.close()

    def join(self, host, group):
        with self._lock:
            self._members[host, group] = self._bed.member(host, group)

    def leave(self, host, group):
        with self._lock:
            self._members.pop((host, group)).close()

    def lost(self, rounds):
        return {k: n for k, heard in self._heard.items() if (n := len(set(rounds) - heard))}

    def longest_gap(self, rounds):
        longest = 0
        for heard in self._heard.values():
            marks = [rounds.start - 1, *(n for n in rounds if n in heard), rounds.stop]
            longest = max(longest, *(b - a - 1 for a, b in itertools.pairwise(marks)))
        return longest

    def await_steady(self, patience=PATIENCE):
        """Until every member has had ten packets running of every stream."""
        started = time.monotonic()
        while True:
            first = self.rounds
            wait_for(lambda first=first: self.rounds > first + 14)
            lost = [k for k in self.lost(range(first, first + 10)) if k[:2] in self._members]
            if not lost:
                return
            assert time.monotonic() < started + patience, f"(member, group, sender): {lost}"

    def _run(self):
        while not self._stop.wait(_PAUSE):
            for number, sock in enumerate(self._senders):
                for group in GROUPS:
                    sock.sendto(_PACKET.pack(number, self.rounds), (group, PORT))
            self.rounds += 1
            with self._lock:
                places = {sock: place for place, sock in self._members.items()}
                while ready := select.select(places, [], [], 0)[0]:
                    for sock in ready:
                        self._note(*places[sock], *_PACKET.unpack(sock.recv(64)))

    def _note(self, host, group, sender, number):
        if (heard := self._heard.get(key := (host, group, HOSTS[sender]))) is not None:
            self.duplicates += [(*key, number)] * (number in heard)
            heard.add(number)


@contextlib.contextmanager
def soak_lab(engine, **tuning):
    with tempfile.TemporaryDirectory() as clocks:
        path = os.pathsep.join(
            filter(None, (str(Path(__file__).parent / "clock"), os.environ.get("PYTHONPATH")))
        )
        with (
            mock.patch.dict(os.environ, PYTHONPATH=path, EXACAST_TEST_CLOCKS=clocks),
            lab_up(DOMAINS, engine, bgp=_HOLD, bgmp=_HOLD, **tuning) as bed,
        ):
            yield bed


def _link(bed, rng):
    link = rng.choice(
        [
            each
            for each in bed.topology.links
            if "east" not in each.a.node or "east" not in each.b.node
        ]
    )
    return rng.sample([link.a, link.b], 2)


@contextlib.contextmanager
def cut(bed, _, rng):
    ends = [port.node for port in _link(bed, rng)]
    lifecycle.set_link(bed.lab, *ends, False)
    yield ends
    lifecycle.set_link(bed.lab, *ends, True)


@contextlib.contextmanager
def one_way_loss(bed, _, rng):
    """Frames go to a MAC address that nobody has. A firewall would not see those of eBPF."""
    near, far = _link(bed, rng)
    entry = str(far.address.ip), "dev", near.interface
    bed.run(near.node, "ip", "neigh", "replace", *entry, "lladdr", "02:00:00:00:de:ad")
    yield near.node, far.node
    bed.run(near.node, "ip", "neigh", "del", *entry)


def _killer(key):
    @contextlib.contextmanager
    def kill(bed, _, rng):
        border = rng.choice(bed.multicast_borders)
        os.kill(pid := bed.ask(border, "status")[key], signal.SIGKILL)
        wait_for(lambda: pid not in bed.lab.processes([border]))
        lifecycle.set_node(bed.lab, border, "start")
        yield border

    return kill


@contextlib.contextmanager
def dead_border(bed, _, rng):
    border = rng.choice(["left", "right", "east", "east-b2"])
    lifecycle.set_node(bed.lab, border, "kill")
    yield border
    lifecycle.set_node(bed.lab, border, "start")


@contextlib.contextmanager
def reload(bed, _, rng):
    """A neighbour is taken out of the file, and put back."""
    (near, far), before = _link(bed, rng), {}

    def remove(config):
        for section, key in (("bgp", "neighbors"), ("bgmp", "peers")):
            listed = before[section, key] = config[section][key]
            config[section][key] = [p for p in listed if p["address"] != str(far.address.ip)]

    def restore(config):
        for (section, key), listed in before.items():
            config[section][key] = listed

    assert len(bed.reload(near.node, remove)) == 2
    yield near.node, far.node
    bed.reload(near.node, restore)


@contextlib.contextmanager
def clock_step(bed, _, rng):
    border, step = (
        rng.choice(bed.multicast_borders),
        rng.choice([-86400, -3600, -30, 30, 3600, 86400]),
    )
    offset_of(bed.lab.network(border))[0] += step
    yield border, step


@contextlib.contextmanager
def churn(_, traffic, rng):
    places = rng.sample([(host, group) for host in HOSTS for group in GROUPS], 3)
    for place in places * 3:
        traffic.leave(*place)
        time.sleep(rng.choice([0, 0.05, 0.4]))
        traffic.join(*place)
    traffic.leave(*places[0])
    yield places[0]
    traffic.join(*places[0])


FAULTS = {
    "cut": cut,
    "one_way_loss": one_way_loss,
    "kill_frmd": _killer("pid"),
    "kill_exabgp": _killer("exabgp_pid"),
    "kill_plugin": _killer("bgp_process_pid"),
    "dead_border": dead_border,
    "reload": reload,
    "clock_step": clock_step,
    "churn": churn,
}


def suffer(bed, traffic, kind, rng, patience=PATIENCE):
    """Returns what was hit, and the longest that a member went without a stream: while the fault
    lasted, or from its mend until the lab had converged."""
    first, started, where = traffic.rounds, time.monotonic(), None
    try:
        with FAULTS[kind](bed, traffic, rng) as where:
            traffic.await_steady(patience)
        bed.converge()
        traffic.await_steady(patience)
        assert traffic.duplicates == []
    except AssertionError as error:
        error.add_note(f"after {kind} of {where}")
        raise
    round_time = (time.monotonic() - started) / (traffic.rounds - first)
    gap = (
        0 if kind == "churn" else round_time * traffic.longest_gap(range(first, traffic.rounds - 4))
    )
    assert gap < patience, (kind, where, gap)
    return where, gap


def is_empty(bed):
    """No border holds anything of a group."""
    for border in bed.multicast_borders:
        status = bed.ask(border, "status")
        members = [bed.ask(border, "members", group) for group in GROUPS]
        if status["groups"] or any(each["local"] or each["domains"] for each in members):
            return False
    return holds_nothing(bed)
