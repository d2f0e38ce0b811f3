"""The [cm] sections of a lab's nodes, and when they are ready."""

from pathlib import Path
from typing import Any

from exacast.lab import ospf
from exacast.lab.running import Lab
from exacast.lab.spec import DomainCm
from exacast.lab.topology import Topology
from migp.cm.settings import CmTuning, RootTuning

CM_TIMERS = {"hold_time": 3.0, "sync_interval": 1.0, "switch_delay": 3.0}
POOL = ["239.193.0.0/16", "ff18::193:0/112"]
PASSWORD, MONITOR_PASSWORD = "exacast-lab", "exacast-monitor"

Table = dict[str, Any]


def tuning(topology: Topology) -> Table:
    given = topology.spec.cm.model_dump(mode="json", exclude_unset=True)
    return CM_TIMERS | {"pool": POOL} | given


def section(topology: Topology, node: str, run_dir: Path) -> Table:
    name = topology.domain_of(node)
    table = {key: value for key, value in tuning(topology).items() if key in CmTuning.model_fields}
    table |= {
        "address": _address(topology, node),
        "password": PASSWORD,
        "gateways": [_address(topology, each) for each in gateways(topology, name)],
    }
    if node in forwarders(topology, name):
        monitor = {"password": MONITOR_PASSWORD}
        table["forwarder"] = {"capacity": _capacities(topology, node), "monitor": monitor}
    if node in gateways(topology, name):
        table["gateway"] = _gateway(topology, name, run_dir)
    if node in topology.spec.cm.roots:
        table["root"] = _root(topology)
    return table


def domains(topology: Topology) -> dict[str, DomainCm]:
    return {name: domain.cm for name, domain in topology.spec.domains.items() if domain.cm}


def gateways(topology: Topology, domain: str) -> tuple[str, ...]:
    return domains(topology)[domain].gateways or (domain,)


def forwarders(topology: Topology, domain: str) -> list[str]:
    routers = topology.spec.domains[domain].routers
    return [domain, *(name for name, router in routers.items() if router.forwarder)]


def obstacle(lab: Lab, topology: Topology) -> str | None:
    """Every session is up, and each domain has one gateway that has read all its forwarders."""
    for name, cm in domains(topology).items():
        inner = (each for each in topology.inner_daemons if topology.domain_of(each) == name)
        reports = {node: lab.ask(node, "cm") for node in (name, *inner)}
        for node, report in reports.items():
            if any(each["state"] != "established" for each in report["sessions"]):
                return f"{node} has a CM session that is not up"
            if report["root"] and not report["root"]["started"]:
                return f"the root controller {node} is starting"
        active = [r["gateway"] for r in reports.values() if r["gateway"] and r["gateway"]["active"]]
        if len(active) != 1:
            return f"{name} has {len(active)} active gateways"
        known = {each["address"]: each for each in active[0]["forwarders"] if each["programmed"]}
        for node in (ours := forwarders(topology, name)):
            if (seen := known.get(_address(topology, node))) is None:
                return f"the gateway of {name} has not read the tables of {node}"
            beside = (far.node for _, far in topology.inner_ports(node) if far.node in ours)
            expected = {_address(topology, each) for each in beside}
            if cm.topology != "unknown" and not expected.issubset(seen["neighbors"]):
                return f"the gateway of {name} does not know all links of {node}"
    return None


def _gateway(topology: Topology, name: str, run_dir: Path) -> Table:
    spec, cm = topology.spec, domains(topology)[name]
    table: Table = {
        "tree": cm.tree,
        "join_lifetime": cm.join_lifetime,
        "tunnel_ends": [_address(topology, each) for each in cm.tunnel_ends],
        "open_groups": list(map(str, spec.cm.open_groups)),
    }
    if cm.topology == "ospf":
        table["ospf"] = str(run_dir / ospf.SOCKET)
    elif cm.topology == "links":
        inside = (link for link in topology.inner_links if topology.domain_of(link.a.node) == name)
        table["links"] = [[_address(topology, p.node) for p in (link.a, link.b)] for link in inside]
    if spec.cm.roots:
        nearest_first = sorted(spec.cm.roots, key=lambda root: topology.domain_of(root) != name)
        addresses = [_address(topology, root) for root in nearest_first]
        table["roots"] = {"addresses": addresses, "password": f"{PASSWORD}-{name}"}
    return table


def _root(topology: Topology) -> Table:
    """Each link between two domains counts as 1."""
    spec = topology.spec
    members = [
        {"asn": spec.domains[name].asn, "password": f"{PASSWORD}-{name}", "distances": {}}
        for name in domains(topology)
    ]
    for name, member in zip(domains(topology), members, strict=True):
        member["distances"] = {
            str(spec.domains[other].asn): hops
            for other, hops in _hops_from(topology, name).items()
            if hops and other in domains(topology)
        }
    return {key: v for key, v in tuning(topology).items() if key in RootTuning.model_fields} | {
        "password": f"{PASSWORD}-roots",
        "replicas": [_address(topology, each) for each in spec.cm.roots],
        "domains": members,
    }


def _hops_from(topology: Topology, start: str) -> dict[str, int]:
    hops, waiting = {start: 0}, [start]
    for name in waiting:
        for session in (s for border in topology.borders_of(name) for s in border.sessions):
            if session.domain not in hops:
                hops[session.domain] = hops[name] + 1
                waiting.append(session.domain)
    return hops


def _capacities(topology: Topology, node: str) -> dict[str, int]:
    routers = topology.spec.domains[topology.domain_of(node)].routers
    return {
        near.interface: routers[a].capacity[b]
        for near, far in topology.inner_ports(node)
        for a, b in ((far.node, node), (node, far.node))
        if a in routers and b in routers[a].capacity
    }


def _address(topology: Topology, node: str) -> str:
    return str(topology.addresses_of(node)[0])
