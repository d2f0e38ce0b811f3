"""Drives the DCM core, between the LANs' members and the data plane."""

import asyncio
import math
from collections.abc import Callable, Collection

from frmd.dataplane.sockets import SocketEngine
from frmd.dcm import routes
from frmd.dcm.links import Links
from frmd.dcm.tables import flow_of, tables_of
from frmd.frm.misses import MissLimit
from frmd.interfaces import Interfaces
from mcastlib.addresses import Channel, is_source_specific
from mcastlib.alarm import Alarm
from mcastlib.forwarding import AREAS, Flow, FlowKey
from mcastlib.interest import EVERYTHING
from migp.dcm.router import Router
from migp.dcm.settings import DcmSettings
from migp.members import Members, Place

_ROUTE_PAUSE = 0.1


class DcmService:
    def __init__(
        self,
        asn: int,
        settings: DcmSettings,
        engine: SocketEngine,
        members: Members,
        wanted_outside: Callable[[Channel], bool] | None = None,
    ) -> None:
        """The border alone is given `wanted_outside`."""
        self._alarm = Alarm(self._advance)
        self.router = Router(asn, settings, self._alarm.now(), wanted_outside)
        self._settings = settings
        self._engine = engine
        self._members = members
        self._misses = MissLimit(settings.max_misses, settings.max_flows)
        self._links = Links(self.router, self._wake)
        self._routes_stale = asyncio.Event()
        self._watch = routes.RouteWatch(self._routes_stale)
        self._addresses: list[bytes] = []
        self._lans: Collection[int] = ()
        self._expected: set[bytes] = set()
        members.on_change = self._members_changed
        if wanted_outside:
            members.set_forwarder(AREAS, math.inf)

    async def start(self) -> None:
        self._advance(self._alarm.now())
        await self._links.start()

    def close(self) -> None:
        self._alarm.cancel()
        self._links.close()
        self._watch.close()

    def apply(self, interfaces: Interfaces, lans: Collection[int]) -> None:
        """Call it before a LAN leaves the data plane, and after one has come."""
        self._addresses = [a.ip.packed for i in interfaces.by_name.values() for a in i.addresses]
        self._routes_stale.set()
        changed, self._lans = set(lans) ^ set(self._lans), lans
        for lan in changed:
            for group in self._expected:
                self._members.update(Place(lan, "cell"), group, EVERYTHING if lan in lans else None)

    def flow(self, key: FlowKey, _: int) -> Flow | None:
        """The data plane's `FlowSource`, on a router that is not the border."""
        if not self._misses.allows(key.channel.source, now := self._alarm.now()):
            return None
        self._wake()
        return flow_of(self.router.flows.start(key, now), self._settings.tunnel_port)

    async def follow_routes(self) -> None:
        while await self._routes_stale.wait():
            self._routes_stale.clear()
            self.router.set_routes(await routes.look_up(self.router.destinations), self._addresses)
            self._wake()
            await asyncio.sleep(_ROUTE_PAUSE)

    async def retire_idle_flows(self) -> None:
        before: dict[FlowKey, int] = {}
        while True:
            await asyncio.sleep(self._settings.flow_idle)
            counts = {key: self._engine.usage(key).packets for key in self.router.flows.spreads}
            self.router.flows.retire([key for key in counts if counts[key] == before.get(key)])
            before = {key: counts[key] for key in self.router.flows.spreads}
            self._wake()

    def _members_changed(self, group: bytes) -> None:
        ways = {place.known_by for place in self._members.groups.get(group, ())} - {"dcm"}
        self.router.set_members(group, bool(ways), "report" in ways)
        self._wake()

    def _wake(self) -> None:
        self._alarm.set(0)

    def _advance(self, now: float) -> None:
        changes, port = self.router.advance(now), self._settings.tunnel_port
        self._engine.change_areas(tables_of(changes, port))
        if changes.cores is not None:
            self._routes_stale.set()
        for key, spread in changes.flows.items():
            self._engine.set_flow(key, spread and flow_of(spread, port))
        for group, labelled in changes.labelled.items():
            if not is_source_specific(group):  # a label names no source to ask other domains for
                self._members.update(Place(AREAS, "dcm"), group, EVERYTHING if labelled else None)
        for group, expected in changes.expected.items():
            (self._expected.add if expected else self._expected.discard)(group)
            for lan in self._lans:
                self._members.update(Place(lan, "cell"), group, EVERYTHING if expected else None)
        self._links.rouse()
        self._alarm.set(self.router.deadline)
