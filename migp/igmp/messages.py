"""Queries and reports. Addresses are packed. Versions are IGMP's: MLDv1 is 2, and MLDv2 is 3."""

from dataclasses import dataclass
from enum import IntEnum


class MalformedMessage(Exception):
    pass


class RecordType(IntEnum):
    """RFC 3376 4.2.12, under the short names of its section 6."""

    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


@dataclass(frozen=True, slots=True)
class Record:
    type: RecordType
    group: bytes
    sources: frozenset[bytes] = frozenset()

    @property
    def asks_for_more(self) -> bool:
        """It is neither a leave nor a block."""
        excludes = self.type in (RecordType.IS_EX, RecordType.TO_EX)
        return excludes or (self.type != RecordType.BLOCK and bool(self.sources))


@dataclass(frozen=True, slots=True)
class Report:
    """An older report is one IS_EX record, and a leave one TO_IN record (RFC 3376 7.3.2)."""

    version: int
    records: tuple[Record, ...]


@dataclass(frozen=True, slots=True)
class Query:
    version: int
    max_response: float
    group: bytes | None = None
    """None in a general query."""
    sources: tuple[bytes, ...] = ()
    suppress: bool = False
    """Other routers are not to lower their timers."""
    robustness: int = 0
    interval: float = 0
    """The querier's own settings; 0 where it does not say."""


Message = Query | Report
