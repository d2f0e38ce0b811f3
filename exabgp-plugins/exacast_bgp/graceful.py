"""BGP graceful restart (RFC 4724). ExaBGP offers the capability, and leaves the rest to us.

`Helper` keeps the routes of a neighbour that restarts. `Deferral` is our own restart: like
`Recovery`, it has us change nothing until the neighbours' routes are in.
"""

from collections.abc import Iterable, Sequence

from exacast_bgp.events import EndOfRib, Event, Opened, SessionChange
from exacast_bgp.speaker import Speaker
from mcastlib.addresses import Address
from mcastlib.timers import Timers

_SLOWEST_TABLE = 120.0
"""From the new session to its End-of-RIB."""
_OTHER_FAMILIES = 0.5
"""Only the unicast End-of-RIB is awaited, as a neighbour need not have taken up the other SAFI."""
_BOTH_RESTARTING = 3.0
"""It may be waiting for us. But FRR says so for two minutes after its start, and does not wait."""


class Helper:
    def __init__(self, speakers: Sequence[Speaker], restart_time: int) -> None:
        self.timers: Timers[Address] = Timers()
        self._speakers = speakers
        self._longest = restart_time
        self._offered: dict[Address, int] = {}

    def opened(self, event: Opened) -> None:
        self._offered[event.peer] = min(event.restart_time, self._longest)
        if not event.restart_time:
            self.give_up(event.peer)

    def session_up(self, peer: Address, now: float) -> None:
        for speaker in self._speakers:
            speaker.session_up(peer)
        if peer in self.timers:
            self.timers.start(peer, now + _SLOWEST_TABLE)

    def session_down(self, change: SessionChange, now: float) -> None:
        seconds = self._offered.get(change.peer, 0) if change.is_abrupt else 0
        self.give_up(change.peer)  # on what is left from the restart before
        for speaker in self._speakers:
            speaker.session_down(change.peer, keep=bool(seconds))
        if seconds:
            self.timers.start(change.peer, now + seconds)

    def end_of_rib(self, event: EndOfRib) -> None:
        for speaker in self._speakers:
            speaker.drop_stale(event.peer, event.multicast)

    def give_up(self, peer: Address) -> None:
        self.timers.stop(peer)
        for speaker in self._speakers:
            speaker.drop_stale(peer)

    def advance(self, now: float) -> None:
        for peer in self.timers.expire(now):
            self.give_up(peer)


class Deferral:
    def __init__(self, peers: Iterable[Address], until: float) -> None:
        self._until = dict.fromkeys(peers, until)

    def note(self, event: Event | None, now: float) -> None:
        match event:
            case EndOfRib(peer, multicast=False):
                self.heard_out([peer], now + _OTHER_FAMILIES)
            case Opened(peer, restarting=True):
                self.heard_out([peer], now + _BOTH_RESTARTING)

    def heard_out(self, peers: Iterable[Address], at: float) -> None:
        for peer in self._until.keys() & peers:
            self._until[peer] = min(self._until[peer], at)

    def is_over(self, now: float) -> bool:
        return all(now >= until for until in self._until.values())
