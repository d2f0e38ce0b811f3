"""The peer that each route leads to.

It is the nearest peer on the route's AS path, so ASes without BGMP are stepped over. Two elections
may replace it, both by FWDR_PREF (RFC 3913 4.5):

* A domain's borders choose one exit for each prefix. BGP alone would let each use its own link,
  and a shared tree that left by two of them would be a loop.
* The peers on a shared link choose a designated forwarder. It stands in only if it is nearer to the
  prefix than we are, so that its own way cannot lead back through us.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from ipaddress import ip_network
from typing import NamedTuple

from bgmp.rib import Rib, Route, Table
from bgmp.settings import BgmpTuning
from mcastlib.addresses import Prefix, is_multicast, is_source_specific
from mcastlib.forwarding import Endpoint
from mcastlib.roots import RootTable, embedded_root
from mcastlib.timers import Timers

COUNTERS = {"too_many_preferences": "a forwarder preference beyond a peer's max_preferences"}

_NEARNESS_SHIFT = 17
_LONGEST_PATH = 255
_SOUND = 1 << 26
"""In a preference: the route is BGP's choice, and has not been withdrawn."""


class Neighbor(NamedTuple):
    """A configured peer. Everywhere else it is known by its forwarder."""

    forwarder: Endpoint
    asn: int
    address: bytes = b""
    """Its end of the session."""
    link: str | None = None


class Way(NamedTuple):
    prefix: Prefix
    route: Route | None = None
    """None if we have none, though another border may."""
    peer: Endpoint | None = None
    candidacy: int = 0
    """Our preference as the domain's exit; 0 unless we have a peer of our own toward the prefix."""
    settled: bool = True
    """The route has neither just come nor just gone."""

    @property
    def here(self) -> bool:
        return self.route is not None and not self.route.hops

    @property
    def leads_somewhere(self) -> bool:
        return self.here or self.peer is not None


_NOWHERE = {
    (len(prefix.network_address.packed), prefix.is_multicast): Way(prefix)
    for prefix in map(ip_network, ("0.0.0.0/0", "224.0.0.0/4", "::/0", "ff00::/8"))
}


