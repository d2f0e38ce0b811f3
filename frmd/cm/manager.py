"""A gateway's side of SNMP."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pysnmp.entity import config
from pysnmp.entity.engine import SnmpEngine
from pysnmp.entity.rfc3413 import cmdgen
from pysnmp.error import PySnmpError
from pysnmp.proto import rfc1902, rfc1905

from frmd.cm import snmp
from mcastlib.addresses import text
from mcastlib.forwarding import Endpoint
from migp.cm import tables
from migp.cm.settings import CmSettings
from migp.cm.tables import MOST_CELLS, OBJECTS, SERIAL, BadName, BadValue, Oid, Tables, Write

_ROWS_AT_ONCE = 24
_INCONSISTENT_VALUE = 12
_TRIES = 4


class Unreachable(Exception):
    pass


class OutOfStep(Exception):
    """Someone else has written, or an earlier write of ours got through unanswered."""


class Manager:
    def __init__(self, settings: CmSettings, counters: Counter[str]) -> None:
        self._settings = settings
        self._engine = SnmpEngine()
        snmp.add_user(self._engine, snmp.WRITER, settings.key)
        config.add_target_parameters(self._engine, "domain", snmp.WRITER, "authPriv")
        self._domain = snmp.attach(self._engine, Endpoint(settings.address.packed, 0), counters)
        self._setter, self._walker = (
            cmdgen.SetCommandGenerator(),
            cmdgen.BulkCommandGeneratorSingleRun(),
        )
        self._targets: dict[bytes, str] = {}

    def close(self) -> None:
        self._engine.close_dispatcher()

    async def read(self, router: bytes) -> Tables:
        """The serial comes first, so the next write fails if anything changes meanwhile."""
        found, serial, last = Tables(), 0, OBJECTS
        while found.size <= MOST_CELLS:
            asked = [(last, rfc1902.Null())]
            rows = await self._ask(self._walker, router, 0, _ROWS_AT_ONCE, asked)
            for name, value in rows:
                if value.tagSet == rfc1905.endOfMibView.tagSet:
                    found.serial = serial
                    return found
                if tuple(name) <= last:
                    raise Unreachable("its agent walks backward")
                if (last := tuple(name)) == SERIAL:
                    serial = int(value)
                else:
                    found.apply(_cell(last, value))
            if not rows:
                break
        raise Unreachable("its tables have no end")

    async def write(self, router: bytes, serial: int, write: Write) -> None:
        bindings = [(SERIAL, rfc1902.Integer32(serial))]
        bindings += [
            (tables.name_of(cell), snmp.to_snmp(tables.encode(cell.column, value)))
            for cell, value in write.items()
        ]
        await self._ask(self._setter, router, bindings)

    async def _ask(self, generator: Any, router: bytes, *request: object) -> Sequence[Any]:
        answer: asyncio.Future[tuple[Any, ...]] = asyncio.get_running_loop().create_future()

        def hear(*outcome: Any) -> None:
            if not answer.done():
                answer.set_result(outcome[2:6])

        try:
            generator.send_varbinds(self._engine, self._target(router), None, "", *request, hear)
            async with asyncio.timeout(2 * self._settings.hold_time):
                failure, status, _, bindings = await answer
        except (PySnmpError, TimeoutError) as error:
            raise Unreachable(str(error) or "no answer") from None
        if not failure and status == _INCONSISTENT_VALUE:
            raise OutOfStep
        if failure or status:
            raise Unreachable(str(failure or status.prettyPrint()))
        return list(bindings)

    def _target(self, router: bytes) -> str:
        if router not in self._targets:
            name = self._targets[router] = f"forwarder{len(self._targets)}"
            address = text(router), self._settings.snmp_port
            centiseconds = int(100 * self._settings.hold_time / _TRIES)
            config.add_target_address(
                self._engine, name, self._domain, address, "domain", centiseconds, _TRIES - 1
            )
        return self._targets[router]


def _cell(name: Oid, value: Any) -> Write:
    """Nothing, if it is not one that we write."""
    try:
        cell, raw = tables.cell_of(name), snmp.from_snmp(value)
        return {} if raw is None else {cell: tables.decode(cell.column, raw)}
    except (BadName, BadValue):
        return {}
