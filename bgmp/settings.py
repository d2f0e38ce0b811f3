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
    """Its domain."""
    port: Port = PORT
    """The port to connect to."""
    forwarder: AddressValue | None = None
    """Its first forwarder of one of our families, if that is not its `address`. Packets go to it,
    and are taken only from it."""
    forwarder_port: Port | None = None
    """That forwarder's port, if not our own `frm.port`."""
    link: Annotated[str, Field(min_length=1)] | None = None
    """A name for the [shared link](bgmp.md#shared-links) that it is on."""

    @property
    def data_address(self) -> Address:
        return self.forwarder or self.address


class BgmpTuning(Section):
    """The keys that do not name a particular node, and so may stand in a lab file too."""

    ranges: GroupList = ()
    """Ranges of groups that are rooted here, besides those from MASC."""
    always: GroupList = ()
    """Ranges that BGMP carries, whatever the group routes say."""
    never: GroupList = ()
    """Ranges that FRM carries, whatever they say."""
    handover: Annotated[Number, Field(ge=0, le=3600)] = 30.0
    """How long senders use both protocols after a group route comes or goes."""
    source_branches: bool = True
    """Start branches for streams that come by a detour."""
    branch_idle: Annotated[Number, Field(ge=2, le=86400)] = 10.0
    """How long such a branch lasts without a packet."""
    preference: Annotated[Count, Field(ge=1, le=0xFFFF)] = 100
    """From 1 to 65,535. Of equally near borders, the highest is the exit or designated
    forwarder."""
    max_branches: Annotated[Count, Field(ge=1, le=8192)] = 1024
    """The most such branches, up to 8,192."""
    max_joins: Annotated[Count, Field(ge=1)] = 250_000
    """The groups and sources that each peer may have us keep."""
    max_preferences: Annotated[Count, Field(ge=1)] = 250_000
    """The prefixes for which each peer may stand in an election."""
    restart_time: Annotated[Count, Field(ge=0, le=60)] = 60
    """How long trees stay as they are when the `frmd` of a peer on eBPF dies, or ours does."""
    hold_time: Annotated[Count, Field(ge=3, le=0xFFFF)] = 90
    """How long a silent peer is given."""
    connect_retry: Annotated[Number, Field(gt=0)] = 10.0
    """Between attempts to connect; after errors, as for MASC."""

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
    """The TCP port that we listen on."""

    @model_validator(mode="after")
    def _peers_differ(self) -> Self:
        for key in ("address", "data_address"):
            for address, times in Counter(getattr(peer, key) for peer in self.peers).items():
                if times > 1:
                    raise ValueError(f"peers: {address} is listed {times} times; keep one")
        return self
