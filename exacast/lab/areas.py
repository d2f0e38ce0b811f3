"""The routers inside a lab's domain: their static routes, and their [dcm] sections."""

import heapq
from collections.abc import Iterator
from ipaddress import ip_network
from typing import Any, NamedTuple

from exacast.lab.topology import Port, Topology
from mcastlib.addresses import Address, Prefix

DCM_TIMERS = {"hold_time": 3.0}

_BACKBONE_COST = 10


class StaticRoute(NamedTuple):
    prefix: Prefix
    gateway: Address
    metric: int


def routes(topology: Topology, node: str) -> Iterator[StaticRoute]:
    """Shortest paths, where a link in the backbone costs ten in an area. The default leads to the
    border."""
    for other, (cost, first_hop) in _shortest_paths(topology, node).items():
        prefixes = list(map(ip_network, topology.addresses_of(other)))
        prefixes += [n for s in topology.segments_of(other) for n in s.networks]
        if other in topology.borders:
            prefixes += [ip_network("0.0.0.0/0"), ip_network("::/0")]
        by_ospf = node in topology.ospf_routers
        for gateway in (each for each in first_hop.addresses if each.version == 6 or not by_ospf):
            yield from (
                StaticRoute(p, gateway.ip, cost) for p in prefixes if p.version == gateway.version
            )


def section(topology: Topology, node: str) -> dict[str, Any]:
    """Its addresses and roles; the tuning is left to the caller."""
    domain = topology.domain_of(node)
    routers, area = topology.spec.domains[domain].routers, topology.area_of(node)

    def addresses(nodes: list[str]) -> list[str]:
        return [str(topology.addresses_of(each)[0]) for each in nodes]

    beside = [port.node for port in _ports_beside(topology, node)]
    table = {
        "address": addresses([node])[0],
        "area": area,
        "neighbors": addresses([each for each in beside if topology.area_of(each) == area]),
    }
    peers = [domain, *(name for name, router in routers.items() if router.candidate)]
    if node in peers:
        table |= {"candidate": node != domain, "peers": addresses(peers)}
    named = routers[node].cells if node in routers else ()
    cells = [name for name, router in routers.items() if name in named or node in router.cells]
    return table | ({"cells": addresses(cells)} if cells else {})


def _ports_beside(topology: Topology, node: str) -> list[Port]:
    return [far for _, far in topology.inner_ports(node)]


def _shortest_paths(topology: Topology, start: str) -> dict[str, tuple[int, Port]]:
    found: dict[str, tuple[int, Port]] = {}
    first_hops = {port.node: port for port in _ports_beside(topology, start)}
    reached = [(0, start, "")]
    while reached:
        cost, node, first = heapq.heappop(reached)
        if node in found or (node == start and first):
            continue
        found |= {node: (cost, first_hops[first])} if first else {}
        for far in (port.node for port in _ports_beside(topology, node)):
            area = topology.area_of(node)
            step = 1 if area and area == topology.area_of(far) else _BACKBONE_COST
            heapq.heappush(reached, (cost + step, far, first or far))
    return found
