"""Real labs, used from plain sockets. All of it needs root."""

import contextlib
import itertools
import os
import select
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from ipaddress import ip_address

import pytest
import tomli_w

from exacast.lab import convergence, lifecycle, namespaces, nodes
from exacast.lab.spec import LabSpec
from frmd import control, paths
from mcastlib.errors import Failure
from mcastlib.host import join, set_ttl
from mcastlib.settings import read_toml
from tests.support import ROOT

PORT = 5004
ENGINES = ["ebpf", "socket"]


def thorough(*values):
    """A case that only `make test-all` has time for."""
    return pytest.param(*values, marks=pytest.mark.thorough)


MAINLY_EBPF = ["ebpf", thorough("socket")]
"""For tests of the control plane, in which the engines differ little."""

_IP_MTU_DISCOVER, _PMTUDISC_DO, _SO_RCVBUFFORCE = 10, 2, 33
_ETH_P_ALL = 3
_numbers = itertools.count(1)


def fresh_group(family=4):
    """One that no border has a header for, so that its first packet is a cache miss."""
    number = next(_numbers)
    return f"239.7.{number >> 8}.{number & 255}" if family == 4 else f"ff0e::7:{number:x}"


def _udp_socket(family):
    return socket.socket(socket.AF_INET if family == 4 else socket.AF_INET6, socket.SOCK_DGRAM)


def wait_for(condition, patience=20.0):
    """Poll until `condition` is true. A daemon that does not answer yet counts as false."""
    deadline, pause = time.monotonic() + patience, 0.02
    while True:
        with contextlib.suppress(Failure):
            if result := condition():
                return result
        assert time.monotonic() < deadline, f"still false after {patience} s"
        time.sleep(pause := min(1.05 * pause, 0.1))


def exacast(*arguments, **options):
    command = [sys.executable, "-m", "exacast", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)


@contextlib.contextmanager
def lab_up(description, engine="auto", **more):
    """`description` is the name of a shipped lab, or a table of domains."""
    shipped = isinstance(description, str)
    table = (
        read_toml(ROOT / "conf/labs" / f"{description}.toml")
        if shipped
        else {"domains": description}
    )
    spec = LabSpec(**table | more | {"name": f"test-{os.getpid()}-{next(_numbers)}"})
    with lifecycle.running(spec, engine) as lab:
        yield Bed(lab, engine)
        for log in lab.directory.glob("*/*.log"):
            assert "Traceback" not in log.read_text(), log.read_text()


