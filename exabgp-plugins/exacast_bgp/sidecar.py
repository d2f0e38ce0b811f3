"""Beside a router: it does the AS's BGP, and we are its internal peer.

We announce our own prefixes, pass nothing on, and keep only the multicast SAFI and the routes with
FRM attributes, unless told to keep all.
"""

from exacast_bgp.routes import PathAttributes, Route
from exacast_bgp.settings import BgpSettings
from exacast_bgp.speaker import Speaker
from mcastlib.addresses import Address, Prefix


class SidecarSpeaker(Speaker):
    def __init__(self, asn: int, settings: BgpSettings, mrib: bool = False) -> None:
        super().__init__(asn, settings, mrib)
        self._keeps_all = mrib or settings.keep_unicast

    def _import(self, route: Route) -> Route | None:
        if self._keeps_all and not route.prefix.is_multicast:
            return route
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
