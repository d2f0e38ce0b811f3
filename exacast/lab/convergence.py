"""When a lab is ready: every session up, and every border agreeing with its next hops."""

import sys
import time
from collections.abc import Callable
from ipaddress import ip_network

from exacast.lab import nodes
from exacast.lab.running import Lab
from exacast.lab.topology import Topology
from mcastlib.addresses import Prefix
from mcastlib.errors import Failure

_POLL = 0.1


def until(obstacle: Callable[[], str | None], patience: float) -> None:
    """Wait until `obstacle` names nothing."""
    deadline = time.monotonic() + patience
    while (reason := obstacle()) is not None:
        if time.monotonic() > deadline:
            raise Failure(f"gave up after {patience:.0f} s: {reason}")
        time.sleep(_POLL)


def wait(lab: Lab, topology: Topology, watch: Callable[[], None] = lambda: None) -> None:
    """`watch` runs at every look, and may raise."""
    previous = None

    def still_moving() -> str | None:
        nonlocal previous
        watch()
        if reason := obstacle(lab, topology):
            return reason
        # An UPDATE between two borders shows in neither, so the same routes must be seen twice.
        earlier, previous = previous, [lab.ask(name, "routes") for name in topology.daemons]
        return None if earlier == previous else "routes keep changing"

    until(still_moving, 60 + 3 * len(topology.borders))


def obstacle(lab: Lab, topology: Topology) -> str | None:
    """What keeps the lab from being converged, if anything."""
    for node in (*topology.daemons, *topology.routers):
        up, configured = nodes.sessions_up(lab, topology, node), topology.session_count(node)
        if up is None:
            return f"{node} does not answer"
        if up < configured:
            return f"{node} has {up} of {configured} BGP sessions up"
    try:
        return _missing_route(lab, topology) or _stale_carrier(lab, topology)
    except Failure as error:
        return str(error)


def _missing_route(lab: Lab, topology: Topology) -> str | None:
    for name, border in topology.borders.items():
        if name in topology.daemons and not lab.ask(name, "status")["settled"]:
            return f"{name} is still sending routes"
        if border.routing_node in topology.routers:
            installed = _kernel_routes(lab, border.routing_node)
            for other in topology.reachable_from(name) | ({name} if border.sidecar_link else set()):
                if not installed >= set(topology.borders[other].prefixes):
                    return f"{border.routing_node} has no route to {other}"
    return None


def _stale_carrier(lab: Lab, topology: Topology) -> str | None:
    multicast = {name for name, domain in topology.spec.domains.items() if domain.multicast}
    paths: dict[int, dict[int, list[int]]] = {}
    for name in multicast:
        known = lab.ask(name, "routes")["routes"]
        carriers = lab.ask(name, "carriers")["carriers"]
        if len(carriers) != sum(route["carrier"] for route in known):
            return f"{name} has not taken up all carrier routes"
        for other in topology.reachable_from(name) & multicast:
            if all(route["prefix"] != str(topology.borders[other].prefixes[0]) for route in known):
                return f"{name} has no route to {other}"
        paths[topology.borders[name].asn] = {
            carrier["asn"]: carrier["path"] for carrier in carriers
        }
    for asn, routes in paths.items():
        for origin, path in routes.items():
            for place, hop in enumerate(path, 1):
                if hop in paths and paths[hop].get(origin, []) != path[place:]:
                    return f"AS{asn} has an old path to AS{origin}"
    return None


def _kernel_routes(lab: Lab, node: str) -> set[Prefix]:
    _, table = lab.run(node, ["cat", "/proc/net/route"])
    rows = (line.split() for line in table.splitlines()[1:])
    return {
        ip_network((int(row[1], 16).to_bytes(4, sys.byteorder), int(row[7], 16).bit_count()))
        for row in rows
    }
