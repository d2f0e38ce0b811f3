"""The eBPF engine: the socket engine, with its tables mirrored into a program at tc ingress."""

import errno
import logging
import secrets
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from frmd.dataplane import counters, layouts, libbpf, neighbors
from frmd.dataplane.kernel_tables import (
    Flows,
    KernelAreas,
    KernelSeen,
    KernelSwitch,
    KernelTrees,
    Mirror,
    Table,
)
from frmd.dataplane.layouts import Dial
from frmd.dataplane.settings import MAX_LANS, Wiring
from frmd.dataplane.sockets import SocketEngine
from mcastlib.addresses import Channel
from mcastlib.forwarding import (
    AREAS,
    AreaChanges,
    Arrival,
    Flow,
    FlowKey,
    NeighborChannel,
    SwitchChanges,
    Target,
    Targets,
    Transit,
    TreeChanges,
    Usage,
)

_OBJECT = Path(__file__).parent / "bpf" / "forward.bpf.o"

_LEASE = 60.0
"""How long the program goes on forwarding if frmd dies."""

log = logging.getLogger(__name__)


def load_program(wiring: Wiring) -> libbpf.Program:
    """Raises an OSError that says why the eBPF engine cannot run here."""
    if sys.byteorder != "little":
        raise OSError(errno.ENOEXEC, "the eBPF program is built for little-endian machines")
    if not _OBJECT.exists():
        raise OSError(errno.ENOENT, "this installation lacks the eBPF object; reinstall exacast")
    constants = {
        ".rodata.areas": layouts.u32(wiring.areas is not None),
        ".rodata.switch": layouts.u32(wiring.on_sender is not None),
    }
    program = libbpf.Program(_OBJECT.read_bytes(), "forward", constants)
    for family in {"ipv4" if len(each.address) == 4 else "ipv6" for each in wiring.endpoints}:
        # bpf_fib_lookup answers only for an interface that forwards. On loopback that is harmless.
        setting = Path(f"/proc/sys/net/{family}/conf/lo/forwarding")
        try:
            if setting.read_text().strip() == "0":
                setting.write_text("1")
        except OSError as error:
            program.close()
            raise OSError(error.errno, f"cannot set net.{family}.conf.lo.forwarding to 1") from None
    return program


