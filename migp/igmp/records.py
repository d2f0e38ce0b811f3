"""What IGMPv3 and MLDv2 encode alike, with addresses of 4 or 16 bytes."""

import math
import struct

from migp.igmp.messages import MalformedMessage, Query, Record, RecordType

_QUERY_TAIL = struct.Struct("!BBH")
_RECORD = struct.Struct("!BBH")
_RECORD_TYPES = {kind.value: kind for kind in RecordType}
_SUPPRESS = 0x08
_INTERVAL_MANTISSA = 4


def encode_query_tail(query: Query) -> bytes:
    flags = _SUPPRESS * query.suppress | (query.robustness if query.robustness < 8 else 0)
    seconds = math.ceil(query.interval)
    code = to_code(seconds, _INTERVAL_MANTISSA)
    # Rounded up: others reckon from it how long members last between our queries.
    code += from_code(code, _INTERVAL_MANTISSA) < seconds and code < 0xFF
    return _QUERY_TAIL.pack(flags, code, len(query.sources)) + b"".join(query.sources)


def decode_query_tail(tail: bytes, size: int, max_response: float, group: bytes | None) -> Query:
    if len(tail) < _QUERY_TAIL.size:
        raise MalformedMessage("a query whose length is of no version")
    flags, code, count = _QUERY_TAIL.unpack_from(tail)
    sources = _addresses(tail, _QUERY_TAIL.size, count, size)
    interval = from_code(code, _INTERVAL_MANTISSA)
    return Query(3, max_response, group, sources, bool(flags & _SUPPRESS), flags & 7, interval)


def decode_records(data: bytes, count: int, size: int) -> tuple[Record, ...]:
    records = []
    at = 0
    for _ in range(count):
        if len(data) < at + _RECORD.size:
            raise MalformedMessage("a report with fewer records than it says")
        kind, auxiliary_words, source_count = _RECORD.unpack_from(data, at)
        group, *sources = _addresses(data, at + _RECORD.size, 1 + source_count, size)
        at += _RECORD.size + size * (1 + source_count) + 4 * auxiliary_words
        if kind in _RECORD_TYPES:
            records.append(Record(_RECORD_TYPES[kind], group, frozenset(sources)))
    if at > len(data):
        raise MalformedMessage("a record's auxiliary data is cut short")
    return tuple(records)


def from_code(code: int, mantissa: int) -> int:
    """With its top bit set, a code is a floating-point number with a 3-bit exponent."""
    if code < 8 << mantissa:
        return code
    implied = 1 << mantissa
    return (code & implied - 1 | implied) << ((code >> mantissa & 7) + 3)


def to_code(value: int, mantissa: int) -> int:
    """The largest code that stands for no more than `value`."""
    if value < 8 << mantissa:
        return value
    exponent, fraction = value.bit_length() - mantissa - 4, (1 << mantissa) - 1
    if exponent > 7:
        return (16 << mantissa) - 1
    return (8 | exponent) << mantissa | value >> (exponent + 3) & fraction


def _addresses(data: bytes, start: int, count: int, size: int) -> tuple[bytes, ...]:
    end = start + size * count
    if len(data) < end:
        raise MalformedMessage("a list of addresses is cut short")
    return tuple(data[at : at + size] for at in range(start, end, size))
