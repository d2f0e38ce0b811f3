"""A lab's BGMP peers: borders with a link between them, or only ASes without multicast."""

from collections.abc import Iterator
from typing import Any

from exacast.lab.topology import Border, Session, Topology

# Timers short enough to watch.
BGMP_TIMERS = {
    "handover": 2.0,
    "branch_idle": 3.0,
    "restart_time": 15,
    "hold_time": 9,
    "connect_retry": 1.0,
}


def peers(topology: Topology, border: Border) -> list[dict[str, Any]]:
    """Over a link where both run BGP themselves, and otherwise between their forwarders."""
    found: dict[str, dict[str, Any]] = {}
    for other, session in _beyond(topology, border):
        ends = border.forwarders[0], other.forwarders[0]
        if session and not (border.sidecar_link or other.sidecar_link):
            ends = session.local.address.ip, session.remote.address.ip
        addresses = {"local_address": ends[0], "address": ends[1], "forwarder": other.forwarders[0]}
        found.setdefault(other.name, {k: str(v) for k, v in addresses.items()} | {"asn": other.asn})
    return list(found.values())


def _beyond(topology: Topology, border: Border) -> Iterator[tuple[Border, Session | None]]:
    """The nearest borders with multicast. Those with a link to this one come first, with it."""
    by_node = {each.routing_node: each for each in topology.borders.values()}
    reachable = topology.reachable_from(border.domain)
    crossed, queue = {border.name}, [border]
    for here in queue:
        for session in here.sessions:
            other = by_node[session.remote.node]
            if not session.multicast:
                continue
            if not topology.spec.domains[other.domain].multicast:
                queue += [] if other.name in crossed else [other]
                crossed.add(other.name)
            elif other.domain in reachable:
                yield other, session if here is border else None
