"""IGMP messages on the wire."""

import math
import struct
from dataclasses import replace

from mcastlib.addresses import is_multicast
from mcastlib.packets import checksum, read_header
from migp.igmp.messages import Message, Query, Record, RecordType, Report

ALL_SYSTEMS = bytes((224, 0, 0, 1))

_QUERY = 0x11
_V3_REPORT = 0x22
_OLDER_REPORTS = {
    0x12: (1, RecordType.IS_EX),
    0x16: (2, RecordType.IS_EX),
    0x17: (2, RecordType.TO_IN),
}
_HEADER = struct.Struct("!BBH4s")
_QUERY_TAIL = struct.Struct("!BBH")
_RECORD = struct.Struct("!BBH4s")
_RECORD_TYPES = {kind.value: kind for kind in RecordType}
_NO_GROUP = bytes(4)
_SUPPRESS = 0x08
_V1_MAX_RESPONSE = 10.0


class MalformedMessage(Exception):
    pass


def decode_packet(packet: bytes) -> tuple[bytes, Message] | None:
    """The sender and message of an IP packet; None for one that is not a router's business."""
    header = read_header(packet)
    if header is None or header.fragment:
        raise MalformedMessage("a damaged or fragmented IP packet")
    # IGMP is sent with TTL 1. Unicast with any other may have been routed here from anywhere.
    if header.ttl != 1 and not is_multicast(header.destination):
        raise MalformedMessage(f"sent by unicast with TTL {header.ttl}")
    message = decode(packet[header.size : header.total])
    if isinstance(message, Query) and not is_multicast(header.destination):
        message = replace(message, suppress=True)  # no member has heard it, so none will answer
    return None if message is None else (header.source, message)


def decode(data: bytes) -> Message | None:
    """The message in an IP payload; None for a type that is not a router's business."""
    if len(data) < _HEADER.size:
        raise MalformedMessage(f"only {len(data)} bytes")
    if checksum(data):
        raise MalformedMessage("wrong checksum")
    kind, code, _, group = _HEADER.unpack_from(data)
    if kind == _QUERY:
        return _decode_query(data, code, group)
    if kind == _V3_REPORT:
        return Report(3, _decode_records(data, count=int.from_bytes(group[2:])))
    if kind in _OLDER_REPORTS:
        version, record_type = _OLDER_REPORTS[kind]
        return Report(version, (Record(record_type, group),))
    return None


def encode_query(query: Query) -> bytes:
    tenths = max(1, round(query.max_response * 10))
    code = {1: 0, 2: min(tenths, 255), 3: _to_code(tenths)}[query.version]
    data = _HEADER.pack(_QUERY, code, 0, query.group or _NO_GROUP)
    if query.version == 3:
        flags = _SUPPRESS * query.suppress | (query.robustness if query.robustness < 8 else 0)
        data += _QUERY_TAIL.pack(flags, _to_code(math.ceil(query.interval)), len(query.sources))
        data += b"".join(query.sources)
    return data[:2] + checksum(data).to_bytes(2) + data[4:]


def _decode_query(data: bytes, code: int, address: bytes) -> Query:
    """A query's version is told by its length and response time (RFC 3376 7.1)."""
    if len(data) == _HEADER.size and code == 0:
        return Query(1, _V1_MAX_RESPONSE)
    group = None if address == _NO_GROUP else address
    if group and not is_multicast(group):
        raise MalformedMessage("a query for an address that is no group")
    if len(data) == _HEADER.size:
        return Query(2, code / 10, group)
    start = _HEADER.size + _QUERY_TAIL.size
    if len(data) < start:
        raise MalformedMessage(f"a query of {len(data)} bytes is of no version")
    flags, interval, count = _QUERY_TAIL.unpack_from(data, _HEADER.size)
    sources = _addresses(data, start, count)
    suppress = bool(flags & _SUPPRESS)
    return Query(
        3, _from_code(code) / 10, group, sources, suppress, flags & 7, _from_code(interval)
    )


def _decode_records(data: bytes, count: int) -> tuple[Record, ...]:
    records = []
    at = _HEADER.size
    for _ in range(count):
        if len(data) < at + _RECORD.size:
            raise MalformedMessage("a report with fewer records than it says")
        kind, auxiliary_words, source_count, group = _RECORD.unpack_from(data, at)
        sources = _addresses(data, at + _RECORD.size, source_count)
        at += _RECORD.size + 4 * (source_count + auxiliary_words)
        if kind in _RECORD_TYPES:
            records.append(Record(_RECORD_TYPES[kind], group, frozenset(sources)))
    if at > len(data):
        raise MalformedMessage("a record's auxiliary data is cut short")
    return tuple(records)


def _addresses(data: bytes, start: int, count: int) -> tuple[bytes, ...]:
    end = start + 4 * count
    if len(data) < end:
        raise MalformedMessage("a source list is cut short")
    return tuple(data[at : at + 4] for at in range(start, end, 4))


def _from_code(code: int) -> int:
    """RFC 3376 4.1.1: from 128 on, a code is a small floating-point number."""
    return code if code < 128 else (code & 0x0F | 0x10) << ((code >> 4 & 7) + 3)


def _to_code(value: int) -> int:
    """The largest code that stands for no more than `value`."""
    if value < 128:
        return value
    exponent = value.bit_length() - 8
    return 0xFF if exponent > 7 else 0x80 | exponent << 4 | value >> (exponent + 3) & 0x0F
