"""A token bucket."""

import math


class Allowance:
    def __init__(self, rate: float, burst: float) -> None:
        self._rate = rate
        self._burst = self._credit = burst
        self._at = -math.inf

    def take(self, now: float) -> bool:
        self._credit = min(self._burst, self._credit + (now - self._at) * self._rate)
        self._at = now
        if self._credit < 1:
            return False
        self._credit -= 1
        return True
