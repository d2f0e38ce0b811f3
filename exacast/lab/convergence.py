"""When a lab is ready: every session up, and every border agreeing with its next hops."""

import time
from collections.abc import Callable

from exacast.lab.running import Lab
from exacast.lab.topology import Topology
from mcastlib.errors import Failure

_POLL = 0.1


def until(obstacle: Callable[[], str | None], patience: float) -> None:
    """Wait until `obstacle` names nothing."""
    deadline = time.monotonic() + patience
    while (reason := obstacle()) is not None:
        if time.monotonic() > deadline:
            raise Failure(f"gave up after {patience:.0f} s: {reason}")
        time.sleep(_POLL)


def wait(lab: Lab, topology: Topology, watch: Callable[[], None] = lambda: None) -> None:
    """`watch` runs at every look, and may raise."""
    previous = None

    def still_moving() -> str | None:
        nonlocal previous
        watch()
        if reason := obstacle(lab, topology):
            return reason
        # An UPDATE between two borders shows in neither, so the same routes must be seen twice.
        earlier, previous = previous, [lab.ask(name, "routes") for name in topology.borders]
        return None if earlier == previous else "routes keep changing"

    until(still_moving, 60 + 3 * len(topology.borders))


def obstacle(lab: Lab, topology: Topology) -> str | None:
    """What keeps the lab from being converged, if anything."""
    paths: dict[int, dict[int, list[int]]] = {}
    for name, border in topology.borders.items():
        try:
            status, carriers = lab.ask(name, "status"), lab.ask(name, "carriers")["carriers"]
        except Failure:
            return f"frmd on {name} does not answer"
        if status["sessions_up"] < status["sessions"]:
            return f"{name} has {status['sessions_up']} of {status['sessions']} BGP sessions up"
        if not status["settled"]:
            return f"{name} is still sending routes"
        paths[border.asn] = {carrier["asn"]: carrier["path"] for carrier in carriers}
        for other in topology.reachable_from(name):
            if topology.borders[other].asn not in paths[border.asn]:
                return f"{name} has no FRM route to {other}"
    for asn, routes in paths.items():
        for origin, (first, *rest) in routes.items():
            if first in paths and paths[first].get(origin, []) != rest:
                return f"AS{asn} has an old path to AS{origin}"
    return None
