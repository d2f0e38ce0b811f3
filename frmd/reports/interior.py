"""Reports on the LANs and their members."""

from frmd import interior
from frmd.control import Report
from frmd.reports import counter_section
from mcastlib.addresses import text

MEANINGS = {"igmp": interior.COUNTERS}


class InteriorReporter:
    def __init__(self, inside: interior.Interior) -> None:
        self._inside = inside
        self.topics = {"status": self._status, "groups": self._groups, "counters": self._counters}
        self.group_topics = {"members": lambda group: {"local": self._members(group)}}

    async def _status(self) -> Report:
        return {"groups": len(self._inside.members.groups)}

    async def _groups(self) -> Report:
        return {
            "lans": [
                {
                    "lan": each.lan.name,
                    "address": text(each.router.address),
                    "querier": text(each.router.querier),
                }
                for each in self._inside.lans.values()
            ],
            "groups": [
                {"group": text(group), **local}
                for group in sorted(self._inside.members.groups)
                for local in self._members(group)
            ],
        }

    async def _counters(self) -> Report:
        return counter_section("igmp", MEANINGS["igmp"], self._inside.counters())

    def _members(self, group: bytes) -> list[Report]:
        return [
            {
                "lan": self._inside.lans[lan].lan.name,
                "mode": "exclude" if interest.exclude else "include",
                "sources": [text(source) for source in sorted(interest.sources)],
            }
            for lan, interest in self._inside.members.groups.get(group, {}).items()
        ]
