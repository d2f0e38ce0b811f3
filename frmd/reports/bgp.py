"""Reports on BGP, which are asked of the process that ExaBGP runs."""

from exacast_bgp import router, speaker
from exacast_bgp.link import Inspection, SessionState
from exacast_bgp.routes import GroupRoute
from exacast_bgp.settings import Neighbor, Session
from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.control import Report
from frmd.exabgp import Supervisor
from frmd.reports import counter_sections

MEANINGS = {"bgp": speaker.COUNTERS | router.COUNTERS}

_ABSENT = Inspection(0, [], settled=False, counters={}, route_count=0, routes=[], stray_params={})


class BgpReporter:
    def __init__(self, config: NodeConfig, link: BgpLink, exabgp: Supervisor) -> None:
        self._config = config
        self._link = link
        self._exabgp = exabgp
        self.topics = {
            "status": self._status,
            "neighbors": self._neighbors,
            "peers": self._peers,
            "routes": self._routes,
            "grib": self._grib,
            "counters": self._counters,
        }
        self.group_topics = {"grib": self._longest_match}

    async def _status(self) -> Report:
        bgp, sessions = await self._link.inspect() or _ABSENT, len(self._config.bgp.sessions)
        return {
            "mode": "sidecar" if self._config.bgp.is_sidecar else "standalone",
            "exabgp_pid": self._exabgp.pid,
            "exabgp_restarts": self._exabgp.restarts,
            "bgp_process_pid": bgp.pid or None,
            "sessions": sessions,
            "sessions_up": len(bgp.established),
            "settled": bgp.settled or not sessions,
        }

    async def _neighbors(self) -> Report:
        bgp = await self._link.inspect() or _ABSENT
        established = {state.peer: state for state in bgp.established}
        return {
            "sessions": [
                self._session(session, established.get(session.address), known=bool(bgp.pid))
                for session in self._config.bgp.sessions
            ]
        }

    async def _peers(self) -> Report:
        return {"bgp": (await self._neighbors())["sessions"]}

    def _session(self, session: Session, state: SessionState | None, known: bool) -> Report:
        external = session if isinstance(session, Neighbor) else None
        return {
            "address": str(session.address),
            "asn": external.asn if external else self._config.asn,
            "relation": external.relation if external else "internal",
            "frm": external.frm if external else True,
            "state": "established" if state else "down" if known else "unknown",
            "received": state.received if state else 0,
            "advertised": state.advertised if state else 0,
            "prefixes_heard": state.prefixes_heard if state else 0,
        }

    async def _routes(self) -> Report:
        bgp = await self._link.inspect(routes=True) or _ABSENT
        return {
            "total": bgp.route_count,
            "routes": [
                {
                    "prefix": str(route.prefix),
                    "next_hop": str(route.next_hop),
                    "as_path": route.as_path,
                    "carrier": route.carrier,
                }
                for route in sorted(bgp.routes, key=lambda r: (r.prefix.version, r.prefix))
            ],
        }

    async def _grib(self) -> Report:
        return {"group_routes": list(map(self._group_route, self._link.grib.routes))}

    def _longest_match(self, group: bytes) -> Report:
        route = self._link.grib.lookup(group)
        return {"group_routes": [self._group_route(route)] if route else []}

    def _group_route(self, route: GroupRoute) -> Report:
        return {
            "prefix": str(route.prefix),
            "root": (self._config.asn, *route.hops)[-1],
            "path": list(route.hops),
            "next_hop": route.peer and str(route.peer),
            "source": route.source,
        }

    async def _counters(self) -> Report:
        bgp = await self._link.inspect() or _ABSENT
        return counter_sections(MEANINGS, {"bgp": bgp.counters})
