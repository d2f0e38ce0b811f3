"""The TCP connections of DCM's sessions. We connect to listen, and tell whoever connects to us."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable
from ipaddress import ip_address

from frmd.streams import until_shutdown
from mcastlib import tcp_md5
from mcastlib.addresses import text
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint
from migp.dcm import messages
from migp.dcm.router import Router

COUNTERS = {
    "malformed_message": "a message that breaks its format, which ends its connection",
    "unknown_router": "a connection from an address not in neighbors, peers or cells",
}

_BUFFER = 16 << 10
"""Small, so that an announcement does not expire in line behind a million joins."""

log = logging.getLogger(__name__)


class Links:
    def __init__(self, router: Router, on_message: Callable[[], None]) -> None:
        self._router = router
        self._settings = router.settings
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._audiences: dict[bytes, asyncio.Event] = {}
        self._called: dict[bytes, asyncio.Event] = {
            each: asyncio.Event() for each in router.sessions
        }
        self._server: asyncio.Server | None = None
        self._followers: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        ours = Endpoint(self._router.address, self._settings.port)
        try:
            sock = tcp_md5.bound(ours, self._settings.md5_key)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)
            self._server = await asyncio.start_server(until_shutdown(self._serve), sock=sock)
        except OSError as error:
            raise Failure(f"dcm.port: cannot listen on {ours}: {error.strerror}") from None
        self._followers = [asyncio.create_task(self._follow(each)) for each in self._called]

    def close(self) -> None:
        for follower in self._followers:
            follower.cancel()
        if self._server:
            self._server.close()

    def rouse(self) -> None:
        """There may be something to tell."""
        for news in self._audiences.values():
            news.set()

    async def _serve(self, _: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        address = ip_address(peer[0]).packed if peer else b""
        try:
            if address not in self._called:
                self._router.counters["unknown_router"] += 1
                return
            self._called[address].set()
            with contextlib.suppress(OSError):
                await self._tell(address, writer)
        finally:
            writer.transport.abort()

    async def _tell(self, address: bytes, writer: asyncio.StreamWriter) -> None:
        self.rouse()  # an earlier connection of this peer ends itself
        news = self._audiences[address] = asyncio.Event()
        writer.transport.set_write_buffer_limits(0)
        self._router.start_telling(address)
        try:
            while self._audiences.get(address) is news:
                news.clear()
                if told := self._router.take(address, self._loop.time()):
                    writer.write(b"".join(map(messages.encode, told)))
                    async with asyncio.timeout(self._settings.hold_time):
                        await writer.drain()
                    await asyncio.sleep(0)
                else:
                    await news.wait()
        finally:
            if self._audiences.get(address) is news:
                del self._audiences[address]

    async def _follow(self, address: bytes) -> None:
        session, called, pause = self._router.sessions[address], self._called[address], 0.0
        while True:
            called.clear()
            logged = session.last_error
            try:
                await self._listen(address)
            except messages.MalformedMessage as error:
                self._router.counters["malformed_message"] += 1
                session.last_error = str(error)
            except (OSError, EOFError) as error:
                reason = getattr(error, "strerror", None) or "no answer, or it has hung up"
                session.last_error = logged = session.last_error or reason
            if session.last_error not in (None, logged):
                log.warning("cannot work with %s: %s", text(address), session.last_error)
            # One that calls us has just started, so we need not wait long for it.
            await asyncio.sleep(pause := self._settings.keepalive / 8)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(called.wait(), 7 * pause)

    async def _listen(self, address: bytes) -> None:
        settings, session = self._settings, self._router.sessions[address]
        async with asyncio.timeout(settings.hold_time / 2):
            reader, writer = await tcp_md5.connect(
                Endpoint(address, settings.port), self._router.address, settings.md5_key, _BUFFER
            )
        with contextlib.closing(writer):
            goes_on = True
            while goes_on:
                async with asyncio.timeout((session.hello or settings).hold_time):
                    header = await reader.readexactly(messages.HEADER.size)
                    body = await reader.readexactly(messages.body_size(header))
                message = messages.decode(header + body)
                goes_on = self._router.receive(address, message, self._loop.time())
                self._on_message()
                await asyncio.sleep(0)
