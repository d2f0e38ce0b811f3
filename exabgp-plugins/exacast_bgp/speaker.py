"""What both kinds of BGP speaker share: the tables, and keeping them in step.

A `Speaker` does no I/O. Events go in through its methods. What follows from them collects in
`exports`, `best_changed` and `carriers_changed`, which hold each route once until it is taken.
`standalone` and `sidecar` supply the policy.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable

from exacast_bgp.attributes import FrmValues
from exacast_bgp.routes import (
    COMMUNITIES,
    CarrierRoute,
    PathAttributes,
    Route,
)
from exacast_bgp.settings import BgpSettings
from mcastlib.addresses import Address, Prefix

COUNTERS = {
    "as_loop": "a route whose path holds our own AS",
    "wrong_first_as": "a route whose path does not start with the neighbour's AS",
    "not_accepted": "a multicast or loopback prefix, or one outside the neighbour's accept list",
    "too_many_prefixes": "a route beyond the session's max_prefixes",
    "too_large_to_export": "a route that would not fit a 4,096-byte UPDATE",
}


class Speaker(ABC):
    def __init__(self, asn: int, settings: BgpSettings) -> None:
        self.asn = asn
        self.sessions = {session.address: session for session in settings.sessions}
        self.best: dict[Prefix, Route] = {}
        self.received: dict[Address, dict[Prefix, Route]] = {}
        """What each established session has sent and we kept."""
        self.advertised: dict[Address, dict[Prefix, PathAttributes | None]] = {}
        """What each established session holds from us. None stands for something unknown."""
        self.exports: dict[tuple[Address, Prefix], PathAttributes | None] = {}
        """Announcements and (None) withdrawals still to be sent."""
        self.best_changed: set[Prefix] = set()
        self.carriers: dict[Prefix, CarrierRoute] = {}
        self.carriers_changed: set[Prefix] = set()
        self.awaited: set[Prefix] = set()
        """Carriers of ours that frmd has yet to originate. What neighbours hold of them stays."""
        self.counters: Counter[str] = Counter()
        self._internal = {session.address for session in (*settings.borders, *settings.routers)}
        self._covered: frozenset[Prefix] = frozenset()
        self._codes = settings.attribute_codes
        self._communities = settings.packed_carrier_communities
        self._own = dict.fromkeys(settings.announce, PathAttributes())

    def originate(self, prefix: Prefix, values: FrmValues | None) -> None:
        """Announce a carrier prefix of ours, with or without FRM attributes."""
        plain = PathAttributes().with_value(COMMUNITIES, self._communities or None)
        self._own[prefix] = self._with_frm(plain, values)
        self.awaited.discard(prefix)
        self._select(prefix)
        self._export(prefix, self.advertised)

    def cover(self, prefixes: frozenset[Prefix]) -> None:
        """Our filter now speaks for these carriers, and no others."""
        changed, self._covered = prefixes ^ self._covered, prefixes
        for prefix in changed:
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
        kept = self._import(route)
        if (
            kept
            and len(table) >= self.sessions[route.peer].max_prefixes
            and kept.prefix not in table
        ):
            self.counters["too_many_prefixes"] += 1
        elif kept:
            table[kept.prefix] = kept
            self._select(kept.prefix)
        else:
            # It replaces what the neighbour said before, even though we cannot use it.
            self.withdraw(route.peer, route.prefix)

    def withdraw(self, peer: Address, prefix: Prefix) -> None:
        if self.received.get(peer, {}).pop(prefix, None):
            self._select(prefix)

    def best_is_carrier(self, prefix: Prefix) -> bool:
        return prefix in self.carriers and self.carriers[prefix].best

    @abstractmethod
    def _import(self, route: Route) -> Route | None:
        """The route as we keep it, if we do."""

    @abstractmethod
    def _best_of(self, offers: list[Route]) -> Route: ...

    @abstractmethod
    def _offer(self, peer: Address, prefix: Prefix) -> PathAttributes | None:
        """What `peer` is to hold from us for `prefix`."""

    @abstractmethod
    def _customers_only(self, route: Route) -> bool:
        """Whether we know that none but customers are offered this route."""

    def _select(self, prefix: Prefix) -> None:
        offers = [table[prefix] for table in self.received.values() if prefix in table]
        if prefix in self._own or prefix in self.awaited:
            offers = []
        best = self._best_of(offers) if offers else None
        self._select_carrier(prefix, offers, best)
        if best == self.best.get(prefix):
            return
        if best is None:
            del self.best[prefix]
        else:
            self.best[prefix] = best
        self.best_changed.add(prefix)
        self._export(prefix, self.advertised)

    def _select_carrier(self, prefix: Prefix, offers: list[Route], best: Route | None) -> None:
        valued = {
            r.peer: v
            for r in offers
            if r.attributes.path.hops and (v := self._frm_values(r.attributes))
        }
        carrier = None
        if best and valued:
            offers = [route for route in offers if route.peer in valued]
            route = best if best.peer in valued else self._best_of(offers)
            hops = route.attributes.path.hops
            elsewhere = {
                each.attributes.path.hops for each in offers if each.peer in self._internal
            }
            carrier = CarrierRoute(
                prefix,
                hops,
                valued[route.peer],
                customers_only=self._customers_only(route),
                other_hops=tuple(sorted(elsewhere - {hops})),
                best=route is best,
            )
        if carrier == self.carriers.get(prefix):
            return
        if carrier is None:
            del self.carriers[prefix]
        else:
            self.carriers[prefix] = carrier
        self.carriers_changed.add(prefix)

    def _export(self, prefix: Prefix, peers: Iterable[Address]) -> None:
        for peer in () if prefix in self.awaited else peers:
            held = self.advertised[peer]
            offer = self._offer(peer, prefix) if prefix.version == peer.version else None
            if offer is None and prefix in held:
                del held[prefix]
                self.exports[peer, prefix] = None
            elif offer is not None and held.get(prefix) != offer:
                held[prefix] = self.exports[peer, prefix] = offer

    def _frm_values(self, attributes: PathAttributes) -> FrmValues | None:
        bfval, update, param = map(attributes.value_of, self._codes.all)
        return None if param is None else FrmValues(param, bfval, update)

    def _with_frm(self, attributes: PathAttributes, values: FrmValues | None) -> PathAttributes:
        """With these FRM attributes in place of any that it has."""
        carried = (values.bfval, values.update, values.param) if values else (None, None, None)
        for code, value in zip(self._codes.all, carried, strict=True):
            attributes = attributes.with_value(code, value)
        return attributes
