"""The records that control planes hand to the data plane.

Forwarding is the same for every protocol: match a packet, then copy it to a list of targets,
each a LAN or a tunnel with a header.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mcastlib.addresses import Prefix, text

LARGEST_PACKET = 0xFFFF


class Endpoint(NamedTuple):
    """Where a forwarder takes tunnelled packets."""

    address: bytes
    port: int

    def __str__(self) -> str:
        host = text(self.address)
        return f"{host}:{self.port}" if len(self.address) == 4 else f"[{host}]:{self.port}"


@dataclass(frozen=True, slots=True)
class Lan:
    """An interface with hosts on it."""

    index: int
    name: str
    mac: bytes
    mtu: int
    sources: tuple[Prefix, ...]
    """Where its senders' addresses are. A packet from elsewhere was put there by a router."""


class Tunnel(NamedTuple):
    """One copy that a source sends."""

    to: Endpoint
    header: bytes
    """Complete but for the sequence number and checksum."""


@dataclass(frozen=True, slots=True)
class Flow:
    """How the packets of one local sender to one group leave the domain."""

    tunnels: tuple[Tunnel, ...] = ()
    fits: int = LARGEST_PACKET
    """The largest packet that stays within the tunnel MTU under these headers."""
    could_fit: int = LARGEST_PACKET
    """The largest packet that would, under the smallest headers that can carry this tree."""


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
