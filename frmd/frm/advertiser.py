"""When, and as what, our group filter goes into BGP."""

import math

from exacast_bgp.attributes import MAX_WHOLE_FILTER, FrmValues, Param, Segment, digest_of
from frmd.frm.group_filter import GroupFilter
from frmd.frm.hashing import group_item
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel
from mcastlib.timers import NEVER, Timers


class Advertiser:
    """A join after a quiet spell goes out at once; changes close behind it share one UPDATE.

    A leave waits `leave_delay`, so a host that zaps away and back costs BGP nothing.
    """

    def __init__(self, asn: int, settings: FrmSettings, epoch: int) -> None:
        self.filter = GroupFilter(settings.group_false_positives, MAX_WHOLE_FILTER)
        self.generation = 0
        self._asn = asn
        self._settings = settings
        self._epoch = epoch
        self._leaves: Timers[bytes] = Timers()
        self._announced = b""
        self._changed = True
        self._hold_until = -math.inf

    @property
    def deadline(self) -> float:
        return min(self._leaves.deadline, self._hold_until if self._changed else NEVER)

    def join(self, channel: Channel) -> None:
        item = group_item(channel)
        self._leaves.stop(item)
        self.filter.add(item)
        self._changed = True

    def leave(self, channel: Channel, now: float) -> None:
        item = group_item(channel)
        if item in self.filter and item not in self._leaves:
            self._leaves.start(item, now + self._settings.leave_delay)

    def advance(self, now: float) -> FrmValues | None:
        """The announcement that is due, if one is."""
        for item in self._leaves.expire(now):
            self.filter.remove(item)
            self._changed = True
        if not self._changed or now < self._hold_until:
            return None
        self._changed = False
        content = self.filter.bits.tobytes()
        if content == self._announced:
            return None
        self._announced = content
        self._hold_until = now + self._settings.batch_delay
        self.generation = (self.generation + 1) & 0xFFFFFFFF
        param = Param(
            hash_count=self.filter.hash_count,
            origin=self._asn,
            filter_size=len(content),
            epoch=self._epoch,
            generation=self.generation,
            digest=digest_of(content),
            forwarder=self._settings.endpoint,
        )
        return FrmValues(param.encode(), bfval=Segment(len(content), 0, content).encode())
