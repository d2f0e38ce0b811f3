"""Packets that wait while their flow's headers are built, and then for their turn to be copied."""

from collections import Counter, deque
from typing import NamedTuple

from mcastlib.forwarding import FlowKey

MOST_BYTES = 8 << 20
MOST_BYTES_OF_A_FLOW = 2 << 20
OVERHEAD = 256
"""What we charge for a packet beyond its length."""


class Waiting(NamedTuple):
    origin: int
    sequence: int
    sender: int
    """The domain that it came from, or 0 for a LAN."""
    packet: bytes


class Held:
    def __init__(self) -> None:
        self._queues: dict[FlowKey, list[Waiting]] = {}
        self._released: deque[tuple[FlowKey, Waiting]] = deque()
        self._bytes: Counter[FlowKey] = Counter()
        self._total = 0

    def add(self, key: FlowKey, waiting: Waiting) -> bool:
        """False if there is no room."""
        size = len(waiting.packet) + OVERHEAD
        if self._total + size > MOST_BYTES or self._bytes[key] + size > MOST_BYTES_OF_A_FLOW:
            return False
        self._queues.setdefault(key, []).append(waiting)
        self._bytes[key] += size
        self._total += size
        return True

    def release(self, key: FlowKey) -> None:
        self._released += ((key, each) for each in self._queues.pop(key, ()))
        del self._bytes[key]

    def take(self) -> tuple[FlowKey, Waiting] | None:
        """The oldest that has been released."""
        if not self._released:
            return None
        self._total -= len(self._released[0][1].packet) + OVERHEAD
        return self._released.popleft()
