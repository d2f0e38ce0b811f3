"""Builds a node's parts from its configuration, and keeps them in step with it and the machine.

Starting, reloading and an interface that comes or goes are all the same step: each part is given
the configuration and the interfaces as they now are, and changes what differs.
"""

import asyncio
import logging
import signal
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import asdict
from pathlib import Path

from pyroute2 import NetlinkError

from exacast_bgp import link
from exacast_bgp.grib import GroupRib
from frmd import control, difference, paths, refusals, run_dir, systemd
from frmd.allocation import WITHOUT_MASC, Allocation
from frmd.bgp_link import BgpLink
from frmd.cm.router import PlainForwarder
from frmd.cm.service import CmService
from frmd.config import NodeConfig
from frmd.control import Handler, Report
from frmd.dcm.router import AreaRouter
from frmd.doctor import Patient, examine
from frmd.exabgp import Supervisor
from frmd.interfaces import Interfaces, Monitor
from frmd.masc_service import MascService
from frmd.multicast import Multicast
from frmd.probes import WITHOUT_FRM
from frmd.reports import Reporter, Reports
from frmd.reports.bgp import BgpReporter
from frmd.reports.cm import CmReporter
from frmd.reports.masc import MascReporter
from frmd.reports.node import NodeReporter
from frmd.web.server import WebServer
from mcastlib import logs
from mcastlib.addresses import Prefix
from mcastlib.errors import BadInput, Failure
from mcastlib.settings import Section, load, validate

_MISHAPS = (Failure, OSError, NetlinkError)

log = logging.getLogger(__name__)


class _Reload(Section):
    dry_run: bool = False


