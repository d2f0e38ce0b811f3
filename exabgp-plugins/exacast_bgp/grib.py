"""The G-RIB: for each range of groups, the way to its root domain."""

import functools
from collections.abc import Iterable, Sequence

from exacast_bgp.routes import GroupRoute
from mcastlib.addresses import Prefix, PrefixTable, is_inside


class GroupRib:
    def __init__(self, asn: int, pool: Sequence[Prefix]) -> None:
        """With a pool, routes outside it are ignored."""
        self._asn = asn
        self._pool = pool
        self._offers: dict[Prefix | None, tuple[GroupRoute, ...]] = {}

    @property
    def sources(self) -> set[Prefix]:
        return {source for source in self._offers if source}

    def learn(self, source: Prefix | None, routes: Iterable[GroupRoute]) -> None:
        """`source` is the BGP route that says so: the range itself, or a carrier."""
        self._offers[source] = tuple(routes)
        if not self._offers[source]:
            del self._offers[source]
        self._forget_derived()

    def set_pool(self, pool: Sequence[Prefix]) -> None:
        self._pool = pool
        self._forget_derived()

    def own(self, ranges: Iterable[Prefix]) -> None:
        self.learn(None, (GroupRoute(each, (), None, "local") for each in ranges))

    def lookup(self, group: bytes) -> GroupRoute | None:
        return self._table.longest_match(group)

    def _forget_derived(self) -> None:
        for derived in ("routes", "_table"):
            self.__dict__.pop(derived, None)

    @functools.cached_property
    def routes(self) -> list[GroupRoute]:
        """A range is left out where the way to it goes through the root of a wider one.

        A parent that runs our speaker hides its children's ranges itself. A stock router does not.
        """
        offers = [
            route
            for routes in self._offers.values()
            for route in routes
            if not self._pool or is_inside(route.prefix, self._pool)
        ]
        kept: dict[Prefix, GroupRoute] = {}
        roots: dict[int, list[Prefix]] = {}
        for route in sorted(offers, key=_widest_and_nearest):
            wider = (prefix for asn in route.hops[:-1] for prefix in roots.get(asn, ()))
            if route.prefix not in kept and not is_inside(route.prefix, wider):
                kept[route.prefix] = route
                roots.setdefault(route.hops[-1] if route.hops else self._asn, []).append(
                    route.prefix
                )
        return sorted(kept.values(), key=lambda r: (r.prefix.version, r.prefix))

    @functools.cached_property
    def _table(self) -> PrefixTable[GroupRoute]:
        table = PrefixTable[GroupRoute]()
        for route in self.routes:
            table[route.prefix] = route
        return table


def _widest_and_nearest(route: GroupRoute) -> tuple[int, bool, int, int, bool, bytes]:
    """The multicast SAFI comes before the attribute, so that its topology may be another."""
    source = ("local", "nlri", "attribute").index(route.source)
    nearness = bool(route.hops), source, len(route.hops), route.internal
    return route.prefix.prefixlen, *nearness, route.peer.packed if route.peer else b""