class Bed:
    def __init__(self, lab, engine):
        self.lab = lab
        self.engine = engine
        self.ask = lab.ask
        self.topology = lifecycle.topology_of(lab)
        domains = self.topology.spec.domains
        self.multicast_domains = [name for name, domain in domains.items() if domain.multicast]
        self.multicast_borders = [
            n for n, b in self.topology.borders.items() if domains[b.domain].multicast
        ]

    def edit(self, border, change):
        file = self.lab.node_dir(border) / nodes.CONFIG
        config = read_toml(file)
        change(config)
        file.write_text(tomli_w.dumps(config))

    def reconfigure(self, border, change):
        """Restart a border with its configuration as `change` leaves it."""
        lifecycle.set_node(self.lab, border, "stop")
        self.edit(border, change)
        lifecycle.set_node(self.lab, border, "start")

    def reload(self, border, change):
        """The same with no restart. Returns the keys that have changed."""
        self.edit(border, change)
        return [each["key"] for each in self.request(border, reload={})["changes"]]

    def request(self, border, **fields):
        return control.request(self.lab.node_dir(border) / paths.CONTROL_SOCKET, fields)

    def command(self, node, *arguments):
        return exacast("lab", "exec", self.lab.name, node, "--", "exacast", *arguments)

    @contextlib.contextmanager
    def inside(self, node):
        with self.lab.network(node).open() as file, namespaces.visiting(file.fileno()):
            yield

    def run(self, node, *command):
        process = self.lab.spawn(node, command, stdout=subprocess.PIPE, text=True)
        output, _ = process.communicate(timeout=60)
        assert process.returncode == 0, output
        return output

    def converge(self):
        convergence.wait(self.lab, self.topology)

    def address(self, host, family=4):
        return str(next(a.ip for a in self.topology.hosts[host].addresses if a.version == family))

    def sender(self, host, ttl=16, dont_fragment=False, family=4):
        with self.inside(host):
            sock = _udp_socket(family)
        set_ttl(sock, ttl)
        if dont_fragment and family == 4:
            sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_DO)
        return sock

    def member(self, host, group, port=PORT, source=None):
        with self.inside(host):
            sock = _udp_socket(ip_address(group).version)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)
        sock.bind((group, port))
        join(sock, ip_address(group), source and ip_address(source))
        return sock

    def tap(self, node, interface):
        """A socket that gets every frame on an interface, in either direction."""
        with self.inside(node):
            sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)
        with self.inside(node):
            sock.bind((interface, _ETH_P_ALL))
        return sock

    def await_members(self, group, domains, borders=None):
        """Until every border has heard of exactly these member domains."""
        for border in borders or self.multicast_borders:
            expected = {
                self.topology.borders[name].asn
                for name in domains
                if name != self.topology.borders[border].domain
            }
            wait_for(
                lambda b=border, e=expected: (
                    {d["asn"] for d in self.ask(b, "members", group)["domains"]} == e
                )
            )

    def carried_from(self, border, source, group):
        """The domains that a source's packets are sent to."""
        trees = self.ask(border, "tree", group)["trees"]
        return [path[-1] for tree in trees if tree["source"] == source for path in tree["paths"]]

    def await_served(self, group, hosts):
        """Until each border knows of these hosts' LANs: its own, and its other borders'."""
        segments = [
            s for s in self.topology.segments if any(host.node in hosts for host in s.hosts)
        ]
        for segment in segments:
            attached = {port.node: port.interface for port in segment.borders}
            for border in self.topology.borders_of(self.topology.borders[min(attached)].domain):
                places = {attached.get(border.name)}
                if border.name not in attached:
                    places = {str(self.topology.borders[node].forwarders[0]) for node in attached}
                wait_for(
                    lambda name=border.name, places=places: any(
                        (each["lan"] or each["border"]) in places
                        for each in self.ask(name, "members", group)["local"]
                    )
                )

    def await_lans(self, border, group, count):
        wait_for(lambda: len(self.ask(border, "members", group)["local"]) == count)

    def counted(self, border, section="packets"):
        return Counter(self.ask(border, "counters")[section])

    def counted_by(self, border, engine):
        return Counter(self.ask(border, "counters")["engines"][engine])


def collect(sock, count, patience=10.0):
    """The next `count` payloads, or as many as come in time."""
    payloads, deadline = [], time.monotonic() + patience
    while (
        len(payloads) < count
        and select.select([sock], [], [], max(0, deadline - time.monotonic()))[0]
    ):
        payloads.append(sock.recv(1 << 17))
    return payloads


def read_ip(frame):
    """The source and destination of an Ethernet frame's IP packet, or None."""
    ends = {b"\x08\x00": (frame[26:30], frame[30:34]), b"\x86\xdd": (frame[22:38], frame[38:54])}
    return tuple(str(ip_address(end)) for end in ends.get(frame[12:14], ())) or None


def drain(*socks, quiet=0.2):
    """All that is waiting or comes before a spell of quiet."""
    payloads = []
    while ready := select.select(socks, [], [], quiet)[0]:
        payloads += [sock.recv(1 << 17) for sock in ready]
    return payloads


class Stream:
    """Numbered packets, sent in the background for the length of a `with` block."""

    def __init__(self, sock, group, rate=200, longest=120):
        self.sent = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send, args=(sock, group, rate, longest))

    def __enter__(self):
        self._started = time.monotonic()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.real_rate = len(self.sent) / (time.monotonic() - self._started)

    def let_run(self, packets):
        goal = len(self.sent) + packets
        wait_for(lambda: len(self.sent) >= goal)

    def assert_whole_at(self, member):
        assert sorted(collect(member, len(self.sent)) + drain(member)) == self.sent

    def _send(self, sock, group, rate, longest):
        with sock:
            for number in range(rate * longest):
                if self._stop.wait(1 / rate):
                    return
                self.sent.append(number.to_bytes(4))
                sock.sendto(self.sent[-1], (group, PORT))


def tshark(path, *arguments):
    command = ["tshark", "-r", path, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
