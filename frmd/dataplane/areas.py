"""Where a packet goes inside a domain that runs DCM. bpf/areas.h makes the same decisions."""

from collections.abc import Iterable

from frmd.dataplane.area_shim import AreaShim, Leg
from frmd.dataplane.held import Waiting
from frmd.dataplane.model import Copy, Forwarder, Sighting, TunnelCopy
from frmd.frm import shim
from mcastlib.addresses import Channel
from mcastlib.forwarding import (
    AREAS,
    AreaChanges,
    AreaWiring,
    Endpoint,
    Flow,
    FlowKey,
    Tunnel,
)
from migp.dcm.ranges import range_of
from migp.dcm.tunnels import number_of

NO_DOMAIN = 0xFFFFFFFF
"""For the AS of a tunnel that stays inside ours."""

_ANY_ROUTER = 0xFFFFFFFD
"""In place of a sender. A packet is spread among the areas once, and sent down a tree once."""


class AreaForwarder(Forwarder):
    """On the border, the areas are like one more LAN. On other routers there is nothing else."""

    def join_areas(self, wiring: AreaWiring) -> None:
        self.areas = wiring
        self.cores: dict[int, Endpoint] = {}
        self.branches: dict[bytes, frozenset[Endpoint]] = {}
        self.routers: frozenset[bytes] = frozenset()
        self._peers = {number_of(each.address): each for each in wiring.sessions}

    def change_areas(self, changes: AreaChanges) -> None:
        self.cores = self.cores if changes.cores is None else changes.cores
        self.routers = self.routers if changes.routers is None else changes.routers
        for group, children in changes.branches.items():
            if children:
                self.branches[group] = children
            else:
                self.branches.pop(group, None)

    def originate(self, channel: Channel, packet: bytes, lan: int | None = None) -> list[Copy]:
        if self.areas.border:
            return super().originate(channel, packet, lan)
        lans, sequence = self._targets_of(channel) - {lan}, self._next_sequence()
        if self.cores.get(range_of(channel.group, self.areas.mask)) != self.areas.ours:
            return self._deliver(lans | {AREAS}, (), self._asn, sequence, channel.group, packet)
        head, key = AreaShim(Leg.REGISTER, self._asn, sequence), FlowKey(channel)
        flow, below = self._flow(key, len(packet)), self._below(channel)
        if not (lans or below or flow.tunnels or not flow.ready):
            return self._drop("no_members")
        self.seen.admit(Sighting(sequence, self._asn))  # lest it come back to its LAN
        copies = self._spread(head, key, flow, packet) + _down(head, below, packet)
        return copies + self._deliver(lans, (), self._asn, sequence, channel.group, packet)

    def from_tunnel(self, address: bytes, payload: bytes) -> list[Copy]:
        if not shim.is_for_dcm(payload):
            return super().from_tunnel(address, payload)
        self.counters["tunnel_in"] += 1
        if address not in self.routers:
            return self._drop("unknown_sender")
        try:
            head = AreaShim.decode(payload)
            channel, packet = self._unwrap(payload[shim.FIXED_SIZE + len(head.listed) :])
        except shim.BadShim as error:
            return self._drop(error.args[0])
        if head.leg != Leg.DOWN and self.areas.border != (head.leg == Leg.OUTBOUND):
            return self._drop("wrong_router")
        if head.leg != Leg.OUTBOUND:
            return self._carry_inside(head, channel, packet)
        if head.origin != self._asn:
            return self._drop("foreign_source")
        if not self.seen.admit(Sighting(head.sequence, head.origin, _ANY_ROUTER, Leg.OUTBOUND)):
            return self._drop("repeated_header")
        return self._start(channel, packet, frozenset(), head.sequence, True)

    def _carry_inside(self, head: AreaShim, channel: Channel, packet: bytes) -> list[Copy]:
        key, flow = FlowKey(channel, relayed=head.leg == Leg.INBOUND), Flow()
        if head.leg in (Leg.REGISTER, Leg.INBOUND):
            flow = self._flow(key, len(packet))
        lans, below = self._targets_of(channel) - {AREAS}, self._below(channel)
        relays, across = self._relayed(head, packet)
        named = relays or below or flow.tunnels or not flow.ready
        if not (named or lans):
            return self._drop("unwanted" if head.leg >= Leg.ACROSS else "no_members")
        copies: list[Copy] = []
        if named and head.hop_limit <= 1:
            self.counters["hop_limit"] += 1
        elif named:
            # A copy that comes down a tree must not stand in for one that is to cross the backbone.
            leg = Leg.DOWN if head.leg == Leg.DOWN else Leg.ACROSS
            if not self.seen.admit(Sighting(head.sequence, head.origin, _ANY_ROUTER, leg)):
                return self._drop("repeated_header")
            self.counters.update(["no_route"] * (relays - len(across)))
            copies = across + self._spread(head, key, flow, packet) + _down(head, below, packet)
        if not lans:
            return copies
        if not self.seen.admit(Sighting(head.sequence, head.origin)):
            return copies + self._drop("duplicate")
        return copies + self._deliver(lans, (), head.origin, head.sequence, channel.group, packet)

    def _below(self, channel: Channel) -> Iterable[Endpoint]:
        return self.branches.get(channel.group, ())

    def _relayed(self, head: AreaShim, packet: bytes) -> tuple[int, list[Copy]]:
        """How many DCRs the list has us send to, and the copies for those that we know."""
        children, copies = head.children(), list[Copy]()
        for place, (number, _, leaf) in children if head.hop_limit > 1 else ():
            if to := self._peers.get(number):
                onward = head._replace(hop_limit=head.hop_limit - 1, place=place)
                onward = onward._replace(listed=b"") if leaf else onward
                copies.append(TunnelCopy(to, onward.encode() + packet))
        return len(children), copies

    def _spread(self, head: AreaShim, key: FlowKey, flow: Flow, packet: bytes) -> list[Copy]:
        if key in self.flows and head.leg < Leg.ACROSS:
            self._account(key, flow, len(packet), len(flow.tunnels))
        if not flow.ready:
            self._hold(key, Waiting(head.origin, head.sequence, 0, packet))
        return self._deliver(frozenset(), flow.tunnels, head.origin, head.sequence, b"", packet)

    def _late_tunnels(self, sender: int, flow: Flow) -> list[Tunnel]:
        """A DCR's packets have waited only for the border's answer."""
        if self.areas.border:
            return super()._late_tunnels(sender, flow)
        return [each for each in flow.tunnels if AreaShim.decode(each.header).leg == Leg.OUTBOUND]

    def _into_areas(self, origin: int, sequence: int, group: bytes, packet: bytes) -> list[Copy]:
        self.seen.admit(Sighting(sequence, origin))  # it may come back down the tree
        if (core := self.cores.get(range_of(group, self.areas.mask))) is None:
            return self._drop("no_core")
        head = AreaShim(Leg.INBOUND if self.areas.border else Leg.REGISTER, origin, sequence)
        return [TunnelCopy(core, head.encode() + packet)]


def _down(head: AreaShim, below: Iterable[Endpoint], packet: bytes) -> list[Copy]:
    payload = AreaShim(Leg.DOWN, head.origin, head.sequence, head.hop_limit - 1).encode() + packet
    return [TunnelCopy(each, payload) for each in below]
