"""A forwarder's tables, cell by cell, and the names that EXACAST-CM-MIB gives the cells."""

import struct
from collections.abc import Iterable, Mapping
from enum import Enum
from ipaddress import ip_address
from typing import NamedTuple

from mcastlib.addresses import ANY_SOURCE, is_multicast, is_routable_group, text
from mcastlib.forwarding import Endpoint, is_tunnel_port

Oid = tuple[int, ...]

OBJECTS: Oid = (1, 3, 6, 1, 4, 1, 8072, 9999, 6244, 1)
SERIAL: Oid = (*OBJECTS, 1, 0)
INTERFACE_NAME: Oid = (*OBJECTS, 2, 1, 2)

MOST_CELLS = 1 << 18
MOST_PORTS = 512

_PORT = struct.Struct("!I")


class Column(Enum):
    TUNNEL = 3, 1, 2
    IO_SET = 4, 1, 2
    INCOMING = 5, 1, 3
    OUTGOING = 5, 1, 4
    RATE = 6, 1, 3
    IMPORT = 7, 1, 3


_INDEXES = {
    Column.TUNNEL: ("number",),
    Column.IO_SET: ("group",),
    Column.INCOMING: ("group", "source"),
    Column.OUTGOING: ("group", "source"),
    Column.RATE: ("number", "group"),
    Column.IMPORT: ("group", "source"),
}


class Cell(NamedTuple):
    column: Column
    group: bytes = b""
    source: bytes = ANY_SOURCE
    number: int = 0
    """A tunnel's port, or the interface of a reservation."""


Value = frozenset[int] | int | Endpoint
"""Ports; kbit/s, or 1 for an import; or a tunnel's far end."""

Write = Mapping[Cell, Value | None]
"""None empties a cell."""


class BadName(Exception):
    """No cell can have this name."""


class BadValue(Exception):
    pass


class Tables:
    def __init__(self) -> None:
        self.serial = 0
        self.size = 0
        self.cells: dict[bytes, dict[Cell, Value]] = {}
        """By group. Tunnels are under none."""

    def get(self, cell: Cell) -> Value | None:
        return self.cells.get(cell.group, {}).get(cell)

    def has_room_for(self, write: Write) -> bool:
        added = sum(v is not None and self.get(cell) is None for cell, v in write.items())
        return self.size + added <= MOST_CELLS

    def apply(self, write: Write) -> None:
        self.serial = (self.serial + 1) % (1 << 31)
        for cell, value in write.items():
            cells = self.cells.setdefault(cell.group, {})
            self.size += (value is not None) - (cells.pop(cell, None) is not None)
            if value is not None:
                cells[cell] = value
            elif not cells:
                del self.cells[cell.group]


def name_of(cell: Cell) -> Oid:
    """Addresses are indexed as text, which is what snmpwalk can show of both families."""
    name = [*OBJECTS, *cell.column.value]
    for part in (getattr(cell, field) for field in _INDEXES[cell.column]):
        if isinstance(part, int):
            name.append(part)
        else:
            written = text(part).encode() if part else b"*"
            name += [len(written), *written]
    return tuple(name)


def cell_of(name: Oid) -> Cell:
    try:
        column, index = Column(name[len(OBJECTS) :][:3]), list(name[len(OBJECTS) + 3 :])
        group, source, number = b"", ANY_SOURCE, 0
        for field in _INDEXES[column]:
            first = index.pop(0)
            if field == "number":
                number = first
                continue
            written, index = bytes(index[:first]).decode(), index[first:]
            packed = b"" if written == "*" else ip_address(written).packed
            group, source = (packed, source) if field == "group" else (group, packed)
    except (ValueError, IndexError):
        raise BadName from None
    cell = Cell(column, group, source, number)
    if name_of(cell) != name or not _can_exist(cell):
        raise BadName
    return cell


def encode(column: Column, value: Value | None) -> bytes | int:
    if column in (Column.RATE, Column.IMPORT):
        return value if isinstance(value, int) else 0
    if isinstance(value, frozenset):
        return b"".join(map(_PORT.pack, sorted(value)))
    return str(value or "").encode()


def decode(column: Column, raw: bytes | int) -> Value | None:
    if isinstance(raw, int):
        if column not in (Column.RATE, Column.IMPORT) or (column is Column.IMPORT and raw > 1):
            raise BadValue
        return raw or None
    if column in (Column.RATE, Column.IMPORT):
        raise BadValue
    if column is Column.TUNNEL:
        return _read_endpoint(raw) if raw else None
    if len(raw) % _PORT.size or len(raw) > MOST_PORTS * _PORT.size:
        raise BadValue
    return frozenset(port for (port,) in _PORT.iter_unpack(raw)) or None


def ports_in(values: Iterable[Value | None]) -> frozenset[int]:
    return frozenset().union(*(each for each in values if isinstance(each, frozenset)))


def _read_endpoint(raw: bytes) -> Endpoint:
    try:
        host, _, port = raw.decode().rpartition(":")
        end = Endpoint(ip_address(host.strip("[]")).packed, int(port))
    except ValueError:
        raise BadValue from None
    if is_multicast(end.address) or not 0 < end.port <= 0xFFFF:
        raise BadValue
    return end


def _can_exist(cell: Cell) -> bool:
    if cell.column is Column.TUNNEL:
        return is_tunnel_port(cell.number)
    if not cell.group or not is_routable_group(cell.group):
        return False
    if cell.column in (Column.INCOMING, Column.OUTGOING):
        return len(cell.source) == len(cell.group)
    return len(cell.source) in (0, len(cell.group)) and cell.number < 1 << 31
