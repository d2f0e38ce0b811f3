"""The records that control planes hand to the data plane.

Forwarding is the same for every protocol: match a packet, then copy it to a list of targets,
each a LAN or a tunnel with a header.
"""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field
from enum import IntFlag
from typing import NamedTuple

from mcastlib.addresses import Channel, Prefix, text

LARGEST_PACKET = 0xFFFF


class Endpoint(NamedTuple):
    """Where a forwarder takes tunnelled packets."""

    address: bytes
    port: int

    def __str__(self) -> str:
        host = text(self.address)
        return f"{host}:{self.port}" if len(self.address) == 4 else f"[{host}]:{self.port}"


Target = int | Endpoint
"""Inside the domain: a LAN of ours, by its interface index, or another border."""
Targets = frozenset[Target]
AREAS = 0
"""In place of a LAN: the rest of a domain that runs DCM or CM. No interface has this index."""


def sending_endpoints(ours: Iterable[Endpoint]) -> list[Endpoint]:
    """Those that our packets come from: the first of each family."""
    by_family: dict[int, Endpoint] = {}
    for endpoint in ours:
        by_family.setdefault(len(endpoint.address), endpoint)
    return list(by_family.values())


@dataclass(frozen=True, slots=True)
class Lan:
    """An interface with hosts on it."""

    index: int
    name: str
    mac: bytes
    mtu: int
    sources: tuple[Prefix, ...]
    """Where its senders' addresses are. A packet from elsewhere was put there by a router."""


class FlowKey(NamedTuple):
    channel: Channel
    relayed: bool = False
    """The packets come from a tunnel, for customers that we aggregate, rather than from a LAN."""


class Tunnel(NamedTuple):
    """One copy that the root of a tree sends."""

    asn: int
    to: Endpoint
    header: bytes
    """Complete but for the origin, sequence number and checksum."""


@dataclass(frozen=True, slots=True)
class Flow:
    """How one sender's packets to one group start down a tree of ours."""

    tunnels: tuple[Tunnel, ...] = ()
    fits: int = LARGEST_PACKET
    """The largest packet that stays within the tunnel MTU under these headers."""
    could_fit: int = LARGEST_PACKET
    """The largest packet that would, under the smallest headers that can carry this tree."""
    domains: int = 0
    """The member domains on the tree."""
    ready: bool = True
    """If not, its first headers are still being built."""


@dataclass(slots=True)
class Usage:
    """What a flow has sent."""

    packets: int = 0
    bytes: int = 0
    copies: int = 0
    domain_packets: int = 0
    """Each packet, counted once for every domain that it was addressed to."""

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class NeighborChannel(NamedTuple):
    """A channel, on the way to or from a neighbouring FRM domain."""

    asn: int
    channel: Channel


@dataclass(frozen=True, slots=True)
class NextHop:
    """A domain to which we pass a packet whose header names our edge to it."""

    asn: int
    endpoint: Endpoint
    leaf: bool
    """We reach no one else through it, so it has no use for the header's filter."""
    customers_only: bool
    """The routes through it were offered to our customers alone."""


@dataclass(frozen=True, slots=True)
class Sender:
    """A forwarder from which we take tunnelled packets."""

    asn: int
    customer_routes: bool
    """It may have been offered the routes that are for customers alone."""


@dataclass(frozen=True, slots=True)
class Transit:
    """All that a border needs to carry other domains' packets. It holds nothing per group."""

    next_hops: tuple[NextHop, ...] = ()
    senders: Mapping[bytes, Sender] = field(default_factory=dict)


# BGMP's trees


class Course(IntFlag):
    """How a packet travels. One copy may be on the shared tree and on a branch at once."""

    UP = 1
    """On the shared tree toward the root. It spreads to the children of each border on the way."""
    DOWN = 2
    """On the shared tree away from the root. It never turns up again, so it cannot circle."""
    BRANCH = 4
    """Away from its source."""


class TreePeer(NamedTuple):
    asn: int
    forwarder: Endpoint


class Rootward(NamedTuple):
    """Where the packets of a range of groups go next, whether or not anyone has joined."""

    parent: Endpoint | None
    also_frm: bool = False
    """The tree may be incomplete, so our own senders' packets go by FRM too."""


class SourceEntry(NamedTuple):
    """(S,G). It overrides the children of (*,G)."""

    children: frozenset[Endpoint] = frozenset()
    """Those on the shared tree that have not pruned the source."""
    branch: frozenset[Endpoint] = frozenset()
    """The children on the source's branch."""
    parent: Endpoint | None = None
    """The branch is fed from there."""
    tapped: bool = False
    """The branch is fed from the shared tree, or from a sender in our domain."""


@dataclass(slots=True)
class TreeChanges:
    """To be made in this order. None removes an entry."""

    roots: dict[Prefix, Rootward | None] = field(default_factory=dict)
    shared: dict[Prefix, frozenset[Endpoint] | None] = field(default_factory=dict)
    """The children of (*,G-prefix) entries."""
    sources: dict[Channel, SourceEntry | None] = field(default_factory=dict)


class Arrival(NamedTuple):
    """A stream for our LANs, and how it has come."""

    channel: Channel
    peer: Endpoint
    by_branch: bool


# DCM's areas


@dataclass(frozen=True, slots=True)
class AreaWiring:
    ours: Endpoint
    mask: int
    sessions: tuple[Endpoint, ...]
    """The routers that may be below us on a tree, or in a distribution list."""
    border: bool


@dataclass(slots=True)
class AreaChanges:
    cores: dict[int, Endpoint] | None = None
    """The DCR of every range that has one."""
    routers: frozenset[bytes] | None = None
    """All from whom we take packets."""
    branches: dict[bytes, frozenset[Endpoint]] = field(default_factory=dict)
    """The routers below us on these groups' trees."""


# CM's ports. One that is none of these is a LAN, by its interface index.

DISCARD = 0
"""For the packets of a sender that was refused."""
OUTSIDE = 1
"""On the border: other domains, by FRM or BGMP. Only loopback has this index."""
FIRST_TUNNEL = 4_000_000_000
MAX_TUNNELS = 256


def is_tunnel_port(port: int) -> bool:
    return 0 <= port - FIRST_TUNNEL < MAX_TUNNELS


class SwitchEntry(NamedTuple):
    """A packet that comes by one of `incoming` leaves by the rest of `outgoing`."""

    incoming: frozenset[int]
    outgoing: frozenset[int]
    traffic_class: int = 0
    """Of a reservation, under the qdisc `SHAPER`."""


SHAPER = 0xCA << 16


@dataclass(slots=True)
class SwitchChanges:
    tunnels: dict[int, Endpoint] | None = None
    """All of them, by port."""
    entries: dict[Channel, SwitchEntry | None] = field(default_factory=dict)
    overdue: list[Channel] = field(default_factory=list)
    """Senders whose packets have waited for an entry long enough."""
