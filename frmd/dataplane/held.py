"""Packets that wait while the headers of a large tree are built."""

from typing import NamedTuple

from mcastlib.forwarding import FlowKey

MOST_OF_A_FLOW = 32
MOST_FLOWS = 64


class Waiting(NamedTuple):
    origin: int
    sequence: int
    sender: int
    """The domain that it came from, or 0 for a LAN."""
    packet: bytes


class Held:
    def __init__(self) -> None:
        self._queues: dict[FlowKey, list[Waiting]] = {}

    def add(self, key: FlowKey, waiting: Waiting) -> bool:
        """False if there is no room."""
        if key not in self._queues and len(self._queues) >= MOST_FLOWS:
            return False
        queue = self._queues.setdefault(key, [])
        if room := len(queue) < MOST_OF_A_FLOW:
            queue.append(waiting)
        return room

    def take(self, key: FlowKey) -> list[Waiting]:
        return self._queues.pop(key, [])
