"""The UDP socket of one forwarder address."""

import errno
import socket
from collections.abc import Iterator

from frmd.lan_socket import BATCH, enlarge_buffers
from mcastlib.addresses import text
from mcastlib.binding import bind
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint

_OUTER_TTL = 64

# The shim and the packet inside have checksums of their own. With none on the outside, the next
# border can rewrite the header in the kernel without reading the payload.
_OPTIONS = {
    socket.AF_INET: (
        (socket.SOL_SOCKET, 11, 1),  # SO_NO_CHECK
        (socket.IPPROTO_IP, 10, 0),  # IP_MTU_DISCOVER: fragment, and let routers fragment too
        (socket.IPPROTO_IP, socket.IP_TTL, _OUTER_TTL),
    ),
    socket.AF_INET6: (
        (socket.IPPROTO_UDP, 101, 1),  # UDP_NO_CHECK6_TX
        (socket.IPPROTO_UDP, 102, 1),  # UDP_NO_CHECK6_RX
        (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, _OUTER_TTL),
    ),
}


class TunnelSocket:
    def __init__(self, endpoint: Endpoint) -> None:
        self._family = socket.AF_INET if len(endpoint.address) == 4 else socket.AF_INET6
        try:
            self.socket = socket.socket(self._family, socket.SOCK_DGRAM)
            bind(self.socket, (text(endpoint.address), endpoint.port))
        except OSError as error:
            raise cannot_use(endpoint, error) from None
        self.socket.setblocking(False)
        enlarge_buffers(self.socket)
        for option in _OPTIONS[self._family]:
            self.socket.setsockopt(*option)

    def receive(self) -> Iterator[tuple[bytes, bytes]]:
        """The senders and payloads that are waiting, up to a batch."""
        for _ in range(BATCH):
            try:
                payload, (host, *_) = self.socket.recvfrom(0xFFFF)
            except OSError:
                return
            yield socket.inet_pton(self._family, host.partition("%")[0]), payload


def cannot_use(endpoint: Endpoint, error: OSError) -> Failure:
    host = text(endpoint.address)
    mends = {
        errno.EADDRNOTAVAIL: f"put it on this machine: ip address add {host} dev lo",
        errno.EADDRINUSE: "stop what is using it, or set frm.port",
    }
    mend = mends.get(error.errno or 0, "check frm.forwarder and frm.port")
    return Failure(f"cannot use forwarder address {endpoint}: {error.strerror}; {mend}")
