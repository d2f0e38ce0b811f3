"""frmd's end of the socket to the process that ExaBGP runs."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable

from exacast_bgp import link
from exacast_bgp.attributes import FrmValues
from exacast_bgp.grib import GroupRib
from exacast_bgp.routes import CarrierRoute, SourceRoute
from mcastlib.addresses import Prefix
from mcastlib.messages import BadMessage

_PATIENCE = 5.0

log = logging.getLogger(__name__)


class BgpLink:
    """While the process is away, carrier routes stay as they were: traffic goes on."""

    def __init__(self, configure: link.Configure, grib: GroupRib) -> None:
        self.grib = grib
        self.on_carrier: Callable[[Prefix, CarrierRoute | None], None] = lambda *_: None
        self.on_source: Callable[[Prefix, bool, SourceRoute | None], None] = lambda *_: None
        """The flag says whether the route is in the multicast RIB."""
        self.on_group_routes: Callable[[], None] = lambda: None
        self.on_reloaded: Callable[[], None] = lambda: None
        self.synced = asyncio.Event()
        """Set once we have heard of every carrier."""
        self.connected = False
        """Some session is up."""
        self._configure = configure
        self._edition: str | None = None
        self._announcements: dict[Prefix, FrmValues | None] = {}
        self._covered: frozenset[Prefix] | None = None
        self._cover_sent: frozenset[Prefix] | None = None
        self._ranges: frozenset[Prefix] = frozenset()
        self._ranges_sent: frozenset[Prefix] | None = None
        self._unsent: set[Prefix] = set()
        self._news = asyncio.Event()
        self._carriers: set[Prefix] = set()
        self._sources: set[tuple[Prefix, bool]] = set()
        self._writer: asyncio.StreamWriter | None = None
        self._inspections: deque[asyncio.Future[link.Inspection | None]] = deque()

    def configure(self, configure: link.Configure) -> None:
        if configure != self._configure and self._writer:
            self._writer.write(link.TO_PROCESS.encode(configure))
        self._configure = configure

    def reload(self, edition: str) -> None:
        """Have ExaBGP take up this edition of its file. `on_reloaded` follows."""
        if edition != self._edition and self._writer:
            self._writer.write(link.TO_PROCESS.encode(link.Reload(edition)))
        self._edition = edition

    def announce(self, prefix: Prefix, values: FrmValues | None) -> None:
        self._announcements[prefix] = values
        self._unsent.add(prefix)
        self._news.set()

    def cover(self, prefixes: frozenset[Prefix]) -> None:
        if prefixes is not self._covered:
            self._covered = prefixes
            self._news.set()

    def root(self, ranges: frozenset[Prefix]) -> None:
        if ranges != self._ranges:
            self._ranges = ranges
            self.grib.own(ranges)
            self.on_group_routes()
            self._news.set()

    def retract(self) -> None:
        """Take back our FRM attributes and group routes, for an ExaBGP that goes on without us."""
        self.root(frozenset())
        self._announcements, self._covered = dict.fromkeys(self._announcements), frozenset()
        self._unsent = set(self._announcements)
        if self._writer is not None:
            self._send_announcements(self._writer)

    async def inspect(self, routes: bool = False) -> link.Inspection | None:
        """The process's state; None if it is not there to ask."""
        if self._writer is None:
            return None
        answer: asyncio.Future[link.Inspection | None] = asyncio.Future()
        self._inspections.append(answer)
        self._writer.write(link.TO_PROCESS.encode(link.Inspect(routes)))
        try:
            return await asyncio.wait_for(answer, _PATIENCE)
        except TimeoutError:
            return None

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._writer is not None:  # its predecessor's end has yet to reach us; it will try again
            writer.close()
            return
        self._writer = writer
        writer.write(link.TO_PROCESS.encode(self._configure))
        if self._edition is not None:
            writer.write(link.TO_PROCESS.encode(link.Reload(self._edition)))
        self._unsent, self._cover_sent, self._ranges_sent = set(self._announcements), None, None
        self._send_announcements(writer)
        sender = asyncio.create_task(self._keep_announcing(writer))
        try:
            await self._read(reader)
        except (BadMessage, ValueError) as error:
            log.error("cannot understand the BGP process; is it of another version? %s", error)
        except ConnectionError:
            pass
        finally:
            sender.cancel()
            writer.close()
            self._writer = None
            while self._inspections:
                self._answer(None)

    async def _read(self, reader: asyncio.StreamReader) -> None:
        unconfirmed, unconfirmed_groups = set(self._carriers), self.grib.sources
        unconfirmed_sources = set(self._sources)
        while (line := await reader.readline()).endswith(b"\n"):
            match message := link.TO_DAEMON.decode(line):
                case link.CarrierChanged(prefix, route):
                    unconfirmed.discard(prefix)
                    self._carrier_changed(prefix, route)
                case link.GroupRoutesChanged(prefix, routes):
                    unconfirmed_groups.discard(prefix)
                    self.grib.learn(prefix, routes)
                    self.on_group_routes()
                case link.SourceRouteChanged(prefix, mrib, source_route):
                    unconfirmed_sources.discard((prefix, mrib))
                    self._source_changed(prefix, mrib, source_route)
                case link.Reloaded(edition) if edition == self._edition:
                    self.on_reloaded()
                case link.Connectivity(connected):
                    self.connected = connected
                case link.Synced():
                    while unconfirmed:
                        self._carrier_changed(unconfirmed.pop(), None)
                    while unconfirmed_groups:
                        self.grib.learn(unconfirmed_groups.pop(), ())
                    self.on_group_routes()
                    while unconfirmed_sources:
                        self._source_changed(*unconfirmed_sources.pop(), None)
                    self.synced.set()
                case link.Inspection() if self._inspections:
                    self._answer(message)

    def _carrier_changed(self, prefix: Prefix, route: CarrierRoute | None) -> None:
        (self._carriers.add if route else self._carriers.discard)(prefix)
        self.on_carrier(prefix, route)

    def _source_changed(self, prefix: Prefix, mrib: bool, route: SourceRoute | None) -> None:
        (self._sources.add if route else self._sources.discard)((prefix, mrib))
        self.on_source(prefix, mrib, route)

    def _answer(self, inspection: link.Inspection | None) -> None:
        waiter = self._inspections.popleft()
        if not waiter.done():
            waiter.set_result(inspection)

    async def _keep_announcing(self, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                try:
                    async with asyncio.timeout(self._configure.patience / 5):
                        await self._news.wait()
                except TimeoutError:
                    writer.write(link.TO_PROCESS.encode(link.Alive()))
                self._news.clear()
                self._send_announcements(writer)
                await writer.drain()

    def _send_announcements(self, writer: asyncio.StreamWriter) -> None:
        if self._ranges != self._ranges_sent:
            self._ranges_sent = self._ranges
            writer.write(link.TO_PROCESS.encode(link.Root(self._ranges)))
        while self._unsent:
            prefix = self._unsent.pop()
            writer.write(
                link.TO_PROCESS.encode(link.Originate(prefix, self._announcements[prefix]))
            )
        if self._covered is not None and self._covered != self._cover_sent:
            self._cover_sent = self._covered
            writer.write(link.TO_PROCESS.encode(link.Cover(self._covered)))
