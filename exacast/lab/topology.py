"""What follows from a lab file: nodes, links, addresses and each border's configuration.

Addresses come from 198.18.0.0/15, the range set aside for benchmarks:

    198.18.N.0/24     the Nth LAN; its border is .1, and its hosts count from .11
    198.19.0.N/32     the carrier prefix and forwarder of the Nth domain
    198.19.128.0/17   a /30 for each link between ASes, or between a router and its sidecar
"""

import itertools
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from pathlib import Path
from typing import Any

from exacast.lab.routers.common import HOLD_TIME, Peering, RouterPlan
from exacast.lab.spec import LabSpec
from exacast_bgp.settings import Relation
from frmd.dataplane.settings import EngineChoice

GROUP = "239.1.1.1"
"""A group that every lab carries."""

# Timers short enough to watch, and long enough for a busy machine.
FRM_TIMERS = {"leave_delay": 0.5, "linger": 3.0}
IGMP_TIMERS = {"last_member_interval": 0.3}


@dataclass(frozen=True)
class Port:
    node: str
    interface: str
    address: IPv4Interface


@dataclass(frozen=True)
class Link:
    a: Port
    b: Port


@dataclass(frozen=True)
class Segment:
    """A LAN: a switch with a border and hosts on it."""

    border: Port
    hosts: tuple[Port, ...]


@dataclass(frozen=True)
class Session:
    local: Port
    remote: Port
    domain: str
    """The remote end's."""
    relation: Relation


@dataclass
class Border:
    """Its node has its name. With a stock router and multicast, the router has a second one."""

    name: str
    asn: int
    forwarder: IPv4Address
    routing_node: str
    segments: list[Segment] = field(default_factory=list)
    sessions: list[Session] = field(default_factory=list)
    sidecar_link: Link | None = None
    """From the router to the sidecar."""

    @property
    def prefixes(self) -> list[IPv4Network]:
        """The carrier, then the LANs."""
        return [IPv4Network(self.forwarder), *(s.border.address.network for s in self.segments)]


