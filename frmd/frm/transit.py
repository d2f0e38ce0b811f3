"""Whose packets we accept, and which edges we test in them.

A source's path through us is one that we advertised, so its next FRM hop after us is our own next
hop for that route. Any other match in a header is a false positive, and is never tested.

Sources learn of a route change after we do. So whatever stops being true lingers for a while:
their old headers keep working until the new ones arrive.
"""

from collections.abc import Mapping
from dataclasses import replace

from frmd.frm.directory import Directory
from frmd.frm.settings import FrmSettings
from mcastlib.forwarding import NextHop, Sender, Transit
from mcastlib.timers import Timers

_Fact = NextHop | tuple[bytes, Sender]


class TransitTable:
    def __init__(
        self, settings: FrmSettings, directory: Directory, is_customer: Mapping[int, bool]
    ) -> None:
        """`is_customer` covers the neighbouring ASes to which our own policy exports FRM routes."""
        self.current = Transit()
        self.stale = True
        self._settings = settings
        self._directory = directory
        self._is_customer = is_customer
        self._facts: set[_Fact] = set()
        self._lingering: Timers[_Fact] = Timers()

    @property
    def deadline(self) -> float:
        return self._lingering.deadline

    def advance(self, now: float) -> bool:
        """Bring `current` up to date, and say whether it changed."""
        if not self.stale and now < self.deadline:
            return False
        if self.stale:
            self.stale = False
            facts = self._next_hops() | self._senders()
            for fact in self._facts - facts:
                self._lingering.start(fact, now + self._settings.linger)
            for fact in facts - self._facts:
                self._lingering.stop(fact)
            self._facts = facts
        for _ in self._lingering.expire(now):
            pass
        previous, self.current = self.current, _most_generous([*self._lingering, *self._facts])
        return self.current != previous

    def _next_hops(self) -> set[_Fact]:
        directory = self._directory
        seen = set()
        for carrier in directory.carriers.values():
            first, *beyond = directory.frm_hops(carrier)
            seen.add((first, not beyond, carrier.customers_only))
        return {
            NextHop(asn, directory.forwarder(asn), leaf, customers_only)
            for asn, leaf, customers_only in seen
        }

    def _senders(self) -> set[_Fact]:
        # Behind a customer without FRM there may be anyone, even one of our peers.
        hidden = any(
            customer and not self._directory.runs_frm(asn)
            for asn, customer in self._is_customer.items()
        )
        known = [(c.param.forwarder.address, c.origin) for c in self._directory.carriers.values()]
        known += [(other.address.packed, other.asn) for other in self._settings.known_forwarders]
        return {
            (address, Sender(asn, customer_routes=hidden or self._is_customer.get(asn, True)))
            for address, asn in known
        }


def _most_generous(facts: list[_Fact]) -> Transit:
    """Facts about one neighbour merge into what allows most. The last address given wins."""
    next_hops: dict[int, NextHop] = {}
    senders: dict[bytes, Sender] = {}
    for fact in facts:
        if isinstance(fact, NextHop):
            earlier = next_hops.get(fact.asn, fact)
            next_hops[fact.asn] = replace(
                fact,
                leaf=fact.leaf and earlier.leaf,
                customers_only=fact.customers_only and earlier.customers_only,
            )
        else:
            address, sender = fact
            allowed = sender.customer_routes or senders.get(address, sender).customer_routes
            senders[address] = Sender(sender.asn, allowed)
    return Transit(tuple(next_hops[asn] for asn in sorted(next_hops)), senders)
