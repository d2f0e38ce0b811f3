"""The port on which a forwarder's hosts create, join and leave: one request to a connection."""

import asyncio
import contextlib
import secrets
import socket
from collections import Counter
from collections.abc import Callable, Sequence
from ipaddress import ip_address

from frmd.streams import until_shutdown
from mcastlib.addresses import is_link_local
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan
from mcastlib.rate import Allowance
from migp.cm import messages
from migp.cm.admission import PATIENCE
from migp.cm.messages import HOST_VERSION, Challenge, MalformedMessage, Refusal, Relayed, Verdict
from migp.cm.settings import CmSettings

LONGEST_REQUEST = 8192
MOST_OF_A_LAN = 64
MOST_OF_A_HOST = 8
REQUESTS_A_SECOND = 20
"""Of one LAN, after a burst of ten times that. It also bounds the guessing of passwords."""


class HostPort:
    def __init__(
        self, settings: CmSettings, relay: Callable[[Relayed], None], counters: Counter[str]
    ) -> None:
        self._settings = settings
        self._relay = relay
        self._counters = counters
        self._lans: Sequence[Lan] = ()
        self._allowances: dict[int, Allowance] = {}
        self._open: Counter[int | tuple[int, bytes]] = Counter()
        self._awaited: dict[tuple[int | None, bytes, str], list[asyncio.Future[Verdict]]] = {}
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        port = self._settings.host_port
        try:
            if socket.has_dualstack_ipv6():
                sock = socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
            else:
                sock = socket.create_server(("", port))
        except OSError as error:
            raise Failure(f"cm.host_port: cannot listen on {port}: {error.strerror}") from None
        serve = until_shutdown(self._serve)
        self._server = await asyncio.start_server(serve, sock=sock, limit=LONGEST_REQUEST)

    def close(self) -> None:
        if self._server:
            self._server.close()

    def set_lans(self, lans: Sequence[Lan]) -> None:
        self._lans = lans
        self._allowances = {
            lan.index: self._allowances.get(lan.index)
            or Allowance(REQUESTS_A_SECOND, 10 * REQUESTS_A_SECOND)
            for lan in lans
        }

    def answer(self, verdict: Verdict) -> None:
        for future in self._awaited.get((verdict.lan, verdict.host, verdict.id), ()):
            if not future.done():
                future.set_result(verdict)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if not (name := writer.get_extra_info("peername")):
                return
            host, lan = self._place(name)
            nonce = secrets.token_bytes(16)
            writer.write(Challenge(version=HOST_VERSION, nonce=nonce).model_dump_json().encode())
            writer.write(b"\n")
            if lan is None:
                self._counters["unknown_peer"] += 1
                verdict = _refusal(
                    host, "bad_request", "this host is on none of that router's LANs"
                )
            elif not self._has_room(host, lan):
                self._counters["too_many_connections"] += 1
                verdict = _refusal(host, "at_limit", "this LAN makes too many requests")
            else:
                self._open.update(ours := Counter[int | tuple[int, bytes]]([lan, (lan, host)]))
                try:
                    verdict = await self._hear(reader, host, lan, nonce)
                finally:
                    self._open -= ours
            writer.write(verdict.model_dump_json().encode() + b"\n")

    def _place(self, name: tuple[str, int] | tuple[str, int, int, int]) -> tuple[bytes, int | None]:
        address = ip_address(name[0].partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if is_link_local(address.packed):
            lans = (lan for lan in self._lans if lan.index == name[-1])
        else:
            lans = (lan for lan in self._lans if any(address in each for each in lan.sources))
        return address.packed, next((lan.index for lan in lans), None)

    def _has_room(self, host: bytes, lan: int) -> bool:
        return (
            self._open[lan] < MOST_OF_A_LAN
            and self._open[lan, host] < MOST_OF_A_HOST
            and self._allowances[lan].take(asyncio.get_running_loop().time())
        )

    async def _hear(
        self, reader: asyncio.StreamReader, host: bytes, lan: int, nonce: bytes
    ) -> Verdict:
        try:
            async with asyncio.timeout(self._settings.hold_time):
                request = messages.decode_request(await reader.readline())
        except (MalformedMessage, ValueError) as error:
            self._counters["malformed_message"] += 1
            return _refusal(host, "bad_request", str(error)[:256])
        future: asyncio.Future[Verdict] = asyncio.get_running_loop().create_future()
        self._awaited.setdefault(key := (lan, host, request.id), []).append(future)
        pause = min(1.0, self._settings.keepalive)
        try:
            for _ in range(round(PATIENCE / pause) + 4):
                self._relay(Relayed(host=host, lan=lan, nonce=nonce, request=request))
                if (await asyncio.wait([future], timeout=pause))[0]:
                    return future.result()
        finally:
            self._awaited[key].remove(future)
            if not self._awaited[key]:
                del self._awaited[key]
        return _refusal(host, "unreachable", "no gateway has answered")


def _refusal(host: bytes, refusal: Refusal, detail: str) -> Verdict:
    return Verdict(id="-", host=host, refusal=refusal, detail=detail)
