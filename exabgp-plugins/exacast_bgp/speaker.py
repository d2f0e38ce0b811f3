"""What both kinds of BGP speaker share: the tables, and keeping them in step.

A `Speaker` does no I/O. Events go in through its methods. What follows from them collects in
`exports` and the three `*_changed` sets, which hold each route once until it is taken.
`standalone` and `sidecar` supply the policy.

A multicast prefix in these tables is a group route, and travels in the multicast SAFI. Unicast
prefixes in that SAFI are the multicast RIB, which has a second speaker to itself.
"""

import contextlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable

from exacast_bgp.attributes import FrmValues, MalformedAttribute, Param
from exacast_bgp.ranges import GroupRanges
from exacast_bgp.routes import (
    COMMUNITIES,
    CarrierRoute,
    GroupRoute,
    PathAttributes,
    Route,
    SourceRoute,
)
from exacast_bgp.settings import CODES, BgpSettings, Session
from mcastlib.addresses import Address, Prefix

COUNTERS = {
    "as_loop": "a route whose path holds our own AS",
    "wrong_first_as": "a route whose path does not start with the neighbour's AS",
    "not_accepted": "a loopback prefix, a group in the unicast SAFI, or one that policy refuses",
    "bad_group_ranges": "a list of group ranges that is malformed, or not from the path's origin",
    "group_ranges_left_out": "a range of ours that did not fit the attribute that lists them",
    "too_many_prefixes": "a route beyond the session's max_prefixes",
    "too_large_to_export": "a route that would not fit a 4,096-byte UPDATE",
}

_MOST_STRAYS = 64


