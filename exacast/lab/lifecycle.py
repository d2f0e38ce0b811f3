"""Bringing a lab up, and the faults that can be caused in one."""

import contextlib
import fcntl
import os
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

import tomli_w

from exacast.lab import addressing, convergence, nodes, universal
from exacast.lab.running import RECORD, SPEC, SWITCHES, Lab, labs_dir, python
from exacast.lab.spec import LabSpec
from exacast.lab.topology import GROUP, GROUP6, Topology
from frmd.control import Report
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import BadInput, Failure
from mcastlib.settings import load, suggest

NodeAction = Literal["stop", "kill", "start"]


@contextlib.contextmanager
def running(spec: LabSpec, engine: EngineChoice = "auto", stay: bool = False) -> Iterator[Lab]:
    """A converged lab. It is gone after the block, unless that succeeds and `stay` is set."""
    topology = Topology(spec)
    files = nodes.derive_files(topology, engine)
    with _holder(spec, labs_dir() / spec.name, stay):
        lab = Lab(spec.name)
        nodes.write(files)
        for node in topology.ospf_routers:
            nodes.start_igp(lab, node)
        to_start = *topology.routers, *topology.daemons, *topology.inner_daemons
        started = {node: nodes.start(lab, node) for node in to_start}
        started |= {node: nodes.start_um(lab, topology, node) for node in universal.nodes(topology)}
        convergence.wait(lab, topology, lambda: nodes.check_alive(lab, started))
        yield lab


def topology_of(lab: Lab) -> Topology:
    return Topology(load(LabSpec, lab.directory / SPEC))


def status(lab: Lab) -> Report:
    topology = topology_of(lab)
    borders = []
    for name, border in topology.borders.items():
        domain, sessions_up = (
            topology.spec.domains[border.domain],
            nodes.sessions_up(lab, topology, border.routing_node),
        )
        try:
            state = lab.ask(name, "status")
        except Failure:
            state = {}
        borders.append(
            {
                "name": name,
                "asn": border.asn,
                "bgp": domain.bgp,
                "forwarder": str(border.forwarders[0]) if domain.multicast else None,
                "running": bool(state) if name in topology.daemons else sessions_up is not None,
                "pid": state.get("pid"),
                "dataplane": state.get("dataplane"),
                "sessions": topology.session_count(border.routing_node),
                "sessions_up": sessions_up or 0,
                "unreachable": sorted(
                    topology.spec.domains.keys()
                    - topology.reachable_from(border.domain)
                    - {border.domain}
                ),
            }
        )
    return {
        "name": lab.name,
        "directory": str(lab.directory),
        "rootless": lab.record.rootless,
        "converged": lab.alive and convergence.obstacle(lab, topology) is None,
        "group": str((topology.spec.um and topology.spec.um.group) or GROUP),
        "gid": universal.gid(topology) if topology.spec.um else None,
        "group6": GROUP6 if topology.spec.ipv6 else None,
        "borders": borders,
        "routers": [
            {
                "name": name,
                "domain": router.domain,
                "area": router.area,
                "address": str(router.addresses[0]),
                "running": nodes.sessions_up(lab, topology, name) is not None
                if router.runs_frmd
                else None,
            }
            for name, router in topology.inner.items()
        ],
        "hosts": list(topology.hosts),
        "addresses": {name: str(port.address.ip) for name, port in topology.hosts.items()},
        "addresses6": {
            name: str(address.ip)
            for name, port in topology.hosts.items()
            for address in port.addresses[1:]
        },
    }


