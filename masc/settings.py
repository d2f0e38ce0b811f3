"""The [masc] section of a node's configuration."""

from collections import Counter
from ipaddress import ip_network
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from masc.blocks import Block, merged
from masc.records import LONGEST_LIFETIME, POOL, Neighbor, Role
from mcastlib.addresses import Prefix, is_routable_group
from mcastlib.settings import (
    AnyCase,
    Asn,
    Count,
    Duration,
    Number,
    Port,
    PrefixValue,
    Section,
    TcpSession,
)

PORT = 2587

_DAY = 86400
_LINK_LOCAL = ip_network("224.0.0.0/24")
_SOURCE_SPECIFIC = [ip_network(p) for p in ("232.0.0.0/8", *(f"ff3{s:x}::/32" for s in range(16)))]


def _can_be_shared(pool: Prefix) -> Prefix:
    mend = "choose a range such as 239.192.0.0/14 or ff18::/96"
    if not pool.is_multicast:
        raise ValueError(f"{pool} is not a range of groups; {mend}")
    if pool.version == 6 and pool.prefixlen < 16:
        raise ValueError(f"{pool} spans several scopes, and a pool has one; {mend}")
    if not is_routable_group(pool.network_address.packed):
        where = f"overlaps {_LINK_LOCAL}, which is" if pool.version == 4 else "is"
        raise ValueError(f"{pool} {where} link-local and never routed; {mend}")
    for reserved in _SOURCE_SPECIFIC:
        if Block.of(pool).overlaps(Block.of(reserved)):
            raise ValueError(
                f"{pool} overlaps {reserved}, which is source-specific and needs no allocation; "
                + mend
            )
    return pool


def _one_or_more(value: object) -> object:
    return [value] if isinstance(value, str) else value


Ranges = Annotated[
    tuple[Annotated[PrefixValue, AfterValidator(_can_be_shared)], ...],
    BeforeValidator(_one_or_more, json_schema_input_type=str | list[str]),
    Field(max_length=64),
]
_Lifetime = Annotated[Duration, Field(le=LONGEST_LIFETIME)]


class MascPeer(TcpSession):
    asn: Asn
    """Its domain."""
    role: Annotated[Literal["parent", "child", "sibling", "internal"], AnyCase]
    """What it is to us: `parent`, `child`, `sibling` or `internal`."""
    common_parent: Asn | None = None
    """For a sibling, if we have several parents. List it once for each that we share."""
    port: Port = PORT
    """The port to connect to."""


class MascTuning(Section):
    exchange: Ranges = ()
    """Top-level domains only: the part of the pool to claim from, if not the whole."""
    wait: _Lifetime = 2 * _DAY
    """From a claim to holding the prefix: 48 hours."""
    claim_delay: Annotated[Number, Field(gt=0)] = 600.0
    """The longest random delay before a claim."""
    clock_skew: _Lifetime = _DAY
    """How far clocks may differ. Records are kept this much longer."""
    long_claim: _Lifetime = 180 * _DAY
    """The lifetime of our prefixes: 180 days. At least 10 waits, and at most half a year."""
    short_claim: _Lifetime = 14 * _DAY
    """That of prefixes which only short leases need: 14 days. At least 4 waits."""
    long_lease: _Lifetime = 30 * _DAY
    """The lifetime of a long lease that names none: 30 days."""
    short_lease: _Lifetime = _DAY
    """That of any other: a day."""
    min_space: Annotated[Count, Field(ge=1)] = 256
    """The least that we hold or claim, a power of two."""
    grow_at: Annotated[Number, Field(ge=0.1, le=1)] = 0.95
    """The share that is leased at which we claim more."""
    compact: bool = True
    """Give up a prefix that children use, if they fit into the rest. Their groups there must move
    before it expires."""
    child_limit: Annotated[Count, Field(ge=0)] = 1 << 16
    """What each child may hold and claim."""
    loan_limit: Annotated[Count, Field(ge=0)] = 256
    """What each child may borrow."""
    max_leases: Annotated[Count, Field(ge=1)] = 100_000
    """The most leases that we hold."""
    max_records: Annotated[Count, Field(ge=1)] = 20_000
    """The most claims and prefixes that we keep, ours and others'."""
    hold_time: Annotated[Count, Field(ge=3, le=0xFFFF)] = 240
    """How long a silent peer is given."""
    connect_retry: Annotated[Number, Field(gt=0)] = 120.0
    """Between attempts to connect. After an error a peer is refused for half of this, doubling up
    to 16 times this until a session has lasted 10 times this."""

    @property
    def claim_time(self) -> float:
        """The longest that it takes from wanting a prefix to holding it."""
        return self.claim_delay + 1 + self.wait

    @field_validator("min_space")
    @classmethod
    def _is_a_block(cls, size: int) -> int:
        if size & size - 1:
            raise ValueError(f"{size} is not a power of two")
        return size


