"""Where a packet goes. The socket engine runs this code; the eBPF engine is tested against it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

from frmd.dataplane.held import Held, Waiting
from frmd.dataplane.trees import Trees
from frmd.frm import shim
from frmd.frm.edges import Edges
from frmd.frm.policy import GroupPolicy
from frmd.frm.shim import BadShim, Shim
from mcastlib import packets
from mcastlib.addresses import (
    Channel,
    PrefixTable,
    is_link_local,
    is_routable_group,
    is_source_specific,
)
from mcastlib.forwarding import (
    AREAS,
    Arrival,
    Course,
    Endpoint,
    Flow,
    FlowKey,
    Lan,
    NeighborChannel,
    NextHop,
    Rootward,
    Sender,
    Targets,
    Transit,
    TreePeer,
    Tunnel,
    Usage,
)

SEEN_CAPACITY = 1 << 16
UNWANTED_CAPACITY = 1024
ARRIVALS_CAPACITY = 8192
EXPIRED_CAPACITY = 64
TREE_HOP_LIMIT = 64

_KNOWN_FILTERS = 1024
_SEQUENCE_MASK = (1 << 64) - 1
_NO_FLOW = Flow()
_NOWHERE: Targets = frozenset()
_ANY_PEER, _ANY_BORDER = 0xFFFFFFFF, 0xFFFFFFFE
"""In place of a sender, for the sighting of a packet on a BGMP tree."""
_LAST_HOP = Shim(origin=0, hop_limit=1).encode()


class LanCopy(NamedTuple):
    lan: int
    group: bytes
    packet: bytes


class TunnelCopy(NamedTuple):
    to: Endpoint
    payload: bytes


class ReservedCopy(NamedTuple):
    priority: int
    """Its class in the queue of the interface that it leaves by."""
    copy: LanCopy | TunnelCopy


Copy = LanCopy | TunnelCopy | ReservedCopy

FlowSource = Callable[[FlowKey, int], Flow | None]
"""Builds the headers for a flow's packets of a given size, unless it is asked too often."""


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

    def __init__(
        self,
        asn: int,
        flow_source: FlowSource,
        policy: GroupPolicy,
        relays: bool,
        first_sequence: int,
        trees: Trees | None = None,
    ) -> None:
        self.trees = trees
        self.counters: Counter[str] = Counter()
        self.seen: Seen = RecentlySeen()
        self.deliveries: dict[Channel, Targets] = {}
        self.forwarding: set[int] = set()
        """The LANs on which we are the forwarder."""
        self.flows: dict[FlowKey, Flow] = {}
        self.held = Held()
        self.usage: dict[FlowKey, Usage] = defaultdict(Usage)
        self.stops: set[NeighborChannel] = set()
        self.unwanted: set[NeighborChannel] = set()
        """Streams that came for nobody, with their previous hops, until the caller takes them."""
        self.arrivals: set[Arrival] = set()
        """Streams that came down a BGMP tree for our LANs, until the caller takes them."""
        self.expired: set[Channel] = set()
        """Streams that were sent with TTL 1, likewise."""
        self._asn = asn
        self._flow_source = flow_source
        self.policy = policy
        self._relays = relays
        self._sequence = first_sequence
        self._sources: dict[int, PrefixTable[bool]] = {}
        self.set_transit(Transit())

    def add_lan(self, lan: Lan) -> None:
        table = self._sources[lan.index] = PrefixTable()
        for prefix in lan.sources:
            table[prefix] = True

    def remove_lan(self, index: int) -> None:
        self._sources.pop(index, None)

    def set_delivery(self, channel: Channel, targets: Targets | None) -> None:
        if targets is None:
            self.deliveries.pop(channel, None)
        else:
            self.deliveries[channel] = targets

    def set_flow(self, key: FlowKey, flow: Flow | None) -> None:
        if flow is None:
            self.flows.pop(key, None)
            self.usage.pop(key, None)
        else:
            self.flows[key] = flow
        if flow is None or flow.ready:
            self.held.release(key)

    def overdue(self) -> Iterator[list[Copy]]:
        """The copies of each packet whose flow has become ready. The caller may stop anywhere."""
        while taken := self.held.take():
            key, (origin, sequence, sender, packet) = taken
            if (flow := self.flows.get(key)) is None:
                self.counters["queue_overflow"] += 1
            elif tunnels := self._late_tunnels(sender, flow):
                self._account(key, flow, len(packet), len(tunnels))
                yield _down_trees(tunnels, origin, sequence, packet)

    def _late_tunnels(self, sender: int, flow: Flow) -> list[Tunnel]:
        tunnels = _away_from(sender, flow)
        self.counters["no_members"] += not tunnels
        return tunnels

    def set_stop(self, stream: NeighborChannel, stopped: bool) -> None:
        (self.stops.add if stopped else self.stops.discard)(stream)

    def set_transit(self, transit: Transit) -> None:
        self._senders = transit.senders
        self._next_hops = {hop.asn: hop for hop in transit.next_hops}
        self._edges = Edges(self._asn, list(self._next_hops))
        self._matches: dict[tuple[bytes, int, int], list[NextHop]] = {}

    def rootward(self, group: bytes) -> Rootward | None:
        """None if the group is FRM's."""
        if self.trees is None or not self.policy.crosses_boundary(group):
            return None
        return self.trees.rootward(group)

    def from_lan(self, lan: int, packet: bytes) -> list[Copy]:
        """The copies of an IP packet that a host sent."""
        header = packets.read_header(packet)
        if header is not None and not _is_routable(header):
            return []  # it is for this LAN alone, and has arrived
        self.counters["lan_in"] += 1
        if lan not in self.forwarding:
            return self._drop("not_forwarder")
        if header is None:
            return self._drop("malformed_packet")
        if header.ttl <= 1:
            if len(self.expired) < EXPIRED_CAPACITY:
                self.expired.add(Channel(header.source, header.destination))
            return self._drop("ttl_expired")
        if not self._sources[lan].longest_match(header.source):
            return self._drop("foreign_source")

        packet = packets.decrement_ttl(packets.finish_udp_checksum(packet, header), header)
        return self.originate(Channel(header.source, header.destination), packet, lan)

    def originate(self, channel: Channel, packet: bytes, lan: int | None = None) -> list[Copy]:
        """The copies of a packet that starts here: on a LAN, or else as a probe of ours."""
        inside = self._targets_of(channel) - {lan}
        return self._start(channel, packet, inside, self._next_sequence(), lan is not None)

    def _next_sequence(self) -> int:
        self._sequence = (self._sequence + 1) & _SEQUENCE_MASK
        return self._sequence

    def _start(
        self, channel: Channel, packet: bytes, inside: Targets, sequence: int, charged: bool
    ) -> list[Copy]:
        copies = self._leave(channel, packet, inside, sequence, charged)
        return self._drop("no_members") if copies is None else copies

    def _leave(
        self, channel: Channel, packet: bytes, inside: Targets, sequence: int, charged: bool
    ) -> list[Copy] | None:
        """None if nobody wants it."""
        key, flow = FlowKey(channel), _NO_FLOW
        root = self.rootward(channel.group)
        if root is None or root.also_frm:
            flow = self._flow(key, len(packet))
            if charged and flow.ready and key in self.flows:
                self._account(key, flow, len(packet), len(flow.tunnels))
        else:
            inside = _lans_among(inside)
        named = (
            self.trees.onward(channel, Course.UP, None, root.parent) if self.trees and root else {}
        )
        if flow.ready and not (inside or flow.tunnels or named):
            return None

        if not flow.ready:
            self._hold(key, Waiting(self._asn, sequence, 0, packet))
        copies = self._deliver(inside, flow.tunnels, self._asn, sequence, channel.group, packet)
        if not named:
            return copies
        peers = self._passable(named, TREE_HOP_LIMIT, channel)
        return _to_peers(peers, Shim(self._asn, TREE_HOP_LIMIT, sequence=sequence), packet) + copies

    def sender_at(self, address: bytes, for_bgmp: bool) -> Sender | TreePeer | None:
        peers = self.trees.peers if self.trees else {}
        return peers.get(address) if for_bgmp else self._senders.get(address)

    def from_tunnel(self, address: bytes, payload: bytes) -> list[Copy]:
        """The copies of a UDP payload that came to our forwarder port from `address`."""
        self.counters["tunnel_in"] += 1
        sender = self.sender_at(address, shim.is_for_bgmp(payload))
        if sender is None:
            return self._drop("unknown_sender")
        try:
            head = Shim.decode(payload)
            if head.origin == self._asn != sender.asn:
                return self._drop("own_origin")
            channel, packet = self._unwrap(payload[head.size :])
        except BadShim as error:
            return self._drop(error.args[0])
        if sender.asn != self._asn and not self.policy.admits(sender.asn, channel.group):
            return self._drop("blocked_in")
        if isinstance(sender, TreePeer):
            return self._carry_on_tree(head, sender, channel, packet)
        return self._carry(head, sender, channel, packet)

    def _unwrap(self, packet: bytes) -> tuple[Channel, bytes]:
        header = packets.read_header(packet)
        if header is None or header.total != len(packet):
            raise BadShim("malformed_packet")
        if not _is_routable(header):
            raise BadShim("unroutable_inner")
        return Channel(header.source, header.destination), packets.finish_udp_checksum(
            packet, header
        )

    def _carry_on_tree(
        self, head: Shim, sender: TreePeer, channel: Channel, packet: bytes
    ) -> list[Copy]:
        assert self.trees is not None
        course = self.trees.accepted(channel, Course(head.number & 7), sender)
        if not course:
            return self._drop("off_branch")
        root, lans = self.rootward(channel.group), _lans_among(self._targets_of(channel))
        named = self.trees.onward(channel, course, sender, root.parent) if root else {}
        peers = self._passable(named, head.hop_limit, channel)
        if not (named or lans):
            return self._drop("unwanted")
        # It is passed on once for each course, so even a loop makes only a few copies.
        side = _ANY_BORDER if sender.asn == self._asn else _ANY_PEER
        if peers and not self.seen.admit(Sighting(head.sequence, head.origin, side, course)):
            return self._drop("repeated_header")

        copies = _to_peers(peers, head, packet)
        if not lans:
            return copies
        watched = course != Course.UP and not is_source_specific(channel.group)
        if watched and len(self.arrivals) < ARRIVALS_CAPACITY:
            self.arrivals.add(Arrival(channel, sender.forwarder, Course.BRANCH in course))
        if not self.seen.admit(Sighting(head.sequence, head.origin)):
            return copies + self._drop("duplicate")
        return copies + self._deliver(lans, (), head.origin, head.sequence, channel.group, packet)

    def _passable(
        self, named: dict[TreePeer, Course], hop_limit: int, channel: Channel
    ) -> dict[TreePeer, Course]:
        if hop_limit > 1 and not self.policy.rules:
            return named
        peers = {}
        for peer, course in named.items():
            if hop_limit <= 1:
                self.counters["hop_limit"] += 1
            elif not self.policy.allows(peer.asn, True, channel.group):
                self.counters["blocked_out"] += 1
            else:
                peers[peer] = course
        return peers

    def _carry(self, head: Shim, sender: Sender, channel: Channel, packet: bytes) -> list[Copy]:
        named = self._named_by(head, sender.asn) if head.tree else []
        free = head.hop_limit > 1 and not (self.policy.rules or self.stops)
        hops = [
            hop
            for hop in named
            if (free and not hop.customers_only) or self._may_pass(head, sender, hop, channel)
        ]
        inside, relay, tunnels = self._targets_of(channel), _NO_FLOW, []
        if sender.asn == self._asn:  # another border of ours, which has served the rest itself
            inside = _lans_among(inside)
        elif self._relays:
            relay = self._flow(key := FlowKey(channel, relayed=True), len(packet))
            tunnels = _away_from(sender.asn, relay)
        wanted = inside or tunnels or not relay.ready
        if not (named or wanted):
            if len(self.unwanted) < UNWANTED_CAPACITY:
                self.unwanted.add(NeighborChannel(sender.asn, channel))
            return self._drop("unwanted")
        # What we pass on depends on who sent it and on the hops left. If a header counted as a
        # repeat regardless, a stray copy that came first could cut off the members behind us.
        if hops and not self.seen.admit(
            Sighting(head.sequence, head.origin, sender.asn, head.number), head.hop_limit
        ):
            return self._drop("repeated_header")

        copies: list[Copy] = []
        if hops:
            whole, bare = head.onward()
            whole, bare = whole + packet, bare + packet
            copies = [TunnelCopy(hop.endpoint, bare if hop.leaf else whole) for hop in hops]
        if not wanted:
            return copies
        if not self.seen.admit(Sighting(head.sequence, head.origin)):
            return copies + self._drop("duplicate")
        if tunnels:
            self._account(key, relay, len(packet), len(tunnels))
        elif not relay.ready:
            self._hold(key, Waiting(head.origin, head.sequence, sender.asn, packet))
        return copies + self._deliver(
            inside, tunnels, head.origin, head.sequence, channel.group, packet
        )

    def _named_by(self, head: Shim, sender: int) -> list[NextHop]:
        """A stream's packets all have one filter."""
        if (hops := self._matches.get(key := (head.tree, head.hash_count, sender))) is None:
            if len(self._matches) >= _KNOWN_FILTERS:
                self._matches.clear()
            named = self._edges.named(head.tree, head.hash_count)
            hops = self._matches[key] = [self._next_hops[asn] for asn in named if asn != sender]
        return hops

    def _deliver(
        self,
        inside: Targets,
        tunnels: Iterable[Tunnel],
        origin: int,
        sequence: int,
        group: bytes,
        packet: bytes,
    ) -> list[Copy]:
        """To our LANs and other borders, and down the trees that start here."""
        copies: list[Copy] = []
        for target in inside:
            if isinstance(target, Endpoint):
                copies.append(TunnelCopy(target, shim.stamp(_LAST_HOP, origin, sequence) + packet))
            elif target == AREAS:
                copies += self._into_areas(origin, sequence, group, packet)
            elif target in self.forwarding:
                copies.append(LanCopy(target, group, packet))
            else:
                self.counters["not_forwarder"] += 1
        return copies + _down_trees(tunnels, origin, sequence, packet)

    def _into_areas(self, origin: int, sequence: int, group: bytes, packet: bytes) -> list[Copy]:
        """Only a forwarder that runs DCM or CM has routers behind it."""
        return self._drop("no_core")

    def _hold(self, key: FlowKey, waiting: Waiting) -> None:
        if not self.held.add(key, waiting):
            self.counters["queue_overflow"] += 1

    def _targets_of(self, channel: Channel) -> Targets:
        targets = self.deliveries.get(channel)
        return self.deliveries.get(channel.any_source, _NOWHERE) if targets is None else targets

    def _may_pass(self, head: Shim, sender: Sender, hop: NextHop, channel: Channel) -> bool:
        if head.hop_limit <= 1:
            reason = "hop_limit"
        elif hop.customers_only and not sender.customer_routes:
            reason = "off_path"
        elif not self.policy.allows(hop.asn, True, channel.group):
            reason = "blocked_out"
        elif (hop.asn, channel) in self.stops:
            reason = "stopped"
        else:
            return True
        self.counters[reason] += 1
        return False

    def _flow(self, key: FlowKey, size: int) -> Flow:
        flow = self.flows.get(key)
        if flow is None or flow.fits < size <= flow.could_fit:
            if built := self._flow_source(key, size):
                flow = self.flows[key] = built
            elif flow is None:
                self.counters["too_many_misses"] += 1
        return flow or _NO_FLOW

    def _account(self, key: FlowKey, flow: Flow, size: int, copies: int) -> None:
        usage = self.usage[key]
        usage.packets += 1
        usage.bytes += size
        usage.copies += copies
        usage.domain_packets += flow.domains

    def _drop(self, reason: str) -> list[Copy]:
        self.counters[reason] += 1
        return []