def set_link(lab: Lab, a: str, b: str, up: bool) -> None:
    """Cut or mend the cable between two borders, a host and its border, or a border and `lan1`."""
    from exacast.lab import network  # pyroute2 takes long to import

    topology = topology_of(lab)
    lans = {
        (port.node, port.interface): cable for port, cable in network.switch_ports(topology).items()
    }
    for node in (a,) if (a, b) in lans else (a, b):
        lab.check(node)
    # Between two domains, a link joins whichever of their nodes do the routing.
    routing = {
        topology.borders[node].routing_node if node in topology.borders else node for node in (a, b)
    }
    ends = [
        (port.node, port.interface)
        for link in (*topology.links, *topology.inner_links)
        if {link.a.node, link.b.node} in ({a, b}, routing)
        for port in (link.a, link.b)
    ]
    for segment in topology.segments:
        on_it = {port.node: port for port in (*segment.borders, *segment.hosts)}
        if {a, b} <= on_it.keys() and (a in topology.hosts) != (b in topology.hosts):
            ends.append(
                (SWITCHES, network.switch_ports(topology)[on_it[a if a in topology.hosts else b]])
            )
    ends += [(SWITCHES, lans[a, b])] if (a, b) in lans else []
    if not ends:
        raise BadInput(f"lab {lab.name} has no link between {a} and {b}; see: exacast lab graph")
    for node, interface in ends:
        _within(lab, node, network.set_link, interface, up)


def move_host(lab: Lab, host: str, router: str) -> None:
    """Bring a host up on a router's LAN, with an address there. It keeps its groups."""
    from exacast.lab import network

    topology = topology_of(lab)
    if host not in topology.hosts:
        raise BadInput(f"{host} is no host; {suggest(host, topology.hosts)}")
    if not (segments := topology.segments_of(router)):
        with_lans = dict.fromkeys(port.node for each in topology.segments for port in each.borders)
        raise BadInput(f"{router} has no LAN; {suggest(router, with_lans)}")
    lan, home = topology.segments.index(there := segments[0]), topology.hosts[host]
    visitors = [each for each in topology.hosts.values() if each not in there.hosts]
    port = home
    if home in visitors:
        if (number := 254 - visitors.index(home)) < addressing.FIRST_HOST + len(there.hosts):
            raise BadInput(f"the LAN of {router} has no address left for {host}")
        port = replace(
            home, addresses=addressing.on_lan(lan + 1, number, topology.spec.lan_families)
        )
    _within(lab, host, network.set_link, home.interface, False)
    _within(lab, SWITCHES, network.plug_in, network.switch_ports(topology)[home], lan)
    _within(lab, host, network.renumber, port, there.borders[0])


def _within(lab: Lab, node: str, change: Callable[..., None], *arguments: object) -> None:
    lab.call(node, lambda: change(*arguments))


def set_node(lab: Lab, node: str, action: NodeAction) -> None:
    lab.check(node)
    topology = topology_of(lab)
    if action == "kill":
        lab.signal([node], signal.SIGKILL)
    elif action == "stop":
        with contextlib.suppress(Failure):  # frmd first, so that it can end its sessions in order
            os.kill(pid := lab.ask(node, "status")["pid"], signal.SIGTERM)
            convergence.until(
                lambda: "frmd is running" if pid in lab.processes([node]) else None, 10
            )
        if not lab.signal([node], signal.SIGTERM, patience=3 + universal.handover(topology)):
            lab.signal([node], signal.SIGKILL)
    else:
        _start(lab, topology, node)


def _start(lab: Lab, topology: Topology, node: str) -> None:
    if node in universal.nodes(topology):
        if universal.status(lab, node) is None:
            process = nodes.start_um(lab, topology, node)
            _await(lab, node, process, lambda: universal.status(lab, node))
        return
    if node in topology.hosts:
        raise BadInput(f"{node} is a host, and has no daemon to start; use: exacast lab exec")
    if node in topology.ospf_routers:
        nodes.start_igp(lab, node)
    if node in topology.inner and node not in topology.inner_daemons:
        if node not in topology.ospf_routers:
            raise BadInput(f"{node} routes only unicast, and has no daemon to start")
    elif nodes.sessions_up(lab, topology, node) is None:
        _await(lab, node, nodes.start(lab, node), lambda: nodes.sessions_up(lab, topology, node))


def _await(
    lab: Lab, node: str, process: subprocess.Popen[bytes], ask: Callable[[], object]
) -> None:
    def not_answering() -> str | None:
        nodes.check_alive(lab, {node: process})
        return f"{node} does not answer" if ask() is None else None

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
        (directory / SPEC).write_text(
            tomli_w.dumps(spec.model_dump(mode="json", exclude_unset=True))
        )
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
