"""What follows from a lab file: nodes, links and LANs, with their addresses."""

import itertools
from dataclasses import dataclass, field
from ipaddress import ip_network

from exacast.lab import addressing
from exacast.lab.addressing import Interface
from exacast.lab.spec import Cable, Domain, LabSpec
from exacast_bgp.settings import Relation
from mcastlib.addresses import Address, Prefix

GROUP = "239.1.1.1"
GROUP6 = "ff0e::1:1"
"""Groups that a lab carries."""

_OPPOSITE: dict[Relation, Relation] = {"provider": "customer", "peer": "peer"}


@dataclass(frozen=True)
class Port:
    node: str
    interface: str
    addresses: tuple[Interface, ...]

    @property
    def address(self) -> Interface:
        return self.addresses[0]


@dataclass(frozen=True)
class Link:
    a: Port
    b: Port


@dataclass(frozen=True)
class Segment:
    """A LAN: a switch with hosts on it, and borders or a router inside the domain."""

    borders: tuple[Port, ...]
    hosts: tuple[Port, ...]

    @property
    def networks(self) -> list[Prefix]:
        return [address.network for address in self.borders[0].addresses]


@dataclass(frozen=True)
class Session:
    """BGP over one link, in each of its families."""

    local: Port
    remote: Port
    domain: str
    """The remote end's."""
    relation: Relation | None
    """None inside a domain."""
    multicast: bool
    """It carries the multicast SAFI and BGMP, if the lab has those."""


@dataclass
class Border:
    """A domain's first has its name. With a stock router and multicast, that has a node too."""

    name: str
    domain: str
    number: int
    asn: int
    forwarders: tuple[Address, ...]
    routing_node: str
    nat: bool
    segments: list[Segment] = field(default_factory=list)
    sessions: list[Session] = field(default_factory=list)
    sidecar_link: Link | None = None
    """From the router to the sidecar."""
    inner_segments: list[Segment] = field(default_factory=list)
    inner_addresses: list[Address] = field(default_factory=list)
    """Those of routers behind it that other domains talk to."""

    @property
    def carriers(self) -> list[Prefix]:
        return [ip_network(address) for address in self.forwarders]

    @property
    def prefixes(self) -> list[Prefix]:
        """All that BGP carries for it: the carriers, then its LANs in the same families."""
        families = {address.version for address in self.forwarders if not self.nat}
        lans = (n for segment in (*self.segments, *self.inner_segments) for n in segment.networks)
        routers = list(map(ip_network, self.inner_addresses))
        return (
            self.carriers + [network for network in lans if network.version in families] + routers
        )

    @property
    def lan_ports(self) -> list[Port]:
        return [
            port for segment in self.segments for port in segment.borders if port.node == self.name
        ]


@dataclass(frozen=True)
class Inner:
    """A router inside a domain."""

    domain: str
    area: int | None
    addresses: tuple[Address, ...]
    runs_frmd: bool


