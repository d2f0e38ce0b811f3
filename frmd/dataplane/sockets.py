"""The socket engine: the forwarding model behind packet and UDP sockets."""

import asyncio
import errno
import secrets
import socket
from collections import Counter

from frmd.dataplane.model import Copy, Forwarder, LanCopy, TunnelCopy
from frmd.dataplane.settings import Wiring
from frmd.lan_socket import BATCH, ROUTABLE_MULTICAST, LanSocket, enlarge_buffers, overflows
from mcastlib import packets
from mcastlib.addresses import Channel, text
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint, Flow, Transit

_SO_NO_CHECK = 11
_IP_MTU_DISCOVER = 10
_IP_PMTUDISC_DONT = 0
_OUTER_TTL = 64
_UNREACHABLE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EACCES, errno.EINVAL)


class SocketEngine:
    name = "socket"

    def __init__(self, wiring: Wiring) -> None:
        # A random start keeps our packets apart from those of an earlier run in others' caches.
        self.model = Forwarder(wiring.asn, wiring.flow_source, secrets.randbits(64))
        self._room = wiring.mtu - packets.header_size(wiring.endpoint.address) - packets.UDP_HEADER
        self._loop = asyncio.get_running_loop()
        self._tunnel = _open_tunnel(wiring.endpoint)
        self._lans = {lan.index: LanSocket(lan, ROUTABLE_MULTICAST) for lan in wiring.lans}
        self._loop.add_reader(self._tunnel, self._read_tunnel)
        for port in self._lans.values():
            self.model.add_lan(port.lan)
            self._loop.add_reader(port.socket, self._read_lan, port)

    def set_delivery(self, channel: Channel, lans: frozenset[int] | None) -> None:
        self.model.set_delivery(channel, lans)

    def set_flow(self, channel: Channel, flow: Flow | None) -> None:
        self.model.set_flow(channel, flow)

    def set_transit(self, transit: Transit) -> None:
        self.model.set_transit(transit)

    def flow_packets(self, channel: Channel) -> int:
        return self.model.flow_packets[channel]

    def counters(self) -> dict[str, Counter[str]]:
        """The counts of each engine at work, by its name."""
        lost = sum(map(overflows, self._sockets()))
        return {SocketEngine.name: self.model.counters + Counter(queue_overflow=lost)}

    def close(self) -> None:
        for sock in self._sockets():
            self._loop.remove_reader(sock)
            sock.close()

    def _sockets(self) -> list[socket.socket]:
        return [self._tunnel, *(port.socket for port in self._lans.values())]

    def _read_lan(self, port: LanSocket) -> None:
        for packet in port.receive():
            self._send(self.model.from_lan(port.lan.index, packet))

    def _read_tunnel(self) -> None:
        for _ in range(BATCH):
            try:
                payload, (host, _) = self._tunnel.recvfrom(0xFFFF)
            except OSError:
                return
            self._send(self.model.from_tunnel(socket.inet_aton(host), payload))

    def _send(self, copies: list[Copy]) -> None:
        for copy in copies:
            try:
                outcome = self._deliver(copy) if isinstance(copy, LanCopy) else self._pass_on(copy)
            except OSError as error:
                outcome = "no_route" if error.errno in _UNREACHABLE else "send_failed"
            self.model.counters[outcome] += 1

    def _deliver(self, copy: LanCopy) -> str:
        port, packet = self._lans[copy.lan], copy.packet
        pieces = [packet] if len(packet) <= port.lan.mtu else packets.fragment(packet, port.lan.mtu)
        for piece in pieces:
            port.send(copy.group, piece)
        return "lan_out" if pieces else "too_big_for_lan"

    def _pass_on(self, copy: TunnelCopy) -> str:
        address, port = copy.to
        if len(address) != 4:
            return "no_route"
        self._tunnel.sendto(copy.payload, (socket.inet_ntoa(address), port))
        if len(copy.payload) > self._room:
            self.model.counters["outer_fragmented"] += 1
        return "tunnel_out"


def _open_tunnel(endpoint: Endpoint) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)
    enlarge_buffers(sock)
    # The shim and the packet inside have checksums of their own. With none on the outside, the
    # next border can rewrite the header in the kernel without reading the payload.
    sock.setsockopt(socket.SOL_SOCKET, _SO_NO_CHECK, 1)
    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DONT)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _OUTER_TTL)
    host = text(endpoint.address)
    try:
        sock.bind((host, endpoint.port))
    except OSError as error:
        sock.close()
        mends = {
            errno.EADDRNOTAVAIL: f"put it on this machine: ip address add {host} dev lo",
            errno.EADDRINUSE: "stop what is using it, or set frm.port",
        }
        mend = mends.get(error.errno or 0, "check frm.forwarder and frm.port")
        raise Failure(
            f"cannot use forwarder address {endpoint}: {error.strerror}; {mend}"
        ) from None
    return sock
