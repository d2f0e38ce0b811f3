"""Carries the speaker's decisions to ExaBGP, the kernel and frmd.

Nothing here makes ExaBGP's events wait: all that flows onward sits in tables that keep only the
latest state of each route.
"""

import asyncio
import contextlib
import itertools
import logging
import os
import time
from collections import Counter
from collections.abc import Iterable
from functools import partial

from exacast_bgp import commands, kernel, link
from exacast_bgp.attributes import FrmValues
from exacast_bgp.commands import CommandQueue
from exacast_bgp.events import (
    Ack,
    Edition,
    EndOfRib,
    Event,
    Opened,
    SessionChange,
    UnreadableEvent,
    Update,
    read_event,
)
from exacast_bgp.graceful import Deferral, Helper
from exacast_bgp.recovery import Recovery
from exacast_bgp.reloading import Reloader
from exacast_bgp.sidecar import SidecarSpeaker
from exacast_bgp.skim import Skimmer
from exacast_bgp.speaker import Speaker
from exacast_bgp.standalone import StandaloneSpeaker
from mcastlib import logs
from mcastlib.addresses import Address, Prefix
from mcastlib.alarm import Alarm

COUNTERS = {
    "invalid_route": "a route without ORIGIN or NEXT_HOP, or with AS 0 or a confederation's path",
    "session_lost": "an established session ended",
    "command_refused": "ExaBGP answered a command with an error",
    "unreadable_event": "a line from ExaBGP that could not be read",
    "kernel_refused": "a route that the kernel would not take",
}

_TICK = 0.1

log = logging.getLogger(__name__)


