"""The part of a BGP speaker that ExaBGP leaves out: import checks, best path and export.

Export follows business relations. A customer is offered every route; a peer or a provider is
offered our own and our customers'. FRM's trees follow these routes, so they obey the same policy.

A `Speaker` does no I/O. Events go in through its methods. What follows from them collects in
`exports` and `best_changed`, which hold only the latest state of each route until it is taken.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from exacast_bgp.attributes import MAX_TOTAL, FrmValues
from exacast_bgp.routes import (
    OPTIONAL,
    TRANSITIVE,
    CarrierRoute,
    PathAttributes,
    RawAttribute,
    Route,
)
from exacast_bgp.settings import BgpSettings, Neighbor
from mcastlib.addresses import Address, Prefix

COUNTERS = {
    "as_loop": "a route whose path holds our own AS",
    "wrong_first_as": "a route whose path does not start with the neighbour's AS",
    "not_accepted": "a multicast or loopback prefix, or one outside the neighbour's accept list",
    "too_many_prefixes": "a route beyond the neighbour's max_prefixes",
    "too_large_to_export": "a route that would not fit a 4,096-byte UPDATE",
}

_NO_EXPORT = {0xFFFFFF01, 0xFFFFFF02, 0xFFFFFF03}  # RFC 1997: none of them crosses an AS border
_ORIGIN_RANKS = {"igp": 0, "egp": 1, "incomplete": 2}
_MAX_UPDATE = 4096
_UPDATE_OVERHEAD = 128  # header, one prefix, ORIGIN, next hop and aggregator, generously


class Speaker:
    def __init__(self, asn: int, settings: BgpSettings) -> None:
        self.asn = asn
        self.neighbors = {neighbor.address: neighbor for neighbor in settings.neighbors}
        self.best: dict[Prefix, Route] = {}
        self.received: dict[Address, dict[Prefix, Route]] = {}
        """What each established neighbour has sent and we accepted."""
        self.advertised: dict[Address, dict[Prefix, PathAttributes | None]] = {}
        """What each established neighbour holds from us. None stands for something unknown."""
        self.exports: dict[tuple[Address, Prefix], PathAttributes | None] = {}
        """Announcements and (None) withdrawals still to be sent."""
        self.best_changed: set[Prefix] = set()
        self.counters: Counter[str] = Counter()
        self._codes = settings.attribute_codes
        self._own = dict.fromkeys(settings.announce, PathAttributes())

    def originate(self, prefix: Prefix, values: FrmValues | None) -> None:
        """Announce a prefix of our own, with or without FRM attributes."""
        carried = (values.bfval, values.update, values.param) if values else (None, None, None)
        self._own[prefix] = PathAttributes(
            others=tuple(
                RawAttribute(code, OPTIONAL | TRANSITIVE, value)
                for code, value in zip(self._codes.all, carried, strict=True)
                if value is not None
            )
        )
        self._select(prefix)
        self._export(prefix, self.advertised)

    def session_up(self, peer: Address, leftovers: Iterable[Prefix] = ()) -> None:
        """`leftovers` are prefixes that an earlier speaker announced on the same session."""
        self.session_down(peer)
        self.received[peer] = {}
        self.advertised[peer] = dict.fromkeys(leftovers)
        for prefix in [*self.advertised[peer], *self._own, *self.best]:
            self._export(prefix, [peer])

    def session_down(self, peer: Address) -> None:
        if self.advertised.pop(peer, None) is None:
            return
        self.exports = {key: value for key, value in self.exports.items() if key[0] != peer}
        for prefix in self.received.pop(peer):
            self._select(prefix)

    def announce(self, route: Route) -> None:
        table = self.received.get(route.peer)
        if table is None:
            return
        neighbor = self.neighbors[route.peer]
        if objection := self._objection(neighbor, route):
            self.counters[objection] += 1
            # It replaces what the neighbour said before, even though we cannot use it.
            self.withdraw(route.peer, route.prefix)
            return
        if not neighbor.frm:
            route = replace(route, attributes=self._without_frm(route.attributes))
        table[route.prefix] = route
        self._select(route.prefix)

    def withdraw(self, peer: Address, prefix: Prefix) -> None:
        if self.received.get(peer, {}).pop(prefix, None):
            self._select(prefix)

    def carrier(self, prefix: Prefix) -> CarrierRoute | None:
        """The best route to `prefix`, if it carries FRM attributes."""
        route = self.best.get(prefix)
        if route is None or (values := self._frm_values(route.attributes)) is None:
            return None
        customers_only = self.neighbors[route.peer].relation != "customer"
        return CarrierRoute(prefix, route.attributes.path.hops, values, customers_only)

    def _objection(self, neighbor: Neighbor, route: Route) -> str | None:
        prefix, path, table = route.prefix, route.attributes.path, self.received[route.peer]
        if self.asn in path:
            return "as_loop"
        if path.hops[:1] != (neighbor.asn,):
            return "wrong_first_as"
        if prefix.is_multicast or prefix.is_loopback or not _accepts(neighbor, prefix):
            return "not_accepted"
        if len(table) >= neighbor.max_prefixes and prefix not in table:
            return "too_many_prefixes"
        return None

    def _select(self, prefix: Prefix) -> None:
        offers = [table[prefix] for table in self.received.values() if prefix in table]
        best = self._best_of(offers) if offers and prefix not in self._own else None
        if best == self.best.get(prefix):
            return
        if best is None:
            del self.best[prefix]
        else:
            self.best[prefix] = best
        self.best_changed.add(prefix)
        self._export(prefix, self.advertised)

    def _best_of(self, offers: list[Route]) -> Route:
        """RFC 4271 9.1.2, with the neighbour's address as the last tie-break."""

        def rank(route: Route) -> tuple[int, int, int]:
            attributes = route.attributes
            preference = self.neighbors[route.peer].rank
            return -preference, attributes.path.length, _ORIGIN_RANKS[attributes.origin]

        # A MED compares only with the MEDs of the same neighbouring AS.
        finalists: dict[int, Route] = {}
        for route in sorted(offers, key=lambda r: (rank(r), r.attributes.med, r.peer.packed)):
            finalists.setdefault(self.neighbors[route.peer].asn, route)
        return min(finalists.values(), key=lambda route: (rank(route), route.peer.packed))

    def _export(self, prefix: Prefix, peers: Iterable[Address]) -> None:
        for peer in peers:
            held = self.advertised[peer]
            offer = self._offer(self.neighbors[peer], prefix)
            if offer is None and prefix in held:
                del held[prefix]
                self.exports[peer, prefix] = None
            elif offer is not None and held.get(prefix) != offer:
                held[prefix] = self.exports[peer, prefix] = offer

    def _offer(self, to: Neighbor, prefix: Prefix) -> PathAttributes | None:
        if prefix.version != to.address.version:
            return None
        attributes = self._own.get(prefix)
        if attributes is None:
            route = self.best.get(prefix)
            if route is None or not self._may_pass_on(route, to):
                return None
            attributes = route.attributes
        attributes = replace(
            attributes, path=attributes.path.prepend(self.asn, 1 + to.prepend), med=0
        )
        values = self._frm_values(attributes)
        # The route matters more than the membership that rides on it.
        if not to.frm or (values and values.size > MAX_TOTAL) or not _fits_update(attributes):
            attributes = self._without_frm(attributes)
        if not _fits_update(attributes):
            # ExaBGP would send nothing, and the neighbour would keep the old route for good.
            self.counters["too_large_to_export"] += 1
            return None
        return attributes

    def _may_pass_on(self, route: Route, to: Neighbor) -> bool:
        if to.asn in route.attributes.path or route.attributes.communities & _NO_EXPORT:
            return False
        return "customer" in (to.relation, self.neighbors[route.peer].relation)

    def _frm_values(self, attributes: PathAttributes) -> FrmValues | None:
        bfval, update, param = map(attributes.value_of, self._codes.all)
        return None if param is None else FrmValues(param, bfval, update)

    def _without_frm(self, attributes: PathAttributes) -> PathAttributes:
        kept = tuple(other for other in attributes.others if other.code not in self._codes.all)
        return replace(attributes, others=kept)


def _accepts(neighbor: Neighbor, prefix: Prefix) -> bool:
    return neighbor.accept is None or any(
        prefix.network_address in allowed and prefix.prefixlen >= allowed.prefixlen
        for allowed in neighbor.accept
    )


def _fits_update(attributes: PathAttributes) -> bool:
    # Toward a 2-byte speaker a path is sent twice: 2 bytes an AS, and 4 more in AS4_PATH.
    path = sum(4 + 6 * len(segment.asns) for segment in attributes.path.segments)
    others = sum(4 + len(other.value) for other in attributes.others)
    return _UPDATE_OVERHEAD + path + others <= _MAX_UPDATE
