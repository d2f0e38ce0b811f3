"""What follows from a lab file: nodes, links, addresses and each border's configuration.

Addresses come from 198.18.0.0/15, the range set aside for benchmarks:

    198.18.N.0/24     the Nth LAN; its border is .1, and its hosts count from .11
    198.19.0.N/32     the carrier prefix and forwarder of the Nth domain
    198.19.128.0/17   a /30 for each link between borders
"""

import itertools
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from pathlib import Path
from typing import Any

from exacast.lab.spec import LabSpec
from exacast_bgp.settings import Relation
from frmd.dataplane.settings import EngineChoice

GROUP = "239.1.1.1"
"""A group that every lab carries."""

# Timers short enough to watch, and long enough for a busy machine.
_HOLD_TIME = 9
_FRM_TIMERS = {"leave_delay": 0.5, "linger": 3.0}
_IGMP_TIMERS = {"last_member_interval": 0.3}


@dataclass(frozen=True)
class Port:
    node: str
    interface: str
    address: IPv4Interface


@dataclass(frozen=True)
class Link:
    """A cable between two borders."""

    a: Port
    b: Port
    peering: bool
    """If not, `a` is the provider of `b`."""


@dataclass(frozen=True)
class Segment:
    """A LAN: a switch with a border and hosts on it."""

    border: Port
    hosts: tuple[Port, ...]


@dataclass(frozen=True)
class Session:
    local: Port
    remote: Port
    relation: Relation


@dataclass
class Border:
    name: str
    asn: int
    forwarder: IPv4Address
    segments: list[Segment] = field(default_factory=list)
    sessions: list[Session] = field(default_factory=list)


class Topology:
    def __init__(self, spec: LabSpec) -> None:
        self.spec = spec
        self.borders = {
            name: Border(name, domain.asn, IPv4Address("198.19.0.0") + number)
            for number, (name, domain) in enumerate(spec.domains.items(), 1)
        }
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
        return [*self.borders, *self.hosts]

    def reachable_from(self, name: str) -> set[str]:
        """The other domains that policy lets it reach: up, at most one step across, then down."""
        climbed = self._closure({name}, "provider")
        return self._closure(climbed | self._step(climbed, "peer"), "customer") - {name}

    def node_config(self, name: str, run_dir: Path, engine: EngineChoice) -> dict[str, Any]:
        border = self.borders[name]
        return {
            "asn": border.asn,
            "run_dir": str(run_dir),
            "dataplane": {"engine": engine},
            "frm": {
                "carrier": f"{border.forwarder}/32",
                **_FRM_TIMERS,
                **self.spec.frm.model_dump(exclude_unset=True),
            },
            "igmp": _IGMP_TIMERS | self.spec.igmp.model_dump(exclude_unset=True),
            "lans": [{"interface": segment.border.interface} for segment in border.segments],
            "bgp": {
                "hold_time": _HOLD_TIME,
                "kernel_routes": True,
                "announce": [str(segment.border.address.network) for segment in border.segments],
                "neighbors": [
                    {
                        "address": str(session.remote.address.ip),
                        "local_address": str(session.local.address.ip),
                        "asn": self.borders[session.remote.node].asn,
                        "relation": session.relation,
                        "frm": True,
                    }
                    for session in border.sessions
                ],
            },
        }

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
        for peering, pairs in ((False, self.spec.transits), (True, self.spec.peerings)):
            for (a, b), network in zip(pairs, networks, strict=False):
                near = Port(a, self._interface_to(b), _on(network, 1))
                far = Port(b, self._interface_to(a), _on(network, 2))
                self.links.append(Link(near, far, peering))
                self.borders[a].sessions.append(
                    Session(near, far, "peer" if peering else "customer")
                )
                self.borders[b].sessions.append(
                    Session(far, near, "peer" if peering else "provider")
                )

    def _interface_to(self, name: str) -> str:
        return f"to-{name}" if len(name) <= 12 else f"as{self.borders[name].asn}"

    def _step(self, names: set[str], relation: Relation) -> set[str]:
        sessions = (session for name in names for session in self.borders[name].sessions)
        return {session.remote.node for session in sessions if session.relation == relation}

    def _closure(self, names: set[str], relation: Relation) -> set[str]:
        while more := self._step(names, relation) - names:
            names = names | more
        return names


def _on(network: IPv4Network, number: int) -> IPv4Interface:
    return IPv4Interface((network[number], network.prefixlen))
