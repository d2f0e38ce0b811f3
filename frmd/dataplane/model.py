"""Where a packet goes. The socket engine runs this code; the eBPF engine is tested against it."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Protocol

from frmd.frm import shim
from frmd.frm.hashing import edge_hashes
from frmd.frm.shim import BadShim, Shim
from mcastlib import packets
from mcastlib.addresses import Channel, is_routable_group
from mcastlib.forwarding import Endpoint, Flow, Lan, NextHop, Sender, Transit

SEEN_CAPACITY = 1 << 16

_SEQUENCE_MASK = (1 << 64) - 1


class LanCopy(NamedTuple):
    lan: int
    group: bytes
    packet: bytes


class TunnelCopy(NamedTuple):
    to: Endpoint
    payload: bytes


Copy = LanCopy | TunnelCopy

FlowSource = Callable[[Channel, int], Flow]
"""Builds the headers for a channel's packets of a given size."""


class Sighting(NamedTuple):
    """A packet delivered on our LANs or, with a sender, one of its headers passed on."""

    sequence: int
    origin: int
    sender: int = 0
    header: int = 0


class Seen(Protocol):
    def admit(self, sighting: Sighting, hop_limit: int = 0) -> bool:
        """Note a sighting, and say whether it is new or can travel further than before."""


class RecentlySeen:
    """Remembers at least the last half of `SEEN_CAPACITY` sightings."""

    def __init__(self) -> None:
        self._recent: dict[Sighting, int] = {}
        self._older: dict[Sighting, int] = {}

    def admit(self, sighting: Sighting, hop_limit: int = 0) -> bool:
        if hop_limit <= self._recent.get(sighting, self._older.get(sighting, -1)):
            return False
        if len(self._recent) >= SEEN_CAPACITY // 2:
            self._older, self._recent = self._recent, {}
        self._recent[sighting] = hop_limit
        return True


class Forwarder:
    """The forwarding tables, and the decisions that follow from them."""

    def __init__(self, asn: int, flow_source: FlowSource, first_sequence: int) -> None:
        self.counters: Counter[str] = Counter()
        self.seen: Seen = RecentlySeen()
        self.deliveries: dict[Channel, frozenset[int]] = {}
        self.flows: dict[Channel, Flow] = {}
        self.flow_packets: Counter[Channel] = Counter()
        self._asn = asn
        self._flow_source = flow_source
        self._sequence = first_sequence
        self._sources: dict[int, list[tuple[int, int, int]]] = {}
        self.set_transit(Transit())

    def add_lan(self, lan: Lan) -> None:
        self._sources[lan.index] = [
            (prefix.max_prefixlen // 8, int(prefix.netmask), int(prefix.network_address))
            for prefix in lan.sources
        ]

    def set_delivery(self, channel: Channel, lans: frozenset[int] | None) -> None:
        if lans is None:
            self.deliveries.pop(channel, None)
        else:
            self.deliveries[channel] = lans

    def set_flow(self, channel: Channel, flow: Flow | None) -> None:
        if flow is None:
            self.flows.pop(channel, None)
            self.flow_packets.pop(channel, None)
        else:
            self.flows[channel] = flow

    def set_transit(self, transit: Transit) -> None:
        self._senders = transit.senders
        self._edges = [
            (hop, edge_hashes(self._asn, hop.asn, shim.MAX_HASHES)) for hop in transit.next_hops
        ]

    def from_lan(self, lan: int, packet: bytes) -> list[Copy]:
        """The copies of an IP packet that a host sent."""
        header = packets.read_header(packet)
        if header is not None and not _is_routable(header):
            return []  # it is for this LAN alone, and has arrived
        self.counters["lan_in"] += 1
        if header is None:
            return self._drop("malformed_packet")
        if header.ttl <= 1:
            return self._drop("ttl_expired")
        if not self._is_on(lan, header.source):
            return self._drop("foreign_source")

        channel = Channel(header.source, header.destination)
        flow = self.flows.get(channel)
        if flow is None or flow.fits < header.total <= flow.could_fit:
            flow = self.flows[channel] = self._flow_source(channel, header.total)
        self.flow_packets[channel] += 1
        lans = self._lans_of(channel) - {lan}
        if not lans and not flow.tunnels:
            return self._drop("no_members")

        packet = packets.decrement_ttl(packets.finish_udp_checksum(packet, header), header)
        self._sequence = sequence = (self._sequence + 1) & _SEQUENCE_MASK
        copies: list[Copy] = [LanCopy(other, channel.group, packet) for other in lans]
        copies += [TunnelCopy(to, shim.stamp(head, sequence) + packet) for to, head in flow.tunnels]
        return copies

    def from_tunnel(self, address: bytes, payload: bytes) -> list[Copy]:
        """The copies of a UDP payload that came to our forwarder port from `address`."""
        self.counters["tunnel_in"] += 1
        sender = self._senders.get(address)
        if sender is None:
            return self._drop("unknown_sender")
        try:
            head = Shim.decode(payload)
        except BadShim as error:
            return self._drop(error.args[0])
        if head.origin == self._asn:
            return self._drop("own_origin")
        packet = payload[head.size :]
        header = packets.read_header(packet)
        if header is None or header.total != len(packet):
            return self._drop("malformed_packet")
        if not _is_routable(header):
            return self._drop("unroutable_inner")

        hops = self._next_hops(head, sender)
        lans = self._lans_of(Channel(header.source, header.destination))
        if not hops and not lans:
            return self._drop("unwanted")
        # What we pass on depends on who sent it and on the hops left. If a header counted as a
        # repeat regardless, a stray copy that came first could cut off the members behind us.
        if hops and not self.seen.admit(
            Sighting(head.sequence, head.origin, sender.asn, head.number), head.hop_limit
        ):
            return self._drop("repeated_header")

        packet = packets.finish_udp_checksum(packet, header)
        onward = {leaf: head.onward(leaf).encode() + packet for leaf in {hop.leaf for hop in hops}}
        copies: list[Copy] = [TunnelCopy(hop.endpoint, onward[hop.leaf]) for hop in hops]
        if lans and self.seen.admit(Sighting(head.sequence, head.origin)):
            copies += [LanCopy(lan, header.destination, packet) for lan in lans]
        elif lans:
            self.counters["duplicate"] += 1
        return copies

    def _next_hops(self, head: Shim, sender: Sender) -> list[NextHop]:
        if not head.tree:
            return []
        named = [hop for hop, hashes in self._edges if hop.asn != sender.asn and head.names(hashes)]
        allowed = [hop for hop in named if sender.customer_routes or not hop.customers_only]
        if len(allowed) < len(named):
            self.counters["off_path"] += len(named) - len(allowed)
        if allowed and head.hop_limit <= 1:
            self.counters["hop_limit"] += len(allowed)
            return []
        return allowed

    def _lans_of(self, channel: Channel) -> frozenset[int]:
        lans = self.deliveries.get(channel)
        return self.deliveries.get(channel.any_source, frozenset()) if lans is None else lans

    def _is_on(self, lan: int, source: bytes) -> bool:
        number = int.from_bytes(source)
        return any(
            size == len(source) and number & mask == network
            for size, mask, network in self._sources[lan]
        )

    def _drop(self, reason: str) -> list[Copy]:
        self.counters[reason] += 1
        return []


def _is_routable(header: packets.IpHeader) -> bool:
    return is_routable_group(header.destination) and header.protocol != packets.IGMP
