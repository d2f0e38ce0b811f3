"""Builds a node's parts from its configuration, wires them together, and runs them."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from typing import Any

from exacast_bgp import link
from exacast_bgp.grib import GroupRib
from frmd import control, paths, run_dir
from frmd.allocation import WITHOUT_MASC, Allocation
from frmd.bgmp_service import BgmpService
from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.exabgp import Supervisor
from frmd.frm.settings import FrmSettings
from frmd.frm_service import FrmService
from frmd.interfaces import Interfaces
from frmd.interior import Interior
from frmd.masc_service import MascService
from frmd.reports import Reporter, Reports
from frmd.reports.bgmp import BgmpReporter
from frmd.reports.bgp import BgpReporter
from frmd.reports.frm import FrmReporter
from frmd.reports.interior import InteriorReporter
from frmd.reports.masc import MascReporter
from migp.igmp.router import FIRST_RESPONSE

_PATIENCE = 10.0
_POLL = 0.1

log = logging.getLogger(__name__)

_Job = Coroutine[Any, Any, None]


async def run(config: NodeConfig) -> None:
    """Until SIGTERM or SIGINT. Whatever was set up is taken down, last first."""
    stop = asyncio.Event()
    for how in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(how, stop.set)

    async with AsyncExitStack() as parts:
        parts.enter_context(run_dir.claim(config.run_dir))
        bgp, exabgp = (
            BgpLink(config.for_bgp_process, GroupRib(config.asn, config.pool)),
            Supervisor(config),
        )
        reporters: list[Reporter] = [BgpReporter(config, bgp, exabgp)]
        multicast = _Multicast(config, config.frm, bgp) if config.frm else None
        if multicast:
            reporters += await multicast.start(parts)
        commands, by_hand = WITHOUT_MASC, frozenset(config.bgmp.ranges if config.bgmp else ())
        bgp.root(by_hand)
        if config.masc:
            masc = MascService(
                config.asn, int(config.router_id), config.masc, lambda won: bgp.root(won | by_hand)
            )
            parts.callback(masc.close)
            commands = Allocation(masc).handlers
            reporters.append(MascReporter(masc))
            await masc.start()
        server = control.ControlServer(Reports(config.asn, reporters).show, commands)
        await _open_sockets(config, bgp, server, parts)

        log.info("AS%d is running", config.asn)
        async with asyncio.TaskGroup() as group:
            jobs = [exabgp.run(), *(multicast.jobs(exabgp) if multicast else ())]
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            for task in tasks:
                task.cancel()
        # Only on request: after a crash, ExaBGP keeps the sessions for our successor.
        log.info("stopping")
        bgp.retract()
        await exabgp.stop()


class _Multicast:
    """FRM, BGMP, the data plane and the interior."""

    def __init__(self, config: NodeConfig, settings: FrmSettings, bgp: BgpLink) -> None:
        self._config = config
        self._settings = settings
        self._bgp = bgp
        self._bgmp: BgmpService | None = None
        # A predecessor that stopped in good order would have removed its socket.
        self._resuming = (config.run_dir / paths.CONTROL_SOCKET).exists()

    async def start(self, parts: AsyncExitStack) -> list[Reporter]:
        config, interfaces = self._config, await Interfaces.read()
        lans = [interfaces.lan(settings) for settings in config.lans]
        uplinks = interfaces.uplinks(config.dataplane.uplinks)
        frm = self._frm = FrmService(
            config,
            self._settings,
            tuple(each.lan for each in lans),
            uplinks,
            self._bgp,
            self._resuming,
        )
        parts.callback(frm.close)
        if config.bgmp:
            own = [*config.bgp.announce, *(p for each in lans for p in each.lan.sources)]
            self._bgmp = BgmpService(
                config, config.bgmp, frm.engine, frm.border.policy, self._bgp.grib, own
            )
        interior = self._interior = Interior(frm, self._bgmp, lans)
        frm.inside, self._bgp.on_carrier = interior.members, frm.route_changed
        reporters: list[Reporter] = [FrmReporter(config.asn, self._settings, frm)]
        if bgmp := self._bgmp:
            bgmp.inside = interior.members
            self._bgp.on_source = bgmp.source_route_changed
            self._bgp.on_group_routes = bgmp.group_routes_changed
            parts.callback(bgmp.close)
            await bgmp.start()
            reporters.append(BgmpReporter(config.asn, bgmp))
        await frm.link.listen()
        ours = self._settings.address.packed
        await interior.start(
            config.igmp,
            config.domain,
            ours,
            config.other_borders,
            lambda: self._bgp.connected,
            parts,
        )
        return [*reporters, InteriorReporter(interior, ours)]

    def jobs(self, exabgp: Supervisor) -> list[_Job]:
        jobs = [self._take_over(exabgp), self._frm.retire_idle_flows(), self._frm.watch_unwanted()]
        return [*jobs, self._bgmp.watch_streams()] if self._bgmp else jobs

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
                    while not self._interior.in_step:
                        await asyncio.sleep(_POLL)
            log.info("ready to take traffic")
        self._frm.take_over()


async def _open_sockets(
    config: NodeConfig, bgp: BgpLink, server: control.ControlServer, parts: AsyncExitStack
) -> None:
    directory, user = config.run_dir, config.bgp.existing_exabgp_user
    saved = link.TO_PROCESS.encode(config.for_bgp_process)
    run_dir.write_private(directory / link.SAVED_CONFIGURE, saved, user)
    for socket in (
        run_dir.listening(directory / paths.BGP_SOCKET, bgp.serve, link.LONGEST_LINE, user),
        run_dir.listening(directory / paths.CONTROL_SOCKET, server.serve, control.LONGEST_REQUEST),
    ):
        await parts.enter_async_context(socket)
