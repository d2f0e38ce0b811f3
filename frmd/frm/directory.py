"""The other FRM domains: each carrier route, with the last filter of its that we verified."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import ip_address

from bitarray import bitarray

from exacast_bgp.attributes import MAX_TOTAL, MalformedAttribute, Param, Segment, digest_of
from exacast_bgp.routes import CarrierRoute
from frmd.frm import shim
from frmd.frm.hashing import group_item
from frmd.frm.index import FilterIndex, Shape
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import Endpoint

COUNTERS = {
    "malformed_attribute": "an FRM attribute that breaks its format or its digest",
    "oversize_attribute": f"FRM attributes of over {MAX_TOTAL} bytes in one UPDATE",
    "wrong_origin": "a PARAM whose origin is not the last AS of the path",
    "forwarder_outside_prefix": "a PARAM whose forwarder is outside the carrier prefix",
    "path_too_long": f"a carrier more than {shim.MAX_HOPS} ASes away",
    "directory_full": "a carrier beyond max_carriers, or a filter beyond max_filter_memory",
}

log = logging.getLogger(__name__)


class _Refused(Exception):
    def __init__(self, counter: str, why: str) -> None:
        super().__init__(why)
        self.counter = counter


@dataclass(frozen=True, slots=True)
class Carrier:
    prefix: Prefix
    hops: tuple[int, ...]
    customers_only: bool
    param: Param
    bits: bitarray
    """Never changed in place."""

    @property
    def origin(self) -> int:
        return self.param.origin

    @property
    def shape(self) -> Shape:
        return Shape(self.param.hash_count, len(self.bits))

    def wants(self, channel: Channel) -> bool:
        return any(self.bits[self.shape.positions(item)].all() for item in items_of(channel))

    def routed_like(self, other: "Carrier") -> bool:
        ours = (self.hops, self.customers_only, self.param.forwarder)
        return ours == (other.hops, other.customers_only, other.param.forwarder)


def items_of(channel: Channel) -> set[bytes]:
    """The filter items that ask for a sender's packets: (*,G) and (S,G)."""
    return {channel.group, group_item(channel)}


class Directory:
    def __init__(self, settings: FrmSettings, counters: Counter[str]) -> None:
        self.carriers: dict[Prefix, Carrier] = {}
        self._by_origin: dict[int, dict[Prefix, Carrier]] = {}
        self._index: FilterIndex[Prefix] = FilterIndex()
        self._filter_bytes = 0
        self._settings = settings
        self._counters = counters

    def runs_frm(self, asn: int) -> bool:
        return asn in self._by_origin

    def forwarder(self, asn: int) -> Endpoint:
        return _nearest(self._by_origin[asn].values()).param.forwarder

    def frm_hops(self, carrier: Carrier) -> tuple[int, ...]:
        """The carrier's path without the ASes that see only unicast."""
        return tuple(asn for asn in carrier.hops if asn in self._by_origin)

    def matching(self, channel: Channel) -> set[Prefix]:
        return {prefix for item in items_of(channel) for prefix in self._index.matching(item)}

    def one_per_domain(self, prefixes: Iterable[Prefix]) -> list[Carrier]:
        """Of each domain's carriers among these, the nearest."""
        by_origin: dict[int, list[Carrier]] = {}
        for prefix in prefixes:
            carrier = self.carriers[prefix]
            by_origin.setdefault(carrier.origin, []).append(carrier)
        return [_nearest(carriers) for carriers in by_origin.values()]

    def update(self, prefix: Prefix, route: CarrierRoute | None) -> None:
        """Take the best route to `prefix`; None if there is none with FRM attributes.

        Attributes that we refuse cost only this update. The domain keeps its last good filter.
        """
        old = self.carriers.get(prefix)
        new = None
        if route is not None:
            kept = old if old and route.hops[-1:] == (old.origin,) else None
            try:
                param, bits = self._read(route, kept)
                new = Carrier(prefix, route.hops, route.customers_only, param, bits)
            except _Refused as refusal:
                self._counters[refusal.counter] += 1
                log.warning("ignoring the FRM attributes of %s: %s", prefix, refusal)
                if kept and len(route.hops) <= shim.MAX_HOPS:
                    new = Carrier(prefix, route.hops, route.customers_only, kept.param, kept.bits)
        self._replace(prefix, old, new)

    def _read(self, route: CarrierRoute, kept: Carrier | None) -> tuple[Param, bitarray]:
        if route.values.size > MAX_TOTAL:
            raise _Refused("oversize_attribute", f"they hold {route.values.size} bytes")
        try:
            param = Param.decode(route.values.param)
            _check_claims(route, param)
            if kept and param.older_than(kept.param):
                return kept.param, kept.bits  # a path on which the news is still travelling
            content = Segment.decode(route.values.bfval or b"").data
            if len(content) != param.filter_size or digest_of(content) != param.digest:
                raise MalformedAttribute("BFVAL is not the filter that PARAM describes")
        except MalformedAttribute as error:
            raise _Refused("malformed_attribute", str(error)) from None
        self._check_room(route.prefix, param)
        return param, bitarray(buffer=content)

    def _check_room(self, prefix: Prefix, param: Param) -> None:
        old = self.carriers.get(prefix)
        if old is None and len(self.carriers) >= self._settings.max_carriers:
            raise _Refused("directory_full", "frm.max_carriers is reached")
        growth = param.filter_size - (len(old.bits) // 8 if old else 0)
        if self._filter_bytes + growth > self._settings.max_filter_memory:
            raise _Refused("directory_full", "frm.max_filter_memory is reached")

    def _replace(self, prefix: Prefix, old: Carrier | None, new: Carrier | None) -> None:
        if old:
            del self.carriers[prefix], self._by_origin[old.origin][prefix]
            if not self._by_origin[old.origin]:
                del self._by_origin[old.origin]
            self._filter_bytes -= len(old.bits) // 8
        if new:
            self.carriers[prefix] = self._by_origin.setdefault(new.origin, {})[prefix] = new
            self._filter_bytes += len(new.bits) // 8
        if old and new and old.shape == new.shape:
            self._index.flip(prefix, old.bits ^ new.bits)
            return
        if old:
            self._index.remove(prefix)
        if new:
            self._index.add(prefix, new.param.hash_count, new.bits)


def _check_claims(route: CarrierRoute, param: Param) -> None:
    """A domain may speak only for itself, and draw traffic only to addresses that it announces."""
    if route.hops[-1:] != (param.origin,):
        raise _Refused("wrong_origin", f"they claim AS{param.origin}, and the path is {route.hops}")
    address = ip_address(param.forwarder.address)
    if address not in route.prefix:
        raise _Refused("forwarder_outside_prefix", f"forwarder {address} is outside the prefix")
    if len(route.hops) > shim.MAX_HOPS:
        raise _Refused("path_too_long", f"the path crosses {len(route.hops)} ASes")


def _nearest(carriers: Iterable[Carrier]) -> Carrier:
    return min(carriers, key=lambda c: (len(c.hops), c.param.forwarder, c.prefix.prefixlen))
