"""The [cm] section of a node's configuration. Each of its three tables turns on a role."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mcastlib.addresses import Address, is_inside, is_routable_group, is_source_specific
from mcastlib.settings import (
    AddressValue,
    AnyCase,
    Asn,
    Count,
    Duration,
    GroupList,
    Keyed,
    Number,
    Port,
    PrefixValue,
    Section,
)

HOST_PORT = 6248
MAX_FORWARDERS = 1024
MAX_ALLOWED = 64
MOST_BITS = 4 * 10**12

_SHORTEST_PASSWORD = 8
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}


def read_rate(value: object) -> object:
    """Take `2000000`, `"500k"`, `"2.5M"` and `"1Gbit"`, as bits a second."""
    if not isinstance(value, str):
        return value
    parts = re.fullmatch(
        r"(\d{1,13}(?:\.\d+)?) ?([kmg]?)(?:bit(?:/s)?|bps)?", value.strip().lower()
    )
    if parts is None:
        raise ValueError(f'{value!r} is not a rate; write bits a second, like "500k", "2M" or "1G"')
    return round(float(parts[1]) * _PREFIXES[parts[2]])


def rate_text(bits: int) -> str:
    prefix, size = next(
        (each for each in (("G", 10**9), ("M", 10**6), ("k", 10**3)) if bits >= each[1]), ("", 1)
    )
    return f"{bits / size:g} {prefix}bit/s"


Rate = Annotated[
    Count, Field(ge=0, le=MOST_BITS), BeforeValidator(read_rate, json_schema_input_type=int | str)
]
Capacity = Annotated[
    Count,
    Field(ge=100_000, le=MOST_BITS),
    BeforeValidator(read_rate, json_schema_input_type=int | str),
]
TreeKind = Literal["shared", "shortest"]


class Secret(Keyed):
    """A password that must be given."""

    @property
    def key(self) -> bytes:
        assert self.md5_key is not None
        return self.md5_key

    @model_validator(mode="after")
    def _long_enough(self) -> Self:
        if len(self.md5_key or b"") < _SHORTEST_PASSWORD:
            raise ValueError(
                f"password: give one of at least {_SHORTEST_PASSWORD} bytes, or a password_file"
            )
        return self


class ForwarderSettings(Section):
    capacity: dict[str, Capacity] = Field(default_factory=dict)
    """Interfaces on which streams may [reserve](cm.md#reservations), each with its rate:
    `{ eth1 = "100M" }`. We replace their root qdisc."""
    monitor: Secret | None = None
    """A table with the `password` or `password_file` of the read-only SNMP user `monitor`."""
    mtu: Annotated[Count, Field(ge=576, le=9216)] = 1500
    """The largest outer packet that is sent whole. A border uses `frm.mtu`."""


class Link(Section):
    between: tuple[AddressValue, AddressValue]
    """Two routers. A forwarder goes by its `cm.address`."""
    cost: Annotated[Count, Field(ge=1, le=0xFFFF)] = 1
    """As in your IGP."""


def _ends_alone(value: object) -> object:
    return {"between": value} if isinstance(value, list) else value


class StandingGroup(Keyed):
    group: AddressValue
    """Its address, in `pool`."""
    allow: Annotated[tuple[PrefixValue, ...], Field(max_length=MAX_ALLOWED)] = ()
    """The hosts that may join. With a password too, either admits."""
    local: bool = False
    """It stays in this domain."""
    tree: Annotated[TreeKind, AnyCase] | None = None
    """Instead of the gateway's `tree`."""
    rate: Rate = 0
    """What `exacast cm join` reserves, unless it names a rate."""


class RootAccess(Secret):
    addresses: Annotated[tuple[AddressValue, ...], Field(min_length=1, max_length=32)]
    """The root controllers, nearest first."""


class GatewaySettings(Section):
    links: tuple[
        Annotated[Link, BeforeValidator(_ends_alone, json_schema_input_type=list[str] | Link)], ...
    ] = ()
    """The domain's topology: each link as two addresses, or as a table with `between` and
    `cost`. Forwarders that it does not connect are joined by tunnels."""
    ospf: Path | None = None
    """Instead of `links`: the vty socket of FRR's ospfd, usually `/run/frr/ospfd.vty`."""
    tree: Annotated[TreeKind, AnyCase] = "shared"
    """`shared`, or `shortest` for a tree from each sender. A group may choose its own."""
    open_groups: GroupList = ()
    """Ranges that the root controllers carry with no creation. It is the same in every domain."""
    tunnel_ends: tuple[AddressValue, ...] = ()
    """The forwarders that may end tunnels to other domains, best first; by default any."""
    reservable: Annotated[Number, Field(gt=0, le=0.9)] = 0.8
    """The share of a link's capacity that can be reserved."""
    join_lifetime: Duration = 600
    """An admission, and its reservation, end after this long with no listener or sender."""
    max_groups: Annotated[Count, Field(ge=1, le=1 << 14)] = 4096
    """Groups with a tree in the domain."""
    max_admissions: Annotated[Count, Field(ge=1, le=1 << 16)] = 16384
    """Pairs of host and group that have been admitted; a sixteenth of that for one LAN."""
    roots: RootAccess | None = None
    groups: tuple[StandingGroup, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.links and self.ospf:
            raise ValueError("ospf: give this or links, not both")
        if self.open_groups and not self.roots:
            raise ValueError("open_groups: these need [cm.gateway.roots]")
        for group, times in Counter(each.group for each in self.groups).items():
            if times > 1:
                raise ValueError(f"groups: {group} is listed {times} times; keep one")
        return self


class MemberDomain(Secret):
    asn: Asn
    """Its AS."""
    distances: dict[
        Annotated[str, Field(pattern=r"^[0-9]{1,10}$")], Annotated[Count, Field(ge=1)]
    ] = Field(default_factory=dict)
    """From it to other ASes, said on either side: `{ 65002 = 1 }`. Distances add up along a
    path, and ASes with no path between them count as far apart."""


class RootTuning(Section):
    sync_interval: Annotated[Number, Field(ge=0.1, le=15)] = 5.0
    """Changes that are not urgent go to the other root controllers this often."""
    dump_interval: Annotated[Number, Field(ge=1, le=86400)] = 300.0
    """They are sent all our state this often."""
    switch_delay: Annotated[Number, Field(ge=0.1, le=86400)] = 60.0
    """This long after a group's tree has changed, we switch to a shallower one if there is one."""
    max_groups: Annotated[Count, Field(ge=1, le=1 << 14)] = 4096
    """Groups of one domain."""


class RootSettings(RootTuning, Secret):
    replicas: Annotated[tuple[AddressValue, ...], Field(max_length=32)] = ()
    """All root controllers, ours among them, in the same order on each."""
    domains: Annotated[tuple[MemberDomain, ...], Field(min_length=1, max_length=1024)]

    @model_validator(mode="after")
    def _each_domain_once(self) -> Self:
        for asn, times in Counter(each.asn for each in self.domains).items():
            if times > 1:
                raise ValueError(f"domains: AS{asn} is listed {times} times; keep one")
        return self


class CmTuning(Section):
    pool: GroupList = ()
    """On gateways and root controllers, and the same on all: the ranges in which groups are
    created. A group in them does not exist until then."""
    hold_time: Annotated[Number, Field(ge=1, le=600)] = 4.0
    """A peer is down after this much silence, and what it has told us lasts twice that longer."""
    port: Port = 6247
    """The TCP port of sessions, on every node of every domain."""
    host_port: Port = HOST_PORT
    """The TCP port on which a forwarder takes its hosts' requests."""
    snmp_port: Port = 6161
    """The UDP port of SNMP, on every forwarder of the domain."""
    tunnel_port: Port = 6244
    """The UDP port of packets, on every forwarder of the domain. It is the border's `frm.port`."""

    @property
    def keepalive(self) -> float:
        return self.hold_time / 4

    @property
    def grace(self) -> float:
        """Long enough for a peer to notice a failure, and to come back by another way."""
        return 2 * self.hold_time


class CmSettings(CmTuning, Keyed):
    address: AddressValue
    """Ours, best on loopback. On the border it is the forwarder."""
    gateways: Annotated[tuple[AddressValue, ...], Field(max_length=4)] = ()
    """The domain's gateways, the primary first. The list is the same on all its nodes."""
    forwarder: ForwarderSettings | None = None
    gateway: GatewaySettings | None = None
    root: RootSettings | None = None

    @property
    def key(self) -> bytes:
        """The domain's."""
        assert self.md5_key is not None
        return self.md5_key

    def in_pool(self, group: Address) -> bool:
        return any(group in each for each in self.pool)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.forwarder or self.gateway or self.root):
            raise ValueError("give it a role: [cm.forwarder], [cm.gateway] or [cm.root]")
        if self.address.is_multicast or self.address.is_unspecified:
            raise ValueError(f"address: {self.address} cannot be a router's; use one on loopback")
        if self.forwarder or self.gateway:
            if len(self.md5_key or b"") < _SHORTEST_PASSWORD:
                raise ValueError(
                    f"password: give the domain's, of at least {_SHORTEST_PASSWORD} bytes, or a "
                    "password_file"
                )
            self._check_list("gateways", self.gateways, bool(self.gateway))
        if self.root and self.root.replicas:
            self._check_list("root.replicas", self.root.replicas, True)
        for each in self.pool:
            ends = (each.network_address.packed, each.broadcast_address.packed)
            if not all(map(is_routable_group, ends)) or any(map(is_source_specific, ends)):
                raise ValueError(f"pool: {each} holds link-local or source-specific groups")
        if self.gateway:
            self._check_gateway(self.gateway)
        return self

    def _check_gateway(self, gateway: GatewaySettings) -> None:
        if gateway.roots:
            self._check_list("gateway.roots.addresses", gateway.roots.addresses, False)
        if gateway.tunnel_ends:
            self._check_list("gateway.tunnel_ends", gateway.tunnel_ends, False)
        for each in gateway.open_groups:
            if is_inside(each, self.pool):
                raise ValueError(f"gateway.open_groups: {each} lies in pool; choose one for it")
        for standing in gateway.groups:
            if not self.in_pool(standing.group):
                raise ValueError(f"gateway.groups: {standing.group} is outside cm.pool")

    def _check_list(self, key: str, addresses: tuple[Address, ...], with_ours: bool) -> None:
        if not addresses or (with_ours and self.address not in addresses):
            ours = f", our own {self.address} among them" * with_ours
            raise ValueError(f"{key}: list them all{ours}")
        for address in addresses:
            if addresses.count(address) > 1:
                raise ValueError(f"{key}: {address} is listed twice")
            if address.version != self.address.version or address.is_multicast:
                raise ValueError(f"{key}: {address} cannot be reached from {self.address}")
