"""The attribute that lists a domain's group ranges on its carrier prefix.

It is for paths whose routers drop the multicast SAFI. docs/wire-formats.md has the layout.
"""

import struct
from dataclasses import dataclass
from ipaddress import ip_network

from exacast_bgp.attributes import MalformedAttribute
from mcastlib.addresses import Prefix

VERSION = 1
MAX_SIZE = 256

_HEADER = struct.Struct("!BxHI")
_ADDRESS_SIZES = {1: 4, 2: 16}  # by IANA address family number


@dataclass(frozen=True, slots=True)
class GroupRanges:
    origin: int
    serial: int
    """It only makes each version differ, which ExaBGP needs to keep them in order."""
    ranges: tuple[Prefix, ...]

    def encode(self) -> bytes:
        """With as many of the ranges as fit, widest first."""
        value = _HEADER.pack(VERSION, self.serial & 0xFFFF, self.origin)
        for each in sorted(self.ranges, key=lambda p: (p.version, p.prefixlen, p.network_address)):
            entry = (
                bytes((1 if each.version == 4 else 2, each.prefixlen)) + each.network_address.packed
            )
            value += entry if len(value) + len(entry) <= MAX_SIZE else b""
        return value

    @classmethod
    def decode(cls, value: bytes) -> "GroupRanges":
        if not _HEADER.size <= len(value) <= MAX_SIZE or value[0] != VERSION:
            raise MalformedAttribute("the group ranges are of another version, or a wrong size")
        _, serial, origin = _HEADER.unpack_from(value)
        ranges, rest = [], value[_HEADER.size :]
        while rest:
            end = 2 + _ADDRESS_SIZES.get(rest[0], MAX_SIZE)
            try:
                prefix = ip_network((rest[2:end], rest[1])) if len(rest) >= end else None
            except ValueError:
                prefix = None
            if prefix is None or not prefix.is_multicast:
                raise MalformedAttribute("the group ranges hold one that is no multicast prefix")
            ranges.append(prefix)
            rest = rest[end:]
        return cls(origin, serial, tuple(ranges))
