"""ExaBGP as frmd starts it: its own command line, with two changes.

It refuses to reload while any neighbour has routes queued. One that cannot be reached never takes
its routes, and would hold up every reload, even the one that removes it.

Its timers read the time of day. A step forward would end every session, and a step back would
hold up keepalives and new connections for as long as the step.
"""

import time
from types import SimpleNamespace

from exabgp.application.main import main
from exabgp.bgp import timer
from exabgp.reactor import delay
from exabgp.reactor.loop import Reactor


def _routes_are_going_out(reactor: Reactor) -> bool:
    peers = reactor._peers.values()
    return any(peer.established() and peer.neighbor.rib.outgoing.pending() for peer in peers)


if __name__ == "__main__":
    Reactor._pending_adjribout = _routes_are_going_out
    timer.time = delay.time = SimpleNamespace(time=time.monotonic)
    main()
