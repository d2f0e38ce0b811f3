"""The forwarding tables as the eBPF program's maps hold them. See bpf/layouts.h."""

import struct
from collections.abc import Iterable, Mapping
from enum import IntEnum

from bgmp.settings import MAX_PEERS
from frmd.dataplane import counters
from frmd.dataplane.model import Sighting
from frmd.dataplane.settings import MAX_LANS, Wiring
from frmd.frm import shim
from frmd.frm.hashing import edge_hashes
from frmd.frm.policy import GroupRule
from mcastlib import packets
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import (
    DISCARD,
    FIRST_TUNNEL,
    LARGEST_PACKET,
    OUTSIDE,
    SHAPER,
    Endpoint,
    Flow,
    FlowKey,
    Lan,
    NeighborChannel,
    NextHop,
    Sender,
    SwitchEntry,
    Target,
    TreePeer,
    Tunnel,
    is_tunnel_port,
    sending_endpoints,
)

MAX_COPIES = 1024
MAX_SHIM = shim.FIXED_SIZE + 512

COUNTERS = struct.Struct(f"<{len(counters.NAMES)}Q")
USAGE = struct.Struct("<4Q")
NEIGHBOR_CHANNEL_SIZE = 36
NO_PEER = 0xFFFFFFFF
AREAS_SLOT = MAX_LANS + 63

_MAPPED = bytes(10) + b"\xff\xff"


class Dial(IntEnum):
    ALIVE_UNTIL = 0
    NEXT_HOPS_HALF = 1
    SEQUENCE = 2
    STOP_COUNT = 3
    OVERFLOWED = 4


class RangeTable(IntEnum):
    PINS = 0
    GROUPS = 1
    UNICAST_4 = 2
    UNICAST_6 = 3
    AREA_TREES = 4


def u32(value: int) -> bytes:
    return value.to_bytes(4, "little")


def u64(value: int) -> bytes:
    return value.to_bytes(8, "little")


def address(packed: bytes) -> bytes:
    return _MAPPED + packed if len(packed) == 4 else packed.ljust(16, b"\0")


def endpoint(value: Endpoint) -> bytes:
    return address(value.address) + struct.pack("!H2x", value.port)


def channel(value: Channel) -> bytes:
    return address(value.source) + address(value.group)


def flow_key(value: FlowKey) -> bytes:
    return channel(value.channel) + u32(value.relayed)


def neighbor_channel(value: NeighborChannel) -> bytes:
    return u32(value.asn) + channel(value.channel)


def read_neighbor_channel(data: bytes) -> NeighborChannel:
    source, group = data[4:20], data[20:]
    if group.startswith(_MAPPED):
        source, group = source[len(_MAPPED) :], group[len(_MAPPED) :]
    return NeighborChannel(int.from_bytes(data[:4], "little"), Channel(source, group))


def node(wiring: Wiring, lan_slots: int) -> bytes:
    sending = {
        len(each.address): address(each.address) for each in sending_endpoints(wiring.endpoints)
    }
    lan_mtu = min((each.mtu for each in wiring.lans), default=LARGEST_PACKET)
    numbers = struct.pack("<IIII", wiring.asn, wiring.mtu, lan_slots, lan_mtu)
    policy, port = wiring.policy, wiring.endpoints[0].port
    rest = struct.pack("!HBB", port, bool(policy.rules), wiring.relays)
    rest += u32(policy.home_scope) + u32(wiring.trees is not None)
    areas = wiring.areas
    rest += u32(areas.mask) + u32(areas.border) if areas else bytes(8)
    return sending.get(4, bytes(16)) + sending.get(16, bytes(16)) + numbers + rest


def lan(value: Lan) -> bytes:
    return struct.pack("<I6s2x", value.index, value.mac)


def lan_source(ifindex: int, prefix: Prefix) -> bytes:
    return _trie_key(u32(ifindex), prefix)


def group_rule(rule: GroupRule) -> bytes:
    return _trie_key(u32(rule.asn) + u32(rule.outbound), rule.groups)


def pin(prefix: Prefix) -> bytes:
    return _trie_key(u32(RangeTable.PINS), prefix)


def route(prefix: Prefix) -> bytes:
    unicast = RangeTable.UNICAST_4 if prefix.version == 4 else RangeTable.UNICAST_6
    return _trie_key(u32(RangeTable.GROUPS if prefix.is_multicast else unicast), prefix)


def area_tree(group: bytes) -> bytes:
    return u32(32 + 128) + u32(RangeTable.AREA_TREES) + address(group)


def _trie_key(exact: bytes, prefix: Prefix) -> bytes:
    length = 8 * len(exact) + 128 - prefix.max_prefixlen + prefix.prefixlen
    return u32(length) + exact + address(prefix.network_address.packed)


def target_set(slots: Iterable[int]) -> bytes:
    """The slots of other borders follow those of LANs."""
    return sum(1 << slot for slot in slots).to_bytes(MAX_LANS // 8 + 8, "little")


def peer_set(slots: Iterable[int]) -> bytes:
    return sum(1 << slot for slot in slots).to_bytes(MAX_PEERS // 8, "little")


def switch_entry(value: SwitchEntry, lan_slots: Mapping[Target, int]) -> bytes:
    def ports(numbers: frozenset[int]) -> bytes:
        lans = (lan_slots[port] for port in numbers - {DISCARD, OUTSIDE} if port in lan_slots)
        tunnels = (port - FIRST_TUNNEL for port in numbers if is_tunnel_port(port))
        return target_set([*lans, *[AREAS_SLOT] * (OUTSIDE in numbers)]) + peer_set(tunnels)

    priority = value.traffic_class and SHAPER | value.traffic_class
    rest = u32(priority) + u32(DISCARD in value.outgoing)
    return ports(value.incoming) + ports(value.outgoing) + rest


def tree_peer(value: TreePeer) -> bytes:
    return u32(value.asn) + endpoint(value.forwarder)


def deadline(seconds: float) -> bytes:
    return u64(int(min(max(seconds, 0) * 1e9, 2.0**63)))


def flow(value: Flow, plan: int) -> bytes:
    return struct.pack("<IIII", plan, len(value.tunnels), max(0, value.fits), value.domains)


def tunnel_key(plan: int, index: int) -> bytes:
    return u32(plan) + u32(index)


def tunnel(value: Tunnel) -> bytes:
    tree_sum = packets.word_sum(value.header[shim.FIXED_SIZE :]).to_bytes(2) + bytes(2)
    header = value.header.ljust(MAX_SHIM, b"\0")
    return u32(value.asn) + endpoint(value.to) + u32(len(value.header)) + tree_sum + header


def next_hop(asn: int, hop: NextHop) -> bytes:
    hashes = edge_hashes(asn, hop.asn, shim.MAX_HASHES)
    rest = struct.pack(f"<BB2x{len(hashes)}I", hop.leaf, hop.customers_only, *hashes)
    return u32(hop.asn) + endpoint(hop.endpoint) + rest


def sender(value: Sender) -> bytes:
    return u32(value.asn) + u32(value.customer_routes)


def sighting(value: Sighting, hop_limit: int) -> bytes:
    return struct.pack("<QIIII", *value, hop_limit)
