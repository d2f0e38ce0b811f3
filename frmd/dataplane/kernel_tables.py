"""The eBPF program's maps, each kept in step with a table of the forwarding model."""

import asyncio
import itertools
import logging
from collections.abc import Iterable, Mapping

from bgmp.settings import MAX_PEERS
from frmd.dataplane import layouts, libbpf
from frmd.dataplane.model import Sighting
from mcastlib.addresses import Prefix
from mcastlib.forwarding import (
    FIRST_TUNNEL,
    AreaChanges,
    AreaWiring,
    Arrival,
    Endpoint,
    Flow,
    FlowKey,
    SwitchChanges,
    Target,
    TreeChanges,
    TreePeer,
    Usage,
)
from migp.dcm.tunnels import number_of

_PLAN_GRACE = 1.0
"""How long replaced headers stay, for a packet that is halfway through them."""
_NOBODY = TreePeer(0, Endpoint(b"", 0))

log = logging.getLogger(__name__)


class KernelSeen:
    """Copies of one packet may take different engines, so both must use one memory."""

    def __init__(self, program: libbpf.Program) -> None:
        self._seen_before = program.function("seen_before")

    def admit(self, sighting: Sighting, hop_limit: int = 0) -> bool:
        return not self._seen_before(layouts.sighting(sighting, hop_limit))


class Table:
    """A map that may fill up. What does not fit waits in `missing` for room."""

    def __init__(self, table: libbpf.Map) -> None:
        self.missing: dict[bytes, bytes] = {}
        self._table = table

    def set(self, key: bytes, value: bytes | None) -> None:
        self.missing.pop(key, None)
        if value is None:
            self._table.discard(key)
            if not self.missing:
                return
            key, value = self.missing.popitem()
        try:
            self._table.put(key, value)
        except OSError:
            self.missing[key] = value


class Mirror:
    """A small map that is given all its contents at once."""

    def __init__(self, table: libbpf.Map) -> None:
        self._table = table
        self._held: dict[bytes, bytes] = {}

    def become(self, contents: dict[bytes, bytes]) -> None:
        for key, value in contents.items() - self._held.items():
            self._table.put(key, value)
        for key in self._held.keys() - contents.keys():
            self._table.discard(key)
        self._held = contents


class KernelTrees:
    def __init__(self, program: libbpf.Program, pins: Mapping[Prefix, bool]) -> None:
        self._slots: dict[Endpoint, int] = {}
        """A former peer keeps its slot until there is no other, as entries may still name it."""
        self._peers, self._peer_slots = program.map("tree_peers"), Mirror(program.map("peer_slots"))
        self._arrivals = program.map("arrivals")
        self._ranges, self._shared, self._sources = (
            Table(program.map(name)) for name in ("ranges", "shared_entries", "source_entries")
        )
        for prefix, for_bgmp in pins.items():
            self._ranges.set(layouts.pin(prefix), self._parent(None, not for_bgmp))

    @property
    def incomplete(self) -> bool:
        return bool(self._ranges.missing or self._shared.missing or self._sources.missing)

    def set_peers(self, peers: Iterable[TreePeer]) -> None:
        live = {peer.forwarder: peer for peer in peers}
        former = [each for each in self._slots if each not in live]
        for forwarder in live.keys() - self._slots.keys():
            full = len(self._slots) == MAX_PEERS
            self._slots[forwarder] = self._slots.pop(former.pop()) if full else len(self._slots)
        for at, slot in self._slots.items():
            self._peers.put(layouts.u32(slot), layouts.tree_peer(live.get(at, _NOBODY)))
        self._peer_slots.become(
            {layouts.address(at.address): layouts.u32(self._slots[at]) for at in live}
        )

    def apply(self, changes: TreeChanges) -> None:
        for prefix, rootward in changes.roots.items():
            self._ranges.set(layouts.route(prefix), self._parent(*rootward) if rootward else None)
        for prefix, children in changes.shared.items():
            self._shared.set(layouts.route(prefix), self._set(children) if children else None)
        for channel, entry in changes.sources.items():
            value = None
            if entry:
                value = self._set(entry.children) + self._set(entry.branch)
                value += self._parent(entry.parent, entry.tapped)
            self._sources.set(layouts.channel(channel), value)

    def take_arrivals(self) -> set[Arrival]:
        """In these keys the number is a peer's slot, doubled, plus one for a branch."""
        keys = self._arrivals.take_keys(layouts.NEIGHBOR_CHANNEL_SIZE)
        peers = {slot: peer for peer, slot in self._slots.items()}
        return {
            Arrival(channel, peers[number >> 1], bool(number & 1))
            for number, channel in map(layouts.read_neighbor_channel, keys)
        }

    def _parent(self, peer: Endpoint | None, flag: bool) -> bytes:
        slot = self._slots.get(peer or _NOBODY.forwarder, layouts.NO_PEER)
        return layouts.u32(slot) + layouts.u32(flag)

    def _set(self, peers: Iterable[Endpoint]) -> bytes:
        return layouts.peer_set(self._slots[peer] for peer in peers if peer in self._slots)


