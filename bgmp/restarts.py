"""Graceful restart, which the RFC does not have.

A border whose kernel goes on forwarding without its daemon says in its OPEN for how long. If its
connection just closes, we keep all that it has told us for that time. When it is back, what it
says is held until it calls itself complete, and then replaces the old in one step.
"""

from collections import Counter
from collections.abc import Sequence

from bgmp.updates import Complete, Operation, size
from mcastlib.forwarding import Endpoint
from mcastlib.timers import Timers


class Restarts:
    def __init__(self, most_held: int) -> None:
        self.timers: Timers[Endpoint] = Timers()
        """One runs for each peer of which we keep what an earlier session said."""
        self._most_held = most_held
        self._held: dict[Endpoint, list[Operation]] = {}
        self._sizes: Counter[Endpoint] = Counter()

    def begin(self, peer: Endpoint, until: float) -> None:
        """A peer that keeps failing gets no more time for it."""
        self._held.pop(peer, None)
        del self._sizes[peer]
        if peer not in self.timers:
            self.timers.start(peer, until)

    def hold(self, peer: Endpoint, operations: Sequence[Operation]) -> bool:
        """Says whether it is time to `end`."""
        self._held.setdefault(peer, []).extend(operations)
        self._sizes[peer] += sum(max(1, size(each)) for each in operations)
        complete = any(isinstance(each, Complete) for each in operations)
        return complete or self._sizes[peer] > self._most_held

    def end(self, peer: Endpoint) -> list[Operation]:
        self.timers.stop(peer)
        del self._sizes[peer]
        return self._held.pop(peer, [])
