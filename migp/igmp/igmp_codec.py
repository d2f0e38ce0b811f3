"""IGMP on the wire."""

import struct
from dataclasses import replace

from mcastlib import packets
from mcastlib.addresses import is_multicast
from migp.igmp import records
from migp.igmp.messages import MalformedMessage, Message, Query, Record, RecordType, Report

_ALL_SYSTEMS = bytes((224, 0, 0, 1))
_QUERY = 0x11
_V3_REPORT = 0x22
_OLDER_REPORTS = {
    0x12: (1, RecordType.IS_EX),
    0x16: (2, RecordType.IS_EX),
    0x17: (2, RecordType.TO_IN),
}
_HEADER = struct.Struct("!BBH4s")
_NO_GROUP = bytes(4)
_RESPONSE_MANTISSA = 4
_V1_MAX_RESPONSE = 10.0


def decode_packet(packet: bytes) -> tuple[bytes, Message] | None:
    """The sender and message of an IP packet; None for one that is not a router's business."""
    header = packets.read_header(packet)
    if header is None or header.fragment:
        raise MalformedMessage("a damaged or fragmented IP packet")
    # IGMP is sent with TTL 1. Unicast with any other may have been routed here from anywhere.
    if header.ttl != 1 and not is_multicast(header.destination):
        raise MalformedMessage(f"sent by unicast with TTL {header.ttl}")
    message = decode(packet[header.size : header.total])
    if isinstance(message, Query) and header.ttl != 1:
        raise MalformedMessage(f"a query with TTL {header.ttl}")
    if isinstance(message, Query) and not is_multicast(header.destination):
        message = replace(message, suppress=True)  # no member has heard it, so none will answer
    return None if message is None else (header.source, message)


def encode_packet(source: bytes, query: Query) -> tuple[bytes, bytes]:
    """The destination and IP packet of a query."""
    to = query.group or _ALL_SYSTEMS
    return to, packets.link_local_ipv4(source, to, packets.IGMP, encode_query(query))


def decode(data: bytes) -> Message | None:
    if len(data) < _HEADER.size:
        raise MalformedMessage(f"only {len(data)} bytes")
    if packets.checksum(data):
        raise MalformedMessage("wrong checksum")
    kind, code, _, group = _HEADER.unpack_from(data)
    rest = data[_HEADER.size :]
    if kind == _QUERY:
        return _decode_query(code, group, rest)
    if kind == _V3_REPORT:
        return Report(3, records.decode_records(rest, count=int.from_bytes(group[2:]), size=4))
    if kind in _OLDER_REPORTS:
        version, record_type = _OLDER_REPORTS[kind]
        return Report(version, (Record(record_type, group),))
    return None


def encode_query(query: Query) -> bytes:
    tenths = max(1, round(query.max_response * 10))
    code = {1: 0, 2: min(tenths, 255), 3: records.to_code(tenths, _RESPONSE_MANTISSA)}[
        query.version
    ]
    data = _HEADER.pack(_QUERY, code, 0, query.group or _NO_GROUP)
    if query.version == 3:
        data += records.encode_query_tail(query)
    return data[:2] + packets.checksum(data).to_bytes(2) + data[4:]


def _decode_query(code: int, address: bytes, tail: bytes) -> Query:
    """A query's version is told by its length and response time (RFC 3376 7.1)."""
    if not tail and code == 0:
        return Query(1, _V1_MAX_RESPONSE)
    group = None if address == _NO_GROUP else address
    if group and not is_multicast(group):
        raise MalformedMessage("a query for an address that is no group")
    if not tail:
        return Query(2, code / 10, group)
    return records.decode_query_tail(
        tail, 4, records.from_code(code, _RESPONSE_MANTISSA) / 10, group
    )
