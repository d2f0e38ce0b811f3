"""Which of an island's DMs gives a packet to its programs.

While tunnels change, two DMs can get one packet at once, too soon to hear of each other's
delivery. So only the DM that has been delivering an island's packets goes on at once. Any other
waits for its turn, and takes over if nobody has delivered by then.
"""

from collections import OrderedDict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from mcastlib.timers import NEVER, Timers
from umcast.messages import NOBODY, Data

MOST_ORIGINS = 4096
MOST_WAITING_BYTES = 16 << 20
FIRST_TURN, TURN, LAST_TURN = 0.15, 0.1, 1.0

_OVERHEAD = 256


class _Latest(NamedTuple):
    agent: int = NOBODY
    at: float = -NEVER


class _Waiting(NamedTuple):
    packet: Data
    came: float
    due: float


class Deliveries:
    def __init__(self, ours: int) -> None:
        self._ours = ours
        self._latest: dict[int, _Latest] = {}
        self._waiting: dict[int, OrderedDict[bytes, _Waiting]] = {}
        self._turns: Timers[int] = Timers()
        self._bytes = 0

    @property
    def deadline(self) -> float:
        return self._turns.deadline

    def made_by(self, agent: int, packet: Data, now: float) -> None:
        self._note(packet.origin, agent, now)
        if (queue := self._waiting.get(packet.origin)) and (gone := queue.pop(packet.id, None)):
            self._bytes -= len(gone.packet.payload) + _OVERHEAD

    def must_wait(self, packet: Data, other_dms: Collection[int], now: float) -> bool:
        """If so, it comes from `due`, unless another DM delivers it. With no room, none waits."""
        origin = packet.origin
        is_ours = not other_dms or self._latest.get(origin, _Latest()).agent == self._ours
        if (is_ours and not self._waiting.get(origin)) or self._bytes > MOST_WAITING_BYTES:
            self._note(origin, self._ours, now)
            return False
        before_us = sum(other < self._ours for other in other_dms)
        due = now + FIRST_TURN + before_us * min(TURN, LAST_TURN / (len(other_dms) + 1))
        self._waiting.setdefault(origin, OrderedDict())[packet.id] = _Waiting(packet, now, due)
        self._bytes += len(packet.payload) + _OVERHEAD
        if origin not in self._turns:
            self._turns.start(origin, due)
        return True

    def due(self, now: float) -> Iterator[Data]:
        for origin in self._turns.expire(now):
            queue = self._waiting.pop(origin)
            while queue:
                packet, came, due = next(iter(queue.values()))
                latest = self._latest.get(origin, _Latest())
                if due > now and latest.agent != self._ours:
                    self._waiting[origin] = queue
                    self._turns.start(origin, due)
                    break
                if latest.at < came:
                    self._note(origin, self._ours, now)
                del queue[packet.id]
                self._bytes -= len(packet.payload) + _OVERHEAD
                yield packet

    def _note(self, origin: int, agent: int, now: float) -> None:
        self._latest.pop(origin, None)
        self._latest[origin] = _Latest(agent, now)
        if len(self._latest) > MOST_ORIGINS:
            del self._latest[next(iter(self._latest))]
