"""The socket engine: the forwarding model behind packet and UDP sockets."""

import asyncio
import errno
import functools
import itertools
import secrets
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

from frmd.dataplane import libbpf
from frmd.dataplane.areas import AreaForwarder
from frmd.dataplane.model import Copy, Forwarder, LanCopy, ReservedCopy
from frmd.dataplane.settings import Wiring
from frmd.dataplane.switch import Switch
from frmd.dataplane.trees import Trees
from frmd.dataplane.tunnel_socket import TunnelSocket
from frmd.frm import shim
from frmd.lan_socket import LanSocket, overflows
from frmd.socket_filters import ROUTABLE_MULTICAST
from mcastlib import packets
from mcastlib.addresses import Channel, text
from mcastlib.forwarding import (
    AreaChanges,
    Arrival,
    Endpoint,
    Flow,
    FlowKey,
    NeighborChannel,
    SwitchChanges,
    Targets,
    Transit,
    TreeChanges,
    Usage,
    sending_endpoints,
)

_UNREACHABLE = (
    errno.ENETUNREACH,
    errno.EHOSTUNREACH,
    errno.EACCES,
    errno.EINVAL,
    errno.EAFNOSUPPORT,
)
_KNOWN_WAYS = 4096
_COPIES_AT_ONCE = 256

_Way = tuple[Callable[[bytes, tuple[str, int]], int], tuple[str, int], int]
"""How to send to a forwarder, its socket address, and the largest payload that stays whole."""


