"""Reports on MASC: its peers, the address space, and the leases."""

import heapq
from collections.abc import Iterator
from ipaddress import ip_address

from frmd import allocation, masc_service
from frmd.control import Report
from frmd.masc_service import MascService
from frmd.reports import MAX_LISTED, counter_sections
from masc import claimant, flooding
from masc.blocks import Block, common, total
from masc.level import Level, Space
from masc.records import PENDING, Neighbor, Role
from mcastlib.peering import transport

MEANINGS = {
    "masc": transport.COUNTERS
    | flooding.COUNTERS
    | claimant.COUNTERS
    | allocation.COUNTERS
    | masc_service.COUNTERS
}


class MascReporter:
    def __init__(self, service: MascService) -> None:
        self._service = service
        self._node = service.node
        self.topics = {
            "status": self._status,
            "masc": self._masc,
            "leases": self._leases,
            "peers": self._peers,
            "counters": self._counters,
        }
        self.group_topics = {"leases": self._lease}

    async def _status(self) -> Report:
        return {
            "masc_peers": len(self._service.peers),
            "masc_peers_up": len(self._service.node_ids),
            "masc_ranges": list(map(str, self._node.ranges)),
            "masc_database": self._service.store_error or "ok",
            "leases": len(self._node.leases),
        }

    async def _masc(self) -> Report:
        node, now = self._node, self._service.now()
        levels = [node.claimant(seat.role, seat.family).level(now) for seat in node.holdings]
        return {
            "asn": node.asn,
            "node_id": str(ip_address(node.node)),
            "parents": node.settings.all_parents,
            "peers": list(map(self._peer, self._service.peers)),
            "spaces": [self._space(level, space) for level in levels for space in level.spaces],
            "utilization": [self._utilization(f, now) for f in node.settings.families],
        }

    def _peer(self, neighbor: Neighbor) -> Report:
        machine = self._service.peers[neighbor].machine
        return {
            "address": neighbor.name,
            "asn": neighbor.asn,
            "role": neighbor.role.name.lower(),
            "state": machine.state.value,
            "last_error": machine.last_error,
        }

    def _space(self, level: Level, space: Space) -> Report:
        parts = [
            (block, state, asn, until)
            for whole, state, asn, until in self._parts(level, space)
            for block in common([whole], [space.block])
        ]
        free = space.block.without(part[0] for part in parts)
        return {
            "prefix": str(space.block),
            "owner": space.under or None,
            "expires": space.expires if space.under else None,
            "draining": space.deprecated,
            "free": total(free),
            "parts": [
                {"prefix": str(block), "state": state, "asn": asn, "until": until}
                for block, state, asn, until in sorted(parts)
            ],
        }

    def _parts(self, level: Level, space: Space) -> Iterator[tuple[Block, str, int, int]]:
        asn, lower = self._node.asn, level.seat.role is Role.CHILD
        for (block, entry), holding in zip(
            level.pieces, self._node.holdings[level.seat], strict=False
        ):
            state = "closed" if holding.closed else "draining" if holding.draining else "held"
            if entry.under == space.under:
                yield block, state, asn, holding.expires
        for record in (each.record for each in level.claims if each.under == space.under):
            yield record.block, "claimed", asn, record.lapses
        for entry in (each for each in level.rivals if each.under == space.under):
            record = entry.record
            state = ("child" if lower else "sibling") + " claims" * (record.kind in PENDING)
            for block in self._node.cache.occupied_by(entry):
                yield block, state, record.domain, record.lapses

    def _utilization(self, family: int, now: float) -> Report:
        node = self._node
        by_role = {seat.role: each for seat, each in node.holdings.items() if seat.family == family}
        held = sum(holding.block.size for holding in by_role[Role.INTERNAL])
        used = sum(holding.used for holding in by_role[Role.INTERNAL])
        leasable = (each for each in by_role[node.lease_role] if not each.closed)
        return {
            "family": family,
            "held": held,
            "used": used,
            "utilization": round(used / held, 3) if held else 0.0,
            "leased": node.leases.addresses(family, "leased"),
            "leasable": sum(holding.block.size - holding.used for holding in leasable),
            "borrowed": node.leases.addresses(family, "borrowed"),
            "short_of_space": any(node.claimant(role, family).plan.short for role in by_role),
        }

    async def _leases(self) -> Report:
        self._service.now()
        listed = heapq.nsmallest(MAX_LISTED, self._node.leases, key=lambda lease: lease.key)
        return {"total": len(self._node.leases), "leases": list(map(allocation.describe, listed))}

    def _lease(self, group: bytes) -> Report:
        self._service.now()
        lease = self._node.leases.around(allocation.group_block(str(ip_address(group))))
        return {"total": int(bool(lease)), "leases": [allocation.describe(lease)] if lease else []}

    async def _peers(self) -> Report:
        return {"masc": list(map(self._peer, self._service.peers))}

    async def _counters(self) -> Report:
        return counter_sections(MEANINGS, {"masc": self._node.counters})
