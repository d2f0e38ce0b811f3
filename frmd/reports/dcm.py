"""Reports on DCM."""

import itertools
from collections import Counter

from frmd.control import Report
from frmd.dcm import links
from frmd.reports import MAX_LISTED, counter_sections
from mcastlib.addresses import text
from migp.dcm import router
from migp.dcm.messages import Topic
from migp.dcm.ranges import range_of
from migp.dcm.session import Session

MEANINGS = {"dcm": router.COUNTERS | links.COUNTERS}


class DcmReporter:
    def __init__(self, asn: int, core: router.Router) -> None:
        self.topics = {
            "status": self._status,
            "peers": self._peers,
            "dcm": self._dcm,
            "counters": self._counters,
        }
        self.group_topics = {"dcm": self._group}
        self._asn = asn
        self._router = core

    async def _status(self) -> Report:
        core = self._router
        return {
            "dcm_area": core.settings.area,
            "dcm_sessions": len(core.sessions),
            "dcm_sessions_up": sum(each.hello is not None for each in core.sessions.values()),
            "dcm_ranges": len(core.status.ranges),
            "dcm_groups": sum(map(len, core.tree.values())),
            "dcm_labels": sum(each.heard[Topic.LABELS].count for each in core.peers),
            "dcm_flows": len(core.flows.spreads),
        }

    async def _peers(self) -> Report:
        return {"dcm": list(map(self._session, self._router.sessions.values()))}

    async def _dcm(self) -> Report:
        core, served = self._router, Counter(self._router.cores.values())
        groups = itertools.islice(itertools.chain(*core.tree.values()), MAX_LISTED)
        return {
            "area": core.settings.area,
            "sessions": (await self._peers())["dcm"],
            "cores": [
                {"address": text(each), "ranges": served[each], "via": self._via(each)}
                for each in sorted(core.bootstrap.candidates)
            ],
            "routers": list(map(text, sorted(core.bootstrap.routers))),
            "total": sum(map(len, core.tree.values())),
            "entries": [{"group": text(group)} | self._entry(group) for group in sorted(groups)],
        }

    async def _counters(self) -> Report:
        return counter_sections(MEANINGS, {"dcm": self._router.counters})

    def _group(self, group: bytes) -> Report:
        core = self._router
        number = range_of(group, core.settings.mask)
        labelled = (each for each in core.peers if each.heard[Topic.LABELS].has(number, group))
        return self._entry(group) | {
            "range": number,
            "joined": group in core.tree[number],
            "labelled": [text(each.address) for each in labelled],
            "flows": [
                {
                    "source": text(key.channel.source),
                    "from_border": key.relayed,
                    "to_border": spread.border is not None,
                    "tunnels": [text(first) for first in spread.lists],
                    "behind_them": sum(map(len, spread.lists.values())),
                }
                for key, spread in core.flows.spreads.items()
                if key.channel.group == group
            ],
        }

    def _entry(self, group: bytes) -> Report:
        number = range_of(group, self._router.settings.mask)
        core, children = self._router.cores.get(number), self._router.tree[number].get(group, ())
        return {
            "core": text(core) if core else None,
            "via": self._via(core) if core else None,
            "children": list(map(text, sorted(children))),
        }

    def _via(self, core: bytes) -> str | None:
        """None if no router that we hear has a way to it."""
        if session := self._router.upstream.get(core):
            return text(session.address)
        return "here" if core == self._router.address else None

    def _session(self, session: Session) -> Report:
        settings = self._router.settings
        lists = {
            "neighbor": settings.neighbors,
            "peer": settings.other_peers,
            "cell": settings.cells,
        }
        roles = (
            role for role, listed in lists.items() if session.address in {a.packed for a in listed}
        )
        return {
            "address": text(session.address),
            "asn": self._asn,
            "role": ", ".join(roles),
            "area": session.hello and session.hello.area,
            "state": "established" if session.hello else "down",
            "ranges": len(session.status.ranges),
            "joins": session.heard[Topic.JOINS].count,
            "labels": session.heard[Topic.LABELS].count,
            "last_error": session.last_error,
        }