class Router:
    def __init__(self, configured: link.Configure, to_exabgp: asyncio.WriteTransport) -> None:
        self.configured = configured
        self._to_exabgp = to_exabgp
        asn, settings = configured.asn, configured.settings
        kind = SidecarSpeaker if settings.is_sidecar else StandaloneSpeaker
        self._speaker, self._mrib = self._speakers = kind(asn, settings), kind(asn, settings, True)
        self._sources_changed: dict[tuple[Prefix, bool], None] = {}
        self._speaker.awaited.update(configured.carriers)
        skims = settings.is_sidecar and not settings.keep_unicast
        self._skimmer = Skimmer() if skims else None
        self._owns_exabgp = settings.owns_exabgp
        self._queue = CommandQueue({border.address for border in settings.borders})
        deferral = Deferral(self._speaker.sessions, time.monotonic() + settings.restart_time)
        self._recovery: Recovery | None = Recovery(
            self._speakers, self._queue, self._owns_exabgp, deferral
        )
        self._helper = Helper(self._speakers, settings.restart_time)
        self._stale_alarm = Alarm(self._expire_stale_routes)
        self._owed_end_of_rib: set[Address] = set()
        self._reloader = Reloader(self._command, lambda: self._queue.control_idle)
        self._recovered = asyncio.Event()
        self._kernel = kernel.KernelRoutes() if settings.kernel_routes else None
        self._counters: Counter[str] = Counter()
        self._heard: Counter[Address] = Counter()
        self._news = asyncio.Event()
        self._origins: dict[Prefix, FrmValues | None] = {}
        self._covered: frozenset[Prefix] = frozenset()
        self._ranges: frozenset[Prefix] = frozenset()
        self._left_frm = False
        self._grace = self._start_grace()
        logs.configure("bgp", configured.log_level, configured.log_format)
        to_exabgp.write(f"{commands.ENABLE_ACKS}\n".encode())

    async def run(self) -> None:
        while self._recovery is not None:
            self._flush()
            await asyncio.sleep(_TICK)
        async with asyncio.TaskGroup() as tasks:
            if self._owns_exabgp:
                tasks.create_task(self._reloader.run())
                tasks.create_task(kernel.watch_links(self._link_gained, self._link_lost))
            if self._kernel:
                tasks.create_task(self._kernel.run())

    def read(self, lines: list[bytes]) -> None:
        for line in lines:
            if self._skimmer and not self._skimmer.matters(line):
                continue
            try:
                self._handle(read_event(line))
            except UnreadableEvent as error:
                self._counters["unreadable_event"] += 1
                log.warning("cannot read an event from ExaBGP: %s", error)
        for peer, prefixes in self._skimmer.take_passed_over() if self._skimmer else ():
            self._heard[peer] += prefixes
        self._flush()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Talk to frmd until it goes."""
        reporter = asyncio.create_task(self._report_carriers(writer))
        if self._left_frm:  # this is a new frmd, which will say what is so now
            self._origins, self._covered, self._ranges = {}, frozenset(), frozenset()
        try:
            while (line := await reader.readline()).endswith(b"\n"):
                self._heard_from_daemon()
                match link.TO_PROCESS.decode(line):
                    case link.Originate(prefix, values):
                        self._origins[prefix] = values
                        self._speaker.originate(prefix, values)
                    case link.Cover(prefixes):
                        self._covered = prefixes
                        self._speaker.cover(prefixes)
                    case link.Root(ranges):
                        self._ranges = ranges
                        self._speaker.root(ranges)
                    case link.Configure() as configured:
                        self._reconfigure(configured)
                    case link.Reload(edition):
                        done = link.TO_DAEMON.encode(link.Reloaded(edition))
                        self._reloader.want(edition, partial(writer.write, done))
                    case link.Inspect(routes):
                        writer.write(link.TO_DAEMON.encode(self._inspect(routes)))
                self._flush()
        finally:
            reporter.cancel()

    def _reconfigure(self, configured: link.Configure) -> None:
        """frmd sends only changes that can be made while we run."""
        self.configured, settings = configured, configured.settings
        logs.configure("bgp", configured.log_level, configured.log_format)
        self._queue.borders = {border.address for border in settings.borders}
        for peer in self._speaker.sessions.keys() - {each.address for each in settings.sessions}:
            if self._owns_exabgp:  # it would keep them for the day that this neighbour is back
                self._queue.add(commands.forget_advertised(peer))
        for peer in {each.address for each in settings.sessions} - self._speaker.sessions.keys():
            if self._owns_exabgp:  # if it was removed just now, its old session may still be up
                self._queue.add(commands.teardown(peer))
        self._mrib.configure(settings)
        for peer in self._speaker.configure(settings):
            for safi in self._speaker.sessions[peer].safis:
                self._queue.add(commands.refresh(peer, safi))
        for prefix, values in self._origins.items():
            self._speaker.originate(prefix, values)
        self._news.set()

    def _command(self, command: str) -> None:
        self._queue.add(command)
        self._flush()

    def _handle(self, event: Event | None) -> None:
        if self._recovery:
            if self._recovery.is_for_predecessor(event):
                return
            self._recovery.note(event, time.monotonic())
        match event:
            case Update():
                self._update(self._speaker, event)
                if event.mrib:
                    self._update(self._mrib, event.mrib)
            case SessionChange(peer) if peer in self._speaker.sessions:
                self._session_changed(event)
            case Opened():
                self._helper.opened(event)
            case EndOfRib():
                self._helper.end_of_rib(event)
            case Edition(name):
                self._reloader.shown = name
            case Ack(ok):
                self._queue.acknowledge()
                if not ok:
                    self._counters["command_refused"] += 1
                    log.warning("ExaBGP refused a command")

    def _update(self, speaker: Speaker, update: Update) -> None:
        gone = (*update.withdrawn, *update.invalid)
        self._heard[update.peer] += len(gone) + len(update.announced)
        self._counters["invalid_route"] += len(update.invalid)
        self._counters["not_accepted"] += update.misplaced
        for prefix in gone:
            speaker.withdraw(update.peer, prefix)
        for route in update.announced:
            speaker.announce(route)
            if self._skimmer and route.prefix in self._speaker.best:
                self._skimmer.watch(route.prefix, True)

    def _session_changed(self, change: SessionChange) -> None:
        self._news.set()
        if change.up:
            log.info("the session with %s is up", change.peer)
            del self._heard[change.peer]
            self._helper.session_up(change.peer, time.monotonic())
            if self.configured.settings.restart_time:
                self._owed_end_of_rib.add(change.peer)
        elif change.peer in self._speaker.received:
            log.warning("the session with %s is down: %s", change.peer, change.reason)
            self._counters["session_lost"] += 1
            self._helper.session_down(change, time.monotonic())
            if self._owns_exabgp:
                self._queue.add(commands.forget_advertised(change.peer))

    def _flush(self) -> None:
        if self._recovery and self._recovery.finished(time.monotonic()):
            self._recovery = None
            self._recovered.set()
        self._stale_alarm.set(self._helper.timers.deadline)
        if self._recovery is None:
            self._spread_best_routes()
            self._end_first_updates()
        speaker = self._mrib if self._mrib.exports else self._speaker
        if batch := self._queue.next_batch({} if self._recovery else speaker.exports, speaker.mrib):
            self._to_exabgp.write("".join(f"{command}\n" for command in batch).encode())

    def _spread_best_routes(self) -> None:
        for speaker in self._speakers:
            self._note_sources(speaker, speaker.best_changed)
        self._mrib.best_changed.clear()
        while self._speaker.best_changed:
            prefix = self._speaker.best_changed.pop()
            route = self._speaker.best.get(prefix)
            if self._kernel and not prefix.is_multicast:
                self._kernel.route(prefix, route.peer if route else None)
            if self._skimmer:
                self._skimmer.watch(prefix, route is not None)
        if self._has_news:
            self._news.set()

    def _expire_stale_routes(self, now: float) -> None:
        self._helper.advance(now)
        self._news.set()
        self._flush()

    def _end_first_updates(self) -> None:
        if any(each.exports or each.awaited for each in self._speakers):
            return
        for peer in self._owed_end_of_rib & self._speaker.received.keys():
            for safi in reversed(self._speaker.sessions[peer].safis):
                self._queue.add(commands.end_of_rib(peer, safi))
        self._owed_end_of_rib.clear()

    def _note_sources(self, speaker: Speaker, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes if self.configured.source_routes else ():
            if not prefix.is_multicast:
                self._sources_changed[prefix, speaker.mrib] = None

    @property
    def _has_news(self) -> bool:
        speaker = self._speaker
        return bool(
            speaker.carriers_changed or speaker.group_routes_changed or self._sources_changed
        )

    async def _report_carriers(self, writer: asyncio.StreamWriter) -> None:
        await self._recovered.wait()
        self._speaker.carriers_changed.update(self._speaker.carriers)
        self._speaker.group_routes_changed.update(self._speaker.group_routes)
        for speaker in self._speakers:
            self._note_sources(speaker, speaker.best)
        with contextlib.suppress(ConnectionError):
            await self._report_changes(writer)
            writer.write(link.TO_DAEMON.encode(link.Synced()))
            connected = None
            while True:
                self._news.clear()
                if connected != (connected := bool(self._speaker.received or self._speaker.stale)):
                    writer.write(link.TO_DAEMON.encode(link.Connectivity(connected)))
                await self._news.wait()
                await self._report_changes(writer)

    async def _report_changes(self, writer: asyncio.StreamWriter) -> None:
        speaker = self._speaker
        while self._has_news:
            change: link.ToDaemon
            if speaker.carriers_changed:
                prefix = speaker.carriers_changed.pop()
                change = link.CarrierChanged(prefix, speaker.carriers.get(prefix))
            elif speaker.group_routes_changed:
                prefix = speaker.group_routes_changed.pop()
                change = link.GroupRoutesChanged(prefix, speaker.group_routes.get(prefix, ()))
            else:
                (prefix, mrib), _ = self._sources_changed.popitem()
                route = self._speakers[mrib].source_route(prefix)
                change = link.SourceRouteChanged(prefix, mrib, route)
            writer.write(link.TO_DAEMON.encode(change))
            await writer.drain()

    def _start_grace(self) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(self.configured.patience, self._leave_frm)

    def _heard_from_daemon(self) -> None:
        self._grace.cancel()
        self._grace = self._start_grace()
        if self._left_frm:
            self._left_frm = False
            for prefix, values in self._origins.items():
                self._speaker.originate(prefix, values)
            self._speaker.cover(self._covered)
            self._speaker.root(self._ranges)

    def _leave_frm(self) -> None:
        """Others then build their trees around us."""
        if self.configured.carriers:
            log.warning("frmd is silent; announcing our prefixes without FRM attributes")
        self._left_frm = True
        self._speaker.cover(frozenset())
        self._speaker.root(frozenset())  # nobody would tell us of their expiry
        for prefix in self.configured.carriers:
            self._speaker.originate(prefix, None)
        self._flush()

    def _link_gained(self) -> None:
        if self._kernel:
            self._kernel.reinstall()

    def _link_lost(self, local_address: Address) -> None:
        """End the sessions on a failed link now, rather than when their hold time is over."""
        for peer, session in self._speaker.sessions.items():
            if session.local_address == local_address:
                self._helper.give_up(peer)
                if peer in self._speaker.received:
                    self._queue.add(commands.teardown(peer))
        self._flush()

    def _inspect(self, with_routes: bool) -> link.Inspection:
        speaker = self._speaker
        unicast = (route for route in speaker.best.values() if not route.prefix.is_multicast)
        listed = itertools.islice(unicast, link.MAX_LISTED_ROUTES * with_routes)
        unsent = speaker.exports or self._mrib.exports or self._has_news
        waiting = self._recovery or unsent or speaker.awaited or self._reloader.wanted is not None
        refused = Counter(kernel_refused=self._kernel.refused if self._kernel else 0)
        return link.Inspection(
            pid=os.getpid(),
            established=[
                link.SessionState(
                    peer,
                    len(routes),
                    len(speaker.advertised[peer]),
                    self._heard[peer],
                    speaker.holds_carrier(peer),
                )
                for peer, routes in speaker.received.items()
            ],
            settled=not waiting and self._queue.idle and (not self._kernel or self._kernel.settled),
            counters=speaker.counters + self._mrib.counters + self._counters + refused,
            route_count=len(speaker.best) - sum(each.is_multicast for each in speaker.group_routes),
            routes=[
                link.ListedRoute(
                    r.prefix, r.peer, str(r.attributes.path), speaker.best_is_carrier(r.prefix)
                )
                for r in listed
            ],
            stray_params=dict(speaker.stray_params.values()),
        )
