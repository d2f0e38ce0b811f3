"""One border's FRM: events and `now` go in, announcements and forwarding changes come out."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from exacast_bgp.attributes import FrmValues
from exacast_bgp.routes import CarrierRoute
from frmd.frm import cache, directory
from frmd.frm.advertiser import Advertiser
from frmd.frm.cache import HeaderCache
from frmd.frm.directory import Directory
from frmd.frm.settings import FrmSettings
from frmd.frm.transit import TransitTable
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import Flow, Transit

COUNTERS = directory.COUNTERS | cache.COUNTERS


@dataclass(frozen=True, slots=True)
class Changes:
    announcement: FrmValues | None
    flows: Mapping[Channel, Flow | None]
    transit: Transit | None


class Border:
    """After any event, call `advance` by `deadline` and carry out what it returns."""

    def __init__(
        self, asn: int, settings: FrmSettings, is_customer: Mapping[int, bool], epoch: int
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.advertiser = Advertiser(asn, settings, epoch)
        self.directory = Directory(settings, self.counters)
        self.cache = HeaderCache(asn, settings, self.directory, self.counters)
        self.transit = TransitTable(settings, self.directory, is_customer)

    @property
    def deadline(self) -> float:
        if self.cache.pending or self.transit.stale:
            return -math.inf
        return min(self.advertiser.deadline, self.transit.deadline)

    def set_wanted(self, channel: Channel, wanted: bool, now: float) -> None:
        """The domain has gained its first member of `channel`, or lost its last."""
        if wanted:
            self.advertiser.join(channel)
        else:
            self.advertiser.leave(channel, now)

    def route_changed(self, prefix: Prefix, route: CarrierRoute | None) -> None:
        old = self.directory.carriers.get(prefix)
        self.directory.update(prefix, route)
        new = self.directory.carriers.get(prefix)
        if old is None and new is None:
            return
        self.cache.carrier_changed(old, new)
        if not (old and new and old.routed_like(new)):
            self.transit.stale = True

    def advance(self, now: float) -> Changes:
        self.cache.refresh()
        flows, self.cache.changes = self.cache.changes, {}
        transit = self.transit.current if self.transit.advance(now) else None
        return Changes(self.advertiser.advance(now), flows, transit)
