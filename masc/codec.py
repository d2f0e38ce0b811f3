"""OPEN and UPDATE on the wire (RFC 2909 7), and the errors in them (8)."""

import struct
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from masc.blocks import BITS, Block
from masc.records import Errand, Kind, Loan, Record, Role
from mcastlib.peering.framing import Notification, ProtocolError, describe

VERSION = 1

_FAMILIES = {1: 4, 2: 6}  # by IANA address family number
_FAMILY_BITS = {4: 1 << 2, 6: 2 << 2}
_DEPRECATED = 0x80
_FIRST_OPTIONAL = 128
_OPEN = struct.Struct("!BBH")
_ATTRIBUTE = struct.Struct("!HBB")
_RECORD = struct.Struct("!HBxxBxxIII")
_LOAN = struct.Struct("!HBBBBBBIII16s")
_LOAN_TYPE = 240
_LOAN_VERSION = 1

_CLAIMANTS = {Role.INTERNAL, Role.CHILD, Role.SIBLING}
ROLES = {
    Kind.PREFIX_IN_USE: _CLAIMANTS,
    Kind.CLAIM_DENIED: {Role.INTERNAL, Role.PARENT},
    Kind.CLAIM_TO_EXPAND: _CLAIMANTS,
    Kind.NEW_CLAIM: _CLAIMANTS,
    Kind.PREFIX_MANAGED: {Role.INTERNAL, Role.PARENT},
    Kind.WITHDRAW: set(Role),
}


class Fault(Enum):
    """A NOTIFICATION's code and subcode."""

    BAD_MESSAGE_LENGTH = 1, 1
    BAD_MESSAGE_TYPE = 1, 2
    MALFORMED_OPEN = 2, 0
    UNSUPPORTED_VERSION_NUMBER = 2, 1
    BAD_PEER_DOMAIN_ID = 2, 2
    BAD_PEER_NODE_ID = 2, 3
    UNACCEPTABLE_HOLD_TIME = 2, 6
    INVALID_PARENT_CONFIGURATION = 2, 7
    INCONSISTENT_ROLE = 2, 8
    NO_COMMON_PARENT = 2, 10
    UNRECOGNIZED_OPEN_ADDRESS_FAMILY = 2, 13
    MALFORMED_ATTRIBUTE_LIST = 3, 1
    UNRECOGNIZED_REQUIRED_ATTRIBUTE = 3, 2
    ATTRIBUTE_LENGTH_ERROR = 3, 5
    INVALID_ADDRESS = 3, 10
    INVALID_MASK = 3, 11
    NON_CONTIGUOUS_MASK = 3, 12
    UNRECOGNIZED_ADDRESS_FAMILY = 3, 13
    CLAIM_TYPE_ERROR = 3, 14
    ORIGIN_DOMAIN_ID_ERROR = 3, 15
    CLAIM_LIFETIME_TOO_LONG = 3, 18
    CLAIM_TIMESTAMP_TOO_NEW = 3, 20
    ILLEGAL_ORIGIN_ROLE = 3, 23
    NO_APPROPRIATE_PARENT_PREFIX = 3, 24
    NO_APPROPRIATE_CHILD_PREFIX = 3, 25
    NO_APPROPRIATE_INTERNAL_PREFIX = 3, 26
    NO_APPROPRIATE_SIBLING_PREFIX = 3, 27
    CLAIM_HOLDTIME_TOO_LONG = 3, 29
    HOLD_TIMER_EXPIRED = 4, 0
    UNEXPECTED_MESSAGE = 5, 0
    EXPECTED_OPEN = 5, 1
    CEASE = 7, 0

    def notification(self, data: bytes = b"") -> Notification:
        code, subcode = self.value
        stays_open = self is Fault.BAD_MESSAGE_TYPE or (code == 3 and subcode not in (1, 5, 13))
        return Notification(code, subcode, data, stays_open)

    def error(self, data: bytes = b"") -> ProtocolError:
        return ProtocolError(self.notification(data))


def explain(notification: Notification) -> str:
    return describe(notification, Fault)


class Open(NamedTuple):
    family: int
    role: Role
    """The sender's."""
    hold_time: int
    domain: int
    node: int
    parent: int

    def encode(self) -> bytes:
        head = _OPEN.pack(VERSION, _FAMILY_BITS[self.family] | self.role, self.hold_time)
        return head + pack_ids(self.family, self.domain, self.node, self.parent)

    @classmethod
    def decode(cls, body: bytes) -> "Open":
        if len(body) < _OPEN.size:
            raise Fault.MALFORMED_OPEN.error(body)
        version, bits, hold_time = _OPEN.unpack_from(body)
        if version != VERSION:
            raise Fault.UNSUPPORTED_VERSION_NUMBER.error(bytes([min(version, VERSION)]))
        if (family := _FAMILIES.get(bits >> 2 & 0x1F)) is None:
            raise Fault.UNRECOGNIZED_OPEN_ADDRESS_FAMILY.error(body)
        end = _OPEN.size + 3 * BITS[family] // 8
        if len(body) < end or not _are_parameters(body[end:]):
            raise Fault.MALFORMED_OPEN.error(body)
        return cls(family, Role(bits & 3), hold_time, *_unpack_ids(family, body[_OPEN.size : end]))


