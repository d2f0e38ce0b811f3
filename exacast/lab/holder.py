"""The process that owns a lab's namespaces: `python -m exacast.lab.holder DIRECTORY`.

It builds the network, writes the lab's record, and prints `ready` or what went wrong. From then
on it is tied to its parent: if its input ends, it destroys the lab. So a parent that dies in any
way leaves nothing behind. The line `stay` cuts that tie.
"""

import contextlib
import os
import resource
import secrets
import shutil
import signal
import sys
from pathlib import Path

from pyroute2 import NetlinkError

from exacast.lab import namespaces, network
from exacast.lab.running import SPEC, SWITCHES, Lab, Record
from exacast.lab.spec import LabSpec
from exacast.lab.topology import Topology
from mcastlib.errors import Failure
from mcastlib.settings import load


def _build(directory: Path) -> None:
    topology = Topology(load(LabSpec, directory / SPEC))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    rootless = namespaces.leave_the_machines_network()
    networks = {node: namespaces.new_network() for node in topology.nodes}
    network.build(topology, networks)
    networks[SWITCHES] = namespaces.current_network()
    inodes = {node: os.fstat(descriptor).st_ino for node, descriptor in networks.items()}
    Record(os.getpid(), secrets.token_hex(16), rootless, networks, inodes).write(directory)


def main() -> None:
    directory = Path(sys.argv[1])
    try:
        _build(directory)
    except (Failure, OSError, NetlinkError) as error:
        shutil.rmtree(directory, ignore_errors=True)
        print(f"cannot build the lab's network: {error}")
        return
    lab = Lab(directory.name)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        os.write(sys.stdout.fileno(), b"ready\n")
        if sys.stdin.readline() == "stay\n":
            while True:
                signal.pause()
    lab.destroy()


if __name__ == "__main__":
    main()
