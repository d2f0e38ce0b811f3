"""A connection's greetings, and its frames. Each has keys of its own, so none can be replayed."""

import itertools
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from mcastlib import keys
from migp.cm import messages
from migp.cm.messages import MalformedMessage, Message

GREETING = struct.Struct("!3sBBBII16s")
LENGTH = struct.Struct("!I")
LONGEST_FRAME = 4 << 20

_MAGIC, _VERSION = b"XCM", 1
_SHORTEST_HOLD = 1000
_TAG = 16
_FIRST_FRAME = len(b"[]") + _TAG


class WrongKey(Exception):
    pass


class Role(IntEnum):
    FORWARDER = 1
    GATEWAY = 2
    ROOT = 3


class Greeting(NamedTuple):
    sender: Role
    receiver: Role
    asn: int
    hold_time: float
    nonce: bytes

    def encode(self) -> bytes:
        hold = round(1000 * self.hold_time)
        return GREETING.pack(
            _MAGIC, _VERSION, self.sender, self.receiver, self.asn, hold, self.nonce
        )

    @classmethod
    def decode(cls, data: bytes) -> "Greeting":
        if len(data) != GREETING.size or not data.startswith(_MAGIC):
            raise MalformedMessage("it does not speak CM")
        _, version, sender, receiver, asn, hold, nonce = GREETING.unpack(data)
        if version != _VERSION:
            raise MalformedMessage(f"it speaks version {version} of CM, and we {_VERSION}")
        if not {sender, receiver} <= set(Role) or hold < _SHORTEST_HOLD:
            raise MalformedMessage("its greeting has an unknown role, or too short a hold time")
        return cls(Role(sender), Role(receiver), asn, hold / 1000, nonce)


class Side(NamedTuple):
    greeting: Greeting
    address: bytes


def master_key(password: bytes) -> bytes:
    return keys.stretch(password, b"exacast cm 1")


class Channel:
    """The first frame each way is empty, and shows that its sender has the key."""

    def __init__(self, master: bytes, ours: Side, theirs: Side) -> None:
        if ours.greeting.nonce == theirs.greeting.nonce:
            raise MalformedMessage("our own greeting has come back")
        near, far = (side.greeting.encode() + side.address for side in (ours, theirs))
        self._out = ChaCha20Poly1305(keys.derive(master, near + far))
        self._in = ChaCha20Poly1305(keys.derive(master, far + near))
        self._sent = itertools.count()
        self._received = 0

    def seal(self, batch: Sequence[Message]) -> bytes:
        sealed = self._out.encrypt(next(self._sent).to_bytes(12), messages.encode(batch), None)
        return LENGTH.pack(len(sealed)) + sealed

    def size_of(self, header: bytes) -> int:
        (size,) = LENGTH.unpack(header)
        if size > (LONGEST_FRAME if self._received else _FIRST_FRAME):
            raise MalformedMessage(f"a frame of {size} bytes is too long")
        return int(size)

    def open(self, sealed: bytes) -> list[Message]:
        try:
            plain = self._in.decrypt(self._received.to_bytes(12), sealed, None)
        except InvalidTag:
            raise WrongKey("its password is not ours") from None
        self._received += 1
        return messages.decode(plain)