class Node:
    def __init__(self, path: Path, config: NodeConfig) -> None:
        self._path = path
        self._config = config
        self._counters: Counter[str] = Counter()
        self._bgp = BgpLink(config.for_bgp_process, GroupRib(config.asn, config.pool))
        self._exabgp = Supervisor(config, self._bgp)
        self._multicast: Multicast | None = None
        self._inner_router: AreaRouter | PlainForwarder | None = None
        self._cm: CmService | None = None
        self._masc: MascService | None = None
        self._won: frozenset[Prefix] = frozenset()
        self._reporter = NodeReporter(path, self._counters)
        self._reports = Reports(config.asn, self._reporters)
        self._web = WebServer(self._reports.show, self._counters)
        self._commands: dict[str, Handler] = {"reload": self._reload, "doctor": self._doctor}
        self._commands |= WITHOUT_MASC | WITHOUT_FRM
        self._saved: link.Configure | None = None
        self._changing = asyncio.Lock()

    async def run(self) -> None:
        """Until SIGTERM or SIGINT. Whatever was set up is taken down, last first."""
        stop, hangup, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
        for how, event in ((signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, hangup)):
            loop.add_signal_handler(how, event.set)

        async with AsyncExitStack() as parts:
            parts.enter_context(run_dir.claim(self._config.run_dir))
            parts.callback((monitor := Monitor()).close)
            await self._start(parts)
            log.info("AS%d is running", self._config.asn)
            systemd.notify("READY=1")
            async with asyncio.TaskGroup() as group:
                jobs = [self._exabgp.run(), self._follow(monitor), self._reload_on(hangup)]
                jobs += [refusals.keep_logging(self._reports.show)]
                jobs += self._multicast.jobs(self._exabgp) if self._multicast else ()
                jobs += self._inner_router.jobs() if self._inner_router else ()
                jobs += self._cm.jobs() if self._cm else ()
                tasks = [group.create_task(job) for job in jobs]
                await stop.wait()
                for task in tasks:
                    task.cancel()
            # Only on request: after a crash, ExaBGP keeps the sessions for our successor.
            log.info("stopping")
            systemd.notify("STOPPING=1")
            await self._changing.acquire()
            # While there are routes, or peers would refuse our successor until their hold time.
            if self._masc:
                self._masc.leave_peers()
            if self._multicast and self._multicast.bgmp:
                self._multicast.bgmp.leave_peers()
            self._bgp.retract()
            await self._exabgp.stop()

    async def _start(self, parts: AsyncExitStack) -> None:
        config, interfaces = self._config, await Interfaces.read()
        self._cm = CmService(config.asn, config.cm) if config.cm else None
        forwarder = self._cm.forwarder if self._cm else None
        if config.frm:
            self._multicast = Multicast(config, config.frm, self._bgp, parts, forwarder)
            self._commands |= self._multicast.prober.handlers
            await self._multicast.start()
        elif config.dcm:
            self._inner_router = AreaRouter(config, config.dcm, parts)
            await self._inner_router.dcm.start()
        elif forwarder:
            self._inner_router = PlainForwarder(config, forwarder, parts)
        if self._cm:
            await self._cm.start(parts)
        parts.callback(self._stop_masc)
        parts.callback(self._web.close)
        await self._apply(config, interfaces)
        server, user = (
            control.ControlServer(self._reports.show, self._commands),
            config.bgp.existing_exabgp_user,
        )
        for socket in (
            run_dir.listening(
                config.run_dir / paths.BGP_SOCKET, self._bgp.serve, link.LONGEST_LINE, user
            ),
            run_dir.listening(
                config.run_dir / paths.CONTROL_SOCKET, server.serve, control.LONGEST_REQUEST
            ),
        ):
            await parts.enter_async_context(socket)

    async def _apply(self, config: NodeConfig, interfaces: Interfaces) -> None:
        """What can fail comes before BGP, which others would notice."""
        self._config, self._interfaces = config, interfaces
        configure = config.for_bgp_process
        self._save(configure)
        await self._web.apply(config.http)
        await self._apply_masc(config)
        if part := self._multicast or self._inner_router:
            await part.apply(config, interfaces)
        self._bgp.grib.set_pool(config.pool)
        self._announce_ranges(self._won)
        self._bgp.configure(configure)
        self._exabgp.apply(config, interfaces)

    def _save(self, configure: link.Configure) -> None:
        """For a BGP process that starts while we are away."""
        if configure != self._saved:
            file, user = (
                self._config.run_dir / link.SAVED_CONFIGURE,
                self._config.bgp.existing_exabgp_user,
            )
            run_dir.write_private(file, link.TO_PROCESS.encode(configure), user)
            self._saved = configure

    async def _apply_masc(self, config: NodeConfig) -> None:
        """Its records and leases are on disk, so a change is a fresh start of that part."""
        if config.masc is None or (self._masc and self._masc.node.settings == config.masc):
            return
        self._stop_masc()
        self._masc = MascService(
            config.asn, int(config.router_id), config.masc, self._announce_ranges
        )
        self._commands |= Allocation(self._masc).handlers
        await self._masc.start()

    def _stop_masc(self) -> None:
        if self._masc:
            self._masc.close()
            self._masc = None

    def _announce_ranges(self, won: frozenset[Prefix]) -> None:
        self._won = won
        self._bgp.root(won.union(self._config.bgmp.ranges if self._config.bgmp else ()))

    def _reporters(self) -> list[Reporter]:
        reporters: list[Reporter] = [BgpReporter(self._config, self._bgp, self._exabgp)]
        reporters += part.reporters if (part := self._multicast or self._inner_router) else ()
        reporters += [CmReporter(self._config.asn, self._cm)] if self._cm else ()
        reporters += [MascReporter(self._masc)] if self._masc else ()
        return [*reporters, self._reporter]

    async def _follow(self, monitor: Monitor) -> None:
        async for deleted in monitor.changes():
            async with self._changing:
                try:
                    if deleted:
                        await self._apply(self._config, self._interfaces.without(deleted))
                    await self._apply(self._config, await Interfaces.read())
                except _MISHAPS as error:  # it has changed again, and we will hear of that
                    log.warning("cannot follow a change of interfaces: %s", error)

    async def _reload_on(self, hangup: asyncio.Event) -> None:
        while await hangup.wait():
            hangup.clear()
            try:
                await self._reload({})
            except Failure:
                continue  # it has been logged

    async def _reload(self, fields: Report) -> Report:
        dry_run = validate(_Reload, fields, "reload").dry_run
        async with self._changing:
            try:
                config = load(NodeConfig, self._path)
                changes = difference.between(self._config, config)
                if not dry_run:
                    await self._take_up(config, changes)
            except Failure as error:
                if not dry_run:
                    self._counters["reload_failed"] += 1
                    self._reporter.reload_error = str(error)
                    log.error("keeping the old configuration: %s", error)
                raise type(error)(f"{error}\nThe old configuration stays in force.") from None
        return {
            "changes": list(map(asdict, changes)),
            "applied": not dry_run,
            "warnings": config.warnings(),
        }

    async def _take_up(self, config: NodeConfig, changes: list[difference.Change]) -> None:
        if fixed := [change.key for change in changes if change.needs_restart]:
            raise BadInput(f"{self._path}: {', '.join(fixed)} can change only by a restart of frmd")
        old = self._config
        self._exabgp.check_ports(config, self._interfaces)
        try:
            await self._apply(config, self._interfaces)
        except _MISHAPS as error:
            try:
                await self._apply(old, self._interfaces)
            except _MISHAPS as second:
                raise Failure(f"{error}\nUndoing the change failed too: {second}") from None
            raise Failure(str(error)) from None
        logs.configure("frmd", config.log_level, config.log_format)
        self._counters["reloads"] += 1
        self._reporter.reload_error = None
        log.info(
            "reloaded: %s", ", ".join(change.key for change in changes) or "nothing has changed"
        )

    async def _doctor(self, _: Report) -> Report:
        lans = part.lans if (part := self._multicast or self._inner_router) else None
        patient = Patient(
            self._config, self._interfaces, self._reports.show, self._bgp, self._multicast, lans
        )
        return {"findings": list(map(asdict, await examine(patient)))}