class MascSettings(MascTuning):
    pool: Annotated[Ranges, Field(min_length=1)]
    """A range of groups, or a list, of either family. The same in every domain."""
    peers: tuple[MascPeer, ...] = ()
    parents: tuple[Asn, ...] = ()
    """Our domain's parents besides those among the peers, for a node that reaches them only through
    internal peers."""
    database: Path = Path("/var/lib/exacast/masc.db")
    """It keeps the node's ID, which is the router ID at its first start."""
    listen_port: Port = PORT
    """The TCP port that we listen on."""

    @property
    def all_parents(self) -> list[int]:
        """Empty in a top-level domain."""
        peered = (peer.asn for peer in self.peers if peer.role == "parent")
        return list(dict.fromkeys([*self.parents, *peered]))

    @property
    def pool_blocks(self) -> list[Block]:
        return merged(map(Block.of, self.pool))

    @property
    def families(self) -> list[int]:
        return sorted({prefix.version for prefix in self.pool})

    def neighbor(self, peer: MascPeer, asn: int) -> Neighbor:
        shared = peer.common_parent or next(iter(self.all_parents), POOL)
        under = {"parent": peer.asn, "sibling": shared}.get(peer.role, asn)
        return Neighbor(str(peer.address), Role[peer.role.upper()], peer.asn, under)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, times in (("long_claim", 10), ("short_claim", 4)):
            if getattr(self, key) < (least := int(times * self.claim_time)):
                raise ValueError(
                    f"{key} must be at least {least} s with this wait, "
                    "or prefixes would expire before they can be renewed"
                )
        if not self.database.is_absolute():
            raise ValueError(f"database: {self.database} is relative; give an absolute path")
        for prefix in (*self.pool, *self.exchange):
            if prefix.num_addresses < self.min_space:
                raise ValueError(f"{prefix} is smaller than min_space, {self.min_space} addresses")
            if Block.of(prefix).without(self.pool_blocks):
                raise ValueError(f"exchange: {prefix} is not inside the pool")
        if self.exchange and self.all_parents:
            raise ValueError("exchange is for top-level domains, and this one has a parent")
        self._check_peers()
        return self

    def _check_peers(self) -> None:
        parents = self.all_parents
        for peer in self.peers:
            if peer.common_parent and (peer.role != "sibling" or peer.common_parent not in parents):
                raise ValueError(
                    f"peers: common_parent of {peer.address} is for a sibling, "
                    "and names one of our parents"
                )
            if peer.role == "sibling" and len(parents) > 1 and not peer.common_parent:
                raise ValueError(
                    f"peers: with several parents, give {peer.address} a common_parent"
                )
        sessions = Counter((peer.address, peer.common_parent) for peer in self.peers)
        for peer in self.peers:
            twice = (peer.address, None) in sessions and peer.common_parent
            if twice or sessions[peer.address, peer.common_parent] > 1:
                raise ValueError(f"peers: {peer.address} is listed twice; keep one")
            if peer.role == "child" and peer.asn in parents:
                raise ValueError(f"peers: AS{peer.asn} cannot be both a parent and a child")
