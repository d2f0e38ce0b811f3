"""Whose packets we accept, and which edges we test in them.

A source's path through us is one that we advertised, so its next FRM hop after us is the next
hop that one of our borders has for that route. Any other match in a header is a false positive,
and is never tested.

Sources learn of a route change after we do. So whatever stops being true lingers for a while:
their old headers keep working until the new ones arrive.
"""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from frmd.frm.directory import Carrier, Directory
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Prefix
from mcastlib.forwarding import NextHop, Sender, Transit
from mcastlib.timers import Timers

Fact = TypeVar("Fact", bound=Hashable)


class _Lingering(Generic[Fact]):
    """What is true, and what was until lately."""

    def __init__(self, linger: float) -> None:
        self.timers: Timers[Fact] = Timers()
        self._true: set[Fact] = set()
        self._linger = linger

    def update(self, facts: set[Fact] | None, now: float) -> list[Fact] | None:
        """All facts, the true ones last; None if there are no new `facts` and none has expired."""
        if facts is not None:
            for fact in self._true - facts:
                self.timers.start(fact, now + self._linger)
            for fact in facts - self._true:
                self.timers.stop(fact)
            self._true = facts
        expired = list(self.timers.expire(now))
        return [*self.timers, *self._true] if expired or facts is not None else None


class _Use(NamedTuple):
    """What one carrier's route asks of its next hop."""

    next_hop: int
    ends_there: bool
    customers_only: bool


class TransitTable:
    def __init__(
        self,
        settings: FrmSettings,
        directory: Directory,
        is_customer: Mapping[int, bool],
        other_borders: Mapping[bytes, int],
    ) -> None:
        """`is_customer` covers the neighbouring ASes to which our own policy exports FRM routes."""
        self.current = Transit()
        self._directory = directory
        self._other_borders = other_borders
        self._neighbors: set[int] = set()
        self._removed: set[int] = set()
        """Former neighbours. They were taken out on purpose, so they do not linger."""
        self.configure(settings, is_customer)
        self._crossing: dict[int, set[Prefix]] = {}
        self._moved: set[Prefix] = set()
        self._use_of: dict[Prefix, list[_Use]] = {}
        self._uses: Counter[_Use] = Counter()
        self._next_hops: _Lingering[NextHop] = _Lingering(settings.linger)
        self._senders: _Lingering[tuple[bytes, Sender]] = _Lingering(settings.linger)

    @property
    def stale(self) -> bool:
        return self.senders_stale or bool(self._moved)

    @property
    def deadline(self) -> float:
        return min(self._next_hops.timers.deadline, self._senders.timers.deadline)

    def configure(self, settings: FrmSettings, is_customer: Mapping[int, bool]) -> None:
        self._removed = (self._removed | self._neighbors) - is_customer.keys()
        self._neighbors = set(is_customer)
        self._settings = settings
        # We cannot tell what our other borders offer to whom.
        self._is_customer = {} if self._other_borders else is_customer
        self.senders_stale = True

    def carrier_changed(self, prefix: Prefix, old: Carrier | None, new: Carrier | None) -> None:
        """It has come, gone or moved."""
        for asn in _crossed(old):
            self._crossing[asn].remove(prefix)
            if not self._crossing[asn]:
                del self._crossing[asn]
        for asn in _crossed(new):
            self._crossing.setdefault(asn, set()).add(prefix)
        self._moved.add(prefix)
        if old and new and old.param.addresses == new.param.addresses:
            return
        self.senders_stale = True
        for carrier in filter(None, (old, new)):  # its domain may have begun or ceased to be a hop
            self._moved |= self._crossing.get(carrier.origin, set())

    def advance(self, now: float) -> bool:
        """Bring `current` up to date, and say whether it changed."""
        before = self.current
        hops = self._next_hops.update(self._true_next_hops() if self._moved else None, now)
        if hops is not None:
            timers = self._next_hops.timers
            hops = [hop for hop in hops if not (hop.asn in self._removed and hop in timers)]
        if hops is not None and (merged := _merge_next_hops(hops)) != before.next_hops:
            self.current = replace(self.current, next_hops=merged)
        senders = self._senders.update(self._true_senders() if self.senders_stale else None, now)
        if senders is not None and (by_address := _merge_senders(senders)) != before.senders:
            self.current = replace(self.current, senders=by_address)
        return self.current is not before

    def _true_next_hops(self) -> set[NextHop]:
        directory = self._directory
        while self._moved:
            prefix = self._moved.pop()
            self._uses.subtract(self._use_of.pop(prefix, ()))
            if carrier := directory.carriers.get(prefix):
                paths = (directory.frm_hops(carrier, hops) for hops in carrier.paths)
                uses = [_Use(path[0], len(path) == 1, carrier.customers_only) for path in paths]
                self._use_of[prefix] = uses
                self._uses.update(uses)
        self._uses = +self._uses
        return {
            NextHop(use.next_hop, directory.forwarder(use.next_hop), *use[1:]) for use in self._uses
        }

    def _true_senders(self) -> set[tuple[bytes, Sender]]:
        self.senders_stale = False
        directory = self._directory
        # Behind a customer without FRM there may be anyone, even one of our peers.
        hidden = any(
            is_it and not directory.runs_frm(asn) for asn, is_it in self._is_customer.items()
        )
        params = [*directory.bystanders.values(), *(c.param for c in directory.carriers.values())]
        # Later entries win: a domain's word about an address outside its prefix counts least.
        known = {address: param.origin for param in params for address in param.sends_from}
        known |= {param.forwarder.address: param.origin for param in params}
        known |= {other.address.packed: other.asn for other in self._settings.known_forwarders}
        known |= self._other_borders
        return {
            (address, Sender(asn, customer_routes=hidden or self._is_customer.get(asn, True)))
            for address, asn in known.items()
        }


def _crossed(carrier: Carrier | None) -> set[int]:
    return {asn for hops in carrier.paths for asn in hops} if carrier else set()


# Facts about one neighbour merge into what allows most. The last address or AS given wins.


def _merge_next_hops(facts: list[NextHop]) -> tuple[NextHop, ...]:
    merged: dict[int, NextHop] = {}
    for hop in facts:
        earlier = merged.get(hop.asn, hop)
        restricted = hop.customers_only and earlier.customers_only
        merged[hop.asn] = replace(hop, leaf=hop.leaf and earlier.leaf, customers_only=restricted)
    return tuple(merged[asn] for asn in sorted(merged))


def _merge_senders(facts: list[tuple[bytes, Sender]]) -> dict[bytes, Sender]:
    merged: dict[bytes, Sender] = {}
    for address, sender in facts:
        generous = address in merged and merged[address].customer_routes
        merged[address] = Sender(sender.asn, True) if generous else sender
    return merged