class EbpfEngine(SocketEngine):
    name = "ebpf"
    outlives_us = True

    def __init__(self, wiring: Wiring, program: libbpf.Program) -> None:
        super().__init__(replace(wiring, flow_source=self._on_miss))
        self._flow_source = wiring.flow_source
        self._program = program
        self._dials = program.map("dials")
        self._flows = Flows(program)
        self._trees = KernelTrees(program, wiring.trees.pins if wiring.trees else {})
        self._deliveries, self._senders, self._stops = (
            Table(program.map(name)) for name in ("deliveries", "senders", "stops")
        )
        self._slots: dict[Target, int] = {
            other: slot for slot, other in enumerate(wiring.other_borders, MAX_LANS)
        }
        self._slots[AREAS] = layouts.AREAS_SLOT
        self._areas = KernelAreas(program, wiring.areas) if wiring.areas else None
        self._ports = KernelSwitch(program) if wiring.on_sender else None
        self._rules, self._lan_sources = (
            Mirror(program.map("group_rules")),
            Mirror(program.map("lan_sources")),
        )
        self._lan_slots = Mirror(program.map("lan_slots"))
        self._attached: set[int] | None = None
        """None until `take_over`."""
        self._transit = Transit()
        self._half = 0
        self._overflowed = False
        self._closed = False
        self.model.seen = KernelSeen(program)
        for endpoint in wiring.endpoints:
            program.map("own_addresses").put(layouts.address(endpoint.address), layouts.u32(1))
        for number, other in enumerate(wiring.other_borders):
            program.map("other_borders").put(layouts.u32(number), layouts.endpoint(other))
        self._turn(Dial.SEQUENCE, secrets.randbits(64))
        self._renew_lease()
        self._refresher = self._loop.create_task(neighbors.keep_fresh(self._destinations))

    def take_over(self) -> None:
        self._attached = set()
        self._attach()

    def rewire(self, wiring: Wiring) -> None:
        super().rewire(wiring)
        indexes = {lan.index for lan in wiring.lans}
        self._slots = {t: s for t, s in self._slots.items() if s >= MAX_LANS or t in indexes}
        free = iter(sorted(set(range(MAX_LANS)).difference(self._slots.values())))
        self._slots |= {index: next(free) for index in indexes - self._slots.keys()}
        slots = {lan: layouts.u32(self._slots[lan.index]) for lan in wiring.lans}
        for lan, slot in slots.items():
            self._program.map("lans").put(slot, layouts.lan(lan))
        self._lan_sources.become(
            {
                layouts.lan_source(lan.index, p): slot
                for lan, slot in slots.items()
                for p in lan.sources
            }
        )
        self._lan_slots.become({layouts.u32(lan.index): slot for lan, slot in slots.items()})
        self._rules.become(
            {layouts.group_rule(r): layouts.u32(r.allow) for r in wiring.policy.rules}
        )
        self._trees.set_peers(wiring.trees.peers if wiring.trees else ())
        lan_count = 1 + max((self._slots[index] for index in indexes), default=-1)
        self._program.map("node").put(layouts.u32(0), layouts.node(wiring, lan_count))
        self._attach()

    def set_forwarder(self, lan: int, until: float) -> None:
        super().set_forwarder(lan, until)
        if lan != AREAS:
            self._program.map("lan_leases").put(
                layouts.u32(self._slots[lan]), layouts.deadline(until)
            )

    def set_delivery(self, channel: Channel, targets: Targets | None) -> None:
        super().set_delivery(channel, targets)
        slots = (
            None if targets is None else layouts.target_set(map(self._slots.__getitem__, targets))
        )
        self._deliveries.set(layouts.channel(channel), slots)
        self._check_overflow()

    def set_flow(self, key: FlowKey, flow: Flow | None) -> None:
        super().set_flow(key, flow)
        self._mirror_flow(key)

    def set_stop(self, stream: NeighborChannel, stopped: bool) -> None:
        super().set_stop(stream, stopped)
        self._stops.set(layouts.neighbor_channel(stream), layouts.u32(1) if stopped else None)
        self._turn(Dial.STOP_COUNT, len(self.model.stops))
        self._check_overflow()

    def set_transit(self, transit: Transit) -> None:
        super().set_transit(transit)
        before, self._transit = self._transit, transit
        if transit.senders is not before.senders:
            for address in before.senders.keys() - transit.senders.keys():
                self._senders.set(layouts.address(address), None)
            for address, sender in transit.senders.items() - before.senders.items():
                self._senders.set(layouts.address(address), layouts.sender(sender))
        self._check_overflow()
        if transit.next_hops is not before.next_hops:
            self._half ^= 1
            # Copies of one size follow each other, so that the packet is resized only once.
            hops = sorted(transit.next_hops[: layouts.MAX_COPIES], key=lambda hop: hop.leaf)
            table = self._program.map("next_hops")
            for slot, hop in enumerate(hops, self._half * layouts.MAX_COPIES):
                table.put(layouts.u32(slot), layouts.next_hop(self.wiring.asn, hop))
            self._turn(Dial.NEXT_HOPS_HALF, len(hops) << 32 | self._half)

    def change_trees(self, changes: TreeChanges) -> None:
        super().change_trees(changes)
        self._trees.apply(changes)
        self._check_overflow()

    def change_areas(self, changes: AreaChanges) -> None:
        super().change_areas(changes)
        assert self._areas is not None
        self._areas.apply(changes)
        self._check_overflow()

    def change_switch(self, changes: SwitchChanges) -> None:
        super().change_switch(changes)
        assert self._ports is not None
        self._ports.apply(changes, self._slots)
        self._check_overflow()

    def take_senders(self) -> set[tuple[int, Channel]]:
        keys = self._program.map("active_senders").take_keys(layouts.NEIGHBOR_CHANNEL_SIZE)
        return super().take_senders() | set(map(layouts.read_neighbor_channel, keys))

    def take_arrivals(self) -> set[Arrival]:
        return super().take_arrivals() | self._trees.take_arrivals()

    def take_expired(self) -> set[Channel]:
        keys = self._program.map("expired").take_keys(layouts.NEIGHBOR_CHANNEL_SIZE)
        return super().take_expired() | {layouts.read_neighbor_channel(k).channel for k in keys}

    def usage(self, key: FlowKey) -> Usage:
        return super().usage(key) + self._flows.usage(key)

    def take_unwanted(self) -> set[NeighborChannel]:
        keys = self._program.map("unwanted").take_keys(layouts.NEIGHBOR_CHANNEL_SIZE)
        return super().take_unwanted() | set(map(layouts.read_neighbor_channel, keys))

    def counters(self) -> dict[str, Counter[str]]:
        per_cpu = self._program.map("counters").get_per_cpu(layouts.u32(0), layouts.COUNTERS)
        totals = dict(zip(counters.NAMES, map(sum, zip(*per_cpu, strict=True)), strict=True))
        return {self.name: +Counter(totals), **super().counters()}

    def close(self) -> None:
        self._closed = True
        self._refresher.cancel()
        self._flows.close()
        for ifindex in self.wiring.interfaces:
            libbpf.detach(ifindex)
        super().close()
        self._program.close()

    def _clear_interfaces(self, indexes: set[int]) -> None:
        """An earlier program goes on forwarding until ours replaces it."""

    def _attach(self) -> None:
        if self._attached is None:
            return
        for ifindex in self._attached - self.wiring.interfaces:
            libbpf.detach(ifindex)
            self._attached.remove(ifindex)
        for ifindex in self.wiring.interfaces - self._attached:
            try:
                self._program.attach(ifindex)
            except OSError as error:
                libbpf.detach(ifindex)  # a predecessor's
                log.warning(
                    "sockets will carry the packets of interface %d: %s", ifindex, error.strerror
                )
            self._attached.add(ifindex)

    def _destinations(self) -> list[bytes]:
        next_hops = (hop.endpoint for hop in self._transit.next_hops)
        addresses = {each.address for each in (*next_hops, *self.wiring.other_borders)}
        addresses |= self._area_model.routers if self._areas else set()
        addresses |= (
            {end.address for end in self._switch.tunnels.values()} if self._ports else set()
        )
        return list(addresses.union(self.model.trees.peers if self.model.trees else ()))

    def _on_miss(self, key: FlowKey, size: int) -> Flow | None:
        if (flow := self._flow_source(key, size)) and flow.ready:
            # Mirrored after this batch of packets, or the kernel would overtake those still queued.
            self._loop.call_soon(self._mirror_flow, key)
        return flow

    def _mirror_flow(self, key: FlowKey) -> None:
        flow = self.model.flows.get(key)
        if not self._closed:
            self._flows.set(key, flow if flow and flow.ready else None)

    def _check_overflow(self) -> None:
        lacking = self._deliveries.missing or self._senders.missing or self._stops.missing
        too_many = len(self._transit.next_hops) > layouts.MAX_COPIES
        overflowed = bool(lacking) or too_many or self._trees.incomplete
        overflowed |= any(part.incomplete for part in (self._areas, self._ports) if part)
        if overflowed != self._overflowed:
            self._overflowed = overflowed
            self._turn(Dial.OVERFLOWED, overflowed)
            full = "an eBPF table is full; sockets carry all packets until there is room"
            log.warning(full if overflowed else "the eBPF tables are complete again")

    def _renew_lease(self) -> None:
        if not self._closed:
            self._turn(Dial.ALIVE_UNTIL, int((time.monotonic() + _LEASE) * 1e9))
            self._loop.call_later(_LEASE / 10, self._renew_lease)

    def _turn(self, dial: Dial, value: int) -> None:
        self._dials.put(layouts.u32(dial), layouts.u64(value))
