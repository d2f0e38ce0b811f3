"""A forwarder's SNMP agent, which serves EXACAST-CM-MIB and nothing else."""

import bisect
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from pysnmp.entity.engine import SnmpEngine
from pysnmp.entity.rfc3413 import cmdrsp
from pysnmp.entity.rfc3413.context import SnmpContext
from pysnmp.proto import rfc1902, rfc1905
from pysnmp.smi import error

from frmd.cm import snmp
from mcastlib.forwarding import Endpoint
from migp.cm import tables
from migp.cm.forwarder import Forwarder
from migp.cm.messages import Ports
from migp.cm.settings import CmSettings
from migp.cm.tables import INTERFACE_NAME, SERIAL, BadName, BadValue, Cell, Oid, Value

_ENTERPRISE = bytes.fromhex("80001f88")
_EPOCH = 1_700_000_000
_AUTH_PRIV = 3

_Binding = tuple[Any, Any]


class Agent:
    def __init__(
        self,
        settings: CmSettings,
        forwarder: Forwarder,
        on_write: Callable[[], None],
        counters: Counter[str],
    ) -> None:
        assert settings.forwarder is not None
        self._forwarder = forwarder
        self._on_write = on_write
        self._counters = counters
        self._names: list[Oid] = []
        self._named_for: tuple[int, Ports] | None = None
        self._engine = engine = _engine_for(settings.address.packed)
        snmp.add_user(engine, snmp.WRITER, settings.key)
        if monitor := settings.forwarder.monitor:
            snmp.add_user(engine, snmp.READER, monitor.key)
        context = SnmpContext(engine)
        context.unregister_context_name(b"")
        context.register_context_name(b"", self)
        for kind in ("Get", "Next", "Bulk", "Set"):
            getattr(cmdrsp, f"{kind}CommandResponder")(engine, context)
        snmp.attach(engine, Endpoint(settings.address.packed, settings.snmp_port), counters)

    def close(self) -> None:
        self._engine.close_dispatcher()

    # pysnmp's interface to a MIB

    def read_variables(self, *bindings: _Binding, **_: Any) -> list[_Binding]:
        self._authorize(snmp.WRITER, snmp.READER)
        return [(name, self._value(tuple(name))) for name, _ in bindings]

    def read_next_variables(self, *bindings: _Binding, **_: Any) -> list[_Binding]:
        self._authorize(snmp.WRITER, snmp.READER)
        names, following = self._all_names(), []
        for name, _value in bindings:
            after = names[(place := bisect.bisect(names, tuple(name))) : place + 1]
            following.append(
                (after[0], self._value(after[0])) if after else (name, rfc1905.endOfMibView)
            )
        return following

    def write_variables(self, *bindings: _Binding, **_: Any) -> list[_Binding]:
        """All of them, or none."""
        self._authorize(snmp.WRITER)
        write: dict[Cell, Value | None] = {}
        for place, (name, value) in enumerate(bindings):
            if tuple(name) == SERIAL:
                if value.tagSet != rfc1902.Integer32.tagSet:
                    raise error.WrongTypeError(idx=place)
                if int(value) != self._forwarder.tables.serial:
                    raise error.InconsistentValueError(idx=place)
                continue
            try:
                cell = tables.cell_of(tuple(name))
                if (raw := snmp.from_snmp(value)) is None:
                    raise error.WrongTypeError(idx=place)
                write[cell] = tables.decode(cell.column, raw)
            except BadName:
                raise error.NoCreationError(idx=place) from None
            except BadValue:
                raise error.WrongValueError(idx=place) from None
        if not self._forwarder.tables.has_room_for(write):
            raise error.ResourceUnavailableError(idx=0)
        self._forwarder.write(write)
        self._on_write()
        return list(bindings)

    def _authorize(self, *users: str) -> None:
        request = self._engine.observer.get_execution_context("rfc3412.receiveMessage:request")
        if request["securityLevel"] != _AUTH_PRIV or str(request["securityName"]) not in users:
            self._counters["snmp_refused"] += 1
            raise error.AuthorizationError(idx=0)

    def _value(self, name: Oid) -> Any:
        if name == SERIAL:
            return rfc1902.Integer32(self._forwarder.tables.serial)
        for each in self._forwarder.ports.interfaces if name[:-1] == INTERFACE_NAME else ():
            if each.index == name[-1]:
                return rfc1902.OctetString(each.name.encode())
        try:
            value = self._forwarder.tables.get(cell := tables.cell_of(name))
        except BadName:
            return rfc1905.noSuchObject
        if value is None:
            return rfc1905.noSuchInstance
        return snmp.to_snmp(tables.encode(cell.column, value))

    def _all_names(self) -> list[Oid]:
        held, ports = self._forwarder.tables, self._forwarder.ports
        if self._named_for != (held.serial, ports):
            self._named_for = held.serial, ports
            names = [tables.name_of(cell) for cells in held.cells.values() for cell in cells]
            names += [(*INTERFACE_NAME, each.index) for each in ports.interfaces]
            self._names = sorted([SERIAL, *names])
        return self._names


def _engine_for(address: bytes) -> SnmpEngine:
    """Its identity is the same in every run, and its count of boots follows the clock.

    So a manager goes on after our restart, and a request to an earlier run cannot be replayed.
    """
    engine = SnmpEngine()
    identity, boots = engine.get_mib_builder().import_symbols(
        "__SNMP-FRAMEWORK-MIB", "snmpEngineID", "snmpEngineBoots"
    )
    identity.syntax = identity.syntax.clone(
        _ENTERPRISE + bytes([1 if len(address) == 4 else 2]) + address
    )
    boots.syntax = boots.syntax.clone(max(1, int(time.time()) - _EPOCH))
    engine.snmpEngineID = identity.syntax
    return engine
