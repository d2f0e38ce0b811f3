"""The AS's own eBGP speaker: the import checks, best path and export that ExaBGP leaves out.

Export follows business relations. A customer is offered every route; a peer or a provider is
offered our own and our customers'. FRM's trees follow these routes, so they obey the same policy.

A domain's borders peer with each other in a full mesh. They pass on LOCAL_PREF, and tag the routes
that are for customers alone with a large community that never leaves the domain.
"""

import struct
from collections.abc import Callable
from dataclasses import replace

from exacast_bgp.attributes import MAX_TOTAL, MalformedAttribute
from exacast_bgp.routes import LARGE_COMMUNITIES, PathAttributes, Route
from exacast_bgp.settings import BgpSettings, Neighbor
from exacast_bgp.speaker import Speaker
from mcastlib.addresses import Address, Prefix, is_inside

_NO_ADVERTISE = 0xFFFFFF02
_NO_EXPORT = {0xFFFFFF01, _NO_ADVERTISE, 0xFFFFFF03}  # RFC 1997: none of them crosses an AS border
_ORIGIN_RANKS = {"igp": 0, "egp": 1, "incomplete": 2}
_FOR_CUSTOMERS = (244, 1)
_MAX_UPDATE = 4096
_UPDATE_OVERHEAD = 128  # header, one prefix, ORIGIN, next hop and aggregator, generously


