"""The [bgmp] section of a node's configuration."""

from collections import Counter
from typing import Annotated, Self

from pydantic import Field, model_validator

from mcastlib.addresses import Address, Prefix, is_source_specific
from mcastlib.settings import AddressValue, Asn, Count, GroupList, Number, Port, Section, TcpSession

PORT = 264
MAX_PEERS = 256


class BgmpPeer(TcpSession):
    asn: Asn
    port: Port = PORT
    forwarder: AddressValue | None = None
    forwarder_port: Port | None = None
    link: Annotated[str, Field(min_length=1)] | None = None

    @property
    def data_address(self) -> Address:
        return self.forwarder or self.address


class BgmpTuning(Section):
    """The keys that do not name a particular node, and so may stand in a lab file too."""

    ranges: GroupList = ()
    always: GroupList = ()
    never: GroupList = ()
    handover: Annotated[Number, Field(ge=0, le=3600)] = 30.0
    source_branches: bool = True
    branch_idle: Annotated[Number, Field(ge=2, le=86400)] = 10.0
    preference: Annotated[Count, Field(ge=1, le=0xFFFF)] = 100
    max_branches: Annotated[Count, Field(ge=1, le=8192)] = 1024
    max_joins: Annotated[Count, Field(ge=1)] = 250_000
    max_preferences: Annotated[Count, Field(ge=1)] = 250_000
    hold_time: Annotated[Count, Field(ge=3, le=0xFFFF)] = 90
    connect_retry: Annotated[Number, Field(gt=0)] = 10.0

    @property
    def pins(self) -> dict[Prefix, bool]:
        return dict.fromkeys(self.always, True) | dict.fromkeys(self.never, False)

    @model_validator(mode="after")
    def _ranges_make_sense(self) -> Self:
        for prefix in set(self.always) & set(self.never):
            raise ValueError(f"{prefix} is in both always and never; keep one")
        for prefix in self.ranges:
            ends = prefix.network_address.packed, prefix.broadcast_address.packed
            if all(map(is_source_specific, ends)):
                raise ValueError(
                    f"ranges: {prefix} is source-specific, and has no root; use always"
                )
        return self


class BgmpSettings(BgmpTuning):
    peers: tuple[BgmpPeer, ...] = ()
    listen_port: Port = PORT

    @model_validator(mode="after")
    def _peers_differ(self) -> Self:
        for key in ("address", "data_address"):
            for address, times in Counter(getattr(peer, key) for peer in self.peers).items():
                if times > 1:
                    raise ValueError(f"peers: {address} is listed {times} times; keep one")
        return self
