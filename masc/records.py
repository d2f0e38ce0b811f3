"""What MASC nodes tell each other. A record is one attribute of an UPDATE."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from masc.blocks import Block

POOL = 0
"""What top-level domains have for a parent."""

LONGEST_LIFETIME = 15_768_000


class Kind(IntEnum):
    PREFIX_IN_USE = 0
    CLAIM_DENIED = 1
    CLAIM_TO_EXPAND = 2
    NEW_CLAIM = 3
    PREFIX_MANAGED = 4
    WITHDRAW = 5


PENDING = (Kind.CLAIM_TO_EXPAND, Kind.NEW_CLAIM)
HELD = (Kind.PREFIX_IN_USE, Kind.PREFIX_MANAGED)


class Role(IntEnum):
    """What another node is to this domain."""

    INTERNAL = 0
    CHILD = 1
    SIBLING = 2
    PARENT = 3

    @property
    def opposite(self) -> "Role":
        return {Role.CHILD: Role.PARENT, Role.PARENT: Role.CHILD}.get(self, self)


@dataclass(frozen=True, slots=True)
class Record:
    kind: Kind
    role: Role
    timestamp: int
    lifetime: int
    holdtime: int
    domain: int
    node: int
    block: Block
    deprecated: bool = False

    @property
    def expires(self) -> int:
        """When the prefix is free again."""
        return self.timestamp + self.lifetime

    @property
    def lapses(self) -> int:
        """When the record is over: for a claim, the end of its wait."""
        return self.timestamp + self.holdtime

    @property
    def is_hint(self) -> bool:
        """It names no address, and asks the parent to get space of this size."""
        return self.block.first == 0

    @property
    def rank(self) -> tuple[int, int, int, int]:
        """Of two that overlap, the lesser wins (5.1.1)."""
        return self.kind, self.timestamp, self.node, self.domain


class Neighbor(NamedTuple):
    name: str
    role: Role
    asn: int
    under: int
    """The domain whose space this session is about."""


class Errand(IntEnum):
    BORROW = 1
    RENEW = 2
    RETURN = 3
    GRANTED = 4
    REFUSED = 5


@dataclass(frozen=True, slots=True)
class Loan:
    """A child's request to its parent's allocation server, or the answer. This is our own."""

    errand: Errand
    number: int
    """The answer repeats it."""
    domain: int
    block: Block
    seconds: int
    long: bool = False
