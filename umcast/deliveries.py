"""Which of an island's DMs gives a packet to its programs.

While tunnels change, two DMs can get one packet at once, too soon to hear of each other's
delivery. So only the DM that has been delivering an island's packets goes on at once. Any other
first claims the packet, and waits. The earlier claim wins, or of two that cross, the lower id's.
A DM takes over an island's packets when nobody has delivered one during such a wait.
"""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from mcastlib.timers import NEVER, Timers
from umcast.messages import NOBODY, Data
from umcast.packets import Recent

MOST_ORIGINS = 4096
MOST_WAITING_BYTES = 16 << 20
WAIT = 0.15
"""Longer than a packet takes across an island."""

_FOR_ANOTHER = 4 * WAIT
_OVERHEAD = 256


class Step(Enum):
    DELIVER = 1
    CLAIM = 2
    YIELD = 3


class _Latest(NamedTuple):
    agent: int = NOBODY
    at: float = -NEVER


class _Waiting(NamedTuple):
    packet: Data
    came: float
    is_ours: bool


class Deliveries:
    def __init__(self, ours: int) -> None:
        self._ours = ours
        self._latest: dict[int, _Latest] = {}
        self._claimed = Recent()
        self._waiting: dict[bytes, _Waiting] = {}
        self._timers: Timers[bytes] = Timers()
        self._bytes = 0

    def __len__(self) -> int:
        """The packets that wait."""
        return len(self._waiting)

    @property
    def deadline(self) -> float:
        return self._timers.deadline

    def hear(self, agent: int, packet: Data, now: float) -> None:
        """Another DM has delivered it, or else claims it."""
        waiting = self._waiting.get(packet.id)
        if packet.delivered:
            self._note(packet.origin, agent, now)
            if waiting:
                self._take(packet.id)
        elif waiting is None:
            self._claimed.add(packet.id, now)
        elif agent < self._ours:
            self._waiting[packet.id] = waiting._replace(is_ours=False)
            self._timers.start(packet.id, now + _FOR_ANOTHER)

    def offer(self, packet: Data, is_alone: bool, now: float) -> Step:
        """One that is not to be delivered now comes from `due`, unless another DM delivers it."""
        is_ours = not self._claimed.has(packet.id, now)
        goes_on = is_ours and self._latest.get(packet.origin, _Latest()).agent == self._ours
        if is_alone or goes_on or self._bytes > MOST_WAITING_BYTES or packet.id in self._waiting:
            self._note(packet.origin, self._ours, now)
            return Step.DELIVER
        self._waiting[packet.id] = _Waiting(packet, now, is_ours)
        self._bytes += len(packet.payload) + _OVERHEAD
        self._timers.start(packet.id, now + (WAIT if is_ours else _FOR_ANOTHER))
        return Step.CLAIM if is_ours else Step.YIELD

    def due(self, now: float) -> Iterator[Data]:
        for packet, came, _ in map(self._take, self._timers.expire(now)):
            yield packet
            if self._latest.get(packet.origin, _Latest()).at < came:
                self._note(packet.origin, self._ours, now)
                # The rest need wait no longer, and later packets would overtake them.
                for rest, _, is_ours in list(self._waiting.values()):
                    if is_ours and rest.origin == packet.origin:
                        yield self._take(rest.id).packet

    def _take(self, packet_id: bytes) -> _Waiting:
        self._timers.stop(packet_id)
        waiting = self._waiting.pop(packet_id)
        self._bytes -= len(waiting.packet.payload) + _OVERHEAD
        return waiting

    def _note(self, origin: int, agent: int, now: float) -> None:
        self._latest.pop(origin, None)
        self._latest[origin] = _Latest(agent, now)
        if len(self._latest) > MOST_ORIGINS:
            del self._latest[next(iter(self._latest))]
