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
    Number,
    Port,
    PrefixValue,
    Section,
)

MAX_OWN_CARRIERS = 16

_Seconds = Annotated[Number, Field(ge=0, le=3600)]


class KnownForwarder(Section):
    address: AddressValue
    asn: Asn


def _check_power_of_two(size: int) -> int:
    if size & (size - 1):
        raise ValueError(f"must be a power of two, such as {1 << size.bit_length()}")
    return size


_FilterSize = Annotated[
    Count, Field(ge=MIN_FILTER, le=MAX_FILTER), AfterValidator(_check_power_of_two)
]


class NeighborPolicy(Section):
    asn: Asn
    allow_in: GroupList | None = None
    deny_in: GroupList = ()
    allow_out: GroupList | None = None
    deny_out: GroupList = ()


class OwnCarrier(Section):
    carrier: PrefixValue
    forwarder: AddressValue | None = None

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
    mtu: Annotated[Count, Field(ge=576, le=9216)] = 1500
    group_false_positives: Annotated[Number, Field(ge=1e-9, le=0.5)] = 1e-4
    min_group_filter: _FilterSize = MIN_FILTER
    max_group_filter: _FilterSize = MAX_FILTER
    tree_false_positives: Annotated[Number, Field(ge=1e-6, le=0.05)] = 1e-4
    max_tree_filter: Annotated[Count, Field(ge=4, le=512, multiple_of=4)] = 256
    batch_delay: _Seconds = 0.02
    leave_delay: _Seconds = 3.0
    linger: _Seconds = 10.0
    flow_idle: Annotated[Number, Field(ge=0.1, le=86400)] = 60.0
    max_flows: Annotated[Count, Field(ge=1, le=1 << 20)] = 8192
    max_carriers: Annotated[Count, Field(ge=1)] = 200_000
    max_filter_memory: Annotated[Count, Field(ge=1024)] = 256 << 20
    stop_quota: Annotated[Count, Field(ge=0, le=MAX_STOPS)] = 100
    stop_time: Annotated[Count, Field(ge=0, le=MAX_STOP_TIME)] = 120
    boundaries: GroupList = ()
    ipv6_home_scope: Annotated[Count, Field(ge=2, le=13)] = 5
    policies: tuple[NeighborPolicy, ...] = ()
    aggregate: tuple[Asn, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_group_filter > self.max_group_filter:
            raise ValueError("min_group_filter is larger than max_group_filter")
        for asn, times in Counter(policy.asn for policy in self.policies).items():
            if times > 1:
                raise ValueError(f"policies: AS{asn} has {times}; merge them into one")
        return self


class FrmSettings(FrmTuning, OwnCarrier):
    other_carriers: Annotated[tuple[OwnCarrier, ...], Field(max_length=MAX_OWN_CARRIERS - 1)] = ()
    known_forwarders: tuple[KnownForwarder, ...] = ()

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
