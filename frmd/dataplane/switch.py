"""Where a packet goes on a forwarder of CM. bpf/forward.c makes the same decisions."""

from collections.abc import Callable, Iterator

from frmd.dataplane.held import Held, Waiting
from frmd.dataplane.model import (
    TREE_HOP_LIMIT,
    Copy,
    Forwarder,
    LanCopy,
    ReservedCopy,
    Sighting,
    TunnelCopy,
)
from frmd.frm import shim
from mcastlib import packets
from mcastlib.addresses import Channel
from mcastlib.forwarding import (
    DISCARD,
    OUTSIDE,
    SHAPER,
    Endpoint,
    FlowKey,
    SwitchChanges,
    SwitchEntry,
    is_tunnel_port,
)

SENDERS_CAPACITY = 4096

SenderSink = Callable[[int, Channel], bool]
"""Is told the LAN of a packet that no entry takes, and says whether one is to be expected."""


class Switch(Forwarder):
    """It handles each packet once, so two trees at a time cause neither loops nor duplicates."""

    def start(self, on_sender: SenderSink) -> None:
        self.entries: dict[Channel, SwitchEntry] = {}
        self.tunnels: dict[int, Endpoint] = {}
        self.senders: set[tuple[int, Channel]] = set()
        """Those that entries have taken, with their LANs, until the caller takes them."""
        self._on_sender = on_sender
        self._ports: dict[bytes, int] = {}
        self._unswitched = Held()

    def change(self, changes: SwitchChanges) -> None:
        if changes.tunnels is not None:
            self.tunnels = changes.tunnels
            self._ports = {end.address: port for port, end in sorted(self.tunnels.items())}
        for channel, entry in changes.entries.items():
            if entry is None:
                self.entries.pop(channel, None)
                continue
            self.entries[channel] = entry
            if any(port != OUTSIDE and not is_tunnel_port(port) for port in entry.incoming):
                self._unswitched.release(FlowKey(channel))
        for channel in changes.overdue:
            self._unswitched.release(FlowKey(channel))

    def overdue(self) -> Iterator[list[Copy]]:
        while taken := self._unswitched.take():
            (channel, _), (_, _, lan, packet) = taken
            copies = self._from_host(channel, packet, lan)
            yield self._drop("no_entry") if copies is None else copies
        yield from super().overdue()

    def originate(self, channel: Channel, packet: bytes, lan: int | None = None) -> list[Copy]:
        if lan is None:
            return super().originate(channel, packet)
        if (copies := self._from_host(channel, packet, lan)) is not None:
            return copies
        if not self._on_sender(lan, channel):
            return self._drop("no_entry")
        if not self._unswitched.add(FlowKey(channel), Waiting(self._asn, 0, lan, packet)):
            return self._drop("queue_overflow")
        return []

    def from_tunnel(self, address: bytes, payload: bytes) -> list[Copy]:
        if not shim.is_for_cm(payload):
            return super().from_tunnel(address, payload)
        self.counters["tunnel_in"] += 1
        if (port := self._ports.get(address)) is None:
            return self._drop("unknown_sender")
        try:
            head = shim.unpack(payload)
            channel, packet = self._unwrap(payload[shim.FIXED_SIZE :])
        except shim.BadShim as error:
            return self._drop(error.args[0])
        entry = self._entry_for(channel, port)
        if isinstance(entry, str):
            return self._drop(entry)
        if not self.seen.admit(Sighting(head.sequence, head.origin)):
            return self._drop("duplicate")
        return self._switch(entry, port, head, channel, packet)

    def _from_host(self, channel: Channel, packet: bytes, lan: int) -> list[Copy] | None:
        """None if no entry takes it."""
        entry = self.entries.get(channel)
        if entry is None or lan not in entry.incoming:
            return None
        if len(self.senders) < SENDERS_CAPACITY:
            self.senders.add((lan, channel))
        if DISCARD in entry.outgoing:
            return self._drop("not_admitted")
        head = shim.Shim(self._asn, TREE_HOP_LIMIT + 1, sequence=self._next_sequence())
        self.seen.admit(Sighting(head.sequence, head.origin))
        return self._switch(entry, lan, head, channel, packet)

    def _into_areas(self, origin: int, sequence: int, group: bytes, packet: bytes) -> list[Copy]:
        header = packets.read_header(packet)
        assert header is not None
        entry = self._entry_for(channel := Channel(header.source, group), OUTSIDE)
        if isinstance(entry, str):
            return self._drop(entry)
        head = shim.Shim(origin, TREE_HOP_LIMIT + 1, sequence=sequence)
        return self._switch(entry, OUTSIDE, head, channel, packet)

    def _entry_for(self, channel: Channel, port: int) -> SwitchEntry | str:
        """Or else the reason to drop the packet."""
        entry = self.entries.get(channel) or self.entries.get(channel.any_source)
        if entry is None or port not in entry.incoming:
            return "off_tree"
        return "not_admitted" if DISCARD in entry.outgoing else entry

    def _switch(
        self, entry: SwitchEntry, arrival: int, head: shim.Shim, channel: Channel, packet: bytes
    ) -> list[Copy]:
        ports = entry.outgoing - {arrival}
        leaving = None
        if OUTSIDE in ports and head.origin == self._asn:
            leaving = self._leave(channel, packet, frozenset(), head.sequence, True)
        if not (ports := ports - {OUTSIDE}) and leaving is None:
            return self._drop("no_members")
        hops_left, payload = max(0, head.hop_limit - 1), b""
        copies: list[LanCopy | TunnelCopy] = []
        for port in ports:
            if port in self.forwarding:
                copies.append(LanCopy(port, channel.group, packet))
            elif port not in self.tunnels:
                self.counters["no_route" if is_tunnel_port(port) else "not_forwarder"] += 1
            elif not hops_left:
                self.counters["hop_limit"] += 1
            else:
                payload = payload or _shim(head, hops_left) + packet
                copies.append(TunnelCopy(self.tunnels[port], payload))
        if entry.traffic_class:
            priority = SHAPER | entry.traffic_class
            return [*(ReservedCopy(priority, each) for each in copies), *(leaving or ())]
        return [*copies, *(leaving or ())]


def _shim(head: shim.Shim, hop_limit: int) -> bytes:
    return shim.pack(shim.FOR_CM, hop_limit, 0, head.origin, head.sequence, 0, b"")
