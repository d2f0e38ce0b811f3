"""Which border forwards on a LAN.

Hellos go over the LAN itself, so borders that can both reach it can hear each other. A forwarder's
right runs out before the others take it for gone, which leaves a gap rather than duplicates. It is
not displaced by a border that comes later, so a return costs nothing at all.
"""

import math

from migp.borders.messages import Hello
from migp.borders.settings import DomainTuning


class Election:
    """Call `advance` by `deadline`, send the hello that it returns, and heed `forward_until`."""

    def __init__(self, us: bytes, settings: DomainTuning, now: float) -> None:
        self.connected = False
        self.forward_until = -math.inf
        self.deadline = now
        self._us = us
        self._settings = settings
        self._others: dict[bytes, tuple[Hello, float]] = {}
        self._listening_since = now

    def forwarder(self, now: float) -> bytes | None:
        if now < self.forward_until:
            return self._us
        return next((hello.border for hello in self._alive(now) if hello.forwarding), None)

    def hear(self, hello: Hello, now: float) -> None:
        """The caller passes on only the hellos of configured borders."""
        self._others[hello.border] = hello, now
        if hello.forwarding and _rank(hello) < _rank(self._hello(now)):
            self.forward_until = -math.inf  # there were two, as after a split LAN has healed

    def not_sent(self, now: float) -> None:
        """The last hello did not get out. Others may take over, and we must listen afresh."""
        self.forward_until = -math.inf
        self._listening_since = now

    def advance(self, now: float) -> Hello | None:
        if now < self.deadline:
            return None
        self.deadline = now + self._settings.hello_interval
        forward = self._keep(now) if now < self.forward_until else self._claim(now)
        self.forward_until = now + self._settings.lease if forward else -math.inf
        return self._hello(now)

    def _keep(self, now: float) -> bool:
        return self.connected or not any(hello.connected for hello in self._alive(now))

    def _claim(self, now: float) -> bool:
        if now < self._listening_since + self._settings.dead_interval:
            return False
        ours = _rank(self._hello(now))
        return not any(hello.forwarding or _rank(hello) < ours for hello in self._alive(now))

    def _alive(self, now: float) -> list[Hello]:
        return [
            h for h, heard in self._others.values() if now < heard + self._settings.dead_interval
        ]

    def _hello(self, now: float) -> Hello:
        return Hello(self._us, now < self.forward_until, self.connected)


def _rank(hello: Hello) -> tuple[bool, bytes]:
    """The lower, the better."""
    return not hello.connected, hello.border
