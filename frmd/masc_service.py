"""Drives the MASC core: its peers, its clock and its database."""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Callable

from masc import codec
from masc.leases import Key, Lease
from masc.node import Node
from masc.opening import Opening
from masc.records import Loan, Neighbor, Record
from masc.settings import MascPeer, MascSettings
from masc.store import Store
from mcastlib.addresses import Prefix
from mcastlib.alarm import Alarm
from mcastlib.errors import Failure
from mcastlib.peering import machine
from mcastlib.peering.framing import ProtocolError
from mcastlib.peering.transport import Event, Peer, Transport

COUNTERS = {
    "store_failed": "a write to the database that failed",
    "clock_stepped": "a forward jump of the clock, after which our claims started again",
}

_HARMLESS_STEP = 0.01
"""As a share of the wait."""
_LEAST_PAUSE = 0.02
_LONGEST_PAUSE = 10.0
"""The records' clock can be stepped, and asyncio's cannot."""

log = logging.getLogger(__name__)


class MascService:
    def __init__(
        self,
        asn: int,
        router_id: int,
        settings: MascSettings,
        announce: Callable[[frozenset[Prefix]], None],
    ) -> None:
        self.on_loan: Callable[[Neighbor, Loan], None] = lambda *_: None
        self.store_error: str | None = None
        self.node_ids: dict[Neighbor, int] = {}
        """Those of the established neighbours."""
        self._announce = announce
        self._store = store = Store(settings.database, asn, router_id)
        self.node = Node(
            asn,
            store.node,
            settings,
            random.Random(),
            time.time(),
            store.entries,
            store.leases.values(),
        )
        self.peers = {settings.neighbor(each, asn): self._peer(each) for each in settings.peers}
        self._neighbors = {peer: neighbor for neighbor, peer in self.peers.items()}
        self._transport = Transport("MASC", self._handle, self.node.counters)
        self._alarm = Alarm(lambda _: self.advance())
        self._pause = _LEAST_PAUSE
        self._unconsidered = False
        self._clock_offset = time.time() - time.monotonic()

    async def start(self) -> None:
        self.advance()
        await self._transport.set_peers(list(self._neighbors), self.node.settings.listen_port)

    def leave_peers(self) -> None:
        self._transport.close()

    def close(self) -> None:
        self.leave_peers()
        self._alarm.cancel()
        self._store.close()

    def now(self) -> float:
        """The time, once the node has drawn the consequences of all that it has heard."""
        if self._unconsidered or self.node.deadline <= time.time():
            self.advance()
        return time.time()

    def advance(self) -> None:
        started, self._unconsidered = time.thread_time(), False
        offset, self._clock_offset = self._clock_offset, time.time() - time.monotonic()
        if (step := self._clock_offset - offset) > self.node.settings.wait * _HARMLESS_STEP + 1:
            log.warning("the clock has jumped %.0f s ahead; claims under way start again", step)
            self.node.counters["clock_stepped"] += 1
            self.node.clock_stepped()
        self.node.advance(time.time())
        # However busy peers and clients are, this takes a tenth of the time at most.
        self._pause = max(_LEAST_PAUSE, 10 * (time.thread_time() - started))
        # Without a disk, claims go out all the same, or we would win them unheard.
        with contextlib.suppress(Failure):
            self._save()
        self._flush()
        self._announce(frozenset(block.prefix for block in self.node.roots(time.time())))
        self._alarm.set(self._alarm.now() + min(self.node.deadline - time.time(), _LONGEST_PAUSE))

    def commit(self, key: Key, lease: Lease | None) -> None:
        """Make, change or end a lease, on disk. If that fails, nothing has changed."""
        earlier = self.node.leases.get(key)
        self._set(key, lease)
        try:
            self._save()
        except Failure:
            self._set(key, earlier)
            raise
        self._advance_soon()

    def send(self, neighbor: Neighbor, item: Record | Loan) -> None:
        self._transport.send(self.peers[neighbor], codec.encode(item))

    def _set(self, key: Key, lease: Lease | None) -> None:
        if lease:
            self.node.leases.put(lease)
        elif self.node.leases.get(key):
            self.node.leases.remove(key)

    def _save(self) -> None:
        try:
            if self._store.save(self.node.cache, self.node.leases):
                self.store_error = None
        except Failure as error:
            if self.store_error != str(error):
                log.error("%s", error)
            self.store_error = str(error)
            self.node.counters["store_failed"] += 1
            raise

    def _peer(self, settings: MascPeer) -> Peer:
        node, tuning = self.node, self.node.settings
        opening = Opening(
            node.asn,
            machine.Greeting(node.node, tuning.hold_time),
            tuning.all_parents,
            tuning.neighbor(settings, node.asn),
            settings.address.version,
        )
        return Peer(
            settings.address,
            settings.local_address,
            settings.port,
            settings.md5_key,
            machine.Peering(opening, tuning.connect_retry, settings.passive),
            opening.is_meant_by,
        )

    def _handle(self, peer: Peer, event: Event) -> None:
        neighbor = self._neighbors[peer]
        match event:
            case machine.Up(node):
                self.node_ids[neighbor] = node
                self.node.peer_up(neighbor)
            case machine.Down():
                del self.node_ids[neighbor]
                self.node.peer_down(neighbor)
            case machine.Update(body):
                self._read_update(neighbor, body)
        self._flush()
        self._advance_soon()

    def _read_update(self, neighbor: Neighbor, body: bytes) -> None:
        try:
            for attribute in codec.attributes(body):
                self._read_attribute(neighbor, attribute)
        except ProtocolError as error:
            self._transport.complain(self.peers[neighbor], error.notification)

    def _read_attribute(self, neighbor: Neighbor, attribute: bytes) -> None:
        try:
            match item := codec.decode(attribute):
                case Record():
                    self._unconsidered = True
                    self.node.receive(neighbor, item, time.time())
                case Loan():
                    self.on_loan(neighbor, item)
        except ProtocolError as error:
            if not error.notification.stays_open:
                raise
            self._transport.complain(self.peers[neighbor], error.notification)

    def _flush(self) -> None:
        outbox, self.node.flooder.outbox = self.node.flooder.outbox, []
        for neighbor, record in outbox:
            self.send(neighbor, record)

    def _advance_soon(self) -> None:
        self._alarm.set(asyncio.get_running_loop().time() + self._pause)