class StandaloneSpeaker(Speaker):
    def __init__(self, asn: int, settings: BgpSettings, mrib: bool = False) -> None:
        super().__init__(asn, settings, mrib)
        self._tag = struct.pack("!III", asn, *_FOR_CUSTOMERS)

    def _neighbor(self, peer: Address) -> Neighbor | None:
        """None for another border of ours."""
        session = self.sessions.get(peer)
        return session if isinstance(session, Neighbor) else None

    def _import(self, route: Route) -> Route | None:
        neighbor, attributes = self._neighbor(route.peer), route.attributes
        if neighbor is None:  # another border, which has made the checks; its MED is a serial
            return replace(route, attributes=replace(attributes, med=0))
        if objection := self._objection(neighbor, route):
            self.counters[objection] += 1
            return None
        attributes = self._tagged(attributes, neighbor.relation != "customer")
        attributes = attributes if neighbor.frm else self._with_frm(attributes, None)
        attributes = self._listing_only(attributes, lambda each: _accepts(neighbor, each))
        return replace(route, attributes=replace(attributes, preference=neighbor.rank))

    def _objection(self, neighbor: Neighbor, route: Route) -> str | None:
        prefix, path = route.prefix, route.attributes.path
        if self.asn in path:
            return "as_loop"
        if path.hops[:1] != (neighbor.asn,):
            return "wrong_first_as"
        if (
            not self._carries(route.peer, prefix)
            or prefix.is_loopback
            or not _accepts(neighbor, prefix)
        ):
            return "not_accepted"
        return None

    def _best_of(self, offers: list[Route]) -> Route:
        """RFC 4271 9.1.2, with the neighbour's address as the last tie-break.

        One step is ours. Within a preference, a path that kept its FRM attributes beats one that
        lost them, or a domain would drop out of multicast for being a hop nearer by another way.
        """

        def rank(route: Route) -> tuple[bool, int, bool, int, int]:
            attributes = route.attributes
            plain = attributes.value_of(self._codes.param) is None
            origin = _ORIGIN_RANKS[attributes.origin]
            foreign = bool(attributes.path.segments)  # our other borders' own prefixes come first
            return foreign, -attributes.preference, plain, attributes.path.length, origin

        # A MED compares only with the MEDs of the same neighbouring AS, at this border.
        finalists: dict[int | Address, Route] = {}
        for route in sorted(offers, key=lambda r: (rank(r), r.attributes.med, r.peer.packed)):
            neighbor = self._neighbor(route.peer)
            finalists.setdefault(neighbor.asn if neighbor else route.peer, route)
        return min(
            finalists.values(), key=lambda r: (rank(r), r.peer in self._internal, r.peer.packed)
        )

    def _offer(self, peer: Address, prefix: Prefix) -> PathAttributes | None:
        route, to = self.best.get(prefix), self._neighbor(peer)
        attributes = self._own.get(prefix) or (route.attributes if route else None)
        if attributes is None or (route and not self._may_pass_on(route, to)):
            return None
        if to is not None:
            foreign = bool(attributes.path.hops)

            def shown(each: Prefix) -> bool:
                """Our range speaks for our children's inside it."""
                return _accepts(to, each) and not (foreign and is_inside(each, self._rooted_here))

            if prefix.is_multicast and not shown(prefix):
                return None
            attributes = self._listing_only(attributes, shown)
            if prefix in self._covered:
                attributes = self._emptied(attributes)
            path = attributes.path.prepend(self.asn, 1 + to.prepend)
            attributes = replace(self._tagged(attributes, False), path=path, preference=100)
        values = self._frm_values(attributes)
        # The route matters more than the membership that rides on it.
        if (
            (to and not to.frm)
            or (values and values.size > MAX_TOTAL)
            or not _fits_update(attributes)
        ):
            attributes = self._with_frm(attributes, None)
        if not _fits_update(attributes):
            # ExaBGP would send nothing, and the neighbour would keep the old route for good.
            self.counters["too_large_to_export"] += 1
            return None
        return replace(attributes, med=0)

    def _customers_only(self, route: Route) -> bool:
        return self._tag in _large_communities(route.attributes)

    def _may_pass_on(self, route: Route, to: Neighbor | None) -> bool:
        if to is None:
            return (
                route.peer not in self._borders
                and _NO_ADVERTISE not in route.attributes.communities
            )
        if to.asn in route.attributes.path or route.attributes.communities & _NO_EXPORT:
            return False
        return to.relation == "customer" or not self._customers_only(route)

    def _listing_only(
        self, attributes: PathAttributes, kept: Callable[[Prefix], bool]
    ) -> PathAttributes:
        listed = self._listed_ranges(attributes)
        if listed is None or all(map(kept, listed.ranges)):
            return attributes
        rest = replace(listed, ranges=tuple(filter(kept, listed.ranges)))
        return attributes.with_value(self._codes.ranges, rest.encode() if rest.ranges else None)

    def _tagged(self, attributes: PathAttributes, for_customers: bool) -> PathAttributes:
        held = _large_communities(attributes)
        if for_customers == (self._tag in held):
            return attributes
        wanted = [each for each in held if each != self._tag] + [self._tag] * for_customers
        return attributes.with_value(LARGE_COMMUNITIES, b"".join(wanted) or None)

    def _emptied(self, attributes: PathAttributes) -> PathAttributes:
        """An aggregated domain's groups go out in our filter. It must still be known to run FRM,
        or borders that see it by another provider would disagree with the rest about its hops."""
        values = self._frm_values(attributes)
        try:
            return self._with_frm(attributes, values and values.emptied())
        except MalformedAttribute:
            return self._with_frm(attributes, None)


def _large_communities(attributes: PathAttributes) -> list[bytes]:
    value = attributes.value_of(LARGE_COMMUNITIES) or b""
    return [value[at : at + 12] for at in range(0, len(value), 12)]


def _accepts(neighbor: Neighbor, prefix: Prefix) -> bool:
    allowed = neighbor.group_ranges if prefix.is_multicast else neighbor.accept
    return allowed is None or is_inside(prefix, allowed)


def _fits_update(attributes: PathAttributes) -> bool:
    # Toward a 2-byte speaker a path is sent twice: 2 bytes an AS, and 4 more in AS4_PATH.
    path = sum(4 + 6 * len(segment.asns) for segment in attributes.path.segments)
    others = sum(4 + len(other.value) for other in attributes.others)
    return _UPDATE_OVERHEAD + path + others <= _MAX_UPDATE
