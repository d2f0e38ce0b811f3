"""HTTP: one GET to a connection."""

import asyncio
import contextlib
import logging
import socket
from collections import Counter
from http import HTTPStatus
from ipaddress import ip_address
from urllib.parse import parse_qs, urlsplit

import h11

from frmd.control import Report, Show
from frmd.streams import until_shutdown
from frmd.web.settings import HttpSettings
from mcastlib.binding import bind
from mcastlib.errors import Failure

MAX_CLIENTS = 16
LONGEST_REQUEST = 8192

COUNTERS = {
    "http_refused": "an HTTP request that is malformed, slow, for another host, or one too many"
}

_PATIENCE = 10.0
_TEXT = "text/plain; charset=utf-8"
_HEADERS = [
    ("Connection", "close"),
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    (
        "Content-Security-Policy",
        "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
    ),
]

log = logging.getLogger(__name__)

_Response = tuple[HTTPStatus, str, bytes]


def _bound(settings: HttpSettings) -> socket.socket:
    address, flags = str(settings.address), socket.AI_NUMERICHOST
    found = socket.getaddrinfo(address, settings.port, type=socket.SOCK_STREAM, flags=flags)
    family, kind, protocol, _, where = found[0]
    sock = socket.socket(family, kind, protocol)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        bind(sock, where)
    except OSError:
        sock.close()
        raise
    return sock


class WebServer:
    def __init__(self, show: Show, counters: Counter[str]) -> None:
        self._show = show
        self._counters = counters
        self._settings: HttpSettings | None = None
        self._server: asyncio.Server | None = None
        self._clients = 0

    async def apply(self, settings: HttpSettings) -> None:
        if settings == self._settings:
            return
        self.close()
        try:
            if settings.enabled:
                sock = _bound(settings)
                self._server = await asyncio.start_server(until_shutdown(self._serve), sock=sock)
        except OSError as error:
            place = f"{settings.address} port {settings.port}"
            problem = f"http: cannot listen on {place}: {error.strerror}"
            if settings.model_fields_set:
                raise Failure(f"{problem}; choose another, or set enabled = false") from None
            log.warning("%s; going on without the status page and metrics", problem)
        self._settings = settings

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._server = self._settings = None

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            if self._clients > MAX_CLIENTS:
                raise ConnectionRefusedError
            async with asyncio.timeout(_PATIENCE):
                await self._converse(reader, writer)
        except (OSError, h11.ProtocolError):
            self._counters["http_refused"] += 1
            writer.transport.abort()
        finally:
            self._clients -= 1

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = h11.Connection(h11.SERVER, LONGEST_REQUEST)
        while (request := connection.next_event()) is h11.NEED_DATA:
            connection.receive_data(await reader.read(LONGEST_REQUEST))
        if isinstance(request, h11.Request):
            status, kind, body = await self._answer(request)
            headers = [("Content-Type", kind), ("Content-Length", str(len(body))), *_HEADERS]
            head = h11.Response(status_code=status, headers=headers, reason=status.phrase)
            writer.write(connection.send(head) + (b"" if request.method == b"HEAD" else body))
        writer.close()
        await writer.wait_closed()

    async def _answer(self, request: h11.Request) -> _Response:
        # These two are imported at the first request, which most nodes of a lab never get.
        from frmd.web import metrics, page

        if not self._is_for_us(dict(request.headers).get(b"host", b"localhost")):
            self._counters["http_refused"] += 1
            return HTTPStatus.MISDIRECTED_REQUEST, _TEXT, b"Ask for localhost, or for an address.\n"
        if request.method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, _TEXT, b"This is read-only.\n"
        path, _, query = request.target.decode().partition("?")
        match path:
            case "/":
                group = parse_qs(query).get("group", [""])[0].strip() or None
                html = await page.render(self._show, group)
                return HTTPStatus.OK, "text/html; charset=utf-8", html.encode()
            case "/metrics":
                return HTTPStatus.OK, metrics.CONTENT_TYPE, await metrics.render(self._show)
            case "/health":
                ailments = _ailments(await self._show("status", None))
                status = HTTPStatus.SERVICE_UNAVAILABLE if ailments else HTTPStatus.OK
                return status, _TEXT, f"{'; '.join(ailments) or 'ok'}\n".encode()
        return HTTPStatus.NOT_FOUND, _TEXT, b"There are /, /metrics and /health.\n"

    def _is_for_us(self, host: bytes) -> bool:
        """A page elsewhere could point a name of its own at our loopback, and then read us."""
        if self._settings is None or not self._settings.address.is_loopback:
            return True
        with contextlib.suppress(ValueError):
            name = urlsplit(f"//{host.decode()}").hostname or ""
            return name == "localhost" or bool(ip_address(name))
        return False


def _ailments(status: Report) -> list[str]:
    sessions = {"BGP": "sessions", "MASC": "masc_peers", "BGMP": "bgmp_peers"}
    return [
        *(
            f"{status[key + '_up']} of {status[key]} {protocol} sessions are up"
            for protocol, key in sessions.items()
            if status.get(f"{key}_up", 0) < status.get(key, 0)
        ),
        *(f"the LAN {name} is missing" for name in status.get("lans_missing", ())),
    ]
