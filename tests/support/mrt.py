"""Just enough of MRT (RFC 6396) to replay IPv4 routes with their attributes untouched."""

import bz2
import gzip
import random
import socket
import struct

from tests.support.peer import AS_SEQUENCE, as_path, split_attributes

_TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = 13, 16, 17
_RIB_IPV4 = 2
_MESSAGE_WIDTHS = {1: 2, 4: 4, 8: 2, 9: 4}  # bytes in an AS number, by subtype
_ADD_PATH = (8, 9)
_NOT_REPLAYED = {3, 5, 9, 10, 14, 15, 17, 18}  # next hops, internal attributes, other families


def _records(path):
    with {".bz2": bz2.open, ".gz": gzip.open}.get(path.suffix, open)(path, "rb") as file:
        while header := file.read(12):
            _, kind, subtype, length = struct.unpack("!IHHI", header)
            yield kind, subtype, file.read(length)


def _widen(code, value):
    """An attribute of a session with 2-byte AS numbers, for one with 4."""
    if code == 7:
        return bytes(2) + value
    segments = []
    while code == 2 and value:
        segments.append((value[0], struct.unpack_from(f"!{value[1]}H", value, 2)))
        value = value[2 + 2 * value[1] :]
    return as_path(*segments) if code == 2 else value


def _replayable(block, width=4):
    """(path, other attributes) for `Peer.update`."""
    listed = [(f, c, v if width == 4 else _widen(c, v)) for f, c, v in split_attributes(block)]
    path = next((value for _, code, value in listed if code == 2), b"")
    return path, [each for each in listed if each[1] != 2 and each[1] not in _NOT_REPLAYED]


def table(path):
    """A table as (packed prefixes, path, attributes), with one route to each prefix."""
    by_attributes = {}
    for kind, subtype, body in _records(path):
        if (kind, subtype) == (_TABLE_DUMP_V2, _RIB_IPV4):
            end = 5 + (body[4] + 7) // 8
            size = int.from_bytes(body[end + 8 : end + 10])
            by_attributes.setdefault(body[end + 10 : end + 10 + size], []).append(body[4:end])
    return [(prefixes, *_replayable(block)) for block, prefixes in by_attributes.items()]


def generated_table(size):
    rng, origin = random.Random(1), [(0x40, 1, b"\0")]
    prefixes = [
        b"\x18" + (socket.inet_aton("11.0.0.0")[0] * 65536 + n).to_bytes(3) for n in range(size)
    ]
    return [
        (
            prefixes[start : start + 6],
            as_path((AS_SEQUENCE, rng.sample(range(1, 20000), 4))),
            origin,
        )
        for start in range(0, size, 6)
    ]


def _without_path_ids(nlri):
    prefixes = b""
    while nlri:
        end = 5 + (nlri[4] + 7) // 8
        prefixes, nlri = prefixes + nlri[4:end], nlri[end:]
    return prefixes


def updates(path):
    """A trace as (packed withdrawals, packed announcements, path, attributes)."""
    for kind, subtype, record in _records(path):
        if kind not in (_BGP4MP, _BGP4MP_ET) or subtype not in _MESSAGE_WIDTHS:
            continue
        body, width = record[4:] if kind == _BGP4MP_ET else record, _MESSAGE_WIDTHS[subtype]
        address_size = 4 if body[2 * width + 3] == 1 else 16
        message = body[2 * width + 4 + 2 * address_size :]
        if message[18] == 2:
            start = 21 + int.from_bytes(message[19:21])
            end = start + 2 + int.from_bytes(message[start : start + 2])
            lists = [message[21:start], message[end:]]
            lists = list(map(_without_path_ids, lists)) if subtype in _ADD_PATH else lists
            if any(lists):
                yield *lists, *_replayable(message[start + 2 : end], width)
