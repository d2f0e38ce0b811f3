"""The routers of our area, and which are candidates.

Each floods an announcement of itself, and repeats it with a higher serial number before it expires.
There is no bootstrap router to elect, so none can fail.
"""

from collections import Counter

from mcastlib.timers import Timers
from migp.dcm.messages import Announcement

MAX_ROUTERS = 1024

_OTHERS_LAST = 10
"""Hold times. Only a candidate must be missed quickly."""
_SERIALS = 1 << 32
_COST_OF_A_HOP = 0.01
"""Taken off a lifetime, or one that is shorter than the way around a ring would circle for good."""


class Bootstrap:
    def __init__(self, address: bytes, hold_time: float, counters: Counter[str]) -> None:
        self.routers = {address: Announcement(address, 0, 0, False)}
        self.changed = True
        """Of the routers or the candidates. For the caller to clear."""
        self._address = address
        self._hold_time = hold_time
        self._counters = counters
        self._expiry: Timers[bytes] = Timers()
        self._repeat_at = 0.0

    @property
    def deadline(self) -> float:
        return self._expiry.deadline

    @property
    def candidates(self) -> frozenset[bytes]:
        return frozenset(each.address for each in self.routers.values() if each.candidate)

    def announce(self, candidate: bool, now: float) -> bool:
        """Renew our own if it is due or wrong, and say whether it was."""
        ours = self.routers[self._address]
        if now < self._repeat_at and candidate == ours.candidate:
            return False
        lifetime = self._hold_time * (1 if candidate else _OTHERS_LAST)
        self._repeat_at = now + lifetime / 5
        self._keep(Announcement(self._address, (ours.serial + 1) % _SERIALS, lifetime, candidate))
        return True

    def hear(self, heard: Announcement, now: float) -> bool:
        """Says whether it is news, and so to be passed on."""
        known = self.routers.get(heard.address)
        if len(heard.address) != len(self._address) or heard.lifetime <= _COST_OF_A_HOP:
            return False
        if known and not 0 < (heard.serial - known.serial) % _SERIALS < _SERIALS // 2:
            return False
        if known and heard.address == self._address:  # from before our restart; we go on from there
            self.routers[self._address], self._repeat_at = known._replace(serial=heard.serial), now
            return False
        if not known and len(self.routers) >= MAX_ROUTERS:
            self._counters["too_many_routers"] += 1
            return False
        self._keep(heard)
        self._expiry.start(heard.address, now + heard.lifetime - _COST_OF_A_HOP)
        return True

    def expire(self, now: float) -> None:
        for address in self._expiry.expire(now):
            del self.routers[address]
            self.changed = True

    def as_of(self, address: bytes, now: float) -> Announcement:
        """With the lifetime that it has left."""
        known, end = self.routers[address], self._expiry.due(address)
        return known if end is None else known._replace(lifetime=max(0, end - now))

    def _keep(self, news: Announcement) -> None:
        known = self.routers.get(news.address)
        self.changed |= known is None or known.candidate != news.candidate
        self.routers[news.address] = news
