"""An UPDATE's nested attributes, as bytes (RFC 3913 5.3)."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from bgmp.faults import Fault
from mcastlib.addresses import Prefix, is_multicast
from mcastlib.peering.framing import Notification, ProtocolError

ADDRESS_SIZES = {1: 4, 2: 16}  # by IANA address family number
FAMILY_BITS = 0x1F

_HEADER = struct.Struct("!HBB")
_FIRST_OPTIONAL = 128


class Kind(IntEnum):
    JOIN = 0
    PRUNE = 1
    GROUP = 2
    SOURCE = 3
    FWDR_PREF = 4
    POISON_REVERSE = 5
    REPEAT = 240
    """Ours, and optional: there is room again for joins that were refused."""
    COMPLETE = 241
    """Ours, and optional: all has been said that there is to say at the start of a session."""


class Mask(IntEnum):
    """How a prefix's length is written: the RFC's EnTyp."""

    NONE = 0
    LENGTH = 1
    BITS = 2


_KINDS = {kind.value: kind for kind in Kind}
_ADDRESSED = {Kind.GROUP, Kind.SOURCE}
_MAY_HOLD = {
    Kind.JOIN: {Kind.GROUP, Kind.SOURCE, Kind.POISON_REVERSE},
    Kind.PRUNE: {Kind.GROUP, Kind.SOURCE, Kind.POISON_REVERSE},
    Kind.GROUP: {Kind.JOIN, Kind.PRUNE, Kind.POISON_REVERSE},
    Kind.SOURCE: {Kind.JOIN, Kind.PRUNE, Kind.POISON_REVERSE},
    Kind.FWDR_PREF: {Kind.GROUP, Kind.SOURCE, Kind.POISON_REVERSE},
    Kind.POISON_REVERSE: {Kind.SOURCE},
}


class Span(NamedTuple):
    """A prefix. Most are one address, for which `ipaddress` objects would cost too much."""

    address: bytes = b""
    length: int = 0

    @classmethod
    def of(cls, what: bytes | Prefix) -> "Span":
        if isinstance(what, bytes):
            return cls(what, 8 * len(what))
        return cls(what.network_address.packed, what.prefixlen)

    @property
    def host_bits(self) -> int:
        return 8 * len(self.address) - self.length

    @property
    def prefix(self) -> Prefix:
        return (IPv4Network if len(self.address) == 4 else IPv6Network)(self)

    def addresses(self) -> Iterator[bytes]:
        first = int.from_bytes(self.address)
        return ((first + n).to_bytes(len(self.address)) for n in range(1 << self.host_bits))


class Attribute(NamedTuple):
    kind: Kind
    nested: tuple["Attribute", ...] = ()
    value: int = 0
    """The preference, the P bit, or the `Mask` of a group or source."""
    span: Span = Span()

    def encode(self) -> bytes:
        octet, data = 0, b""
        if self.kind in _ADDRESSED:
            address, length = self.span
            octet, data = self.value << 5 | family_of(address), address
            if self.value == Mask.LENGTH:
                data += length.to_bytes(4)
            elif self.value == Mask.BITS:
                data += ((1 << length) - 1 << self.span.host_bits).to_bytes(len(address))
        elif self.kind is Kind.FWDR_PREF:
            data = self.value.to_bytes(4)
        elif self.kind is Kind.POISON_REVERSE:
            octet = self.value
        data += b"".join(map(Attribute.encode, self.nested))
        return _HEADER.pack(_HEADER.size + len(data), self.kind, octet) + data


def family_of(address: bytes) -> int:
    return 1 if len(address) == 4 else 2


def decode(body: bytes) -> tuple[tuple[Attribute, ...], list[Notification]]:
    """The attributes, and a complaint for each that was skipped. A fatal error is raised."""
    complaints: list[Notification] = []
    return _read_all(body, (), complaints), complaints


def _read_all(
    data: bytes, outer: tuple[Attribute, ...], complaints: list[Notification]
) -> tuple[Attribute, ...]:
    attributes, at = [], 0
    while at < len(data):
        length = int.from_bytes(data[at : at + 2])
        if length < _HEADER.size or length % 4 or at + length > len(data):
            raise Fault.ATTRIBUTE_LENGTH_ERROR.error(data[at:])
        whole, at = data[at : at + length], at + length
        if whole[2] >= _FIRST_OPTIONAL and (outer or whole[2] not in _KINDS or length > 4):
            continue
        try:
            attribute, rest = _read_one(whole, outer)
        except ProtocolError as error:
            if not error.notification.stays_open:
                raise
            complaints.append(error.notification)
            continue
        if rest:
            attribute = attribute._replace(nested=_read_all(rest, (*outer, attribute), complaints))
        attributes.append(attribute)
    return tuple(attributes)


def _read_one(whole: bytes, outer: tuple[Attribute, ...]) -> tuple[Attribute, bytes]:
    """The attribute's own fields, and the bytes of what is nested in it."""
    kind = _KINDS.get(whole[2])
    if kind is None:
        raise Fault.UNRECOGNIZED_ATTRIBUTE_TYPE.error(whole)
    # With one GROUP and one SOURCE on a path, the depth has a bound.
    repeated = kind in _ADDRESSED and any(each.kind is kind for each in outer)
    if repeated or (outer and kind not in _MAY_HOLD[outer[-1].kind]):
        raise Fault.MALFORMED_ATTRIBUTE_LIST.error(whole)
    if kind in _ADDRESSED:
        span, end = _read_span(whole)
        if not _is_fitting(kind, span, outer):
            raise Fault.INVALID_ADDRESS.error(whole)
        return Attribute(kind, (), whole[3] >> 5, span), whole[end:]
    if kind is Kind.FWDR_PREF:
        if len(whole) < 8:
            raise Fault.ATTRIBUTE_LENGTH_ERROR.error(whole)
        return Attribute(kind, (), int.from_bytes(whole[4:8])), whole[8:]
    return Attribute(kind, (), whole[3] & 1 if kind is Kind.POISON_REVERSE else 0), whole[4:]


def _read_span(whole: bytes) -> tuple[Span, int]:
    """The prefix, and where it ends."""
    size, form = ADDRESS_SIZES.get(whole[3] & FAMILY_BITS), whole[3] >> 5
    if size is None:
        raise Fault.UNRECOGNIZED_ADDRESS_FAMILY.error(whole)
    if form > Mask.BITS:
        raise Fault.INVALID_MASK.error(whole)
    start, bits = _HEADER.size + size, 8 * size
    end = start + (0, 4, size)[form]
    if len(whole) < end:
        raise Fault.ATTRIBUTE_LENGTH_ERROR.error(whole)
    mask = int.from_bytes(whole[start:end])
    length = (bits, mask, mask.bit_count())[form]
    if length > bits or (form == Mask.BITS and mask != (1 << length) - 1 << bits - length):
        raise Fault.INVALID_MASK.error(whole)
    address = int.from_bytes(whole[_HEADER.size : start]) >> bits - length << bits - length
    return Span(address.to_bytes(size), length), end


def _is_fitting(kind: Kind, span: Span, outer: tuple[Attribute, ...]) -> bool:
    if any(
        each.kind in _ADDRESSED and len(each.span.address) != len(span.address) for each in outer
    ):
        return False
    if kind is Kind.SOURCE:
        return not is_multicast(span.address)
    shortest = 4 if len(span.address) == 4 else 8
    if is_multicast(span.address):
        return span.length >= shortest
    return bool(outer) and outer[-1].kind is Kind.FWDR_PREF  # the root of prefix-based groups
