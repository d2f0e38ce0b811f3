"""The NOTIFICATIONs of RFC 3913 5.6."""

from enum import Enum

from mcastlib.peering.framing import Notification, ProtocolError


class Fault(Enum):
    """A code and subcode."""

    BAD_MESSAGE_LENGTH = 1, 2
    BAD_MESSAGE_TYPE = 1, 3
    MALFORMED_OPEN = 2, 0
    UNSUPPORTED_VERSION = 2, 1
    UNSUPPORTED_OPTIONAL_PARAMETER = 2, 4
    AUTHENTICATION_FAILURE = 2, 5
    UNACCEPTABLE_HOLD_TIME = 2, 6
    UNSUPPORTED_CAPABILITY = 2, 7
    MALFORMED_ATTRIBUTE_LIST = 3, 1
    UNRECOGNIZED_ATTRIBUTE_TYPE = 3, 2
    ATTRIBUTE_LENGTH_ERROR = 3, 5
    INVALID_ADDRESS = 3, 10
    INVALID_MASK = 3, 11
    UNRECOGNIZED_ADDRESS_FAMILY = 3, 13
    HOLD_TIMER_EXPIRED = 4, 0
    STATE_MACHINE_ERROR = 5, 0
    CEASE = 6, 0

    def notification(self, data: bytes = b"") -> Notification:
        return Notification(*self.value, data, stays_open=self in _NOT_FATAL)

    def error(self, data: bytes = b"") -> ProtocolError:
        return ProtocolError(self.notification(data))


_NOT_FATAL = {
    Fault.UNSUPPORTED_OPTIONAL_PARAMETER,
    Fault.UNRECOGNIZED_ATTRIBUTE_TYPE,
    Fault.INVALID_ADDRESS,
    Fault.INVALID_MASK,
    Fault.UNRECOGNIZED_ADDRESS_FAMILY,
}
