"""TCP between forwarders: one request and its answer to a connection."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from ipaddress import ip_address

from frmd.dataplane.tunnel_socket import cannot_use
from frmd.frm import messages
from frmd.frm.border import Errand
from frmd.frm.messages import MalformedMessage, Message, Reason, Refused
from frmd.streams import until_shutdown
from mcastlib import tcp_md5
from mcastlib.forwarding import Endpoint

COUNTERS = {
    "malformed_request": "a TCP message from another forwarder that breaks its format",
    "request_refused": "a TCP connection from an unknown address, or one too many",
}

MAX_CLIENTS = 64
MAX_CLIENTS_PER_ADDRESS = 8

_SILENCE = 3.0
_LONGEST = 120.0

log = logging.getLogger(__name__)


class ForwarderLink:
    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        key: bytes | None,
        knows: Callable[[bytes], bool],
        answer: Callable[[bytes, Message], list[Message]],
        counters: Counter[str],
    ) -> None:
        self._endpoints = list(dict.fromkeys(endpoints))
        self.key = key
        self._knows = knows
        self._answer = answer
        self._counters = counters
        self._clients: Counter[bytes] = Counter()
        self._servers: list[asyncio.Server] = []

    async def listen(self) -> None:
        for endpoint in self._endpoints:
            try:
                sock = tcp_md5.bound(endpoint, self.key)
                server = await asyncio.start_server(until_shutdown(self._serve), sock=sock)
            except OSError as error:
                raise cannot_use(endpoint, error) from None
            self._servers.append(server)

    def close(self) -> None:
        for server in self._servers:
            server.close()

    async def run(self, errand: Errand) -> None:
        """Send the errand's request and feed it the answers, for as long as they come."""
        # The other side may have a route to only some of our carriers.
        ours = [
            each.address for each in self._endpoints if len(each.address) == len(errand.to.address)
        ]
        source = ours[errand.attempt % len(ours)]
        try:
            async with asyncio.timeout(_LONGEST):
                connecting = tcp_md5.connect(errand.to, source, self.key)
                reader, writer = await asyncio.wait_for(connecting, _SILENCE)
                try:
                    writer.write(messages.encode(errand.request))
                    while errand.receive(await read_message(reader)):
                        pass
                finally:
                    writer.transport.abort()
        except MalformedMessage as error:
            self._counters["malformed_request"] += 1
            log.warning("cannot understand the forwarder at %s: %s", errand.to, error)
        except (OSError, EOFError) as error:
            log.debug("no whole answer from the forwarder at %s: %r", errand.to, error)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        address = ip_address(peer[0]).packed if peer else b""
        self._clients[address] += 1
        try:
            async with asyncio.timeout(_LONGEST):
                answers = await self._consider(address, reader)
                writer.write(b"".join(map(messages.encode, answers)))
                writer.close()
                await writer.wait_closed()
        except (OSError, EOFError):
            writer.transport.abort()
        finally:
            self._clients -= Counter([address])

    async def _consider(self, address: bytes, reader: asyncio.StreamReader) -> list[Message]:
        crowded = (
            self._clients.total() > MAX_CLIENTS or self._clients[address] > MAX_CLIENTS_PER_ADDRESS
        )
        if crowded or not self._knows(address):
            self._counters["request_refused"] += 1
            return [Refused(Reason.BUSY if crowded else Reason.UNKNOWN_FORWARDER)]
        try:
            return self._answer(address, await read_message(reader))
        except MalformedMessage:
            self._counters["malformed_request"] += 1
            return [Refused(Reason.NOT_UNDERSTOOD)]


async def read_message(reader: asyncio.StreamReader) -> Message:
    async with asyncio.timeout(_SILENCE):
        header = await reader.readexactly(messages.HEADER.size)
        return messages.decode(
            header + await reader.readexactly(messages.HEADER.unpack(header)[-1])
        )
