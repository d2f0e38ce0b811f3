"""The shim of a packet that DCM carries. docs/wire-formats.md has the layout."""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from frmd.frm import shim
from migp.dcm.tunnels import MOST_LISTED, Listed

HOP_LIMIT = 64

_ENTRY = struct.Struct("!IB?2x")


class Leg(IntEnum):
    """The part of its way that a copy is on."""

    REGISTER = 1
    """From a sender's router to the DCR of its area."""
    INBOUND = 2
    """The same from the border."""
    ACROSS = 3
    """From one DCR to another."""
    DOWN = 4
    """Down an area's tree."""
    OUTBOUND = 5
    """From a DCR to the border."""


class AreaShim(NamedTuple):
    leg: int
    origin: int = 0
    sequence: int = 0
    hop_limit: int = HOP_LIMIT
    place: int = 0
    """The receiver's in the distribution list."""
    listed: bytes = b""

    def encode(self) -> bytes:
        leg, origin, sequence, hop_limit, place, listed = self
        return shim.pack(shim.FOR_DCM, hop_limit, leg << 8 | place, origin, sequence, 0, listed)

    @classmethod
    def decode(cls, data: bytes) -> "AreaShim":
        head = shim.unpack(data)
        leg, size = head.number >> 8, len(head.tree)
        longest = MOST_LISTED * _ENTRY.size if leg == Leg.ACROSS else 0
        if not Leg.REGISTER <= leg <= Leg.OUTBOUND or size % _ENTRY.size or size > longest:
            raise shim.BadShim("malformed_shim")
        return cls(leg, head.origin, head.sequence, head.hop_limit, head.number & 0xFF, head.tree)

    def children(self) -> list[tuple[int, Listed]]:
        """With their places. They come after their parent, so a list cannot hold a loop."""
        entries = enumerate(map(Listed._make, _ENTRY.iter_unpack(self.listed)), 1)
        return [(place, each) for place, each in entries if each.parent == self.place < place]


def encode_list(entries: Iterable[Listed]) -> bytes:
    return b"".join(_ENTRY.pack(*each) for each in entries)
