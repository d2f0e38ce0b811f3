"""The other FRM domains: each carrier route, with the last filter of its that we verified."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import ip_address

from bitarray import bitarray

from exacast_bgp.attributes import MAX_TOTAL, MalformedAttribute, Param
from exacast_bgp.routes import CarrierRoute
from frmd.frm import shim
from frmd.frm.hashing import group_item
from frmd.frm.index import FilterIndex, Shape
from frmd.frm.mirror import Mirror
from frmd.frm.settings import FrmSettings
from frmd.frm.versions import Version
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import Endpoint

COUNTERS = {
    "malformed_attribute": "an FRM attribute that breaks its format or its digest",
    "oversize_attribute": f"FRM attributes of over {MAX_TOTAL} bytes in one UPDATE",
    "wrong_origin": "a PARAM whose origin is not the last AS of the path",
    "forwarder_outside_prefix": "a PARAM whose forwarder is outside the carrier prefix",
    "unusable_forwarder": "a PARAM whose forwarder is ours, or no ordinary unicast address",
    "older_generation": "an announcement older than one that came by another path",
    "path_too_long": f"a carrier more than {shim.MAX_HOPS} ASes away",
    "directory_full": "a carrier beyond max_carriers, or a filter beyond max_filter_memory",
}

log = logging.getLogger(__name__)


class _Refused(Exception):
    def __init__(self, counter: str, why: str) -> None:
        super().__init__(why)
        self.counter = counter


@dataclass(frozen=True, slots=True, eq=False)
class Carrier:
    """A carrier as it was at one moment."""

    prefix: Prefix
    hops: tuple[int, ...]
    customers_only: bool
    other_hops: tuple[tuple[int, ...], ...]
    """The paths that our other borders may have chosen, and advertised."""
    param: Param
    version: Version
    """Empty until a first version is verified."""
    behind: bool
    """The origin has announced a newer version than that."""

    @property
    def origin(self) -> int:
        return self.param.origin

    @property
    def paths(self) -> tuple[tuple[int, ...], ...]:
        return self.hops, *self.other_hops

    @property
    def bits(self) -> bitarray:
        return self.version.bits

    @property
    def shape(self) -> Shape:
        return Shape(self.version.hash_count, len(self.bits))

    @property
    def weight(self) -> int:
        """The bytes of filter that it holds or is about to."""
        return max(self.version.size, self.param.filter_size)

    def wants(self, channel: Channel) -> bool:
        return any(self.bits[self.shape.positions(item)].all() for item in items_of(channel))

    @property
    def unsure(self) -> bool:
        """It may want more than `wants` says, on a path that one of our borders has advertised."""
        return self.behind or (self.param.is_emptied and bool(self.other_hops))

    def lies_behind(self, asn: int) -> bool:
        return any(asn in hops[:-1] for hops in self.paths)

    def routed_like(self, other: "Carrier") -> bool:
        return self._routing == other._routing

    @property
    def _routing(self) -> object:
        return self.paths, self.customers_only, self.param.addresses


def items_of(channel: Channel) -> set[bytes]:
    """The filter items that ask for a sender's packets: (*,G) and (S,G)."""
    return {channel.group, group_item(channel)}


def one_per_domain(carriers: Iterable[Carrier]) -> list[Carrier]:
    """Of each domain's carriers among these, the nearest."""
    by_origin: dict[int, list[Carrier]] = {}
    for carrier in carriers:
        by_origin.setdefault(carrier.origin, []).append(carrier)
    return [nearest(its_own) for its_own in by_origin.values()]


