"""OPEN, and BGMP's dialect of the peer state machine."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from bgmp.attributes import ADDRESS_SIZES, FAMILY_BITS, family_of
from bgmp.faults import Fault
from mcastlib.peering.framing import Notification, Type, describe
from mcastlib.peering.machine import Greeting, State

VERSION = 1

_FIXED = struct.Struct("!BBH")
_AUTHENTICATION, _CAPABILITIES = 1, 2
_RESTART = 240
"""Our own capability: the seconds for which the sender forwards on after its daemon has died."""

Item = tuple[int, bytes]
"""A parameter's type or a capability's code, and its value."""


class Open(NamedTuple):
    hold_time: int
    identifier: bytes
    parameters: tuple[Item, ...] = ()

    @property
    def capabilities(self) -> list[Item]:
        lists = (value for kind, value in self.parameters if kind == _CAPABILITIES)
        return [item for value in lists for item in _items(value)]

    def encode(self) -> bytes:
        fixed = _FIXED.pack(VERSION, family_of(self.identifier), self.hold_time)
        items = (bytes((kind, len(value))) + value for kind, value in self.parameters)
        return fixed + self.identifier + b"".join(items)

    @classmethod
    def decode(cls, body: bytes) -> "Open":
        version, family, hold_time = _FIXED.unpack_from(body)
        if version != VERSION:
            raise Fault.UNSUPPORTED_VERSION.error(VERSION.to_bytes(2))
        size = ADDRESS_SIZES.get(family & FAMILY_BITS)
        if size is None or len(body) < (end := _FIXED.size + size):
            raise Fault.MALFORMED_OPEN.error()
        return cls(hold_time, body[_FIXED.size : end], _items(body[end:]))


def _items(data: bytes) -> tuple[Item, ...]:
    items = []
    while data:
        if len(data) < 2 or len(data) < (end := 2 + data[1]):
            raise Fault.MALFORMED_OPEN.error()
        items.append((data[0], data[2:end]))
        data = data[end:]
    return tuple(items)


class Opening:
    shortest: Mapping[Type, int] = {Type.OPEN: 12, Type.UPDATE: 8, Type.NOTIFICATION: 6}
    cease = Fault.CEASE.notification()

    def __init__(self, identifier: bytes, hold_time: int, restart_time: int = 0) -> None:
        self.ours = Greeting(int.from_bytes(identifier), hold_time)
        capabilities = bytes((_RESTART, 2)) + restart_time.to_bytes(2)
        self._open = Open(hold_time, identifier, ((_CAPABILITIES, capabilities),))

    def open(self) -> bytes:
        return self._open.encode()

    def check_open(self, body: bytes) -> Greeting:
        theirs = Open.decode(body)
        identifier, kinds = int.from_bytes(theirs.identifier), dict(theirs.parameters).keys()
        if theirs.hold_time < 3:  # with 0, a peer that died would keep its joins for good
            raise Fault.UNACCEPTABLE_HOLD_TIME.error()
        if identifier == self.ours.node or any(not code for code, _ in theirs.capabilities):
            raise Fault.MALFORMED_OPEN.error()
        if _AUTHENTICATION in kinds:  # no method was ever defined, so none can succeed
            raise Fault.AUTHENTICATION_FAILURE.error()
        unknown = Fault.UNSUPPORTED_OPTIONAL_PARAMETER.notification()
        complaint = unknown if kinds - {_CAPABILITIES} else None
        restart = dict(theirs.capabilities).get(_RESTART, b"")
        return Greeting(
            identifier,
            theirs.hold_time,
            complaint,
            int.from_bytes(restart) if len(restart) == 2 else None,
        )

    def bad_length(self, header: bytes) -> Notification:
        return Fault.BAD_MESSAGE_LENGTH.notification(header[:2])

    def bad_type(self, message: bytes) -> Notification:
        return Fault.BAD_MESSAGE_TYPE.notification(message[2:3])

    def unexpected(self, state: State) -> Notification:
        return Fault.STATE_MACHINE_ERROR.notification()

    def explain(self, notification: Notification) -> str:
        return describe(notification, Fault)
