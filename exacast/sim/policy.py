"""BGP's routes on a graph of relationships.

An AS prefers a customer's route to a peer's to a provider's, then the shortest, then the neighbour
with the lowest number. It offers its customers every route, and others only its customers' routes.
So a path climbs, crosses at most one peering, and descends.

A table is one AS's route to every other, in arrays by their place in `Graph.asns`.
"""

import functools
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exacast.sim.graph import Graph
from exacast.sim.network import Use
from frmd.frm.tree import Path

USERS = 10**9
"""A graph has no prefixes. Its domains share these by their numbers of neighbours."""

_CUSTOMER, _PEER, _PROVIDER = range(3)
_NONE, _FAR = -1, 10_000
_CACHED_ROUTES = 40_000_000

_Places = NDArray[np.int32]


class _Table(NamedTuple):
    length: NDArray[np.int16]
    kind: NDArray[np.int8]
    via: _Places
    """The provider that the route is from; for another kind, the last AS before its end."""
    next_hop: _Places
    """The first AS on it that runs FRM."""


class PolicyNetwork:
    def __init__(self, graph: Graph, source: int, deployed: Collection[int]) -> None:
        self.source = source
        self.deployed = deployed
        self._graph = graph
        self._place = {asn: place for place, asn in enumerate(graph.asns)}
        self._runs_frm = np.array([asn in deployed for asn in graph.asns])
        self._counts = np.array([len(each) for each in graph.customers.values()])
        self._starts = np.cumsum(self._counts) - self._counts
        self._customers = self._places([c for each in graph.customers.values() for c in each])
        self._table = functools.lru_cache(_CACHED_ROUTES // len(graph.asns))(self._whole_table)
        self._cone = functools.lru_cache(16)(self._customer_routes)
        self._trust = functools.cache(self._not_customers)
        self.route = functools.cache(self._route)
        reached = np.flatnonzero((self._table(source).length < _FAR) & self._runs_frm)
        ends = (graph.asns[place] for place in reached.tolist())
        self.paths = {end: self._walk(source, end) for end in ends if end != source}

    def neighbors(self, asn: int) -> list[int]:
        return self._graph.neighbors(asn)

    def uses(self, asn: int, restricted_too: bool) -> list[Use]:
        table = self._table(asn) if restricted_too else self._cone(asn)
        ends = np.flatnonzero((table.next_hop != _NONE) & self._runs_frm)
        hops = table.next_hop[ends]
        passed = set(np.unique(hops[hops != ends]).tolist())
        for_all = set(np.unique(hops[table.kind[ends] == _CUSTOMER]).tolist())
        return [
            Use(self._graph.asns[hop], hop not in passed, hop not in for_all)
            for hop in np.unique(hops).tolist()
        ]

    def may_be_customer(self, sender: int, of: int) -> bool:
        return sender not in self._trust(of)

    def users(self) -> dict[int, list[int]]:
        share = USERS / (2 * self._graph.links)
        return {asn: [round(share * len(self.neighbors(asn)))] for asn in self.paths}

    def _not_customers(self, asn: int) -> frozenset[int]:
        """Behind a customer without FRM there may be anyone."""
        graph = self._graph
        hidden = any(customer not in self.deployed for customer in graph.customers[asn])
        return frozenset(() if hidden else graph.providers[asn] + graph.peers[asn])

    def _route(self, start: int, end: int) -> Path:
        if start in self._graph.providers[end]:
            return (end,)
        below = self._cone(start).length[self._place[end]] < _FAR
        return self._descent(self._cone(start), end) if below else self._walk(start, end)

    def _walk(self, start: int, end: int) -> Path:
        climb, place = [], self._place[end]
        while (table := self._table(start)).kind[place] == _PROVIDER:
            climb.append(start := self._graph.asns[table.via[place]])
        return (*climb, *self._descent(table, end))

    def _descent(self, table: _Table, end: int) -> Path:
        backward, place = [], self._place[end]
        for _ in range(table.length[place]):
            backward.append(self._graph.asns[place])
            place = table.via[place]
        return tuple(reversed(backward))

    def _customer_routes(self, asn: int) -> _Table:
        size = len(self._place)
        nowhere = (np.full(size, _NONE, np.int32) for _ in range(2))
        table = _Table(np.full(size, _FAR, np.int16), np.zeros(size, np.int8), *nowhere)
        table.length[self._place[asn]] = 0
        self._descend(table, asn, self._graph.customers[asn], _CUSTOMER)
        return table

    def _whole_table(self, asn: int) -> _Table:
        table = self._customer_routes(asn)
        self._descend(table, asn, self._graph.peers[asn], _PEER)
        lacking = table.length == _FAR
        for provider in self._graph.providers[asn]:
            offer, place = self._table(provider), self._place[provider]
            better = lacking & (offer.length + 1 < table.length)
            np.copyto(table.length, offer.length + 1, where=better)
            np.copyto(
                table.next_hop, place if self._runs_frm[place] else offer.next_hop, where=better
            )
            table.kind[better], table.via[better] = _PROVIDER, place
        return table

    def _descend(self, table: _Table, asn: int, neighbors: list[int], kind: int) -> None:
        """Breadth first. Each level stays in the order of its paths, so the first offer wins."""
        level = self._places(neighbors)
        above = np.full_like(level, self._place[asn])
        for length in itertools.count(1):
            new = np.flatnonzero(table.length[level] == _FAR)
            if not len(new):
                return
            firsts = new[np.sort(np.unique(level[new], return_index=True)[1])]
            level, above = level[firsts], above[firsts]
            table.length[level], table.kind[level], table.via[level] = length, kind, above
            earlier, own = table.next_hop[above], np.where(self._runs_frm[level], level, _NONE)
            table.next_hop[level] = np.where(earlier == _NONE, own, earlier)
            counts = self._counts[level]
            shifts = np.repeat(self._starts[level] - (np.cumsum(counts) - counts), counts)
            level, above = self._customers[shifts + np.arange(len(shifts))], level.repeat(counts)

    def _places(self, asns: list[int]) -> _Places:
        return np.array([self._place[asn] for asn in asns], np.int32)
