"""A replicator in a namespace, with one veth in and one out for each copy.

The kernel carries a frame through veth, the replicator and out again inside the call that sends it.
So the time of those calls is the time of forwarding, on one core, with no queue to overflow.
"""

import contextlib
import ctypes
import os
import socket
import subprocess
import time
from ipaddress import ip_address
from pathlib import Path

from exacast.lab import namespaces

OUR_MAC, THEIR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
FORWARDER, UPSTREAM, HOST = (ip_address(a) for a in ("198.19.0.1", "198.18.0.2", "198.18.0.9"))
IN = 1000
"""The index of the interface by which packets come."""

_libc = ctypes.CDLL(None, use_errno=True)
_MOST_IN_A_CALL = 1024


def neighbor(number):
    return ip_address("198.19.1.0") + number


def run(program, *lines):
    subprocess.run([program, "-batch", "-"], input="\n".join(lines), text=True, check=True)


class Rig(contextlib.ExitStack):
    def __init__(self, fan_out):
        super().__init__()
        self.outs = [f"out{number}" for number in range(fan_out)]
        self._border, self._world = namespaces.new_network(), namespaces.new_network()
        for network in (self._border, self._world):
            self.callback(os.close, network)
            with namespaces.visiting(network):
                Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        far = f"address {THEIR_MAC.hex(':')} netns /proc/{os.getpid()}/fd/{self._world}"
        with self.inside():
            for index, name in enumerate(("in", *self.outs), IN):
                ours = f"name {name} index {index} address {OUR_MAC.hex(':')} up"
                run("ip", f"link add {ours} type veth peer name {name} {far}")
        with namespaces.visiting(self._world):
            run("ip", *(f"link set dev {name} up" for name in ("in", *self.outs)))
            self._wire = self.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            self._wire.bind(("in", 0))
            # Or the far end would spend longer on a multicast copy than on a tunnelled one.
            chain = (
                'chain {0} {{ type filter hook ingress device "{0}" priority 0; policy drop; }}\n'
            )
            rules = "table netdev sink {\n" + "".join(map(chain.format, self.outs)) + "}\n"
            subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)

    def inside(self):
        return namespaces.visiting(self._border)

    def route(self):
        """Each neighbour lies behind a gateway on a link of its own."""
        lines = ["link set lo up", f"address add {FORWARDER} dev lo"]
        lines.append("address add 198.18.0.1/24 dev in")
        for number, name in enumerate(self.outs):
            near, gateway = (ip_address("198.18.1.0") + 4 * number + n for n in (1, 2))
            lines.append(f"address add {near}/30 dev {name}")
            lines.append(f"neighbor add {gateway} lladdr {THEIR_MAC.hex(':')} dev {name}")
            lines.append(f"route add {neighbor(number)} via {gateway}")
        with self.inside():
            run("ip", *lines)

    def delivered(self):
        """The frames that have reached the far ends."""
        with namespaces.visiting(self._world):
            rows = map(bytes.split, Path("/proc/thread-self/net/dev").read_bytes().splitlines())
        return sum(int(row[2]) for row in rows if row[0].startswith(b"out"))

    def send(self, frames):
        """Returns the seconds that it took. They must be of one length."""
        size, data = len(frames[0]), ctypes.create_string_buffer(b"".join(frames))
        vectors = (ctypes.c_uint64 * (2 * len(frames)))()
        vectors[::2] = range(start := ctypes.addressof(data), start + size * len(frames), size)
        vectors[1::2] = [size] * len(frames)
        messages = (ctypes.c_uint64 * (8 * len(frames)))()  # struct mmsghdr
        messages[2::8] = range(start := ctypes.addressof(vectors), start + 16 * len(frames), 16)
        messages[3::8] = [1] * len(frames)
        sent, started = 0, time.perf_counter()
        while sent < len(frames):
            rest, count = (
                ctypes.byref(messages, 64 * sent),
                min(_MOST_IN_A_CALL, len(frames) - sent),
            )
            if (taken := _libc.sendmmsg(self._wire.fileno(), rest, count, 0)) < 0:
                raise OSError(ctypes.get_errno(), "sendmmsg")
            sent += taken
        return time.perf_counter() - started