def pack_ids(family: int, *numbers: int) -> bytes:
    return b"".join(number.to_bytes(BITS[family] // 8) for number in numbers)


def encode(item: Record | Loan) -> bytes:
    """One attribute, which is also the body of an UPDATE."""
    family, first, size = item.block
    if isinstance(item, Loan):
        what = (item.errand, family, item.long, size.bit_length() - 1)
        rest = (item.number, item.domain, item.seconds, first.to_bytes(16))
        return _LOAN.pack(_LOAN.size, _LOAN_TYPE, _LOAN_VERSION, *what, *rest)
    ids = pack_ids(family, item.domain, item.node, first, (1 << BITS[family]) - size)
    bits = _DEPRECATED * item.deprecated | _FAMILY_BITS[family] | item.role
    times = (item.timestamp, item.lifetime, item.holdtime)
    return _RECORD.pack(_RECORD.size + len(ids), item.kind, bits, *times) + ids


def attributes(body: bytes) -> Iterator[bytes]:
    """Those of an UPDATE. Each is judged alone."""
    while body:
        length = int.from_bytes(body[:2])
        if not _ATTRIBUTE.size <= length <= len(body) or length % 4:
            raise Fault.ATTRIBUTE_LENGTH_ERROR.error(body)
        yield body[:length]
        body = body[length:]


def decode(attribute: bytes) -> Record | Loan | None:
    """None for an optional attribute that we do not know."""
    _, kind, version = _ATTRIBUTE.unpack_from(attribute)
    if kind >= _FIRST_OPTIONAL:
        return _decode_loan(attribute) if (kind, version) == (_LOAN_TYPE, _LOAN_VERSION) else None
    if kind not in ROLES:
        raise Fault.UNRECOGNIZED_REQUIRED_ATTRIBUTE.error(attribute)
    if len(attribute) < _RECORD.size:
        raise Fault.ATTRIBUTE_LENGTH_ERROR.error(attribute)
    _, _, bits, timestamp, lifetime, holdtime = _RECORD.unpack_from(attribute)
    if (family := _FAMILIES.get(bits >> 2 & 0x1F)) is None:
        raise Fault.UNRECOGNIZED_ADDRESS_FAMILY.error(attribute)
    end = _RECORD.size + 4 * BITS[family] // 8
    if len(attribute) < end:
        raise Fault.ATTRIBUTE_LENGTH_ERROR.error(attribute)
    if not _are_parameters(attribute[end:]):
        raise Fault.MALFORMED_ATTRIBUTE_LIST.error(attribute)
    domain, node, first, mask = _unpack_ids(family, attribute[_RECORD.size : end])
    block = Block(family, first, (1 << BITS[family]) - mask)
    times, deprecated = (timestamp, lifetime, holdtime), bool(bits & _DEPRECATED)
    record = Record(Kind(kind), Role(bits & 3), *times, domain, node, block, deprecated)
    if fault := _fault_in(record):
        raise fault.error(attribute)
    return record


def _fault_in(record: Record) -> Fault | None:
    family, first, size = record.block
    if size > 1 << BITS[family] - 1:
        return Fault.INVALID_MASK
    if size & size - 1:
        return Fault.NON_CONTIGUOUS_MASK
    if first % size or (first and not record.block.prefix.is_multicast):
        return Fault.INVALID_ADDRESS
    if record.is_hint and record.kind not in (Kind.NEW_CLAIM, Kind.CLAIM_DENIED, Kind.WITHDRAW):
        return Fault.INVALID_ADDRESS
    return None if record.role in ROLES[record.kind] else Fault.CLAIM_TYPE_ERROR


def _decode_loan(attribute: bytes) -> Loan | None:
    """The type is unassigned, so what does not fit may be another's, and is skipped."""
    if len(attribute) < _LOAN.size:
        return None
    errand, family, flags, order, number, domain, seconds, first = _LOAN.unpack_from(attribute)[3:]
    block = Block(family, int.from_bytes(first), 1 << order)
    if errand not in set(Errand) or family not in BITS:
        return None
    if block.end > 1 << BITS[family] or block.first % block.size:
        return None
    return Loan(Errand(errand), number, domain, block, seconds, bool(flags & 1))


def _unpack_ids(family: int, data: bytes) -> list[int]:
    width = BITS[family] // 8
    return [int.from_bytes(data[at : at + width]) for at in range(0, len(data), width)]


def _are_parameters(data: bytes) -> bool:
    """None is defined, so they are only walked. A last lone zero is padding."""
    at = 0
    while at + 1 < len(data):
        at += 2 + data[at]
    return at == len(data) or data[at:] == b"\0"
