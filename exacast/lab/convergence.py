"""When a lab is ready: every session up, and every border agreeing with its next hops."""

import sys
import time
from collections.abc import Callable
from ipaddress import ip_network

from exacast.lab import centralized, hierarchy, nodes, universal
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
        previous += [lab.ask(name, "mrib") for name in _bgmp_borders(topology)]
        return None if earlier == previous else "routes keep changing"

    claims = 20 * hierarchy.wait(topology.spec)
    until(still_moving, 60 + 3 * len(topology.borders) + len(topology.inner) + claims)


def obstacle(lab: Lab, topology: Topology) -> str | None:
    """What keeps the lab from being converged, if anything."""
    for node in (*topology.daemons, *topology.routers):
        up, configured = nodes.sessions_up(lab, topology, node), topology.session_count(node)
        if up is None:
            return f"{node} does not answer"
        if up < configured:
            return f"{node} has {up} of {configured} BGP sessions up"
    try:
        return (
            _missing_route(lab, topology)
            or _stale_carrier(lab, topology)
            or _unsettled_domain(lab, topology)
            or _unsettled_masc(lab, topology)
            or _unsettled_bgmp(lab, topology)
            or _unsettled_dcm(lab, topology)
            or centralized.obstacle(lab, topology)
            or universal.obstacle(lab, topology)
        )
    except Failure as error:
        return str(error)


def _missing_route(lab: Lab, topology: Topology) -> str | None:
    for name, border in topology.borders.items():
        if name in topology.daemons and not lab.ask(name, "status")["settled"]:
            return f"{name} is still sending routes"
        installed = _kernel_routes(lab, border.routing_node)
        reachable = topology.reachable_from(border.domain) | {border.domain}
        for other in topology.borders.values():
            if (
                other.domain in reachable
                and (other is not border or border.sidecar_link)
                and not installed >= {*other.prefixes}
            ):
                return f"{border.routing_node} has no route to {other.name}"
    return None


def _stale_carrier(lab: Lab, topology: Topology) -> str | None:
    multicast = [b for b in topology.borders.values() if topology.spec.domains[b.domain].multicast]
    # For each AS and carrier prefix, the paths that its borders have.
    paths: dict[int, dict[str, list[list[int]]]] = {border.asn: {} for border in multicast}
    for border in multicast:
        carriers = {
            each["prefix"]: each["path"] for each in lab.ask(border.name, "carriers")["carriers"]
        }
        reachable = topology.reachable_from(border.domain)
        for other in (other for other in multicast if other.domain in reachable):
            if any(str(prefix) not in carriers for prefix in other.carriers):
                return f"{border.name} has no FRM route to {other.name}"
        for prefix, path in carriers.items():
            paths[border.asn].setdefault(prefix, []).append(path)
    for asn, routes in paths.items():
        for prefix, path in (
            (prefix, path) for prefix, several in routes.items() for path in several
        ):
            for place, hop in enumerate(path[:-1], 1):
                if hop in paths and path[place:] not in paths[hop].get(prefix, ()):
                    return f"AS{asn} has an old path to {prefix}"
    return None


def _unsettled_domain(lab: Lab, topology: Topology) -> str | None:
    for name, border in topology.borders.items():
        domain = topology.spec.domains[border.domain]
        if domain.borders > 1 and domain.multicast:
            report = lab.ask(name, "borders")
            if any(other["state"] != "up" for other in report["borders"]):
                return f"{name} does not hear its domain's other borders"
            if not all(lan["forwarder"] for lan in report["lans"]):
                return f"a LAN of {name} has no forwarder yet"
    return None


def _unsettled_masc(lab: Lab, topology: Topology) -> str | None:
    """Every border has addresses to lease, and all that can reach it know a way to them."""
    domains = topology.spec.domains
    borders = [
        b for b in topology.borders.values() if topology.spec.masc and domains[b.domain].multicast
    ]
    ranges = {}
    for border in borders:
        status, report = lab.ask(border.name, "status"), lab.ask(border.name, "masc")
        if status["masc_peers_up"] < status["masc_peers"]:
            return f"{border.name} has a MASC session that is not up"
        if not all(each["leasable"] + each["leased"] for each in report["utilization"]):
            return f"{border.name} has won no group addresses; is the pool large enough?"
        ranges[border.domain] = map(ip_network, status["masc_ranges"])
    for domain, held in ranges.items():
        for prefix in held:
            for border in (b for b in borders if domain in topology.reachable_from(b.domain)):
                if not lab.ask(border.name, "grib", str(prefix.network_address))["group_routes"]:
                    return f"{border.name} has no group route to {prefix}"
    return None


def _bgmp_borders(topology: Topology) -> list[str]:
    domains, runs = topology.spec.domains, topology.spec.runs_bgmp
    return [name for name, b in topology.borders.items() if runs and domains[b.domain].multicast]


def _unsettled_bgmp(lab: Lab, topology: Topology) -> str | None:
    for name in _bgmp_borders(topology):
        report = lab.ask(name, "bgmp")
        if any(peer["state"] != "established" for peer in report["peers"]):
            return f"{name} has a BGMP session that is not up"
        if any(each["handover"] for each in report["ranges"]):
            return f"{name} is still handing a range over between FRM and BGMP"
    return None


def _unsettled_dcm(lab: Lab, topology: Topology) -> str | None:
    """Every router has a way to its area's candidates, and all agree on who serves how much."""
    for name, domain in topology.spec.domains.items():
        nodes = [name, *(node for node, router in domain.routers.items() if router.area)]
        reports = {node: lab.ask(node, "dcm") for node in nodes} if domain.area else {}
        served = {c["address"]: c["ranges"] for each in reports.values() for c in each["cores"]}
        for node, report in reports.items():
            here = [n for n in nodes if topology.area_of(n) == report["area"]]
            candidates = sum(domain.routers[n].candidate for n in here if n != name)
            if any(each["state"] != "established" for each in report["sessions"]):
                return f"{node} has a DCM session that is not up"
            if (len(report["routers"]), len(report["cores"])) != (len(here), candidates):
                return f"{node} has not heard of all routers in its area; do its links join them?"
            if any(core["ranges"] and not core["via"] for core in report["cores"]):
                return f"{node} has no way to a candidate of its area"
            if any(each["ranges"] != served.get(each["address"], 0) for each in report["sessions"]):
                return f"{node} has not heard which ranges others serve"
    return None


def _kernel_routes(lab: Lab, node: str) -> set[Prefix]:
    routes: set[Prefix] = set()
    for row in map(str.split, lab.read_proc(node, "net/route").splitlines()[1:]):
        routes.add(
            ip_network((int(row[1], 16).to_bytes(4, sys.byteorder), int(row[7], 16).bit_count()))
        )
    for row in map(str.split, lab.read_proc(node, "net/ipv6_route").splitlines()):
        routes.add(ip_network((bytes.fromhex(row[0]), int(row[1], 16))))
    return routes
