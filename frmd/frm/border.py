"""One border's FRM: events and `now` go in; announcements, requests and table changes come out."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from exacast_bgp.attributes import FrmValues
from exacast_bgp.routes import CarrierRoute
from frmd.frm import cache, directory, repair, stops
from frmd.frm.advertiser import Advertiser
from frmd.frm.cache import HeaderCache
from frmd.frm.directory import Carrier, Directory
from frmd.frm.messages import Fetch, Message, Reason, Refused, Stop
from frmd.frm.planning import Plan
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmSettings
from frmd.frm.transit import TransitTable
from frmd.frm.versions import EMPTY
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import Flow, FlowKey, NeighborChannel, Transit
from mcastlib.timers import Timers

COUNTERS = directory.COUNTERS | cache.COUNTERS | repair.COUNTERS | stops.COUNTERS

_SLOWEST_PATH = 180.0
"""How far one path's announcements may lag behind another's, with MRAI timers on the way."""

Errand = repair.Repair | stops.Request
"""A request to another forwarder. The caller runs it, then hands it to `Border.finish`."""


@dataclass(frozen=True, slots=True)
class Changes:
    announcements: Mapping[Prefix, FrmValues]
    covered: frozenset[Prefix] | None
    """The customers' carriers that our announcements speak for; None before the first."""
    flows: Mapping[FlowKey, Flow | None]
    transit: Transit | None
    stops: Mapping[NeighborChannel, bool]
    errands: Sequence[Errand]


