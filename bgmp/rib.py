"""The best route to each range of groups and each unicast prefix."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from mcastlib.addresses import Prefix, PrefixTable
from mcastlib.timers import Timers


class Table(IntEnum):
    """Where a route comes from. A later one counts for more."""

    UNICAST = 0
    MULTICAST = 1
    LOCAL = 2


class Route(NamedTuple):
    table: Table
    hops: tuple[int, ...] = ()
    """The ASes on the way, nearest first. There are none to a prefix of our domain's."""
    next_hop: bytes = b""
    internal: bool = False
    """BGP leaves by another border of ours."""
    detour: tuple[int, ...] = ()
    """If so, the path of our best external route, for when that border is not there to use."""
    withdrawn: bool = False


class Rib:
    """A unicast route counts only where the multicast RIB has none around it.

    A group route outlasts its withdrawal by `handover`. Senders far away hear of it later than we
    do, and need the tree until they have gone over to FRM.
    """

    def __init__(self, handover: float) -> None:
        self.changed: set[Prefix] = set()
        self.timers: Timers[Prefix] = Timers()
        self._handover = handover
        self._groups: dict[Prefix, Route] = {}
        self._sources: dict[Table, dict[Prefix, Route]] = {table: {} for table in Table}
        self._indexes = {table: PrefixTable[Prefix]() for table in Table}

    def best(self, prefix: Prefix) -> Route | None:
        if prefix.is_multicast:
            return self._groups.get(prefix)
        offers = (table[prefix] for table in self._sources.values() if prefix in table)
        route = max(offers, key=lambda each: (not each.hops, each.table), default=None)
        foreign = route and route.hops and route.table is Table.UNICAST
        return None if foreign and self._indexes[Table.MULTICAST].covering(prefix) else route

    def set_source_route(self, prefix: Prefix, table: Table, route: Route | None) -> None:
        routes = self._sources[table]
        before = routes.pop(prefix, None)
        if route:
            routes[prefix] = route
        if route != before:
            self.changed.add(prefix)
        if (route is None) != (before is None):
            self._indexes[table].set(prefix, route and prefix)
            if table is Table.MULTICAST:
                self.changed.update(self._indexes[Table.UNICAST].inside(prefix))

    def set_group_routes(self, routes: Mapping[Prefix, Route], now: float) -> None:
        """The whole G-RIB."""
        live = PrefixTable[bool]()
        for prefix in routes:
            live[prefix] = True
            self.timers.stop(prefix)
        kept = dict(routes)
        for prefix, route in self._groups.items():
            if not live.covering(prefix):
                kept[prefix] = route._replace(withdrawn=True)
                if not route.withdrawn:
                    self.timers.start(prefix, now + self._handover)
            elif prefix not in routes:
                self.timers.stop(prefix)
        self.changed.update(prefix for prefix, _ in kept.items() ^ self._groups.items())
        self._groups = kept

    def advance(self, now: float) -> None:
        for prefix in self.timers.expire(now):
            del self._groups[prefix]
            self.changed.add(prefix)
