"""MASC's dialect of the peer state machine: our OPEN, and what we ask of theirs."""

from collections.abc import Mapping, Sequence

from masc import codec
from masc.codec import Fault, Open
from masc.records import POOL, Neighbor, Role
from mcastlib.peering.framing import Notification, ProtocolError, Type
from mcastlib.peering.machine import Greeting, State


class Opening:
    shortest: Mapping[Type, int] = {Type.OPEN: 20, Type.UPDATE: 40, Type.NOTIFICATION: 6}
    cease = Fault.CEASE.notification()
    explain = staticmethod(codec.explain)

    def __init__(
        self, asn: int, ours: Greeting, parents: Sequence[int], neighbor: Neighbor, family: int
    ) -> None:
        self.ours = ours
        self._neighbor = neighbor
        self._parents = parents or [POOL]
        parent = neighbor.under if neighbor.role >= Role.SIBLING else self._parents[0]
        self._open = Open(family, neighbor.role.opposite, ours.hold_time, asn, ours.node, parent)

    def open(self) -> bytes:
        return self._open.encode()

    def bad_length(self, header: bytes) -> Notification:
        return Fault.BAD_MESSAGE_LENGTH.notification(header)

    def bad_type(self, message: bytes) -> Notification:
        return Fault.BAD_MESSAGE_TYPE.notification(message)

    def unexpected(self, state: State) -> Notification:
        fault = Fault.EXPECTED_OPEN if state is State.OPEN_SENT else Fault.UNEXPECTED_MESSAGE
        return fault.notification()

    def is_meant_by(self, body: bytes) -> bool:
        """Siblings have a connection for each parent that they share."""
        try:
            return Open.decode(body).parent == self._neighbor.under
        except ProtocolError:
            return False

    def check_open(self, body: bytes) -> Greeting:
        theirs, expected = Open.decode(body), self._neighbor
        parents = codec.pack_ids(self._open.family, *self._parents)
        if theirs.hold_time in (1, 2):
            raise Fault.UNACCEPTABLE_HOLD_TIME.error(body)
        if theirs.domain != expected.asn:
            raise Fault.BAD_PEER_DOMAIN_ID.error(body)
        if theirs.node == self.ours.node:
            raise Fault.BAD_PEER_NODE_ID.error(body)
        if theirs.role is not expected.role:
            raise Fault.INCONSISTENT_ROLE.error(bytes([self._open.role]))
        if theirs.role is Role.SIBLING and theirs.parent != expected.under:
            raise Fault.NO_COMMON_PARENT.error(parents)
        if theirs.role is Role.INTERNAL and (theirs.parent == POOL) != (POOL in self._parents):
            raise Fault.INVALID_PARENT_CONFIGURATION.error(parents)
        return Greeting(theirs.node, theirs.hold_time)