class Border:
    """After any event, call `advance` by `deadline` and carry out what it returns."""

    def __init__(
        self,
        asn: int,
        settings: FrmSettings,
        is_customer: Mapping[int, bool],
        epoch: int,
        has_members: Callable[[Channel], bool] = lambda _: False,
        other_borders: Collection[bytes] = (),
    ) -> None:
        """`has_members` says whether a host in the domain wants a sender's packets."""
        self.counters: Counter[str] = Counter()
        self.policy = GroupPolicy(settings)
        self.advertiser = Advertiser(asn, settings, epoch)
        self.directory = Directory(settings, self.counters)
        self.transit = TransitTable(
            settings, self.directory, is_customer, dict.fromkeys(other_borders, asn)
        )
        self.rules = stops.Rules(settings, self.directory, self.counters)
        self.requests = stops.Requests(settings, self.directory, self.counters)
        self._repairs = repair.Repairs(self.directory, self.counters)
        self._asn = asn
        self._settings = settings
        self._has_members = has_members
        self._interest_grew = False
        self._doubts: Timers[Prefix] = Timers()
        # A source numbers its headers from 0. Ours for its packet must differ from those, and
        # from those of another aggregator on the same way.
        relay_numbers = 0x8000 | asn * 0x9E37 & 0x7FFF
        self.caches = {
            False: HeaderCache(settings, self.directory, self.counters, self._may_send),
            True: HeaderCache(settings, self.directory, self.counters, self._relays, relay_numbers),
        }
        """Of our own senders' flows and (True) of those that we relay to aggregated customers."""

    @property
    def deadline(self) -> float:
        pending = any(each.pending for each in self.caches.values())
        if pending or self.transit.stale or self.rules.changes or self._interest_grew:
            return -math.inf
        timed = (
            self.advertiser,
            self.transit,
            self._repairs,
            self._doubts,
            self.rules.timers,
            self.requests.timers,
        )
        return min(part.deadline for part in timed)

    def configure(self, settings: FrmSettings, is_customer: Mapping[int, bool]) -> None:
        """Only policy and neighbours may differ. Afterwards, `set_wanted` each channel again."""
        self.policy = GroupPolicy(settings)
        self.transit.configure(settings, is_customer)
        for headers in self.caches.values():
            for channel in headers.plans:
                headers.touch(channel)

    def flow(self, key: FlowKey, size: int) -> Flow:
        return self.caches[key.relayed].flow(key.channel, size)

    def plans(self) -> dict[FlowKey, Plan]:
        return {
            FlowKey(channel, relayed): plan
            for relayed, headers in self.caches.items()
            for channel, plan in headers.plans.items()
        }

    def retire(self, idle: Collection[FlowKey]) -> None:
        for relayed, headers in self.caches.items():
            headers.retire(key.channel for key in idle if key.relayed == relayed)

    def set_wanted(self, channel: Channel, wanted: bool, now: float) -> None:
        """The domain has gained its first member of `channel`, or lost its last."""
        if wanted and self.policy.crosses_boundary(channel.group):
            self.advertiser.join(channel)
        else:
            self.advertiser.leave(channel, now)

    def members_changed(self) -> None:
        """`has_members` may now hold for more."""
        self._interest_grew = True

    def route_changed(self, prefix: Prefix, route: CarrierRoute | None, now: float) -> None:
        old = self.directory.carriers.get(prefix)
        bystander = self.directory.bystanders.get(prefix)
        self.directory.update(prefix, route)
        self._carrier_changed(prefix, old, now)
        after = self.directory.bystanders.get(prefix)
        if (bystander and bystander.addresses) != (after and after.addresses):
            self.transit.senders_stale = True

    def saw_unwanted(self, streams: set[NeighborChannel], now: float) -> None:
        self.requests.observe(
            {s for s in streams if s.asn != self._asn and not self._wants(s.channel)}, now
        )

    def answer(self, address: bytes, request: Message, now: float) -> list[Message]:
        """What to say to the forwarder that has connected from `address`."""
        sender = self.transit.current.senders.get(address)
        if sender is None:
            return [Refused(Reason.UNKNOWN_FORWARDER)]
        if isinstance(request, Stop):
            return [self.rules.replace(sender.asn, request, now)]
        if not isinstance(request, Fetch):
            return [Refused(Reason.NOT_UNDERSTOOD)]
        ours = request.prefix in self._settings.endpoints
        holder = self.advertiser if ours else self.directory.mirrors.get(request.prefix)
        answers = repair.serve(request, holder.history if holder else None)
        self.counters["repairs_served"] += not isinstance(answers[-1], Refused)
        return answers

    def finish(self, errand: Errand, now: float) -> None:
        if isinstance(errand, stops.Request):
            self.requests.finish(errand, now)
        elif self._repairs.finish(errand, now):
            prefix = errand.request.prefix
            old = self.directory.carriers[prefix]
            self.directory.repaired(prefix)
            self._carrier_changed(prefix, old, now)

    def advance(self, now: float) -> Changes:
        for prefix in self._doubts.expire(now):
            old = self.directory.carriers[prefix]
            self.directory.believe(prefix)
            self._carrier_changed(prefix, old, now)
        if self._interest_grew:
            self._interest_grew = False
            self.requests.take_back(self._wants, now)
        self.rules.advance(now)
        stop_changes, self.rules.changes = self.rules.changes, {}
        flows: dict[FlowKey, Flow | None] = {}
        for relayed, headers in self.caches.items():
            for stop in stop_changes:
                headers.touch(stop.channel)
            headers.refresh()
            flows |= {FlowKey(channel, relayed): flow for channel, flow in headers.changes.items()}
            headers.changes.clear()
        return Changes(
            announcements=self.advertiser.advance(now),
            covered=self.advertiser.covered,
            flows=flows,
            transit=self.transit.current if self.transit.advance(now) else None,
            stops=stop_changes,
            errands=[*self._repairs.start_due(now), *self.requests.start_due(now)],
        )

    def _carrier_changed(self, prefix: Prefix, old: Carrier | None, now: float) -> None:
        self._repairs.review(prefix, now)
        if prefix not in self.directory.doubted:
            self._doubts.stop(prefix)
        elif prefix not in self._doubts:
            self._doubts.start(prefix, now + _SLOWEST_PATH)
        new = self.directory.carriers.get(prefix)
        if old is None and new is None:
            return
        for headers in self.caches.values():
            headers.carrier_changed(old, new)
        if not (old and new and old.routed_like(new)):
            self.transit.carrier_changed(prefix, old, new)
        self.rules.carrier_changed(old, new)
        if new and self._aggregates(new) and new.version is not EMPTY:
            self.advertiser.aggregate(prefix, new.version)
            self._interest_grew = True
        elif old and self._aggregates(old):
            self.advertiser.aggregate(prefix, None)

    def _aggregates(self, carrier: Carrier) -> bool:
        """By any border's path: others may send to us what another has drawn."""
        return any(hops[0] in self._settings.aggregate for hops in carrier.paths)

    def _may_send(self, channel: Channel, member: Carrier) -> bool:
        if not self.policy.crosses_boundary(channel.group):
            return False
        if not self.policy.rules and not self.rules.held:
            return True
        first_hop = self.directory.frm_hops(member)[0]
        allowed = self.policy.allows(first_hop, True, channel.group)
        return allowed and not self.rules.stops(first_hop, channel)

    def _relays(self, channel: Channel, member: Carrier) -> bool:
        return self._aggregates(member) and self._may_send(channel, member)

    def _wants(self, channel: Channel) -> bool:
        """For a host of ours, or for a customer that the previous hop cannot see."""
        hidden = self.directory.matching(channel) if self._settings.aggregate else ()
        return self._has_members(channel) or any(map(self._aggregates, hidden))
