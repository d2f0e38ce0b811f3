"""Driving a core's deadlines from asyncio."""

import asyncio
from collections.abc import Callable

from mcastlib.timers import NEVER


class Alarm:
    """Calls `ring(now)` at the earliest deadline that it has been given since it last rang."""

    def __init__(self, ring: Callable[[float], None]) -> None:
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None

    def now(self) -> float:
        return self._loop.time()

    def set(self, deadline: float) -> None:
        deadline = max(deadline, self.now())  # or a stream of past ones would put it off for good
        if deadline < (self._handle.when() if self._handle else NEVER):
            self.cancel()
            self._handle = self._loop.call_at(deadline, self._fire)

    def cancel(self) -> None:
        if self._handle:
            self._handle.cancel()
            self._handle = None

    def _fire(self) -> None:
        self._handle = None
        self._ring(self.now())
