"""How much space this node's leases will need by the time that a claim is won."""

from collections import deque

from masc.planner import Demand

_SAMPLES = 8
_LEVELS = 6
"""A want is kept for this many claims' time, as each ancestor may have to claim first."""


class Forecast:
    def __init__(self, claim_time: float) -> None:
        self._claim_time = claim_time
        self._history: deque[tuple[float, int]] = deque()
        self._wants: dict[int, tuple[float, bool]] = {}
        """By size, so that asking again adds nothing."""

    def refused(self, size: int, long: bool, now: float) -> None:
        self._wants[size] = now + _LEVELS * self._claim_time, long

    def served(self, size: int) -> None:
        self._wants.pop(size, None)

    def demand(self, leased: int, brief: int, borrowed: int, now: float) -> Demand:
        """Use is taken to grow as it has over the last such time."""
        while self._history and self._history[0][0] < now - self._claim_time:
            self._history.popleft()
        if not self._history or now - self._history[-1][0] >= self._claim_time / _SAMPLES:
            self._history.append((now, leased))
        self._wants = {size: want for size, want in self._wants.items() if want[0] > now}
        growth = max(0, leased - self._history[0][1])
        brief += sum(size for size, (_, long) in self._wants.items() if not long)
        return Demand(tuple(self._wants), growth + borrowed, brief)