class Speaker(ABC):
    def __init__(self, asn: int, settings: BgpSettings, mrib: bool = False) -> None:
        self.asn = asn
        self.mrib = mrib
        self.best: dict[Prefix, Route] = {}
        self.received: dict[Address, dict[Prefix, Route]] = {}
        """What each established session has sent and we kept."""
        self.stale: dict[Address, dict[Prefix, Route]] = {}
        """What a neighbour that restarts had sent before, and has not sent again."""
        self.advertised: dict[Address, dict[Prefix, PathAttributes | None]] = {}
        """What each established session holds from us. None stands for something unknown."""
        self.exports: dict[tuple[Address, Prefix], PathAttributes | None] = {}
        """Announcements and (None) withdrawals still to be sent."""
        self.best_changed: set[Prefix] = set()
        self.carriers: dict[Prefix, CarrierRoute] = {}
        self.carriers_changed: set[Prefix] = set()
        self.group_routes: dict[Prefix, tuple[GroupRoute, ...]] = {}
        """By the route that gives them: a range, or a carrier that lists ranges."""
        self.group_routes_changed: set[Prefix] = set()
        self.awaited: set[Prefix] = set()
        """Carriers of ours that frmd has yet to originate. What neighbours hold of them stays."""
        self.counters: Counter[str] = Counter()
        self.stray_params: dict[tuple[Address, Prefix], tuple[int, int]] = {}
        """Some routes that have a PARAM under another code than ours: its origin, and that code."""
        self._detours: dict[Prefix, tuple[int, ...]] = {}
        """Where the best route leaves by another border, the best path that leaves by us."""
        self._covered: frozenset[Prefix] = frozenset()
        self._codes = settings.attribute_codes
        self._own: dict[Prefix, PathAttributes] = {}
        self._plain: frozenset[Prefix] = frozenset()
        self._originated: set[Prefix] = set()
        self._frm_carriers: set[Prefix] = set()
        self._ranges = GroupRanges(asn, 0, ())
        self._rooted_here: set[Prefix] = set()
        """Our ranges, and those that our domain's other borders announce."""
        self.sessions: dict[Address, Session] = {}
        self.configure(settings)

    def configure(self, settings: BgpSettings) -> list[Address]:
        """Returns the established sessions whose policy has changed. Their routes have been judged
        again, but those that the old policy refused are gone, and must be asked for."""
        sessions = {session.address: session for session in settings.sessions}
        for peer in self.received.keys() - sessions.keys():
            self.session_down(peer)
        for peer in [peer for peer in self.stale if sessions.get(peer) != self.sessions[peer]]:
            self.drop_stale(peer)
        changed = [peer for peer in self.received if sessions[peer] != self.sessions[peer]]
        self.sessions = sessions
        self._internal = {session.address for session in (*settings.borders, *settings.routers)}
        self._borders = {session.address for session in settings.borders}
        self._communities = settings.packed_carrier_communities
        self._set_plain(frozenset(settings.announce_sources if self.mrib else settings.announce))
        for peer in changed:
            for route in list(self.received[peer].values()):
                self.announce(route)
            for prefix in [*self._own, *self.best]:
                self._export(prefix, [peer])
        return changed

    def holds_carrier(self, peer: Address) -> bool:
        held = (self.advertised[peer].get(prefix) for prefix in self._frm_carriers)
        return any(each and self._frm_values(each) for each in held)

    def originate(self, prefix: Prefix, values: FrmValues | None) -> None:
        """Announce a carrier prefix of ours, with or without FRM attributes."""
        plain = PathAttributes().with_value(COMMUNITIES, self._communities or None)
        self._own[prefix] = self._with_frm(plain, values)
        self._originated.add(prefix)
        (self._frm_carriers.add if values else self._frm_carriers.discard)(prefix)
        self._list_ranges(prefix)
        self.awaited.discard(prefix)
        self._select(prefix)
        self._export(prefix, self.advertised)

    def root(self, ranges: frozenset[Prefix]) -> None:
        """Announce these ranges of groups as ours, and no others."""
        if not (changed := ranges.symmetric_difference(self._ranges.ranges)):
            return
        self._ranges = GroupRanges(self.asn, self._ranges.serial + 1, tuple(ranges))
        listed = GroupRanges.decode(self._ranges.encode()).ranges
        self.counters["group_ranges_left_out"] += len(ranges) - len(listed)
        for prefix in changed:
            if self._own.pop(prefix, None) is None:
                self._own[prefix] = PathAttributes()
            self._select(prefix)
        for prefix in self._frm_carriers:
            self._list_ranges(prefix)
        for prefix in changed | self._frm_carriers:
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

    def session_down(self, peer: Address, keep: bool = False) -> None:
        """With `keep`, its routes stay in use until `drop_stale`."""
        if self.advertised.pop(peer, None) is None:
            return
        self.exports = {key: value for key, value in self.exports.items() if key[0] != peer}
        self.stray_params = {k: v for k, v in self.stray_params.items() if k[0] != peer}
        routes = self.received.pop(peer)
        if keep:
            self.stale[peer] = routes
            return
        for prefix in routes:
            self._select(prefix)

    def drop_stale(self, peer: Address, multicast: bool | None = None) -> None:
        """All, or those that came in one SAFI."""
        for prefix in list(self.stale.get(peer, ())):
            if multicast in (None, self.mrib or prefix.is_multicast):
                self.withdraw(peer, prefix)
        if not self.stale.get(peer):
            self.stale.pop(peer, None)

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
            self.stale.get(route.peer, {}).pop(kept.prefix, None)
            self._select(kept.prefix)
        else:
            # It replaces what the neighbour said before, even though we cannot use it.
            self.withdraw(route.peer, route.prefix)
        self._note_stray_param(route)

    def withdraw(self, peer: Address, prefix: Prefix) -> None:
        self.stray_params.pop((peer, prefix), None)
        tables = self.received.get(peer, {}), self.stale.get(peer, {})
        if any(table.pop(prefix, None) for table in tables):
            self._select(prefix)

    def best_is_carrier(self, prefix: Prefix) -> bool:
        return prefix in self.carriers and self.carriers[prefix].best

    def source_route(self, prefix: Prefix) -> SourceRoute | None:
        if (best := self.best.get(prefix)) is None:
            return None
        internal, detour = best.peer in self._borders, self._detours.get(prefix, ())
        return SourceRoute(best.attributes.path.hops, best.peer, internal, detour)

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

    def _set_plain(self, prefixes: frozenset[Prefix]) -> None:
        changed, self._plain = (prefixes ^ self._plain) - self._originated, prefixes
        for prefix in changed:
            if self._own.pop(prefix, None) is None:
                self._own[prefix] = PathAttributes()
            self._select(prefix)
            self._export(prefix, self.advertised)

    def _note_stray_param(self, route: Route) -> None:
        if self.stray_params:
            self.stray_params.pop((route.peer, route.prefix), None)
        for code, _, value in route.attributes.others:
            if (
                code in CODES
                and code != self._codes.param
                and len(self.stray_params) < _MOST_STRAYS
            ):
                with contextlib.suppress(MalformedAttribute):
                    if route.attributes.path.hops[-1:] == (origin := Param.decode(value).origin,):
                        self.stray_params[route.peer, route.prefix] = origin, code

    def _select(self, prefix: Prefix) -> None:
        tables = (*self.received.values(), *self.stale.values())
        offers = [table[prefix] for table in tables if prefix in table]
        if prefix in self._own or prefix in self.awaited:
            offers = []
        best = self._best_of(offers) if offers else None
        self._select_carrier(prefix, offers, best)
        if self._select_detour(prefix, offers, best) or best != self.best.get(prefix):
            if best is None:
                del self.best[prefix]
            else:
                self.best[prefix] = best
            self.best_changed.add(prefix)
            self._select_group_routes(prefix, best)
            self._export(prefix, self.advertised)
        if prefix.is_multicast:
            self._note_root(
                prefix, prefix in self._own or bool(best and not best.attributes.path.hops)
            )

    def _select_detour(self, prefix: Prefix, offers: list[Route], best: Route | None) -> bool:
        """Says whether it has changed."""
        before = self._detours.pop(prefix, None)
        if best and best.peer in self._borders:
            ours = [route for route in offers if route.peer not in self._borders]
            self._detours |= {prefix: self._best_of(ours).attributes.path.hops} if ours else {}
        return self._detours.get(prefix) != before

    def _select_group_routes(self, prefix: Prefix, best: Route | None) -> None:
        routes: tuple[GroupRoute, ...] = ()
        hops = best.attributes.path.hops if best else ()
        via = bool(best and best.peer in self._borders), self._detours.get(prefix, ())
        if best and prefix.is_multicast:
            routes = (GroupRoute(prefix, hops, best.peer, "nlri", *via),)
        elif best and (listed := self._listed_ranges(best.attributes)):
            routes = tuple(
                GroupRoute(each, hops, best.peer, "attribute", *via) for each in listed.ranges
            )
        elif best and best.attributes.value_of(self._codes.ranges) is not None:
            self.counters["bad_group_ranges"] += 1
        if routes != self.group_routes.pop(prefix, ()):
            self.group_routes_changed.add(prefix)
        if routes:
            self.group_routes[prefix] = routes

    def _note_root(self, prefix: Prefix, here: bool) -> None:
        if here != (prefix in self._rooted_here):
            self._rooted_here ^= {prefix}
            for hidden_or_shown in list(self.group_routes):
                self._export(hidden_or_shown, self.advertised)

    def _list_ranges(self, carrier: Prefix) -> None:
        if carrier in self._frm_carriers:
            value = self._ranges.encode() if self._ranges.ranges else None
            self._own[carrier] = self._own[carrier].with_value(self._codes.ranges, value)

    def _listed_ranges(self, attributes: PathAttributes) -> GroupRanges | None:
        if (value := attributes.value_of(self._codes.ranges)) is None:
            return None
        try:
            listed = GroupRanges.decode(value)
        except MalformedAttribute:
            return None
        return listed if listed.origin == (self.asn, *attributes.path.hops)[-1] else None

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
            offer = self._offer(peer, prefix) if self._carries(peer, prefix) else None
            if offer is None and prefix in held:
                del held[prefix]
                self.exports[peer, prefix] = None
            elif offer is not None and held.get(prefix) != offer:
                held[prefix] = self.exports[peer, prefix] = offer

    def _carries(self, peer: Address, prefix: Prefix) -> bool:
        """Whether the session is for this prefix's family."""
        negotiated = self.sessions[peer].group_routes or not (self.mrib or prefix.is_multicast)
        return negotiated and prefix.version == peer.version

    def _frm_values(self, attributes: PathAttributes) -> FrmValues | None:
        bfval, update, param = map(attributes.value_of, self._codes.frm)
        return None if param is None else FrmValues(param, bfval, update)

    def _with_frm(self, attributes: PathAttributes, values: FrmValues | None) -> PathAttributes:
        """With these FRM attributes in place of any that it has. Group ranges go only with them."""
        if values is None:
            attributes = attributes.with_value(self._codes.ranges, None)
        carried = (values.bfval, values.update, values.param) if values else (None, None, None)
        for code, value in zip(self._codes.frm, carried, strict=True):
            attributes = attributes.with_value(code, value)
        return attributes
