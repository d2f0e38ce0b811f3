"""ExaBGP as frmd starts it: its own command line, with three changes.

It refuses to reload while any neighbour has routes queued. One that cannot be reached never takes
its routes, and would hold up every reload, even the one that removes it.

Its timers read the time of day. A step forward would end every session, and a step back would
hold up keepalives and new connections for as long as the step.

It looks for work a hundred times a second, so that 50 idle ones take a whole processor.
"""

import time
from collections.abc import Iterator
from types import SimpleNamespace

from exabgp.application.main import main
from exabgp.bgp import timer
from exabgp.reactor import delay
from exabgp.reactor.loop import Reactor

_BUSY_SECONDS = 0.1
_IDLE_WAIT_MS = 200

_wait_for_io = Reactor._wait_for_io


def _routes_are_going_out(reactor: Reactor) -> bool:
    peers = reactor._peers.values()
    return any(peer.established() and peer.neighbor.rib.outgoing.pending() for peer in peers)


def _wait_longer_when_idle(reactor: Reactor, milliseconds: int) -> Iterator[int]:
    """Messages and commands end the wait. New connections do not, so all sessions must be up."""
    now, peers = time.monotonic(), reactor._peers.values()
    if not milliseconds or reactor.asynchronous._async or not all(p.established() for p in peers):
        reactor.busy_at = now
    idle = now > getattr(reactor, "busy_at", 0) + _BUSY_SECONDS
    ready: Iterator[int] = _wait_for_io(reactor, _IDLE_WAIT_MS if idle else milliseconds)
    return ready


if __name__ == "__main__":
    Reactor._wait_for_io = _wait_longer_when_idle
    Reactor._pending_adjribout = _routes_are_going_out
    timer.time = delay.time = SimpleNamespace(time=time.monotonic)
    main()
