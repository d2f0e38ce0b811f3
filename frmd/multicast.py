"""A border's multicast: FRM, BGMP, the data plane and the interior, wired together."""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from typing import Any

from frmd import paths
from frmd.bgmp_service import BgmpService
from frmd.bgp_link import BgpLink
from frmd.cm.forwarding import ForwarderService
from frmd.config import NodeConfig
from frmd.dcm.service import DcmService
from frmd.exabgp import Supervisor
from frmd.frm.settings import FrmSettings
from frmd.frm_service import FrmService
from frmd.interfaces import Interfaces
from frmd.interior import Interior
from frmd.lans import Lans
from frmd.probes import Prober
from frmd.reports import Reporter
from frmd.reports.bgmp import BgmpReporter
from frmd.reports.dataplane import DataplaneReporter
from frmd.reports.dcm import DcmReporter
from frmd.reports.frm import FrmReporter
from frmd.reports.interior import InteriorReporter
from migp.igmp.router import FIRST_RESPONSE
from migp.members import Members

_PATIENCE = 10.0
_POLL = 0.1

log = logging.getLogger(__name__)

Job = Coroutine[Any, Any, None]


class Multicast:
    """It has no LANs, uplinks or BGMP peers until the first `apply`."""

    def __init__(
        self,
        config: NodeConfig,
        settings: FrmSettings,
        bgp: BgpLink,
        parts: AsyncExitStack,
        cm: ForwarderService | None,
    ) -> None:
        self._cm = cm
        self._config = config
        self._settings = settings
        self._bgp = bgp
        # A predecessor that stopped in good order would have removed its socket.
        self._resuming = (config.run_dir / paths.CONTROL_SOCKET).exists()
        frm = self.frm = FrmService(
            config, settings, bgp, self._resuming, cm.host_sent if cm else None
        )
        parts.callback(frm.close)
        bgmp = self.bgmp = BgmpService(config, config.bgmp, frm, bgp.grib) if config.bgmp else None
        members, ours = Members(frm, bgmp), settings.address.packed
        frm.inside, bgp.on_carrier = members, frm.route_changed
        self.prober = Prober(config.asn, frm)
        # With CM, our own LANs are the gateway's to decide about, like any others.
        self.interior = Interior(
            cm.attach(frm.engine, members) if cm else members,
            config.domain,
            ours,
            config.other_borders,
            lambda: bgp.connected,
        )
        self.dcm: DcmService | None = None
        if config.dcm:
            self.dcm = DcmService(config.asn, config.dcm, frm.engine, members, frm.wanted_outside)
            parts.callback(self.dcm.close)
        self.lans = Lans(self.interior, self.dcm)
        self.reporters: list[Reporter] = [
            DataplaneReporter(frm.engine, frm.engine_reason),
            FrmReporter(config.asn, settings, frm, self.prober),
            InteriorReporter(self.interior, ours, self.lans.missing),
        ]
        self.reporters += [DcmReporter(config.asn, self.dcm.router)] if self.dcm else []
        if bgmp:
            bgmp.inside = members
            bgmp.set_relearning(self._resuming)
            bgp.on_source, bgp.on_group_routes = (
                bgmp.source_route_changed,
                bgmp.group_routes_changed,
            )
            parts.callback(bgmp.close)
            self.reporters.append(BgmpReporter(config.asn, bgmp))
        parts.callback(self.interior.close)

    async def start(self) -> None:
        await self.frm.link.listen()
        await self.interior.start()
        if self.dcm:
            await self.dcm.start()

    async def apply(self, config: NodeConfig, interfaces: Interfaces) -> None:
        """What is as it was is left alone."""
        uplinks = interfaces.uplinks(config.dataplane.uplinks)
        lans = self.lans.apply(config, interfaces, lambda on: self.frm.apply(config, on, uplinks))
        if self._cm:
            self._cm.apply(interfaces, lans)
        if self.bgmp:
            own = {*config.bgp.announce, *(prefix for lan in lans for prefix in lan.sources)}
            await self.bgmp.apply(config, own)

    def jobs(self, exabgp: Supervisor) -> list[Job]:
        jobs = [self._take_over(exabgp), self.frm.retire_idle_flows(), self.frm.watch_streams()]
        jobs += [self.bgmp.watch_streams()] if self.bgmp else []
        return [*jobs, self.dcm.follow_routes()] if self.dcm else jobs

    async def _take_over(self, exabgp: Supervisor) -> None:
        """Draw traffic once we can deliver it as well as a predecessor or another border does."""
        if self._resuming:
            await asyncio.sleep(1.3 * FIRST_RESPONSE)
        if self._config.other_borders and (exabgp.starts_afresh or not self._resuming):
            for prefix in self._settings.endpoints:  # they need the route to tell us their members
                self._bgp.announce(prefix, None)
        if self._resuming or self._config.other_borders:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PATIENCE):
                    await self._bgp.synced.wait()
                    while not self._in_step:
                        await asyncio.sleep(_POLL)
            log.info("ready to take traffic")
        self.frm.take_over()
        if self.bgmp:
            self.bgmp.set_relearning(False)

    @property
    def _in_step(self) -> bool:
        awaits_trees = (
            self._resuming and self.bgmp and self.frm.engine.outlives_us and not self.bgmp.in_step
        )
        awaits_tables = self._resuming and self._cm and not self._cm.in_step
        return self.interior.in_step and not (awaits_trees or awaits_tables)
