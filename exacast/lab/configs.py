"""The configuration of each frmd and stock router in a lab."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from exacast.lab import addressing, areas, centralized, hierarchy, peerings
from exacast.lab.routers.common import Peering, RouterPlan
from exacast.lab.topology import Border, Port, Topology
from frmd.dataplane.settings import EngineChoice
from mcastlib.addresses import Address
from mcastlib.settings import Section

# Timers short enough to watch, and long enough for a busy machine.
FRM_TIMERS = {"leave_delay": 0.5, "linger": 3.0}
IGMP_TIMERS = {"last_member_interval": 0.3}

Table = dict[str, Any]


def node_config(topology: Topology, name: str, run_dir: Path, engine: EngineChoice) -> Table:
    spec, border = topology.spec, topology.borders[name]
    domain = spec.domains[border.domain]
    announced = border.prefixes[len(border.carriers) if domain.multicast else 0 :]
    bgp = {
        "router_id": str(addressing.router_id(border.number)),
        "hold_time": spec.bgp.hold_time,
        **given(spec.bgp),
        "announce": list(map(str, announced)),
        **_sessions(topology, border),
    }
    config = {"asn": border.asn, "run_dir": str(run_dir), "bgp": bgp}
    if not domain.multicast:
        return config
    if spec.masc:
        tuning = hierarchy.MASC_TIMERS | given(spec.masc) | given(domain.masc)
        tuning.pop("parents", None)
        if hierarchy.parents(topology, border.domain):
            tuning.pop("exchange", None)
        config["masc"] = tuning | hierarchy.section(topology, border, run_dir)
    if spec.runs_bgmp:
        tuning = peerings.BGMP_TIMERS | (given(spec.bgmp) if spec.bgmp else {}) | given(domain.bgmp)
        config["bgmp"] = tuning | {"peers": peerings.peers(topology, border)}
        bgp["announce_sources"] = bgp["announce"]
        bgp |= {"keep_unicast": True} if border.sidecar_link else {}
    config |= {"dcm": _dcm(topology, name)} if domain.area else {}
    config |= {"cm": centralized.section(topology, name, run_dir)} if domain.cm else {}
    first, *more = map(str, border.carriers)
    carriers = {"carrier": first, "other_carriers": [{"carrier": each} for each in more]}
    others = [
        str(each.forwarders[0]) for each in topology.borders_of(border.domain) if each is not border
    ]
    return config | {
        "dataplane": {"engine": engine},
        "frm": carriers | FRM_TIMERS | given(spec.frm) | given(domain.frm),
        "igmp": IGMP_TIMERS | given(spec.igmp),
        "domain": {"other_borders": others} | given(spec.domain),
        "lans": [{"interface": port.interface} for port in border.lan_ports],
    }


def inner_config(topology: Topology, name: str, run_dir: Path, engine: EngineChoice) -> Table:
    domain = topology.spec.domains[topology.domain_of(name)]
    return {
        "asn": domain.asn,
        "run_dir": str(run_dir),
        **(
            {"cm": centralized.section(topology, name, run_dir)}
            if domain.cm
            else {"dcm": _dcm(topology, name)}
        ),
        "dataplane": {"engine": engine},
        "igmp": IGMP_TIMERS | given(topology.spec.igmp),
        "lans": [{"interface": each.borders[0].interface} for each in topology.segments_of(name)],
    }


def router_plan(topology: Topology, node: str) -> RouterPlan:
    (border,) = (each for each in topology.borders.values() if each.routing_node == node)
    sessions = [
        Peering(theirs, ours, topology.spec.domains[session.domain].asn, session.relation)
        for session in border.sessions
        for ours, theirs in _ends(session.local, session.remote)
    ]
    if link := border.sidecar_link:
        sessions += [
            Peering(theirs, ours, border.asn, None) for ours, theirs in _ends(link.a, link.b)
        ]
    return RouterPlan(
        border.asn,
        addressing.router_id(border.number, stock_router=True),
        topology.spec.bgp.hold_time,
        prefixes=() if link else tuple(border.prefixes),
        peerings=tuple(sessions),
        group_routes=topology.spec.runs_bgmp,
    )


def given(section: Section) -> Table:
    """The keys that the file has."""
    return section.model_dump(mode="json", exclude_unset=True)


def _dcm(topology: Topology, name: str) -> Table:
    tuning = given(topology.spec.domains[topology.domain_of(name)].dcm)
    return areas.DCM_TIMERS | tuning | areas.section(topology, name)


def _sessions(topology: Topology, border: Border) -> Table:
    def safi(domain: str) -> Table:
        """Of the stock routers, only FRR passes group routes on as they are."""
        passes = topology.spec.domains[domain].bgp in ("exabgp", "frr")
        return {"group_routes": True} if topology.spec.runs_bgmp and passes else {}

    if link := border.sidecar_link:
        return {
            "routers": [_session(*ends) | safi(border.domain) for ends in _ends(link.b, link.a)]
        }
    sessions: Table = {"kernel_routes": True, "neighbors": [], "borders": []}
    for session in border.sessions:
        for ours, theirs in _ends(session.local, session.remote):
            # Two ExaBGPs that both connect take seconds to settle whose connection stays.
            passive = session.remote.node not in topology.routers and ours.packed < theirs.packed
            entry = _session(ours, theirs) | {"passive": passive}
            entry |= safi(session.domain) if session.multicast else {}
            if session.relation is None:
                sessions["borders"].append(entry)
            else:
                asn = topology.spec.domains[session.domain].asn
                sessions["neighbors"].append(
                    entry | {"asn": asn, "relation": session.relation, "frm": True}
                )
    return sessions


def _session(ours: Address, theirs: Address) -> Table:
    return {"address": str(theirs), "local_address": str(ours)}


def _ends(local: Port, remote: Port) -> Iterator[tuple[Address, Address]]:
    return ((a.ip, b.ip) for a, b in zip(local.addresses, remote.addresses, strict=True))
