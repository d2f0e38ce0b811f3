"""Each datagram is encrypted and authenticated, under a key of its sender's own, and taken once."""

import itertools
import struct
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from mcastlib import keys
from umcast import messages
from umcast.messages import NOBODY, MalformedMessage, Message

SHORTEST_KEY = 12
MOST_SENDERS = 16384
WINDOW = 4096

COUNTERS = {
    "malformed": "a datagram that is not ours, or breaks its format",
    "unknown_version": "a datagram of a version that we do not speak",
    "wrong_key": "a datagram that was not made with our key",
    "replayed": f"a datagram that came before, or over {WINDOW} behind its sender's latest",
}

_MAGIC, _VERSION = b"XUM", 1
_HEADER = struct.Struct("!3sBIQQ")
_NONCE = slice(_HEADER.size - 12, _HEADER.size)
OVERHEAD = _HEADER.size + 16

_ALL = (1 << WINDOW) - 1


class Opened(NamedTuple):
    number: int
    """The group's."""
    sender: int
    message: Message


@dataclass(slots=True)
class _Sender:
    cipher: ChaCha20Poly1305
    latest: int
    seen: int = _ALL
    """Bit n is for the datagram n before the latest. All before our first count as seen."""

    def is_new(self, counter: int) -> bool:
        if (ahead := counter - self.latest) > 0:
            self.latest, self.seen = counter, (self.seen << min(ahead, WINDOW) | 1) & _ALL
            return True
        if -ahead >= WINDOW or self.seen >> -ahead & 1:
            return False
        self.seen |= 1 << -ahead
        return True


def master_key(password: bytes) -> bytes:
    return keys.stretch(password, b"exacast um 1")


class Sealer:
    def __init__(self, master: bytes, ours: int, counters: Counter[str]) -> None:
        """`ours` must be random, and new in every run, as the nonces start again."""
        self._master = master
        self._ours = ours
        self._cipher = self._cipher_of(ours)
        self._sent = itertools.count(1)
        self._senders: dict[int, _Sender] = {}
        self._counters = counters

    def seal(self, number: int, message: Message) -> bytes:
        header = _HEADER.pack(_MAGIC, _VERSION, number, self._ours, next(self._sent))
        return header + self._cipher.encrypt(header[_NONCE], messages.encode(message), header)

    def open(self, datagram: bytes) -> Opened | None:
        """None if it was refused and counted, or is our own."""
        if len(datagram) < OVERHEAD or not datagram.startswith(_MAGIC):
            return self._refuse("malformed")
        _, version, number, sender, counter = _HEADER.unpack_from(datagram)
        if version != _VERSION:
            return self._refuse("unknown_version")
        if sender == self._ours:
            return None
        known = self._senders.get(sender) or _Sender(self._cipher_of(sender), counter - 1)
        header, sealed = datagram[: _HEADER.size], datagram[_HEADER.size :]
        try:
            plain = known.cipher.decrypt(header[_NONCE], sealed, header)
        except InvalidTag:
            return self._refuse("wrong_key")
        if not known.is_new(counter):
            return self._refuse("replayed")
        self._senders.pop(sender, None)
        self._senders[sender] = known
        if len(self._senders) > MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        try:
            message = messages.decode(plain)
        except MalformedMessage:
            return self._refuse("malformed")
        return self._refuse("malformed") if sender == NOBODY else Opened(number, sender, message)

    def _cipher_of(self, sender: int) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(keys.derive(self._master, b"sender" + sender.to_bytes(8)))

    def _refuse(self, reason: str) -> Opened | None:
        self._counters[reason] += 1
        return None
