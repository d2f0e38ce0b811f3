"""The [frm] section of a node's configuration."""

from collections import Counter
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from exacast_bgp.attributes import MAX_FILTER, MIN_FILTER
from frmd.frm.messages import MAX_STOP_TIME, MAX_STOPS
from mcastlib.addresses import Address, Prefix
from mcastlib.forwarding import Endpoint
from mcastlib.settings import (
    AddressValue,
    Asn,
    Count,
    GroupList,
    Keyed,
    Number,
    Port,
    PrefixValue,
    Section,
)

MAX_OWN_CARRIERS = 16

_Seconds = Annotated[Number, Field(ge=0, le=3600)]


class KnownForwarder(Section):
    address: AddressValue
    """Where its packets come from."""
    asn: Asn
    """Its domain."""


def _check_power_of_two(size: int) -> int:
    if size & (size - 1):
        raise ValueError(f"must be a power of two, such as {1 << size.bit_length()}")
    return size


_FilterSize = Annotated[
    Count, Field(ge=MIN_FILTER, le=MAX_FILTER), AfterValidator(_check_power_of_two)
]


class NeighborPolicy(Section):
    asn: Asn
    """The neighbouring FRM domain or BGMP peer."""
    allow_in: GroupList | None = None
    """If given, we take only these ranges of groups from it."""
    deny_in: GroupList = ()
    """Ranges that we refuse from it."""
    allow_out: GroupList | None = None
    """If given, we send it only these."""
    deny_out: GroupList = ()
    """Ranges that we keep from it."""


class OwnCarrier(Section):
    carrier: PrefixValue
    """The prefix on which our membership rides. It is announced for you. Give it a prefix of its
    own, since each change of membership re-announces it."""
    forwarder: AddressValue | None = None
    """Our end of all tunnels; by default the carrier's first address."""

    @property
    def address(self) -> Address:
        """The forwarder's address: the configured one, or the carrier prefix's first."""
        return self.forwarder or self.carrier[1 if self.carrier.num_addresses > 2 else 0]

    @model_validator(mode="after")
    def _forwarder_is_reachable(self) -> Self:
        if self.carrier.is_multicast or self.carrier.prefixlen == 0:
            raise ValueError(f"carrier must be a unicast prefix of yours, not {self.carrier}")
        if self.address not in self.carrier:
            raise ValueError(
                f"forwarder {self.address} is outside carrier {self.carrier}, so other domains "
                "would ignore it; choose an address in that prefix"
            )
        return self


class FrmTuning(Section):
    """The keys that do not name a particular node, and so may stand in a lab file too."""

    port: Port = 6244
    """The forwarder's UDP and TCP port. Other domains learn it from BGP."""
    mtu: Annotated[Count, Field(ge=576, le=9216)] = 1500
    """The largest outer packet that is sent whole. Headers are sized to it."""
    group_false_positives: Annotated[Number, Field(ge=1e-9, le=0.5)] = 1e-4
    """The chance that a group we do not want matches our filter."""
    min_group_filter: _FilterSize = MIN_FILTER
    """The least size of our filter, a power of two."""
    max_group_filter: _FilterSize = MAX_FILTER
    """The size up to which it grows."""
    tree_false_positives: Annotated[Number, Field(ge=1e-6, le=0.05)] = 1e-4
    """The chance that an edge not on the tree matches a header; up to 0.05."""
    max_tree_filter: Annotated[Count, Field(ge=4, le=512, multiple_of=4)] = 256
    """The largest filter in a header, a multiple of 4 up to 512. A larger tree is split; one path
    is never split."""
    batch_delay: _Seconds = 0.02
    """The least time between two announcements."""
    leave_delay: _Seconds = 3.0
    """How long a group stays announced after its last member has left."""
    linger: _Seconds = 10.0
    """How long old next hops stay usable after a route change. Set it above BGP's convergence
    time."""
    flow_idle: Annotated[Number, Field(ge=0.1, le=86400)] = 60.0
    """A flow's headers are dropped after one to two such periods without a packet."""
    max_flows: Annotated[Count, Field(ge=1, le=1 << 20)] = 8192
    """Flows from local senders that have cached headers."""
    max_misses: Annotated[Count, Field(ge=1)] = 500
    """New flows a second from one sender, once it has started `max_flows` in a burst. All senders
    together may start twice that."""
    max_carriers: Annotated[Count, Field(ge=1)] = 200_000
    """Other domains' carrier routes."""
    max_filter_memory: Annotated[Count, Field(ge=1024)] = 256 << 20
    """The sum of their filters' sizes. With the index, memory is up to five times this."""
    stop_quota: Annotated[Count, Field(ge=0, le=MAX_STOPS)] = 100
    """Streams that each neighbour may have us stop, up to 1,024."""
    stop_time: Annotated[Count, Field(ge=0, le=MAX_STOP_TIME)] = 120
    """How long our requests to stop a stream last; 0 to make none."""
    boundaries: GroupList = ()
    """Ranges of groups that never cross our border; see [Policy](policy.md)."""
    ipv6_home_scope: Annotated[Count, Field(ge=2, le=13)] = 5
    """IPv6 groups up to this scope (5 is site-local, 8 organisation-local) stay in the domain."""
    policies: tuple[NeighborPolicy, ...] = ()
    """Rules for single neighbours; see below."""
    aggregate: tuple[Asn, ...] = ()
    """The customer ASes that we speak for."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_group_filter > self.max_group_filter:
            raise ValueError("min_group_filter is larger than max_group_filter")
        for asn, times in Counter(policy.asn for policy in self.policies).items():
            if times > 1:
                raise ValueError(f"policies: AS{asn} has {times}; merge them into one")
        return self


class FrmSettings(Keyed, FrmTuning, OwnCarrier):
    other_carriers: Annotated[tuple[OwnCarrier, ...], Field(max_length=MAX_OWN_CARRIERS - 1)] = ()
    """Up to 15 more, each with the same filter and a `carrier` and `forwarder` of its own. A domain
    that has a route to any one can reach us. List one of the other IP family to be dual-stack."""
    known_forwarders: tuple[KnownForwarder, ...] = ()
    """Forwarders to accept packets from although we have no carrier route for them, each a table
    with an `address` and its `asn`."""

    @property
    def endpoints(self) -> dict[Prefix, Endpoint]:
        """Our forwarder under each carrier prefix. We send from the first of each family."""
        carriers = (self, *self.other_carriers)
        return {each.carrier: Endpoint(each.address.packed, self.port) for each in carriers}

    @model_validator(mode="after")
    def _carriers_differ(self) -> Self:
        if len(self.endpoints) <= len(self.other_carriers):
            raise ValueError("other_carriers: a prefix is listed twice")
        return self