def _away_from(sender: int, flow: Flow) -> list[Tunnel]:
    """A customer that has sent us the packet needs it back only for those behind it."""
    return [t for t in flow.tunnels if t.asn != sender or len(t.header) > shim.FIXED_SIZE]


def _down_trees(tunnels: Iterable[Tunnel], origin: int, sequence: int, packet: bytes) -> list[Copy]:
    return [TunnelCopy(to, shim.stamp(head, origin, sequence) + packet) for _, to, head in tunnels]


def _lans_among(targets: Targets) -> Targets:
    return frozenset(target for target in targets if isinstance(target, int))


def _to_peers(peers: dict[TreePeer, Course], head: Shim, packet: bytes) -> list[Copy]:
    payloads = {
        course: Shim(head.origin, head.hop_limit - 1, course, 0, b"", head.sequence, True).encode()
        + packet
        for course in set(peers.values())
    }
    return [TunnelCopy(peer.forwarder, payloads[course]) for peer, course in peers.items()]


def _is_routable(header: packets.IpHeader) -> bool:
    """IGMP is known by its protocol. MLD, like all that is for one link, by its source."""
    if len(header.source) == 4:
        local = header.protocol == packets.IGMP
    else:
        local = is_link_local(header.source) or not any(header.source)
    return is_routable_group(header.destination) and not local
