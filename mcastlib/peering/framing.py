"""The header, KEEPALIVE and NOTIFICATION."""

import struct
from enum import Enum, IntEnum
from typing import NamedTuple

HEADER = struct.Struct("!HBx")
LONGEST = 4096

_STAYS_OPEN = 0x80


class Type(IntEnum):
    OPEN = 1
    UPDATE = 2
    NOTIFICATION = 3
    KEEPALIVE = 4


class Notification(NamedTuple):
    code: int
    subcode: int = 0
    data: bytes = b""
    stays_open: bool = False

    def encode(self) -> bytes:
        """The whole message. Data that does not fit is cut."""
        body = bytes((self.code | _STAYS_OPEN * self.stays_open, self.subcode)) + self.data
        return frame(Type.NOTIFICATION, body[: LONGEST - HEADER.size])

    @classmethod
    def decode(cls, body: bytes) -> "Notification":
        stays_open = bool(body[0] & _STAYS_OPEN and body[1])  # subcode 0 always closes
        return cls(body[0] & ~_STAYS_OPEN, body[1], body[2:], stays_open)


class ProtocolError(Exception):
    """What a peer sent is wrong, and this tells it so."""

    def __init__(self, notification: Notification) -> None:
        super().__init__(notification)
        self.notification = notification


def frame(kind: Type, body: bytes = b"") -> bytes:
    return HEADER.pack(HEADER.size + len(body), kind) + body


def describe(notification: Notification, faults: type[Enum]) -> str:
    """In words, by an enumeration whose values are codes and subcodes."""
    numbers = notification.code, notification.subcode
    name = next((fault.name for fault in faults if fault.value == numbers), "error")
    return "{} ({}/{})".format(name.lower().replace("_", " "), *numbers)
