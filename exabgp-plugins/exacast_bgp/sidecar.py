"""Beside a router: it does the AS's BGP, and we are its internal peer.

We announce our own prefixes, pass nothing on, and keep only group routes and the routes with FRM
attributes.
"""

from exacast_bgp.routes import PathAttributes, Route
from exacast_bgp.speaker import Speaker
from mcastlib.addresses import Address, Prefix


class SidecarSpeaker(Speaker):
    def _import(self, route: Route) -> Route | None:
        useful = route.prefix.is_multicast or self._frm_values(route.attributes)
        # A route with an empty path is from our own AS.
        return route if useful and route.attributes.path.hops else None

    def _best_of(self, offers: list[Route]) -> Route:
        def rank(route: Route) -> tuple[int, int, bytes]:
            return -route.attributes.preference, route.attributes.path.length, route.peer.packed

        return min(offers, key=rank)

    def _offer(self, peer: Address, prefix: Prefix) -> PathAttributes | None:
        return self._own.get(prefix)

    def _customers_only(self, route: Route) -> bool:
        return False  # the router's export policy is hidden from us
