"""How often headers may be built for a new flow, which takes far longer than forwarding does."""

from mcastlib.rate import Allowance

MOST_SOURCES = 1024

_SOURCES_AT_FULL_RATE = 2


class MissLimit:
    """Each source has an allowance, so that one that sprays does not use up the others'."""

    def __init__(self, rate: float, burst: int) -> None:
        self._each = rate, burst
        self._all = Allowance(_SOURCES_AT_FULL_RATE * rate, _SOURCES_AT_FULL_RATE * burst)
        self._sources: dict[bytes, Allowance] = {}

    def allows(self, source: bytes, now: float) -> bool:
        allowance = self._sources.pop(source, None) or Allowance(*self._each)
        self._sources[source] = allowance
        if len(self._sources) > MOST_SOURCES:
            del self._sources[next(iter(self._sources))]
        return allowance.take(now) and self._all.take(now)
