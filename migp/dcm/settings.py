"""The [dcm] section of a node's configuration."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mcastlib.addresses import Address
from mcastlib.settings import AddressValue, Count, GroupList, Keyed, Number, Port, Section
from migp.dcm.ranges import MOST_MASK_BITS
from migp.dcm.tunnels import number_of

MAX_SESSIONS = 256

Area = Annotated[Count, Field(ge=1, le=0xFFFFFFFF)]


class DcmPeer(Section):
    address: AddressValue
    """Its `dcm.address`."""
    distance: Annotated[Count, Field(ge=0, le=0xFFFFFFFF)] | None = None
    """What a tunnel to it costs; by default the metric of the kernel's route."""


def _address_alone(value: object) -> object:
    return {"address": value} if isinstance(value, str) else value


_Peer = Annotated[DcmPeer, BeforeValidator(_address_alone, json_schema_input_type=str | DcmPeer)]


class DcmTuning(Section):
    mask: Annotated[Count, Field(ge=0, le=0xFFFFFFFF)] = 0xFF
    """Groups whose last 32 bits agree under it are one range. It has up to 8 bits set, and is the
    same on every router."""
    hold_time: Annotated[Number, Field(ge=1, le=3600)] = 4.0
    """What we have told others expires after this much silence. We speak four times in it."""
    mobile_groups: GroupList = ()
    """The groups of [mobile hosts](dcm.md#mobile-hosts), which `cells` join in advance."""
    port: Port = 6246
    """The TCP port of sessions, on every router."""
    tunnel_port: Port = 6244
    """The UDP port of packets, on every router. It is the border's `frm.port`."""
    mtu: Annotated[Count, Field(ge=576, le=9216)] = 1500
    """The largest outer packet that is sent whole. A border uses `frm.mtu`."""
    max_groups: Annotated[Count, Field(ge=1)] = 1 << 21
    """Joins from one router; and as many labels, and as many advance registrations."""
    max_flows: Annotated[Count, Field(ge=1, le=1 << 16)] = 1 << 15
    """Senders for which a DCR has its tunnels at hand."""
    max_misses: Annotated[Count, Field(ge=1)] = 2000
    """New flows a second from one sender, once it has started `max_flows` in a burst. All senders
    together may start twice that."""
    flow_idle: Annotated[Number, Field(ge=0.1, le=86400)] = 60.0
    """A flow is dropped after one to two such periods without a packet."""

    @property
    def keepalive(self) -> float:
        return self.hold_time / 4

    @field_validator("mask")
    @classmethod
    def _few_ranges(cls, mask: int) -> int:
        if mask.bit_count() > MOST_MASK_BITS:
            raise ValueError(
                f"{mask:#x} has {mask.bit_count()} bits set; set up to {MOST_MASK_BITS}, as in 0xff"
            )
        return mask


class DcmSettings(DcmTuning, Keyed):
    address: AddressValue
    """Ours, best on loopback. Every router of the domain needs a route to it. On the border it is
    the forwarder."""
    area: Area
    """Our area's number. The backbone has none, as it runs no DCM."""
    candidate: bool = False
    """We may serve ranges as our area's DCR."""
    neighbors: tuple[AddressValue, ...] = ()
    """The `address` of each router of our area that is one hop away."""
    peers: tuple[_Peer, ...] = ()
    """On candidates and the border: all candidates of the domain, and the border. Our own address
    may be among them."""
    cells: tuple[AddressValue, ...] = ()
    """The routers whose LANs a mobile host can move to from ours. They list us too."""

    @property
    def other_peers(self) -> dict[Address, DcmPeer]:
        return {peer.address: peer for peer in self.peers if peer.address != self.address}

    @property
    def sessions(self) -> list[Address]:
        return list(dict.fromkeys([*self.neighbors, *self.other_peers, *self.cells]))

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if self.address.is_multicast or self.address.is_unspecified:
            raise ValueError(f"address: {self.address} cannot be a router's; use one on loopback")
        lists = {"neighbors": self.neighbors, "peers": self.other_peers, "cells": self.cells}
        for key, addresses in lists.items():
            for address in addresses:
                if address == self.address:
                    raise ValueError(f"{key}: {address} is our own address")
                if address.version != self.address.version or address.is_multicast:
                    raise ValueError(f"{key}: {address} cannot be reached from {self.address}")
        if len(self.sessions) > MAX_SESSIONS:
            raise ValueError(f"peers: with neighbors and cells, there is room for {MAX_SESSIONS}")
        numbered: dict[int, Address] = {}
        for address in (self.address, *self.sessions):
            if (twin := numbered.setdefault(number_of(address.packed), address)) != address:
                raise ValueError(f"peers: {address} and {twin} have one CRC-32; renumber either")
        if self.cells and not self.mobile_groups:
            raise ValueError("mobile_groups: with cells, list the ranges of mobile hosts' groups")
        return self
