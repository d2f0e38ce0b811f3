"""Reports on the LANs, the domain's other borders, and their members."""

from collections.abc import Mapping

from frmd.control import Report
from frmd.interior import Interior, listeners, sharing
from frmd.reports import counter_sections
from mcastlib.addresses import text
from mcastlib.forwarding import AREAS, Endpoint, Target

MEANINGS = {"igmp": listeners.COUNTERS, "mld": listeners.COUNTERS, "borders": sharing.COUNTERS}


class InteriorReporter:
    def __init__(self, inside: Interior, ours: bytes, missing: Mapping[str, str]) -> None:
        self._missing = missing
        self._inside = inside
        self._ours = ours
        self.topics = {
            "status": self._status,
            "groups": self._groups,
            "borders": self._borders,
            "counters": self._counters,
        }
        self.group_topics = {"members": lambda group: {"local": self._members(group)}}

    async def _status(self) -> Report:
        return {
            "groups": len(self._inside.members.groups),
            "lans": len(self._inside.lans),
            "lans_missing": list(self._missing),
        }

    async def _groups(self) -> Report:
        return {
            "lans": [
                {
                    "lan": each.lan.name,
                    "protocol": each.protocol,
                    "address": text(each.router.address),
                    "querier": text(each.router.querier),
                }
                for each in self._inside.listeners
            ],
            "groups": [
                {"group": text(group), **local}
                for group in sorted(self._inside.members.groups, key=lambda g: (len(g), g))
                for local in self._members(group)
            ],
        }

    async def _borders(self) -> Report:
        inside = self._inside
        forwarders = {
            each.attachment.lan.name: each.election.forwarder if each.election else self._ours
            for each in inside.lans.values()
        }
        in_step = inside.sharing.in_step if inside.sharing else {}
        return {
            "borders": [
                {"address": text(other.address), "state": "up" if up else "down"}
                for other, up in in_step.items()
            ],
            "lans": [
                {
                    "lan": name,
                    "forwarder": text(address) if address else None,
                    "here": address == self._ours,
                }
                for name, address in forwarders.items()
            ],
        }

    async def _counters(self) -> Report:
        return counter_sections(MEANINGS, self._inside.counters())

    def _name_of(self, target: Target) -> str | None:
        if isinstance(target, Endpoint):
            return None
        return "areas" if target == AREAS else self._inside.lans[target].attachment.lan.name

    def _members(self, group: bytes) -> list[Report]:
        return [
            {
                "lan": self._name_of(target),
                "border": text(target.address) if isinstance(target, Endpoint) else None,
                "known_by": known_by,
                "mode": "exclude" if interest.exclude else "include",
                "sources": [text(source) for source in sorted(interest.sources)],
            }
            for (target, known_by), interest in self._inside.members.groups.get(group, {}).items()
        ]