class SocketEngine:
    name = "socket"
    outlives_us = False

    def __init__(self, wiring: Wiring) -> None:
        """Call `rewire` next."""
        self.wiring = replace(wiring, lans=(), uplinks=())
        self.on_probe: Callable[[bytes, bytes], None] | None = None
        """Takes a probe or an answer, with its sender, instead of the model."""
        # A random start keeps our packets apart from those of an earlier run in others' caches.
        start = secrets.randbits(64)
        trees = Trees(wiring.asn, wiring.trees.peers, wiring.trees.pins) if wiring.trees else None
        kind = AreaForwarder if wiring.areas else Switch if wiring.on_sender else Forwarder
        self.model = kind(
            wiring.asn, wiring.flow_source, wiring.policy, wiring.relays, start, trees
        )
        if wiring.on_sender:
            self._switch.start(wiring.on_sender)
        if wiring.areas:
            self._area_model.join_areas(wiring.areas)
        self._mtu = wiring.mtu
        self._forward_until: dict[int, float] = {}
        self._loop = asyncio.get_running_loop()
        self._tunnels = {each: TunnelSocket(each) for each in dict.fromkeys(wiring.endpoints)}
        # Both are keyed by the size of an address, which is the quickest way to tell a family.
        self._exits = {
            len(e.address): self._tunnels[e] for e in sending_endpoints(wiring.endpoints)
        }
        self._way_to = functools.lru_cache(_KNOWN_WAYS)(self._find_way)
        self._lans: dict[tuple[int, int], LanSocket] = {}
        self._past_overflows = 0
        self._catching_up: asyncio.Handle | None = None
        for tunnel in self._tunnels.values():
            self._loop.add_reader(tunnel.socket, self._read_tunnel, tunnel)

    def rewire(self, wiring: Wiring) -> None:
        """Its LANs, uplinks, policy and BGMP peers may differ. Nothing may be delivered on a LAN
        that goes."""
        self._clear_interfaces(wiring.interfaces - self.wiring.interfaces)
        self.wiring, self.model.policy = wiring, wiring.policy
        if self.model.trees and wiring.trees:
            self.model.trees.set_peers(wiring.trees.peers)
        wanted = {(lan.index, size): lan for lan in wiring.lans for size in ROUTABLE_MULTICAST}
        for key in self._lans.keys() - wanted.keys():
            self._past_overflows += overflows(sock := self._lans.pop(key).socket)
            self._loop.remove_reader(sock)
            sock.close()
            self._forward_until.pop(key[0], None)
            self.model.remove_lan(key[0])
        for key, lan in wanted.items():
            self.model.add_lan(lan)
            if key not in self._lans:
                port = self._lans[key] = LanSocket(lan, ROUTABLE_MULTICAST[key[1]])
                self._loop.add_reader(port.socket, self._read_lan, port)
            self._lans[key].lan = lan

    def take_over(self) -> None:
        """Replace what an earlier frmd has left forwarding in the kernel."""

    def set_delivery(self, channel: Channel, targets: Targets | None) -> None:
        self.model.set_delivery(channel, targets)

    def set_forwarder(self, lan: int, until: float) -> None:
        self._forward_until[lan] = until

    def set_flow(self, key: FlowKey, flow: Flow | None) -> None:
        self.model.set_flow(key, flow)
        if not self._catching_up:
            self._catch_up()

    def set_stop(self, stream: NeighborChannel, stopped: bool) -> None:
        self.model.set_stop(stream, stopped)

    def set_transit(self, transit: Transit) -> None:
        self.model.set_transit(transit)

    def change_trees(self, changes: TreeChanges) -> None:
        assert self.model.trees is not None
        self.model.trees.apply(changes)

    def change_areas(self, changes: AreaChanges) -> None:
        self._area_model.change_areas(changes)

    def change_switch(self, changes: SwitchChanges) -> None:
        self._switch.change(changes)
        if not self._catching_up:
            self._catch_up()

    def take_senders(self) -> set[tuple[int, Channel]]:
        """Those that CM's entries have let in since the last call, each with its LAN."""
        senders, self._switch.senders = self._switch.senders, set()
        return senders

    def take_arrivals(self) -> set[Arrival]:
        arrivals, self.model.arrivals = self.model.arrivals, set()
        return arrivals

    def take_expired(self) -> set[Channel]:
        streams, self.model.expired = self.model.expired, set()
        return streams

    def usage(self, key: FlowKey) -> Usage:
        return Usage() + self.model.usage.get(key, Usage())

    def take_unwanted(self) -> set[NeighborChannel]:
        streams, self.model.unwanted = self.model.unwanted, set()
        return streams

    def counters(self) -> dict[str, Counter[str]]:
        """The counts of each engine at work, by its name."""
        lost = self._past_overflows + sum(map(overflows, self._sockets()))
        return {SocketEngine.name: self.model.counters + Counter(queue_overflow=lost)}

    def close(self) -> None:
        if self._catching_up:
            self._catching_up.cancel()
        for sock in self._sockets():
            self._loop.remove_reader(sock)
            sock.close()

    def send_aside(self, to: Endpoint, payload: bytes) -> None:
        """Something that is no part of the traffic, and is not counted with it. Raises OSError."""
        send, address, _ = self._way_to(to)
        send(payload, address)

    @property
    def _area_model(self) -> AreaForwarder:
        assert isinstance(self.model, AreaForwarder)
        return self.model

    @property
    def _switch(self) -> Switch:
        assert isinstance(self.model, Switch)
        return self.model

    def _clear_interfaces(self, indexes: set[int]) -> None:
        """A killed frmd may have left its program there, in front of our sockets."""
        for ifindex in indexes:
            libbpf.detach(ifindex)

    def _sockets(self) -> list[socket.socket]:
        return [t.socket for t in self._tunnels.values()] + [p.socket for p in self._lans.values()]

    def _read_lan(self, port: LanSocket) -> None:
        self._forward(self.model.from_lan(port.lan.index, packet) for packet in port.receive())

    def _read_tunnel(self, tunnel: TunnelSocket) -> None:
        self._forward(itertools.starmap(self._from_tunnel, tunnel.receive()))

    def _from_tunnel(self, sender: bytes, payload: bytes) -> list[Copy]:
        if self.on_probe and shim.is_probing(payload):
            self.on_probe(sender, payload)
            return []
        return self.model.from_tunnel(sender, payload)

    def _forward(self, decisions: Iterator[list[Copy]]) -> None:
        """Queued packets are decided together, as each send cools the processor's caches."""
        self._check_leases()
        copies: list[Copy] = []
        for each in decisions:
            copies += each
            if len(copies) >= _COPIES_AT_ONCE:
                self._send(copies)
                copies = []
        self._send(copies)

    def _catch_up(self) -> None:
        """With packets that have waited, in turns, as each may have a thousand copies."""
        self._catching_up, sent = None, 0
        self._check_leases()
        for copies in self.model.overdue():
            self._send(copies)
            if (sent := sent + len(copies)) >= _COPIES_AT_ONCE:
                self._catching_up = self._loop.call_soon(self._catch_up)
                return

    def _check_leases(self) -> None:
        now = self._loop.time()
        self.model.forwarding = {lan for lan, until in self._forward_until.items() if now < until}

    def _send(self, copies: list[Copy]) -> None:
        counters, tunnelled = self.model.counters, 0
        for copy in copies:
            try:
                if isinstance(copy, LanCopy):
                    counters[self._deliver(copy)] += 1
                    continue
                if isinstance(copy, ReservedCopy):
                    self._send_reserved(copy)
                    continue
                send, address, room = self._way_to(copy.to)
                send(copy.payload, address)
                tunnelled += 1
                if len(copy.payload) > room:
                    counters["outer_fragmented"] += 1
            except OSError as error:
                counters["no_route" if error.errno in _UNREACHABLE else "send_failed"] += 1
        if tunnelled:
            counters["tunnel_out"] += tunnelled

    def _send_reserved(self, reserved: ReservedCopy) -> None:
        if isinstance(copy := reserved.copy, LanCopy):
            sock = self._lans[copy.lan, len(copy.group)].socket
        else:
            sock = self._exit_for(copy.to).socket
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, reserved.priority)
        self._send([copy])
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 0)

    def _deliver(self, copy: LanCopy) -> str:
        port, packet = self._lans[copy.lan, len(copy.group)], copy.packet
        pieces = [packet] if len(packet) <= port.lan.mtu else packets.fragment(packet, port.lan.mtu)
        for piece in pieces:
            port.send(copy.group, piece)
        return "lan_out" if pieces else "too_big_for_lan"

    def _exit_for(self, to: Endpoint) -> TunnelSocket:
        if (tunnel := self._exits.get(len(to.address))) is None:
            raise OSError(errno.EAFNOSUPPORT, "we have no forwarder of that family")
        return tunnel

    def _find_way(self, to: Endpoint) -> _Way:
        room = self._mtu - packets.header_size(to.address) - packets.UDP_HEADER
        return self._exit_for(to).socket.sendto, (text(to.address), to.port), room
