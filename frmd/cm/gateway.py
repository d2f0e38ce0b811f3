"""Drives the gateway: its sessions, a writer for each forwarder, and its view of OSPF."""

import asyncio
import contextlib
import logging
import secrets
from collections import Counter
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, NamedTuple

from frmd.cm import ospfd
from frmd.cm.links import Links
from frmd.cm.manager import Manager, OutOfStep, Unreachable
from mcastlib.addresses import text
from mcastlib.alarm import Alarm
from migp.cm import ospf
from migp.cm.gateway import Gateway
from migp.cm.settings import CmSettings

_AUDIT = 10
"""Hold times between two checks that nobody else has written to an idle forwarder."""

log = logging.getLogger(__name__)


class _Writer(NamedTuple):
    task: asyncio.Task[None]
    work: asyncio.Event


class GatewayService:
    def __init__(
        self, asn: int, settings: CmSettings, links: Links, counters: Counter[str]
    ) -> None:
        self._alarm = Alarm(self._advance)
        self.core = Gateway(asn, settings, secrets.token_bytes, counters, self._alarm.now())
        self.ospf_error: str | None = None
        self._settings = settings
        self._links = links
        self._counters = counters
        self._manager = Manager(settings, counters)
        self._writers: dict[bytes, _Writer] = {}
        self._was_active = False
        links.add(self.core, self._wake)
        self._wake()

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self._follow_ospf(socket)] if (socket := self.core.tuning.ospf) else []

    def close(self) -> None:
        self._alarm.cancel()
        for writer in self._writers.values():
            writer.task.cancel()
        self._manager.close()

    def _wake(self) -> None:
        self._alarm.set(0)

    def _advance(self, now: float) -> None:
        core = self.core
        core.advance(now)
        if core.standby.active != self._was_active:
            self._was_active = core.standby.active
            log.info("this is now %s gateway", "the active" if self._was_active else "a backup")
        wanted = set(core.to_program())
        for router in self._writers.keys() - wanted:
            self._writers.pop(router).task.cancel()
        for router in wanted - self._writers.keys():
            work = asyncio.Event()
            self._writers[router] = _Writer(asyncio.create_task(self._program(router, work)), work)
        for router in core.take_stirred() & wanted:
            self._writers[router].work.set()
        self._links.rouse(core)
        self._alarm.set(core.deadline)

    async def _program(self, router: bytes, work: asyncio.Event) -> None:
        while True:
            try:
                await self._read_and_write(router, work)
            except OutOfStep:
                self._counters["tables_reread"] += 1
                self.core.out_of_step(router)
            except Unreachable as error:
                self._counters["snmp_failed"] += 1
                if router not in self.core.failing:
                    log.warning("cannot program the forwarder %s: %s", text(router), error)
                self.core.cannot_reach(router, str(error))
                self._wake()
                await asyncio.sleep(self._settings.keepalive)

    async def _read_and_write(self, router: bytes, work: asyncio.Event) -> None:
        """Until the core has forgotten what we have read."""
        core = self.core
        tables = await self._manager.read(router)
        core.has_read(router, tables, self._alarm.now())
        serial, audit = tables.serial, False
        while core.is_known(router):
            self._wake()
            work.clear()
            if (write := core.next_write(router)) or audit:
                await self._manager.write(router, serial, write)
                serial, audit = (serial + 1) % (1 << 31), False
                core.has_written(router, self._alarm.now())
                continue
            audit = True
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_AUDIT * self._settings.hold_time):
                    await work.wait()
                    audit = False

    async def _follow_ospf(self, socket: Path) -> None:
        """Without an answer, the last topology stands."""
        while True:
            try:
                async with asyncio.timeout(self._settings.hold_time):
                    self.core.set_topology(ospf.read(await ospfd.database(socket)))
                self.ospf_error = None
                self._wake()
            except (OSError, EOFError, ospf.NotADatabase) as error:
                reason = getattr(error, "strerror", None) or str(error) or "no answer"
                if reason != self.ospf_error:
                    log.warning("cannot read OSPF's database from %s: %s", socket, reason)
                self.ospf_error = reason
            await asyncio.sleep(self._settings.keepalive / 2)
