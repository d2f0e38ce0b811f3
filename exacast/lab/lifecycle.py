"""Bringing a lab up, and the faults that can be caused in one."""

import contextlib
import fcntl
import multiprocessing
import os
import shutil
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import tomli_w

from exacast.lab import convergence
from exacast.lab.running import RECORD, SPEC, SWITCHES, Lab, labs_dir, python
from exacast.lab.spec import LabSpec
from exacast.lab.topology import GROUP, Topology
from frmd.config import NodeConfig
from frmd.control import Report
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import BadInput, Failure
from mcastlib.settings import load, validate

CONFIG = "frmd.toml"
LOG = "frmd.log"

NodeAction = Literal["stop", "kill", "start"]


@contextlib.contextmanager
def running(spec: LabSpec, engine: EngineChoice = "auto", stay: bool = False) -> Iterator[Lab]:
    """A converged lab. It is gone after the block, unless that succeeds and `stay` is set."""
    topology = Topology(spec)
    directory = labs_dir() / spec.name
    configs = {
        name: topology.node_config(name, directory / name, engine) for name in topology.borders
    }
    for name, config in configs.items():
        validate(NodeConfig, config, f"the configuration derived for {name}")

    with _holder(spec, directory, stay):
        lab = Lab(spec.name)
        for name, config in configs.items():
            lab.node_dir(name).mkdir()
            (lab.node_dir(name) / CONFIG).write_text(tomli_w.dumps(config))
        daemons = {name: _start_daemon(lab, name) for name in configs}
        convergence.wait(lab, topology, lambda: _check_alive(lab, daemons))
        yield lab


def topology_of(lab: Lab) -> Topology:
    return Topology(load(LabSpec, lab.directory / SPEC))


def status(lab: Lab) -> Report:
    topology = topology_of(lab)
    borders = []
    for name, border in topology.borders.items():
        try:
            state = lab.ask(name, "status")
        except Failure:
            state = {}
        borders.append(
            {
                "name": name,
                "asn": border.asn,
                "forwarder": str(border.forwarder),
                "running": bool(state),
                "pid": state.get("pid"),
                "dataplane": state.get("dataplane"),
                "sessions": len(border.sessions),
                "sessions_up": state.get("sessions_up", 0),
                "unreachable": sorted(
                    topology.borders.keys() - topology.reachable_from(name) - {name}
                ),
            }
        )
    return {
        "name": lab.name,
        "directory": str(lab.directory),
        "rootless": lab.record.rootless,
        "converged": lab.alive and convergence.obstacle(lab, topology) is None,
        "group": GROUP,
        "borders": borders,
        "hosts": list(topology.hosts),
        "addresses": {name: str(port.address.ip) for name, port in topology.hosts.items()},
    }


def set_link(lab: Lab, a: str, b: str, up: bool) -> None:
    """Cut or mend the cable between two borders, or between a host and its border's LAN."""
    from exacast.lab import network  # pyroute2 takes long to import

    for node in (a, b):
        lab.network(node)
    topology = topology_of(lab)
    ends = [
        (port.node, port.interface)
        for link in topology.links
        if {link.a.node, link.b.node} == {a, b}
        for port in (link.a, link.b)
    ] + [
        (SWITCHES, network.switch_port(topology, host.node))
        for segment in topology.segments
        for host in segment.hosts
        if {segment.border.node, host.node} == {a, b}
    ]
    if not ends:
        raise BadInput(f"lab {lab.name} has no link between {a} and {b}; see: exacast lab graph")

    def change(node: str, interface: str) -> None:
        lab.enter(node)
        network.set_link(interface, up)

    for end in ends:
        worker = multiprocessing.get_context("fork").Process(target=change, args=end)
        worker.start()
        worker.join()
        if worker.exitcode:
            raise Failure(f"cannot change {end[1]} on {end[0]}")


def set_node(lab: Lab, node: str, action: NodeAction) -> None:
    lab.network(node)
    is_border = (lab.node_dir(node) / CONFIG).exists()
    if action == "kill":
        lab.signal([node], signal.SIGKILL)
    elif action == "stop":
        if is_border and (pid := _daemon_pid(lab, node)):
            os.kill(pid, signal.SIGTERM)  # first, so that it can end its sessions in good order
            convergence.until(
                lambda: "frmd is running" if pid in lab.processes([node]) else None, 10
            )
        if not lab.signal([node], signal.SIGTERM, patience=3):
            lab.signal([node], signal.SIGKILL)
    elif not is_border:
        raise BadInput(f"{node} is a host, and has no daemon to start; use: exacast lab exec")
    elif _daemon_pid(lab, node) is None:
        daemon = {node: _start_daemon(lab, node)}

        def not_answering() -> str | None:
            _check_alive(lab, daemon)
            return None if _daemon_pid(lab, node) else f"frmd on {node} does not answer"

        convergence.until(not_answering, 30)


@contextlib.contextmanager
def _holder(spec: LabSpec, directory: Path, stay: bool) -> Iterator[None]:
    # One lab is built at a time, so a directory without a record is never a rival's work in hand.
    with (directory.parent / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if (directory / RECORD).exists():
            if (earlier := Lab(spec.name)).alive:
                raise Failure(f"lab {spec.name} is already up; take it down, or use --name")
            earlier.destroy()
        if (directory / SPEC).exists():
            shutil.rmtree(directory)
        elif directory.exists():
            raise Failure(f"{directory} is in the way and is not a lab; use --name")
        directory.mkdir()
        (directory / SPEC).write_text(tomli_w.dumps(spec.model_dump(exclude_unset=True)))
        with (directory / "holder.log").open("w") as log:
            holder = subprocess.Popen(
                python("exacast.lab.holder", directory),
                env=os.environ | {"EXACAST_LAB_DIR": str(directory.parent)},
                cwd="/",
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,
            )
        assert holder.stdin is not None
        assert holder.stdout is not None
        answer = holder.stdout.readline().strip()
    try:
        if answer != "ready":
            raise Failure(answer or f"cannot build the lab's network; see {directory}/holder.log")
        yield
    except BaseException:
        holder.communicate()
        raise
    if stay:
        holder.stdin.write("stay\n")
        holder.stdin.close()
        holder.stdout.close()
    else:
        holder.communicate()


def _start_daemon(lab: Lab, border: str) -> subprocess.Popen[bytes]:
    directory = lab.node_dir(border)
    with (directory / LOG).open("a") as log:
        return lab.spawn(
            border,
            python("frmd", "-c", directory / CONFIG),
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )


def _daemon_pid(lab: Lab, border: str) -> int | None:
    try:
        return int(lab.ask(border, "status")["pid"])
    except Failure:
        return None


def _check_alive(lab: Lab, daemons: dict[str, subprocess.Popen[bytes]]) -> None:
    for border, daemon in daemons.items():
        if daemon.poll() is not None:
            last_words = (lab.node_dir(border) / LOG).read_text().strip().splitlines()[-5:]
            raise Failure("\n".join([f"frmd on {border} has ended:", *last_words]))