class KernelAreas:
    def __init__(self, program: libbpf.Program, wiring: AreaWiring) -> None:
        self._ours = wiring.ours
        self._slots = {each: slot for slot, each in enumerate(wiring.sessions)}
        self._cores, self._routers = (
            Mirror(program.map("cores")),
            Mirror(program.map("area_routers")),
        )
        self._branches = Table(program.map("shared_entries"))
        for session, slot in self._slots.items():
            program.map("area_sessions").put(layouts.u32(slot), layouts.endpoint(session))
            program.map("area_slots").put(
                layouts.u32(number_of(session.address)), layouts.u32(slot)
            )

    @property
    def incomplete(self) -> bool:
        return bool(self._branches.missing)

    def apply(self, changes: AreaChanges) -> None:
        if changes.routers is not None:
            self._routers.become(
                dict.fromkeys(map(layouts.address, changes.routers), layouts.u32(1))
            )
        if changes.cores is not None:
            self._cores.become(
                {
                    layouts.u32(number): layouts.endpoint(
                        _NOBODY.forwarder if core == self._ours else core
                    )
                    for number, core in changes.cores.items()
                }
            )
        for group, children in changes.branches.items():
            below = layouts.peer_set(map(self._slots.__getitem__, children)) if children else None
            self._branches.set(layouts.area_tree(group), below)


class KernelSwitch:
    def __init__(self, program: libbpf.Program) -> None:
        self._tunnels = program.map("area_sessions")
        self._slots = Mirror(program.map("area_routers"))
        self._entries = Table(program.map("switch_entries"))
        self._ends: dict[int, Endpoint] = {}

    @property
    def incomplete(self) -> bool:
        return bool(self._entries.missing)

    def apply(self, changes: SwitchChanges, lan_slots: Mapping[Target, int]) -> None:
        if changes.tunnels is not None:
            ends = {port - FIRST_TUNNEL: end for port, end in sorted(changes.tunnels.items())}
            for slot in self._ends | ends:
                end = ends.get(slot, _NOBODY.forwarder)
                self._tunnels.put(layouts.u32(slot), layouts.endpoint(end))
            self._slots.become(
                {layouts.address(e.address): layouts.u32(s) for s, e in ends.items()}
            )
            self._ends = ends
        for channel, entry in changes.entries.items():
            value = layouts.switch_entry(entry, lan_slots) if entry else None
            self._entries.set(layouts.channel(channel), value)


class Flows:
    """A flow that the kernel has no room for stays with the socket engine until there is some."""

    def __init__(self, program: libbpf.Program) -> None:
        self._flows, self._tunnels, self._usage = map(program.map, ("flows", "tunnels", "usage"))
        self._plans = itertools.count()
        self._installed: dict[FlowKey, list[bytes]] = {}
        self._waiting: dict[FlowKey, Flow] = {}
        self._replaced: list[bytes] = []
        self._sweeper: asyncio.TimerHandle | None = None

    def set(self, key: FlowKey, flow: Flow | None) -> None:
        self._waiting.pop(key, None)
        replaced = self._installed.pop(key, None)
        if flow is None:
            self._usage.discard(layouts.flow_key(key))
        if flow is None or not self._install(key, flow):
            self._flows.discard(layouts.flow_key(key))
        if replaced is not None:
            self._replaced += replaced
            self._sweeper = self._sweeper or self._sweep_later([])

    def usage(self, key: FlowKey) -> Usage:
        value = self._usage.get(layouts.flow_key(key), layouts.USAGE.size)
        return Usage(*layouts.USAGE.unpack(value)) if value else Usage()

    def close(self) -> None:
        if self._sweeper:
            self._sweeper.cancel()

    def _install(self, key: FlowKey, flow: Flow) -> bool:
        too_long = any(len(tunnel.header) > layouts.MAX_SHIM for tunnel in flow.tunnels)
        if too_long or len(flow.tunnels) > layouts.MAX_COPIES:
            return False
        plan = next(self._plans) & 0xFFFFFFFF
        places = [layouts.tunnel_key(plan, index) for index in range(len(flow.tunnels))]
        try:
            by_size = sorted(flow.tunnels, key=lambda tunnel: -len(tunnel.header))  # fewer resizes
            for place, tunnel in zip(places, by_size, strict=True):
                self._tunnels.put(place, layouts.tunnel(tunnel))
            self._usage.put_if_absent(layouts.flow_key(key), bytes(layouts.USAGE.size))
            self._flows.put(layouts.flow_key(key), layouts.flow(flow, plan))
        except OSError:
            for place in places:
                self._tunnels.discard(place)
            if not self._waiting:
                log.warning("the eBPF flow tables are full; sockets carry the flows beyond them")
            self._waiting[key] = flow
            return False
        self._installed[key] = places
        return True

    def _sweep_later(self, places: list[bytes]) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(_PLAN_GRACE / 2, self._sweep, places)

    def _sweep(self, places: list[bytes]) -> None:
        """Headers are removed by the second sweep after their replacement."""
        for place in places:
            self._tunnels.discard(place)
        for key, flow in list(self._waiting.items()):
            if not self._install(key, flow):
                break
            del self._waiting[key]
        aged, self._replaced = self._replaced, []
        self._sweeper = self._sweep_later(aged) if aged else None
