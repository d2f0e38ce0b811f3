"""Reports on CM. Each of the node's roles adds its part."""

import itertools
from collections.abc import Iterable, Iterator

from frmd.cm import links, service, shaper
from frmd.cm.service import CmService
from frmd.control import Report
from frmd.reports import MAX_LISTED, counter_sections
from mcastlib.addresses import text
from mcastlib.forwarding import DISCARD, OUTSIDE
from migp.cm import admission, controller, forwarder, gateway, peer, programmer, root
from migp.cm.controller import Controller
from migp.cm.messages import NO_GROUP, Standing
from migp.cm.peer import Peer
from migp.cm.tables import Cell, Column
from migp.cm.trees import Tree

_COUNTING = (
    links,
    peer,
    service,
    forwarder,
    shaper,
    gateway,
    controller,
    admission,
    programmer,
    root,
)
MEANINGS = {"cm": {name: words for each in _COUNTING for name, words in each.COUNTERS.items()}}

_LATEST_REFUSALS = 100


class CmReporter:
    def __init__(self, asn: int, cm: CmService) -> None:
        self.topics = {
            "status": self._status,
            "peers": self._peers,
            "cm": self._cm,
            "counters": self._counters,
        }
        self.group_topics = {"cm": self._report}
        self._asn = asn
        self._service = cm
        self._forwarder = cm.forwarder.core if cm.forwarder else None
        self._gateway = cm.gateway.core if cm.gateway else None
        self._root = cm.root

    async def _status(self) -> Report:
        sessions = list(self._sessions())
        roles = {"forwarder": self._forwarder, "gateway": self._gateway, "root": self._root}
        report: Report = {
            "cm_roles": [name for name, core in roles.items() if core],
            "cm_sessions": len(sessions),
            "cm_sessions_up": sum(each["state"] == "established" for each in sessions),
        }
        if self._forwarder:
            report["cm_entries"] = sum(map(len, self._forwarder.entries.values()))
        if self._gateway:
            report["cm_active"] = self._gateway.standby.active
        if active := self._gateway and self._gateway.controller:
            report |= {
                "cm_forwarders": len(active.network.usable),
                "cm_groups": len(active.trees),
                "cm_admissions": sum(map(len, active.registry.tickets.values())),
                "cm_reserved_bits": sum(sum(g.values()) for g in active.reservations.held.values()),
                "cm_unmet": len(active.reservations.short()),
            }
        return report | ({"cm_root_groups": len(self._root.backbones)} if self._root else {})

    async def _peers(self) -> Report:
        return {"cm": list(self._sessions())}

    async def _counters(self) -> Report:
        return counter_sections(MEANINGS, {"cm": self._service.counters})

    async def _cm(self) -> Report:
        return {"sessions": list(self._sessions())} | self._report(None)

    def _report(self, group: bytes | None) -> Report:
        """Of one group, or of all."""
        return {
            "forwarder": self._forwarder and _of_forwarder(self._forwarder, group),
            "gateway": self._of_gateway(group),
            "root": self._root and _of_root(self._root, group),
        }

    def _sessions(self) -> Iterator[Report]:
        by_role = {
            "forwarder": self._forwarder.gateways if self._forwarder else (),
            "gateway": self._gateway.peers if self._gateway else (),
            "root": self._root.peers if self._root else (),
        }
        return (self._session(role, each) for role, peers in by_role.items() for each in peers)

    def _session(self, ours: str, other: Peer) -> Report:
        standing = other.one(Standing)
        failing = self._gateway.failing if self._gateway and ours == "gateway" else {}
        snmp = other.role.name == "FORWARDER" and failing.get(other.address)
        return {
            "address": text(other.address) if other.address else "unknown",
            "asn": other.asn,
            "as": ours,
            "role": other.role.name.lower(),
            "state": "no snmp" if snmp else "established" if other.up else "down",
            "active": standing.active if standing and other.up else None,
            "last_error": snmp or other.last_error,
        }

    def _of_gateway(self, group: bytes | None) -> Report | None:
        if not (self._gateway and self._service.gateway):
            return None
        report = {
            "active": self._gateway.standby.active,
            "ospf_error": self._service.gateway.ospf_error,
        }
        active = self._gateway.controller
        return report | (_of_controller(active, group) if active else {})


def _chosen(groups: Iterable[bytes], group: bytes | None) -> list[bytes]:
    listed = (each for each in groups if each != NO_GROUP and group in (None, each))
    return sorted(itertools.islice(listed, MAX_LISTED))


