"""Relearning the state of sessions that are older than this process.

ExaBGP respawns its process and tells it nothing, while sessions and announced routes stay. So the
process asks which sessions are up and what they hold from us, then asks each neighbour for its
routes again. Until those are in, it changes nothing: neighbours, kernel and frmd keep what they
have. On a first start no session is up, and recovery ends with the two answers.
"""

from collections import defaultdict
from ipaddress import ip_address, ip_network

from exacast_bgp import commands
from exacast_bgp.commands import CommandQueue
from exacast_bgp.speaker import Speaker
from mcastlib.addresses import Address, Prefix

_QUIET = 1.0
"""Without an update for this long, a refresh counts as complete."""
_SILENT = 6.0
"""A neighbour that has not begun to answer by now has its session reset instead."""
_LONGEST = 120.0
"""A busy neighbour is never quiet."""


class Recovery:
    def __init__(self, speaker: Speaker, queue: CommandQueue, now: float) -> None:
        self._speaker = speaker
        self._queue = queue
        self._started = self._last_update = now
        self._answered = False
        self._established: set[Address] = set()
        self._witnessed: set[Address] = set()
        self._leftovers: dict[Address, list[Prefix]] = defaultdict(list)
        self._silent: set[Address] = set()
        queue.add(commands.SHOW_SESSIONS)
        queue.add(commands.SHOW_ADVERTISED)

    def answer(self, line: str) -> None:
        words = line.split()
        try:
            peer = ip_address(words[0])
            if "established" in words:
                self._established.add(peer)
            elif words[2] == "unicast":
                self._leftovers[peer].append(ip_network(words[3]))
        except (IndexError, ValueError):
            return  # the table's heading

    def session_changed(self, peer: Address) -> None:
        """A session whose start or end we see needs no recovery."""
        self._witnessed.add(peer)
        self._silent.discard(peer)

    def heard_from(self, peer: Address, now: float) -> None:
        self._silent.discard(peer)
        self._last_update = now

    def finished(self, now: float) -> bool:
        """Take the next step, and say whether there are no more."""
        if not self._answered:
            if not self._queue.idle:
                return False
            self._answered = True
            self._adopt_sessions()
            self._started = self._last_update = now
        if self._silent and now > self._started + _SILENT:
            for peer in self._silent:
                self._queue.add(commands.teardown(peer))
            self._silent.clear()
        quiet = now > self._last_update + _QUIET or now > self._started + _LONGEST
        return not self._established or (quiet and not self._silent)

    def _adopt_sessions(self) -> None:
        self._established &= self._speaker.neighbors.keys() - self._witnessed
        for peer in self._established:
            self._speaker.session_up(peer, self._leftovers.pop(peer, ()))
            self._queue.add(commands.refresh(peer))
        self._silent = set(self._established)
        # These sessions ended unseen. All that we have for them is still to be sent.
        for peer in self._leftovers:
            self._queue.add(commands.forget_advertised(peer))
