"""Where our joins go, toward each other DCR of our area.

They follow the kernel's routes while every router on the way runs DCM. If one has stopped, though
its unicast goes on, they take the fewest hops around it.
"""

from collections.abc import Collection
from typing import NamedTuple

from migp.dcm.messages import Way
from migp.dcm.session import Session
from migp.dcm.tunnels import number_of

_MOST_HOPS = 32


class Route(NamedTuple):
    next_hop: bytes
    distance: int


def choose(
    core: bytes, route: Route | None, heard: Collection[Session]
) -> tuple[Session, Way] | None:
    """Among the sessions of our area; and what we can say of our own way."""
    number = number_of(core)
    offers = {
        each: Way(0, True) if each.address == core else each.status.ways.get(number)
        for each in heard
    }
    ways = {each: way for each, way in offers.items() if way and way.hops < _MOST_HOPS}
    if not ways:
        return None
    ranked = sorted(ways, key=lambda each: ways[each].hops)
    hop = route and route.next_hop
    on_route = (s for s in ranked if ways[s].on_route and hop in (s.address, *s.status.addresses))
    # A DCR that is our peer is as good, as when the route to it crosses the backbone.
    best = next(on_route, None) or (ranked[0] if ranked[0].address == core else None)
    return best or ranked[0], Way(ways[ranked[0]].hops + 1, best is not None)
