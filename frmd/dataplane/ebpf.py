"""The eBPF engine: the socket engine, with its tables mirrored into a program at tc ingress."""

import errno
import itertools
import logging
import secrets
import sys
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from frmd.dataplane import counters, layouts, libbpf
from frmd.dataplane.layouts import Dial
from frmd.dataplane.model import Sighting
from frmd.dataplane.settings import Wiring
from frmd.dataplane.sockets import SocketEngine
from mcastlib.addresses import Channel
from mcastlib.forwarding import Flow, Sender, Transit

_OBJECT = Path(__file__).parent / "bpf" / "forward.bpf.o"
_LOOPBACK_FORWARDING = Path("/proc/sys/net/ipv4/conf/lo/forwarding")

_LEASE = 60.0
"""How long the program goes on forwarding if frmd dies."""
_PLAN_GRACE = 1.0
"""How long replaced headers stay, for a packet that is halfway through them."""

log = logging.getLogger(__name__)


def load_program() -> libbpf.Program:
    """Raises an OSError that says why the eBPF engine cannot run here."""
    if sys.byteorder != "little":
        raise OSError(errno.ENOEXEC, "the eBPF program is built for little-endian machines")
    if not _OBJECT.exists():
        raise OSError(errno.ENOENT, "this installation lacks the eBPF object; reinstall exacast")
    program = libbpf.Program(_OBJECT.read_bytes(), "forward")
    try:
        # bpf_fib_lookup answers only for an interface that forwards. On loopback that is harmless.
        if _LOOPBACK_FORWARDING.read_text().strip() == "0":
            _LOOPBACK_FORWARDING.write_text("1")
    except OSError as error:
        program.close()
        raise OSError(error.errno, "cannot set net.ipv4.conf.lo.forwarding to 1") from None
    return program


class _KernelSeen:
    """Copies of one packet may take different engines, so both must use one memory."""

    def __init__(self, table: libbpf.Map) -> None:
        self._table = table

    def admit(self, sighting: Sighting, hop_limit: int = 0) -> bool:
        key, value = layouts.sighting(sighting), layouts.u32(hop_limit)
        if self._table.put_if_absent(key, value):
            return True
        if hop_limit <= int.from_bytes(self._table.get(key, len(value)) or b"", "little"):
            return False
        self._table.put(key, value)
        return True