class Topology:
    def __init__(self, spec: LabSpec) -> None:
        self.spec = spec
        self.borders = {
            name: Border(
                name, domain.asn, IPv4Address("198.19.0.0") + number, self._routing_node(name)
            )
            for number, (name, domain) in enumerate(spec.domains.items(), 1)
        }
        self.daemons = [n for n, d in spec.domains.items() if d.multicast or d.bgp == "exabgp"]
        self.routers = {
            self._routing_node(n): d.bgp for n, d in spec.domains.items() if d.bgp != "exabgp"
        }
        """The kind of router on each node that has one."""
        self.links: list[Link] = []
        self._lay_lans()
        self._lay_links()

    @property
    def segments(self) -> list[Segment]:
        return [segment for border in self.borders.values() for segment in border.segments]

    @property
    def hosts(self) -> dict[str, Port]:
        ports = (host for segment in self.segments for host in segment.hosts)
        return {host.node: host for host in ports}

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys([*self.borders, *self.routers, *self.hosts]))

    def reachable_from(self, name: str) -> set[str]:
        """The other domains that policy lets it reach: up, at most one step across, then down."""
        climbed = self._closure({name}, "provider")
        return self._closure(climbed | self._step(climbed, "peer"), "customer") - {name}

    def session_count(self, node: str) -> int:
        return sum(node in (link.a.node, link.b.node) for link in self.links)

    def node_config(self, name: str, run_dir: Path, engine: EngineChoice) -> dict[str, Any]:
        border, domain = self.borders[name], self.spec.domains[name]
        announced = border.prefixes[domain.multicast :]
        bgp = {
            "hold_time": HOLD_TIME,
            "announce": list(map(str, announced)),
            **self._sessions(border),
        }
        config = {"asn": border.asn, "run_dir": str(run_dir), "bgp": bgp}
        if not domain.multicast:
            return config
        return config | {
            "dataplane": {"engine": engine},
            "frm": {
                "carrier": str(border.prefixes[0]),
                **FRM_TIMERS,
                **self.spec.frm.model_dump(mode="json", exclude_unset=True),
                **domain.frm.model_dump(mode="json", exclude_unset=True),
            },
            "igmp": IGMP_TIMERS | self.spec.igmp.model_dump(exclude_unset=True),
            "lans": [{"interface": segment.border.interface} for segment in border.segments],
        }

    def router_plan(self, node: str) -> RouterPlan:
        (border,) = (each for each in self.borders.values() if each.routing_node == node)
        peerings = [
            Peering(s.remote.address.ip, s.local.address.ip, self.borders[s.domain].asn, s.relation)
            for s in border.sessions
        ]
        if link := border.sidecar_link:
            peerings.append(Peering(link.b.address.ip, link.a.address.ip, border.asn, None))
            return RouterPlan(border.asn, link.a.address.ip, (), tuple(peerings))
        return RouterPlan(border.asn, border.forwarder, tuple(border.prefixes), tuple(peerings))

    def _sessions(self, border: Border) -> dict[str, Any]:
        if link := border.sidecar_link:
            ends = {"address": str(link.a.address.ip), "local_address": str(link.b.address.ip)}
            return {"routers": [ends]}
        neighbors = [
            {
                "address": str(session.remote.address.ip),
                "local_address": str(session.local.address.ip),
                "asn": self.borders[session.domain].asn,
                "relation": session.relation,
                "frm": True,
                # Two ExaBGPs that both connect take seconds to settle whose connection stays.
                "passive": session.remote.node not in self.routers
                and session.local.address < session.remote.address,
            }
            for session in border.sessions
        ]
        return {"kernel_routes": True, "neighbors": neighbors}

    def _routing_node(self, name: str) -> str:
        domain = self.spec.domains[name]
        return f"{name}-router" if domain.multicast and domain.bgp != "exabgp" else name

    def _lay_lans(self) -> None:
        networks = itertools.islice(IPv4Network("198.18.0.0/16").subnets(new_prefix=24), 1, None)
        for name, domain in self.spec.domains.items():
            for lan, network in zip(range(domain.lan_count), networks, strict=False):
                hosts = tuple(
                    Port(f"{name}-h{number}", "eth0", _on(network, 10 + number))
                    for number in range(1 + lan, domain.hosts + 1, domain.lan_count)
                )
                border = Port(name, f"lan{lan + 1}", _on(network, 1))
                self.borders[name].segments.append(Segment(border, hosts))

    def _lay_links(self) -> None:
        networks = IPv4Network("198.19.128.0/17").subnets(new_prefix=30)
        kinds: list[tuple[list[tuple[str, str]], Relation, Relation]] = [
            (self.spec.transits, "provider", "customer"),
            (self.spec.peerings, "peer", "peer"),
        ]
        for pairs, a_is, b_is in kinds:
            for (a, b), network in zip(pairs, networks, strict=False):
                near = Port(self._routing_node(a), self._interface_to(b), _on(network, 1))
                far = Port(self._routing_node(b), self._interface_to(a), _on(network, 2))
                self.links.append(Link(near, far))
                self.borders[a].sessions.append(Session(near, far, b, b_is))
                self.borders[b].sessions.append(Session(far, near, a, a_is))
        with_sidecar = [each for each in self.borders.values() if each.routing_node != each.name]
        for border, network in zip(with_sidecar, networks, strict=False):
            router = Port(border.routing_node, "sidecar", _on(network, 1))
            border.sidecar_link = Link(router, Port(border.name, "router", _on(network, 2)))
            self.links.append(border.sidecar_link)

    def _interface_to(self, name: str) -> str:
        return f"to-{name}" if len(name) <= 12 else f"as{self.borders[name].asn}"

    def _step(self, names: set[str], relation: Relation) -> set[str]:
        sessions = (session for name in names for session in self.borders[name].sessions)
        return {session.domain for session in sessions if session.relation == relation}

    def _closure(self, names: set[str], relation: Relation) -> set[str]:
        while more := self._step(names, relation) - names:
            names = names | more
        return names


def _on(network: IPv4Network, number: int) -> IPv4Interface:
    return IPv4Interface((network[number], network.prefixlen))
