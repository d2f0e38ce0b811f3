"""A lab's agents and rendezvous of Universal Multicast, and when they are ready."""

import os
import secrets
from pathlib import Path

from exacast.lab.running import Lab, python
from exacast.lab.topology import GROUP, Topology
from frmd.control import Report
from umcast.daemon.status import gather
from umcast.settings import HANDOVER

KEY = "um.key"
LOG = "um.log"

_USER = "nobody"


def nodes(topology: Topology) -> list[str]:
    um = topology.spec.um
    return [um.rendezvous, *um.agents] if um else []


def files(topology: Topology, directory: Path) -> dict[Path, str]:
    logs = {directory / node / LOG: "" for node in nodes(topology)}
    return logs | {directory / KEY: secrets.token_hex(16) + "\n"} if logs else {}


def gid(topology: Topology) -> str:
    assert topology.spec.um is not None
    return f"{topology.hosts[topology.spec.um.rendezvous].address.ip}/1"


def handover(topology: Topology) -> float:
    return HANDOVER * topology.spec.um.interval if topology.spec.um else 0


def command(lab: Lab, topology: Topology, node: str) -> list[str | Path]:
    um = topology.spec.um
    assert um is not None
    options = ["--key-file", str(lab.directory / KEY)]
    options += ["--user", _USER] * (os.geteuid() == 0 and not lab.record.rootless)
    if node == um.rendezvous:
        return python("exacast", "um", "rendezvous", "--routing", um.routing, *options)
    options += ["--group", str(um.group or GROUP), "--port", "5004"]
    options += ["--scope", str(um.scope), "--interval", str(um.interval)]
    return python("exacast", "um", "join", gid(topology), *options)


def status(lab: Lab, node: str) -> Report | None:
    """Of the agent or rendezvous there."""
    found = lab.call(node, gather)
    return next(iter(found["agents"] + found["rendezvous"]), None)


def obstacle(lab: Lab, topology: Topology) -> str | None:
    """All islands are in one tree, and no DM or tunnel is being replaced."""
    reports = {node: status(lab, node) for node in nodes(topology)}
    for node, report in reports.items():
        if report is None:
            return f"UM does not run on {node}"
    agents = {node: each for node, each in reports.items() if each and each["kind"] == "agent"}
    islands = {each["island"] for each in agents.values()}
    heads = [each for each in agents.values() if each["head"]]
    for node, each in agents.items():
        is_covered = any(other["hops"] < each["scope"] for other in each["other_dms"])
        if not each["island"] or each["state"] != ("member" if is_covered else "dm"):
            return f"the island of {node} is electing its DMs"
        if any(tunnel["ending"] for tunnel in each["tunnels"]):
            return f"{node} is replacing a tunnel"
        if (
            each["routing"] == "source"
            and not is_covered
            and len(each["routes"]) < len(islands) - 1
        ):
            return f"{node} lacks a route to an island"
    if len(heads) != len(islands) or len({each["path"][0] for each in heads}) > 1:
        return "the islands are not all in one tree; is one of them free of NAT?"
    return None