class EbpfEngine(SocketEngine):
    name = "ebpf"

    def __init__(self, wiring: Wiring, program: libbpf.Program) -> None:
        super().__init__(replace(wiring, flow_source=self._on_miss))
        self._wiring = wiring
        self._program = program
        self._dials, self._counters = program.map("dials"), program.map("counters")
        self._flows, self._tunnels = program.map("flows"), program.map("tunnels")
        self._deliveries = program.map("deliveries")
        self._slots = {lan.index: slot for slot, lan in enumerate(wiring.lans)}
        self._plans = itertools.count()
        self._installed: dict[Channel, list[bytes]] = {}
        self._senders: Mapping[bytes, Sender] = {}
        self._half = 0
        self._closed = False
        self.model.seen = _KernelSeen(program.map("seen"))

        program.map("node").put(layouts.u32(0), layouts.node(wiring))
        for lan in wiring.lans:
            slot = layouts.u32(self._slots[lan.index])
            program.map("lans").put(slot, layouts.lan(lan))
            program.map("lan_slots").put(layouts.u32(lan.index), slot)
            for prefix in lan.sources:
                program.map("lan_sources").put(layouts.lan_source(lan.index, prefix), slot)
        self._turn(Dial.SEQUENCE, secrets.randbits(64))
        self._renew_lease()
        try:
            for ifindex in {*wiring.uplinks, *self._slots}:
                program.attach(ifindex)
        except OSError:
            self.close()
            raise

    def set_delivery(self, channel: Channel, lans: frozenset[int] | None) -> None:
        super().set_delivery(channel, lans)
        key = layouts.channel(channel)
        if lans is None:
            self._deliveries.discard(key)
        else:
            self._deliveries.put(key, layouts.lan_set(self._slots[lan] for lan in lans))

    def set_flow(self, channel: Channel, flow: Flow | None) -> None:
        super().set_flow(channel, flow)
        self._mirror_flow(channel)

    def set_transit(self, transit: Transit) -> None:
        super().set_transit(transit)
        self._half ^= 1
        next_hops = self._program.map("next_hops")
        for index, hop in enumerate(transit.next_hops[: layouts.MAX_COPIES]):
            slot = self._half * layouts.MAX_COPIES + index
            next_hops.put(layouts.u32(slot), layouts.next_hop(self._wiring.asn, hop))
        fits = (
            self._mirror_senders(transit.senders) and len(transit.next_hops) <= layouts.MAX_COPIES
        )
        if not fits:
            log.warning(
                "the transit tables are too large for eBPF; sockets carry tunnelled packets"
            )
        count = len(transit.next_hops) if fits else layouts.MAX_COPIES + 1
        self._turn(Dial.NEXT_HOPS_HALF, count << 32 | self._half)

    def flow_packets(self, channel: Channel) -> int:
        return super().flow_packets(channel) + self._kernel_packets(channel)

    def counters(self) -> dict[str, Counter[str]]:
        per_cpu = self._counters.get_per_cpu(layouts.u32(0), layouts.COUNTERS)
        totals = dict(zip(counters.NAMES, map(sum, zip(*per_cpu, strict=True)), strict=True))
        return {self.name: +Counter(totals), **super().counters()}

    def close(self) -> None:
        self._closed = True
        for ifindex in {*self._wiring.uplinks, *self._slots}:
            libbpf.detach(ifindex)
        super().close()
        self._program.close()

    def _on_miss(self, channel: Channel, size: int) -> Flow:
        # Mirrored after this batch of packets, or the kernel would overtake those still queued.
        self._loop.call_soon(self._mirror_flow, channel)
        return self._wiring.flow_source(channel, size)

    def _mirror_flow(self, channel: Channel) -> None:
        if self._closed:
            return
        flow = self.model.flows.get(channel)
        if flow is not None:
            self.model.flow_packets[channel] += self._kernel_packets(channel)
        if replaced := self._installed.pop(channel, None):
            self._loop.call_later(_PLAN_GRACE, self._discard_tunnels, replaced)
        if flow is None or not self._install(channel, flow):
            self._flows.discard(layouts.channel(channel))

    def _install(self, channel: Channel, flow: Flow) -> bool:
        """A flow that the kernel has no room for stays with the socket engine."""
        if len(flow.tunnels) > layouts.MAX_COPIES:
            return False
        if any(len(tunnel.header) > layouts.MAX_SHIM for tunnel in flow.tunnels):
            return False
        plan = next(self._plans) & 0xFFFFFFFF
        keys = [layouts.tunnel_key(plan, index) for index in range(len(flow.tunnels))]
        try:
            for key, tunnel in zip(keys, flow.tunnels, strict=True):
                self._tunnels.put(key, layouts.tunnel(tunnel))
            self._flows.put(layouts.channel(channel), layouts.flow(flow, plan))
        except OSError:
            self._discard_tunnels(keys)
            return False
        self._installed[channel] = keys
        return True

    def _discard_tunnels(self, keys: list[bytes]) -> None:
        for key in () if self._closed else keys:
            self._tunnels.discard(key)

    def _kernel_packets(self, channel: Channel) -> int:
        value = self._flows.get(layouts.channel(channel), layouts.FLOW.size)
        return int(layouts.FLOW.unpack(value)[0]) if value else 0

    def _mirror_senders(self, senders: Mapping[bytes, Sender]) -> bool:
        table = self._program.map("senders")
        mirrored = dict(self._senders)
        self._senders = mirrored
        for address in mirrored.keys() - senders.keys():
            table.discard(layouts.address(address))
            del mirrored[address]
        try:
            for address, sender in senders.items() - mirrored.items():
                table.put(layouts.address(address), layouts.sender(sender))
                mirrored[address] = sender
        except OSError:
            return False
        return True

    def _renew_lease(self) -> None:
        if not self._closed:
            self._turn(Dial.ALIVE_UNTIL, int((time.monotonic() + _LEASE) * 1e9))
            self._loop.call_later(_LEASE / 10, self._renew_lease)

    def _turn(self, dial: Dial, value: int) -> None:
        self._dials.put(layouts.u32(dial), layouts.u64(value))