def _of_forwarder(core: forwarder.Forwarder, group: bytes | None) -> Report:
    names = {DISCARD: "discard", OUTSIDE: "outside"}
    names |= {each.index: each.name for each in core.ports.interfaces}

    def ports(value: object) -> list[str]:
        numbers = sorted(value) if isinstance(value, frozenset) else ()
        return [
            names.get(n) or str(core.tables.get(Cell(Column.TUNNEL, number=n)) or n)
            for n in numbers
        ]

    cells = [c for g in _chosen(core.tables.cells, group) for c in core.tables.cells[g].items()]
    cells.sort(key=lambda each: (each[0].group, each[0].source, each[0].number))
    rows = [
        {
            "group": text(cell.group),
            "source": text(cell.source) if cell.source else None,
            "incoming": ports(value) if cell.source else None,
            "ports": ports(
                core.tables.get(cell._replace(column=Column.OUTGOING))
                or (not cell.source and value)
            ),
        }
        for cell, value in cells
        if cell.column in (Column.IO_SET, Column.INCOMING)
    ]
    reservations = [
        {"group": text(cell.group), "interface": names.get(cell.number), "rate": 1000 * value}
        for cell, value in cells
        if cell.column is Column.RATE and isinstance(value, int)
    ]
    return {"rows": rows[:MAX_LISTED], "reservations": reservations[:MAX_LISTED]}


def _of_controller(core: Controller, group: bytes | None) -> Report:
    network, serving = core.network, core.uplink.serving
    groups = _chosen({*core.trees, *core.registry.groups}, group)
    tickets = (t for each in groups for t in core.registry.tickets.get(each, {}).values())
    refusals = [
        (*key, why) for key, why in core.admission.refusals.items() if group in (None, key[0])
    ]
    return {
        "root": text(serving.address) if serving else None,
        "tunnel_end": text(core.tunnel_end) if core.tunnel_end else None,
        "forwarders": [
            {
                "address": text(router),
                "programmed": bool(core.programmer.images.get(router)),
                "neighbors": [text(each) for each in sorted(network.hops[router])],
            }
            for router in sorted(network.ports)
        ],
        "groups": [_of_group(core, each) for each in groups],
        "admissions": [
            {
                "group": text(ticket.group),
                "host": text(ticket.host),
                "forwarder": text(ticket.router),
                "creator": ticket.creator,
                "rate": ticket.rate,
                "short_on": core.reservation(ticket.group, ticket.holder)[1] or None,
            }
            for ticket in itertools.islice(tickets, MAX_LISTED)
        ],
        "links": [
            {
                "forwarder": text(router),
                "interface": each.name,
                "capacity": each.capacity,
                "reservable": core.reservations.limit(network, (router, each.index)),
                "reserved": sum(core.reservations.held.get((router, each.index), {}).values()),
            }
            for router, ports in sorted(network.ports.items())
            for each in ports.interfaces
            if each.capacity
        ],
        "refusals": [
            {"group": text(address), "host": text(host), "reason": reason}
            for address, host, reason in refusals[-_LATEST_REFUSALS:]
        ],
    }


def _of_group(core: Controller, group: bytes) -> Report:
    known, trees = core.registry.groups.get(group), core.trees.get(group)
    every_tree = [trees.shared, *trees.of_senders.values()] if trees else []
    doors = {door for each in trees.demand.doors.values() for door in each} if trees else set()
    return {
        "group": text(group),
        "creator": known.definition.creator if known else None,
        "closed": bool(known and known.definition.closed),
        "local": bool(known and known.rules and known.rules.local),
        "tree": "shortest" if trees and trees.demand.shortest else "shared",
        "settled": core.is_settled(group),
        "lans": sum(map(bool, trees.demand.lans.values())) if trees else 0,
        "senders": sorted(map(text, trees.demand.senders)) if trees else [],
        "hops": [
            [text(a), text(b)] for a, b in sorted(set().union(*(t.edges for t in every_tree)))
        ],
        "outside": sorted("border" if door == OUTSIDE else str(door) for door in doors),
    }


def _of_root(core: root.Root, group: bytes | None) -> Report:
    def of_group(address: bytes) -> Report:
        definition, backbone = core.definition(address), core.backbones.get(address)
        tree: Tree[int] = backbone.tree if backbone else Tree()
        return {
            "group": text(address),
            "creator": definition.creator if definition else None,
            "closed": bool(definition and definition.closed),
            "domains": sorted({each.asn for each in core.memberships(address)}),
            "responsible": backbone is not None,
            "tunnels": [list(edge) for edge in sorted(tree.edges)],
            "depth": backbone.depth if backbone else None,
            "ready": backbone.ready if backbone else None,
        }

    return {"started": core.started, "groups": list(map(of_group, _chosen(core.groups, group)))}
