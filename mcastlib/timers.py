"""Deadlines for protocol cores, which are told the time and never read it."""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

NEVER = math.inf

Key = TypeVar("Key", bound=Hashable)


class Timers(Generic[Key]):
    """At most one deadline per key. Memory follows the keys, however often they are restarted."""

    def __init__(self) -> None:
        self._due: dict[Key, float] = {}
        self._heap: list[tuple[float, int, Key]] = []
        self._order = itertools.count()

    def __contains__(self, key: Key) -> bool:
        return key in self._due

    def __len__(self) -> int:
        return len(self._due)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._due)

    def start(self, key: Key, due: float) -> None:
        self._due[key] = due
        heapq.heappush(self._heap, (due, next(self._order), key))
        if len(self._heap) > 2 * len(self._due) + 64:
            self._heap = [(at, next(self._order), live) for live, at in self._due.items()]
            heapq.heapify(self._heap)

    def stop(self, key: Key) -> None:
        self._due.pop(key, None)

    def due(self, key: Key) -> float | None:
        return self._due.get(key)

    @property
    def deadline(self) -> float:
        """The earliest deadline, or `NEVER`."""
        while self._heap:
            due, _, key = self._heap[0]
            if self._due.get(key) == due:
                return due
            heapq.heappop(self._heap)
        return NEVER

    def expire(self, now: float) -> Iterator[Key]:
        """Stop and yield the keys that are due, earliest first. The caller may start others."""
        while self.deadline <= now:
            _, _, key = heapq.heappop(self._heap)
            del self._due[key]
            yield key
