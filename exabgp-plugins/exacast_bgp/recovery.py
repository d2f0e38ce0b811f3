"""Relearning the state of sessions that are older than this process.

ExaBGP respawns its process and tells it nothing, while sessions and announced routes stay. So the
process asks which sessions are up and what they hold from us, then asks each neighbour for its
routes again. Until those are in, it changes nothing: neighbours, kernel and frmd keep what they
have. On a first start no session is up, and recovery ends with the two answers.

Only a refresh with marked ends (RFC 7313) can be told from ordinary churn, and one router accepts
the request and sends nothing. So a neighbour that marks no beginning has its session reset.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

from exacast_bgp import commands
from exacast_bgp.commands import CommandQueue
from exacast_bgp.events import Ack, Advertised, Established, Event, RefreshMark, SessionChange
from exacast_bgp.graceful import Deferral
from exacast_bgp.speaker import Speaker
from mcastlib.addresses import Address

_SLOWEST_START = 6.0
_SLOWEST_END = 120.0
_AFTERMATH = 1.0
"""An ExaBGP sends routes that it had queued already after the end mark."""

log = logging.getLogger(__name__)


class Recovery:
    def __init__(
        self,
        speakers: Sequence[Speaker],
        queue: CommandQueue,
        owns_exabgp: bool,
        deferral: Deferral,
    ) -> None:
        self._deferral = deferral
        self._speakers = speakers
        self._queue = queue
        self._owns_exabgp = owns_exabgp
        self._can_refresh: Mapping[Address, bool] | None = None
        self._witnessed: set[Address] = set()
        self._leftovers: dict[Address, list[Advertised]] = defaultdict(list)
        self._asked_at: float | None = None
        self._limits: dict[Address, float] = {}
        """For each neighbour whose refresh has not ended, how long after asking we give up."""
        self._earliest_end = 0.0
        queue.add(commands.SHOW_SESSIONS)
        if owns_exabgp:
            queue.add(commands.SHOW_ADVERTISED)

    def is_for_predecessor(self, event: Event | None) -> bool:
        """ExaBGP acknowledges to us the last commands of the process that died."""
        return isinstance(event, Ack) and self._can_refresh is None

    def note(self, event: Event | None, now: float) -> None:
        self._deferral.note(event, now)
        match event:
            case Established(can_refresh):
                self._can_refresh = can_refresh
            case Advertised(peer) if self._can_refresh is not None:
                self._leftovers[peer].append(event)
            case SessionChange(peer):  # one whose start or end we see needs no recovery
                self._witnessed.add(peer)
                self._limits.pop(peer, None)
            case RefreshMark(peer, end=False) if peer in self._limits:
                self._limits[peer] = _SLOWEST_END
            case RefreshMark(peer) if peer in self._limits:
                del self._limits[peer]
                self._earliest_end = now + _AFTERMATH

    def finished(self, now: float) -> bool:
        """Take the next step, and say whether there are no more."""
        if self._asked_at is None:
            if self._can_refresh is None or not self._queue.idle:
                return False
            self._asked_at = now
            self._adopt_sessions(self._can_refresh)
            self._deferral.heard_out(self._can_refresh.keys() - self._witnessed, now)
        for peer in [peer for peer, limit in self._limits.items() if now > self._asked_at + limit]:
            del self._limits[peer]
            self._start_over(peer)
        return not self._limits and now >= self._earliest_end and self._deferral.is_over(now)

    def _adopt_sessions(self, can_refresh: Mapping[Address, bool]) -> None:
        for peer in can_refresh.keys() & self._speakers[0].sessions.keys() - self._witnessed:
            held = self._leftovers.pop(peer, ())
            for speaker in self._speakers:
                speaker.session_up(
                    peer, (each.prefix for each in held if each.mrib == speaker.mrib)
                )
            if can_refresh[peer]:
                self._limits[peer] = _SLOWEST_START
                # Unicast goes last, as only its marks are awaited.
                for safi in reversed(self._speakers[0].sessions[peer].safis):
                    self._queue.add(commands.refresh(peer, safi))
            else:
                self._start_over(peer)
        # These sessions ended unseen. All that we have for them is still to be sent.
        for peer in self._leftovers:
            self._queue.add(commands.forget_advertised(peer))

    def _start_over(self, peer: Address) -> None:
        if self._owns_exabgp:
            self._queue.add(commands.teardown(peer))
        else:
            log.warning("%s may not have sent all its routes again; reset that session", peer)