class Directory:
    def __init__(self, settings: FrmSettings, counters: Counter[str]) -> None:
        self.carriers: dict[Prefix, Carrier] = {}
        self.mirrors: dict[Prefix, Mirror] = {}
        self.unsure: set[Prefix] = set()
        self.bystanders: dict[Prefix, Param] = {}
        """Domains whose attributes reach us only on routes that we do not use."""
        self.doubted: dict[Prefix, CarrierRoute] = {}
        """Best routes whose generation is older than the one we hold."""
        self._by_origin: dict[int, dict[Prefix, Carrier]] = {}
        self._index: FilterIndex[Prefix] = FilterIndex()
        self._filter_bytes = 0
        self._settings = settings
        self._in_family: Counter[tuple[int, int]] = Counter()
        self._families = [prefix.version for prefix in settings.endpoints]
        self._own_addresses = {endpoint.address for endpoint in settings.endpoints.values()}
        self._counters = counters

    def runs_frm(self, asn: int) -> bool:
        return asn in self._by_origin

    def forwarder(self, asn: int) -> Endpoint:
        return nearest(self._reachable(asn)).param.forwarder

    def forwarders(self, asn: int) -> set[Endpoint]:
        return {carrier.param.forwarder for carrier in self._reachable(asn)}

    def frm_hops(self, carrier: Carrier, hops: tuple[int, ...] = ()) -> tuple[int, ...]:
        """A path to the carrier, by default ours, without the ASes that see only unicast.

        An AS counts only if it has a carrier of the same family, or it may not know of this one.
        """
        family, in_family = carrier.prefix.version, self._in_family
        return tuple(asn for asn in hops or carrier.hops if (asn, family) in in_family)

    def matching(self, channel: Channel) -> list[Carrier]:
        return list(dict.fromkeys(self.search(channel)))

    def count(self, channel: Channel) -> int:
        """Of what `search` would give."""
        return sum(len(self._index.matching(item)) for item in items_of(channel))

    def search(self, channel: Channel) -> Iterator[Carrier]:
        """The same one by one, some twice. The directory may change meanwhile."""
        for item in sorted(items_of(channel)):
            yield from filter(None, map(self.carriers.get, self._index.matching(item)))

    def update(self, prefix: Prefix, route: CarrierRoute | None) -> None:
        """Take the best route to `prefix`; None if there is none with FRM attributes.

        Attributes that we refuse cost only this update. The domain keeps its last good filter.
        """
        if prefix.version not in self._families:
            return
        mirror = self.mirrors.pop(prefix, None)
        self.bystanders.pop(prefix, None)
        self.doubted.pop(prefix, None)
        if route is None or (mirror and route.hops[-1:] != (mirror.param.origin,)):
            mirror = None
        if route is not None:
            try:
                mirror = self._hear(route, mirror)
            except _Refused as refusal:
                self._counters[refusal.counter] += 1
                log.warning("ignoring the FRM attributes of %s: %s", prefix, refusal)
        if route is None or mirror is None or not route.best or len(route.hops) > shim.MAX_HOPS:
            self._replace(prefix, None)
        else:
            self.mirrors[prefix] = mirror
            self._publish(route)

    def believe(self, prefix: Prefix) -> None:
        """Give up on a newer generation that the best route has never caught up with."""
        route = self.doubted[prefix]
        self.mirrors[prefix].forget_generations()
        self.update(prefix, route)

    def repaired(self, prefix: Prefix) -> None:
        """Take up the version that a repair has brought to this prefix's mirror."""
        self._publish(self.carriers[prefix])

    def _reachable(self, asn: int) -> list[Carrier]:
        """Of a dual-stack domain, its carriers in the family of our first."""
        its_own = list(self._by_origin.get(asn, {}).values())
        return [each for each in its_own if each.prefix.version == self._families[0]] or its_own

    def _hear(self, route: CarrierRoute, mirror: Mirror | None) -> Mirror | None:
        if route.values.size > MAX_TOTAL:
            raise _Refused("oversize_attribute", f"they hold {route.values.size} bytes")
        try:
            param = Param.decode(route.values.param)
            self._check_claims(route, param)
            self._check_room(route.prefix, param)
            if not route.best:
                self.bystanders[route.prefix] = param
            elif mirror is None:
                return Mirror(param, route.values)
            elif mirror.is_past(param):
                self._counters["older_generation"] += 1
                self.doubted[route.prefix] = route
            else:
                mirror.hear(param, route.values)
        except MalformedAttribute as error:
            raise _Refused("malformed_attribute", str(error)) from None
        return mirror

    def _check_claims(self, route: CarrierRoute, param: Param) -> None:
        """A domain may speak only for itself, and draw traffic only to its own addresses."""
        if route.hops[-1:] != (param.origin,):
            raise _Refused("wrong_origin", f"they claim AS{param.origin} on the path {route.hops}")
        address = ip_address(param.forwarder.address)
        if address not in route.prefix:
            raise _Refused("forwarder_outside_prefix", f"forwarder {address} is outside the prefix")
        special = address.is_multicast or address.is_loopback or address.is_link_local
        ours = param.forwarder.address in self._own_addresses
        if special or ours or address.is_unspecified or address.is_reserved:
            raise _Refused("unusable_forwarder", f"we cannot send to forwarder {address}")
        if len(route.hops) > shim.MAX_HOPS:
            raise _Refused("path_too_long", f"the path crosses {len(route.hops)} ASes")

    def _check_room(self, prefix: Prefix, param: Param) -> None:
        old = self.carriers.get(prefix)
        if old is None and len(self.carriers) + len(self.bystanders) >= self._settings.max_carriers:
            raise _Refused("directory_full", "frm.max_carriers is reached")
        growth = param.filter_size - (old.weight if old else 0)
        if self._filter_bytes + growth > self._settings.max_filter_memory:
            raise _Refused("directory_full", "frm.max_filter_memory is reached")

    def _publish(self, route: CarrierRoute | Carrier) -> None:
        mirror = self.mirrors[route.prefix]
        others = tuple(hops for hops in route.other_hops if hops[-1] == mirror.param.origin)
        routing = (route.prefix, route.hops, route.customers_only, others)
        self._replace(route.prefix, Carrier(*routing, mirror.param, mirror.verified, mirror.behind))

    def _replace(self, prefix: Prefix, new: Carrier | None) -> None:
        if old := self.carriers.pop(prefix, None):
            del self._by_origin[old.origin][prefix]
            if not self._by_origin[old.origin]:
                del self._by_origin[old.origin]
            self._filter_bytes -= old.weight
            self._in_family[old.origin, prefix.version] -= 1
            if not self._in_family[old.origin, prefix.version]:
                del self._in_family[old.origin, prefix.version]
        if new:
            self.carriers[prefix] = self._by_origin.setdefault(new.origin, {})[prefix] = new
            self._filter_bytes += new.weight
            self._in_family[new.origin, prefix.version] += 1
        (self.unsure.add if new and new.unsure else self.unsure.discard)(prefix)
        if old and new and old.shape == new.shape:
            self._index.update(prefix, old.bits, new.bits)
            return
        if old:
            self._index.remove(prefix)
        if new:
            self._index.add(prefix, new.version.hash_count, new.bits)


def nearest(carriers: Iterable[Carrier]) -> Carrier:
    return min(carriers, key=lambda c: (len(c.hops), c.param.forwarder, c.prefix.prefixlen))