class Topology:
    def __init__(self, spec: LabSpec, link_prefix: int = 30) -> None:
        self.spec = spec
        self._link_prefix = link_prefix
        self.borders: dict[str, Border] = {}
        self.segments: list[Segment] = []
        self.links: list[Link] = []
        self.inner: dict[str, Inner] = {}
        self.inner_links: list[Link] = []
        self._place_borders()
        self._lay_lans()
        self._lay_links()
        for name, domain in spec.domains.items():
            self._fill(name, domain)

    @property
    def hosts(self) -> dict[str, Port]:
        return {host.node: host for segment in self.segments for host in segment.hosts}

    @property
    def gateways(self) -> dict[str, Port]:
        """Where the default route of each host and sidecar leads."""
        of_hosts = {host.node: each.borders[0] for each in self.segments for host in each.hosts}
        return of_hosts | {n: b.sidecar_link.a for n, b in self.borders.items() if b.sidecar_link}

    @property
    def daemons(self) -> list[str]:
        """The borders that run frmd."""
        domains = self.spec.domains
        return [
            n
            for n, b in self.borders.items()
            if domains[b.domain].multicast or domains[b.domain].bgp == "exabgp"
        ]

    @property
    def routers(self) -> dict[str, str]:
        """The kind of stock router on each node that has one."""
        kinds = {
            each.routing_node: self.spec.domains[each.domain].bgp for each in self.borders.values()
        }
        return {node: kind for node, kind in kinds.items() if kind != "exabgp"}

    @property
    def inner_daemons(self) -> list[str]:
        """The other nodes that run frmd."""
        return [name for name, router in self.inner.items() if router.runs_frmd]

    @property
    def ospf_routers(self) -> list[str]:
        domains = self.spec.domains.items()
        return [
            n for name, d in domains if d.cm and d.cm.topology == "ospf" for n in (name, *d.routers)
        ]

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys([*self.borders, *self.routers, *self.inner, *self.hosts]))

    def domain_of(self, node: str) -> str:
        """Of a border or a router inside, like the next three."""
        return (self.inner.get(node) or self.borders[node]).domain

    def area_of(self, node: str) -> int | None:
        return (self.inner.get(node) or self.spec.domains[self.domain_of(node)]).area

    def addresses_of(self, node: str) -> tuple[Address, ...]:
        return self.inner[node].addresses if node in self.inner else self.borders[node].forwarders

    def segments_of(self, node: str) -> list[Segment]:
        return [each for each in self.segments if any(port.node == node for port in each.borders)]

    def inner_ports(self, node: str) -> list[tuple[Port, Port]]:
        """Both ends of its links inside its domain, its own first."""
        ends = (pair for link in self.inner_links for pair in ((link.a, link.b), (link.b, link.a)))
        return [(near, far) for near, far in ends if near.node == node]

    def borders_of(self, domain: str) -> list[Border]:
        return [border for border in self.borders.values() if border.domain == domain]

    def session_count(self, node: str) -> int:
        ports = (port for link in self.links for port in (link.a, link.b))
        return sum(len(port.addresses) for port in ports if port.node == node)

    def reachable_from(self, domain: str) -> set[str]:
        """The other domains that policy lets it reach: up, at most one step across, then down."""
        climbed = self._closure({domain}, "provider")
        return self._closure(climbed | self._step(climbed, "peer"), "customer") - {domain}

    def _place_borders(self) -> None:
        domains = self.spec.domains
        seats = [(name, 1) for name in domains]
        seats += [
            (name, n) for name, domain in domains.items() for n in range(2, domain.borders + 1)
        ]
        for number, (name, seat) in enumerate(seats, 1):
            domain, node = domains[name], _border_name(name, seat)
            routing = f"{node}-router" if domain.multicast and domain.bgp != "exabgp" else node
            addresses = addressing.forwarders(number, self.spec.underlay_families)
            self.borders[node] = Border(
                node, name, number, domain.asn, addresses, routing, domain.nat
            )

    def _lay_lans(self) -> None:
        for name, domain in self.spec.domains.items():
            for lan in range(domain.lan_count):
                self.segments.append(segment := self._segment(name, domain, lan))
                for port in segment.borders:
                    self.borders[port.node].segments.append(segment)

    def _segment(self, name: str, domain: Domain, lan: int) -> Segment:
        port = self._on_next_lan
        seats = domain.lan_borders[lan] if domain.lan_borders else range(1, domain.borders + 1)
        numbers = range(1 + lan, domain.hosts + 1, domain.lan_count)
        return Segment(
            tuple(
                port(_border_name(name, seat), f"lan{lan + 1}", seat) for seat in sorted(set(seats))
            ),
            tuple(port(f"{name}-h{n}", "eth0", addressing.FIRST_HOST - 1 + n) for n in numbers),
        )

    def _on_next_lan(self, node: str, interface: str, number: int) -> Port:
        addresses = addressing.on_lan(len(self.segments) + 1, number, self.spec.lan_families)
        return Port(node, interface, addresses)

    def _lay_links(self) -> None:
        for cable in self.spec.cables:
            self._connect(cable)
        for name in self.spec.domains:
            for a, b in itertools.combinations(self.borders_of(name), 2):
                self._join(a, b, None, None)
        for border in self.borders.values():
            if border.routing_node != border.name:
                border.sidecar_link = self._link(
                    border.routing_node, "sidecar", border.name, "router", self.links
                )

    def _fill(self, name: str, domain: Domain) -> None:
        for node, router in domain.routers.items():
            addresses = addressing.inner_router(len(self.inner) + 1, self.spec.underlay_families)
            roles = (*domain.cm.gateways, *self.spec.cm.roots) if domain.cm else ()
            runs_frmd = bool(router.area or (domain.cm and router.forwarder) or node in roles)
            self.inner[node] = Inner(name, router.area, addresses, runs_frmd)
            self.borders[name].inner_addresses += addresses[:1] if domain.cm and runs_frmd else ()
            if router.hosts:
                hosts = (
                    self._on_next_lan(f"{node}-h{n + 1}", "eth0", addressing.FIRST_HOST + n)
                    for n in range(router.hosts)
                )
                self.segments.append(Segment((self._on_next_lan(node, "lan1", 1),), tuple(hosts)))
                self.borders[name].inner_segments.append(self.segments[-1])
        pairs = (sorted((node, other)) for node, r in domain.routers.items() for other in r.links)
        for a, b in dict.fromkeys(map(tuple, pairs)):
            number = len(self.inner_links)
            to_a, to_b = (f"to-{end}" if len(end) <= 12 else f"to-{number}.link" for end in (a, b))
            self._link(a, to_b, b, to_a, self.inner_links)

    def _connect(self, cable: Cable) -> None:
        a, b = (self.borders[_border_name(*end)] for end in (cable.a, cable.b))
        self._join(a, b, cable.a_is, _OPPOSITE[cable.a_is], cable.multicast)

    def _join(
        self,
        a: Border,
        b: Border,
        a_is: Relation | None,
        b_is: Relation | None,
        multicast: bool = True,
    ) -> None:
        link = self._link(
            a.routing_node, _interface_to(b), b.routing_node, _interface_to(a), self.links
        )
        a.sessions.append(Session(link.a, link.b, b.domain, b_is, multicast))
        b.sessions.append(Session(link.b, link.a, a.domain, a_is, multicast))

    def _link(self, a: str, a_interface: str, b: str, b_interface: str, among: list[Link]) -> Link:
        number = len(self.links) + len(self.inner_links)
        near, far = (
            addressing.on_link(number, end, self.spec.underlay_families, self._link_prefix)
            for end in (1, 2)
        )
        among.append(Link(Port(a, a_interface, near), Port(b, b_interface, far)))
        return among[-1]

    def _step(self, domains: set[str], relation: Relation) -> set[str]:
        sessions = (
            s for each in self.borders.values() if each.domain in domains for s in each.sessions
        )
        return {session.domain for session in sessions if session.relation == relation}

    def _closure(self, domains: set[str], relation: Relation) -> set[str]:
        while more := self._step(domains, relation) - domains:
            domains = domains | more
        return domains


def _border_name(domain: str, seat: int) -> str:
    return domain if seat == 1 else f"{domain}-b{seat}"


def _interface_to(border: Border) -> str:
    return f"to-{border.name}" if len(border.name) <= 12 else f"to-{border.number}.border"
