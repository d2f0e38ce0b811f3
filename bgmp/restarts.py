"""Graceful restart, which the RFC does not have.

A border whose kernel goes on forwarding without its daemon says in its OPEN for how long. If its
connection just closes, we keep all that it has told us for that time. When it is back, what it
says is held until it calls itself complete, and then replaces the old in one step.
"""

from collections.abc import Iterable

from bgmp.updates import Complete, Operation
from mcastlib.forwarding import Endpoint
from mcastlib.timers import Timers


class Restarts:
    def __init__(self, most_held: int) -> None:
        self.timers: Timers[Endpoint] = Timers()
        """One runs for each peer of which we keep what an earlier session said."""
        self._most_held = most_held
        self._held: dict[Endpoint, list[Operation]] = {}

    def begin(self, peer: Endpoint, until: float) -> None:
        """A peer that keeps failing gets no more time for it."""
        self._held.pop(peer, None)
        if peer not in self.timers:
            self.timers.start(peer, until)

    def hold(self, peer: Endpoint, operations: Iterable[Operation]) -> bool:
        """Says whether it is time to `end`."""
        held = self._held.setdefault(peer, [])
        start = len(held)
        held += operations
        return len(held) > self._most_held or any(isinstance(o, Complete) for o in held[start:])

    def end(self, peer: Endpoint) -> list[Operation]:
        self.timers.stop(peer)
        return self._held.pop(peer, [])
