"""Reports on BGMP. Target lists are given as the paper has them: peers, and the interior."""

import heapq
from collections.abc import Collection, Iterable, Iterator

from bgmp import router
from bgmp.attributes import Span
from bgmp.plan import Plan, SharedEntry
from bgmp.ways import Way
from frmd import bgmp_service
from frmd.bgmp_service import BgmpService
from frmd.control import Report
from frmd.reports import MAX_LISTED, counter_sections
from mcastlib.addresses import text
from mcastlib.forwarding import Endpoint, SourceEntry
from mcastlib.peering import transport

MEANINGS = {"bgmp": transport.COUNTERS | router.COUNTERS | bgmp_service.COUNTERS}

INTERIOR = "interior"


class BgmpReporter:
    def __init__(self, asn: int, service: BgmpService) -> None:
        self._asn = asn
        self._service = service
        self._router = service.router
        self._ways = service.router.ways
        self.topics = {
            "status": self._status,
            "bgmp": self._bgmp,
            "mrib": self._mrib,
            "peers": self._peers,
            "counters": self._counters,
        }
        self.group_topics = {"tree": self._tree}

    async def _status(self) -> Report:
        return {
            "bgmp_peers": len(self._service.peers),
            "bgmp_peers_up": len(self._router.established),
            "bgmp_groups": len(self._router.plans),
        }

    async def _bgmp(self) -> Report:
        blocks, plans = self._router.entries.held, self._router.plans
        entries = [self._shared(span, blocks[span]) for span in heapq.nsmallest(MAX_LISTED, blocks)]
        with_sources = (group for group, plan in plans.items() if plan.sources)
        for group in heapq.nsmallest(MAX_LISTED, with_sources):
            entries += self._sources(group, plans[group]) if len(entries) < MAX_LISTED else ()
        ranges = [way for prefix, way in self._ways.all.items() if prefix.is_multicast]
        return {
            "peers": list(map(self._peer, self._service.peers)),
            "ranges": list(map(self._range, _first(ranges))),
            "total": len(blocks) + sum(len(plan.sources) for plan in plans.values()),
            "entries": entries[:MAX_LISTED],
            "domains": self._domains,
        }

    async def _mrib(self) -> Report:
        ways = [way for prefix, way in self._ways.all.items() if not prefix.is_multicast]
        routes = [
            {
                "prefix": str(way.prefix),
                "table": way.route and way.route.table.name.lower(),
                "path": list(way.route.hops) if way.route else [],
                "peer": self._hop(way),
            }
            for way in _first(ways)
        ]
        return {"total": len(ways), "routes": routes}

    async def _peers(self) -> Report:
        return {"bgmp": list(map(self._peer, self._service.peers))}

    async def _counters(self) -> Report:
        return counter_sections(MEANINGS, {"bgmp": self._router.counters})

    def _tree(self, group: bytes) -> Report:
        root, plan = self._router.root_of(group), self._router.plans.get(group, Plan())
        shared = [self._shared(Span.of(group), plan.shared)] if plan.shared else []
        # Without a peer among its targets, a border only passes the group on inside the domain.
        on_tree = [e for e in shared if {e["parent"], *e["children"]} - {INTERIOR, None}]
        return {
            "root": self._range(root) if root and root.leads_somewhere else None,
            "entries": [*on_tree, *self._sources(group, plan)],
            "forwarding": list(_forwarding(plan)),
            "domains": self._domains,
        }

    @property
    def _domains(self) -> dict[str, int]:
        return {text(peer.address): each.asn for peer, each in self._ways.neighbors.items()}

    def _peer(self, forwarder: Endpoint) -> Report:
        peer, neighbor = self._service.peers[forwarder], self._ways.neighbors[forwarder]
        return {
            "address": str(peer.address),
            "asn": neighbor.asn,
            "forwarder": text(forwarder.address),
            "link": neighbor.link,
            "state": peer.machine.state.value,
            "joins": self._router.wishes.held[forwarder],
            "last_error": peer.machine.last_error,
        }

    def _range(self, way: Way) -> Report:
        return {
            "prefix": str(way.prefix),
            "root": way.route and (self._asn, *way.route.hops)[-1],
            "peer": self._hop(way),
            "handover": not way.settled and way.prefix.is_multicast,
        }

    def _hop(self, way: Way) -> str | None:
        return text(way.peer.address) if way.peer else INTERIOR if way.here else None

    def _shared(self, groups: Span, entry: SharedEntry) -> Report:
        root = self._router.root_of(groups.address)
        parent = self._target(entry.parent) if entry.parent or (root and root.here) else None
        return {
            "source": None,
            "group": str(groups.prefix) if groups.host_bits else text(groups.address),
            "parent": parent,
            "children": self._targets(entry.children, entry.lans, parent),
        }

    def _sources(self, group: bytes, plan: Plan) -> Iterator[Report]:
        for source, entry in sorted(plan.sources, key=lambda each: each[0]):
            parent = self._source_parent(source, group, entry)
            lans = self._router.lans.get(group)
            targets = entry.children | entry.branch
            yield {
                "source": text(source),
                "group": text(group),
                "parent": parent,
                "children": self._targets(targets, bool(lans and lans.wants(source)), parent),
            }

    def _source_parent(self, source: bytes, group: bytes, entry: SourceEntry) -> str | None:
        if entry.parent:
            return self._target(entry.parent)
        if self._ways.toward(source).here:
            return INTERIOR
        root = self._router.root_of(group)
        return self._target(root.peer) if root and root.leads_somewhere else None

    def _target(self, peer: Endpoint | None) -> str:
        return text(peer.address) if peer and not self._ways.is_internal(peer) else INTERIOR

    def _targets(self, peers: Collection[Endpoint], lans: bool, parent: str | None) -> list[str]:
        """The interior is one target, and so is not its own child."""
        targets = {*map(self._target, peers), *[INTERIOR] * lans}
        return sorted(targets - {INTERIOR} if parent == INTERIOR else targets)


def _forwarding(plan: Plan) -> Iterator[Report]:
    """The same entries border by border, with the domain's own named too."""
    lists = [(b"", plan.shared.parent, plan.shared.children)] if plan.shared else []
    lists += [(source, e.parent, e.children | e.branch) for source, e in plan.sources]
    for source, parent, children in sorted(lists, key=lambda each: each[0]):
        yield {
            "source": text(source) if source else None,
            "parent": parent and text(parent.address),
            "children": [text(child.address) for child in sorted(children)],
        }


def _first(ways: Iterable[Way]) -> list[Way]:
    return heapq.nsmallest(MAX_LISTED, ways, key=lambda way: Span.of(way.prefix))
