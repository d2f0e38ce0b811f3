"""MLD on the wire (RFC 2710, RFC 3810). MLDv1 is read as version 2, and MLDv2 as version 3."""

import struct
from dataclasses import replace

from mcastlib import packets
from mcastlib.addresses import is_link_local, is_multicast
from migp.igmp import records
from migp.igmp.messages import MalformedMessage, Message, Query, Record, RecordType, Report

_ALL_NODES = b"\xff\x02" + bytes(13) + b"\x01"
_QUERY = 130
_V2_REPORT = 143
_V1_REPORTS = {131: RecordType.IS_EX, 132: RecordType.TO_IN}
_HEADER = struct.Struct("!BBHHH")
_V1_SIZE = 24
_NO_GROUP = bytes(16)
_RESPONSE_MANTISSA = 12

_HOP_BY_HOP = 0
_ICMPV6 = 58
_ROUTER_ALERT = b"\x05\x02\x00\x00"
_PAD_1, _PAD_2 = 0, b"\x01\x00"


def decode_packet(packet: bytes) -> tuple[bytes, Message] | None:
    """The sender and message of an IP packet; None for one that is not a router's business."""
    header = packets.read_header(packet)
    if header is None:
        raise MalformedMessage("a damaged IP packet")
    payload = packet[header.size : header.total]
    if header.protocol != _HOP_BY_HOP or len(payload) < 8 or payload[0] != _ICMPV6:
        return None
    options, data = payload[2 : 8 + 8 * payload[1]], payload[8 + 8 * payload[1] :]
    if not data or data[0] not in (_QUERY, _V2_REPORT, *_V1_REPORTS):
        return None
    if data[0] != _QUERY and not any(header.source):
        return None  # from a host that has no address yet; it will report again (RFC 3810 5.2.13)
    if not is_link_local(header.source) or header.ttl != 1 or not _alerts_routers(options):
        raise MalformedMessage("not from a link-local address, with hop limit 1 and Router Alert")
    if _checksum(header.source, header.destination, data):
        raise MalformedMessage("wrong checksum")
    message = _decode(data)
    if isinstance(message, Query) and not is_multicast(header.destination):
        message = replace(message, suppress=True)  # no member has heard it, so none will answer
    return header.source, message


def encode_packet(source: bytes, query: Query) -> tuple[bytes, bytes]:
    """The destination and IP packet of a query."""
    to, delay = query.group or _ALL_NODES, round(query.max_response * 1000)
    code = records.to_code(delay, _RESPONSE_MANTISSA) if query.version == 3 else min(delay, 0xFFFF)
    data = _HEADER.pack(_QUERY, 0, 0, code, 0) + (query.group or _NO_GROUP)
    if query.version == 3:
        data += records.encode_query_tail(query)
    data = data[:2] + _checksum(source, to, data).to_bytes(2) + data[4:]
    payload = bytes((_ICMPV6, 0)) + _ROUTER_ALERT + _PAD_2 + data
    return to, packets.link_local_ipv6(source, to, _HOP_BY_HOP, payload)


def _decode(data: bytes) -> Message:
    if len(data) < (_HEADER.size if data[0] == _V2_REPORT else _V1_SIZE):
        raise MalformedMessage(f"only {len(data)} bytes")
    kind, _, _, code, count = _HEADER.unpack_from(data)
    if kind == _V2_REPORT:
        return Report(3, records.decode_records(data[_HEADER.size :], count, size=16))
    address, tail = data[_HEADER.size : _V1_SIZE], data[_V1_SIZE:]
    if kind in _V1_REPORTS:
        return Report(2, (Record(_V1_REPORTS[kind], address),))
    group = None if address == _NO_GROUP else address
    if group and not is_multicast(group):
        raise MalformedMessage("a query for an address that is no group")
    if not tail:
        return Query(2, code / 1000, group)
    return records.decode_query_tail(
        tail, 16, records.from_code(code, _RESPONSE_MANTISSA) / 1000, group
    )


def _alerts_routers(options: bytes) -> bool:
    while options and not options.startswith(_ROUTER_ALERT):
        options = options[1 if options[0] == _PAD_1 else 2 + sum(options[1:2]) :]
    return bool(options)


def _checksum(source: bytes, destination: bytes, data: bytes) -> int:
    return packets.checksum(source + destination + struct.pack("!II", len(data), _ICMPV6) + data)
