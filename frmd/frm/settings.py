"""The [frm] section of a node's configuration."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mcastlib.addresses import Address
from mcastlib.forwarding import Endpoint
from mcastlib.settings import AddressValue, Asn, Count, Number, Port, PrefixValue, Section

_Seconds = Annotated[Number, Field(ge=0, le=3600)]


class KnownForwarder(Section):
    address: AddressValue
    asn: Asn


class FrmTuning(Section):
    """The keys that do not name a particular node, and so may stand in a lab file too."""

    port: Port = 6244
    mtu: Annotated[Count, Field(ge=576, le=9216)] = 1500
    group_false_positives: Annotated[Number, Field(ge=1e-9, le=0.5)] = 1e-4
    tree_false_positives: Annotated[Number, Field(ge=1e-6, le=0.05)] = 1e-4
    max_tree_filter: Annotated[Count, Field(ge=4, le=512, multiple_of=4)] = 256
    batch_delay: _Seconds = 0.02
    leave_delay: _Seconds = 3.0
    linger: _Seconds = 10.0
    flow_idle: Annotated[Number, Field(ge=0.1, le=86400)] = 60.0
    max_flows: Annotated[Count, Field(ge=1, le=1 << 20)] = 8192
    max_carriers: Annotated[Count, Field(ge=1)] = 200_000
    max_filter_memory: Annotated[Count, Field(ge=1024)] = 256 << 20


class FrmSettings(FrmTuning):
    carrier: PrefixValue
    forwarder: AddressValue | None = None
    known_forwarders: tuple[KnownForwarder, ...] = ()

    @property
    def address(self) -> Address:
        """The forwarder's address: the configured one, or the carrier prefix's first."""
        return self.forwarder or self.carrier[1 if self.carrier.num_addresses > 2 else 0]

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.address.packed, self.port)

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
