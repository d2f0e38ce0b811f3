"""Which groups travel on BGMP's trees, and where each is rooted."""

from collections.abc import Mapping
from typing import Generic, TypeVar

from mcastlib.addresses import Prefix, PrefixTable, is_multicast, is_source_specific

Value = TypeVar("Value")


def embedded_root(group: bytes) -> bytes | None:
    """The unicast prefix in a group of 234/8 (RFC 6034) or RFC 3306, filled up with zeros."""
    if len(group) == 4:
        return group[1:] + b"\0" if group[0] == 234 else None
    length = group[3]
    if group[1] >> 4 != 3 or group[2] or not 1 <= length <= 64:
        return None
    return (int.from_bytes(group[4:12]) >> 64 - length << 128 - length).to_bytes(16)


class RootTable(Generic[Value]):
    """A value for each group route and each unicast route.

    A group is BGMP's if a group route covers it. A pin says yes or no for a range regardless.
    """

    def __init__(self, pins: Mapping[Prefix, bool]) -> None:
        self._pins = PrefixTable[bool]()
        for prefix, pin in pins.items():
            self._pins[prefix] = pin
        # Apart, or a default route would cover groups too.
        self._tables = {False: PrefixTable[Value](), True: PrefixTable[Value]()}

    def set(self, prefix: Prefix, value: Value | None) -> None:
        self._tables[prefix.is_multicast].set(prefix, value)

    def covering(self, prefix: Prefix) -> Value | None:
        return self._tables[prefix.is_multicast].covering(prefix)

    def longest_match(self, address: bytes) -> Value | None:
        return self._tables[is_multicast(address)].longest_match(address)

    def pin(self, group: bytes) -> bool | None:
        return self._pins.longest_match(group)

    def root_of(self, group: bytes) -> Value | None:
        """The route toward the group's root. A source-specific group has none."""
        pin = self.pin(group)
        if pin is False or is_source_specific(group):
            return None
        route = self.longest_match(group)
        if route is None and pin and (root := embedded_root(group)):
            return self._tables[False].longest_match(root)
        return route