class Ways:
    def __init__(
        self,
        asn: int,
        identifier: int,
        settings: BgmpTuning,
        neighbors: Iterable[Neighbor],
        counters: Counter[str],
    ) -> None:
        self.rib = Rib(settings.handover)
        self.all: dict[Prefix, Way] = {}
        self.neighbors: dict[Endpoint, Neighbor] = {}
        """Former ones too, since a way may name one until it is next found."""
        self.identifiers: dict[Endpoint, int] = {}
        """Those of the peers that are established, or restarting."""
        self._asn = asn
        self._identifier = identifier
        self._settings = settings
        self._counters = counters
        self._table: RootTable[Way] = RootTable(settings.pins)
        self.set_neighbors(neighbors)
        self._heard: dict[Endpoint, dict[Prefix, int]] = {}
        """The preferences of the established peers that take part in an election."""
        self._young: Timers[Prefix] = Timers()

    @property
    def deadline(self) -> float:
        return min(self._young.deadline, self.rib.timers.deadline)

    @property
    def voters(self) -> Iterable[Endpoint]:
        return self._heard

    def set_neighbors(self, neighbors: Iterable[Neighbor]) -> None:
        """Those that go or change must be down."""
        self._in_domain: dict[int, list[Neighbor]] = {}
        for each in neighbors:
            self.neighbors[each.forwarder] = each
            self._in_domain.setdefault(each.asn, []).append(each)

    def is_internal(self, peer: Endpoint) -> bool:
        return self.neighbors[peer].asn == self._asn

    def toward(self, address: bytes) -> Way:
        """With no route, it is a way to nowhere whose prefix is the whole address space."""
        return self._table.longest_match(address) or _NOWHERE[len(address), is_multicast(address)]

    def root_of(self, group: bytes) -> Way | None:
        """None if BGMP does not carry the group."""
        way = self._table.root_of(group)
        return _NOWHERE[len(group), True] if way is None and self._table.pin(group) else way

    def deciding(self, group: bytes) -> Iterator[Prefix]:
        """The prefixes in or at which a change can change `root_of`."""
        if not is_source_specific(group):
            yield self.toward(group).prefix
            if (root := embedded_root(group)) and self._table.pin(group):
                yield self.toward(root).prefix

    def peer_up(self, peer: Endpoint, identifier: int) -> None:
        self.identifiers[peer] = identifier
        if self.is_internal(peer) or self.neighbors[peer].link:
            self._heard.setdefault(peer, {})
        self.rib.changed.update(self.all)

    def peer_down(self, peer: Endpoint) -> None:
        del self.identifiers[peer]
        self._heard.pop(peer, None)
        self.rib.changed.update(self.all)

    def hear(self, peer: Endpoint, prefix: Prefix, preference: int) -> None:
        heard = self._heard.get(peer)
        if heard is None:
            return
        if not preference:
            heard.pop(prefix, None)
        elif prefix in heard or len(heard) < self._settings.max_preferences:
            heard[prefix] = preference
        else:
            self._counters["too_many_preferences"] += 1
        self.rib.changed.add(prefix)

    def preference_for(self, peer: Endpoint, way: Way | None) -> int:
        """What a voter is to hold from us. 0 means that we do not stand."""
        if way is None or way.route is None:
            return 0
        if self.is_internal(peer):
            return way.candidacy
        on_link = way.peer and self.neighbors[way.peer].link == self.neighbors[peer].link
        by_detour = 0 < way.candidacy < _SOUND
        stands = way.leads_somewhere and not (on_link or by_detour or way.route.withdrawn)
        return self._preference(way.route) if stands else 0

    def advance(self, now: float, most: int) -> Iterator[tuple[Prefix, Way | None, Way | None]]:
        """Work through up to `most` prefixes. Yields those that changed, with both ways."""
        self.rib.advance(now)
        self.rib.changed.update(self._young.expire(now))
        for _ in range(min(most, len(self.rib.changed))):
            prefix = self.rib.changed.pop()
            old, new = self.all.pop(prefix, None), self._find(prefix)
            if new is None:
                self._young.stop(prefix)
            else:
                if prefix.is_multicast and old is None:
                    self._young.start(prefix, now + self._settings.handover)
                young = prefix in self._young or not new.route or new.route.withdrawn
                self.all[prefix] = new = new._replace(settled=not young)
            if new != old:
                self._table.set(prefix, new)
                yield prefix, old, new

    def around(self, prefix: Prefix) -> Prefix:
        """The prefix that would serve its addresses if it were not there."""
        whole = _NOWHERE[prefix.max_prefixlen // 8, prefix.is_multicast]
        wider = self._table.covering(prefix.supernet()) if prefix != whole.prefix else None
        return (wider or whole).prefix

    def _find(self, prefix: Prefix) -> Way | None:
        route = self.rib.best(prefix)
        if route and not route.hops:
            return Way(prefix, route)
        ballots = [each for each in self._ballots(prefix) if self.is_internal(each[2])]
        candidacy = 0
        if route and (ours := self._external_peer(prefix, route)):
            candidacy = self._preference(route)
        elif route and (
            ours := self._external_peer(prefix, detour := route._replace(hops=route.detour))
        ):
            candidacy = self._preference(detour) & ~_SOUND
        if route and ours:
            ballots.append((candidacy, -self._identifier, ours))
        if not ballots:
            return route and Way(prefix, route)
        return Way(prefix, route, max(ballots)[2], candidacy)

    def _external_peer(self, prefix: Prefix, route: Route) -> Endpoint | None:
        for asn in route.hops:
            if live := [n for n in self._in_domain.get(asn, ()) if n.forwarder in self.identifiers]:
                chosen = min(live, key=lambda n: (n.address != route.next_hop, n.forwarder))
                return self._stand_in(chosen, prefix, route)
        return None

    def _stand_in(self, next_hop: Neighbor, prefix: Prefix, route: Route) -> Endpoint:
        if next_hop.link is None:
            return next_hop.forwarder
        nearness = self._preference(route) >> _NEARNESS_SHIFT
        ballots = [
            (preference, identifier, peer)
            for preference, identifier, peer in self._ballots(prefix)
            if self.neighbors[peer].link == next_hop.link
            and preference >> _NEARNESS_SHIFT > nearness
        ]
        return max(ballots)[2] if ballots else next_hop.forwarder

    def _ballots(self, prefix: Prefix) -> Iterator[tuple[int, int, Endpoint]]:
        """The greatest wins: the highest preference, then the lowest identifier."""
        for peer, heard in self._heard.items():
            if preference := heard.get(prefix):
                yield preference, -self.identifiers[peer], peer

    def _preference(self, route: Route) -> int:
        in_mrib = route.table is not Table.UNICAST or not route.hops
        nearness = in_mrib << 8 | max(0, _LONGEST_PATH - len(route.hops))
        rest = (not route.internal) << 16 | self._settings.preference
        return _SOUND * (not route.withdrawn) | nearness << _NEARNESS_SHIFT | rest
