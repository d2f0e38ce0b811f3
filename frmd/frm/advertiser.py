"""When, and as what, our group filter goes into BGP."""

import math
from dataclasses import replace

from bitarray import bitarray

from exacast_bgp.attributes import (
    MAX_WHOLE_FILTER,
    FrmValues,
    Param,
    Segment,
    encode_flips,
    position_width,
)
from frmd.frm.group_filter import GroupFilter
from frmd.frm.hashing import group_item
from frmd.frm.settings import FrmSettings
from frmd.frm.versions import History, Version, merge
from mcastlib.addresses import Channel, Prefix
from mcastlib.forwarding import Endpoint, sending_endpoints
from mcastlib.timers import NEVER, Timers

_PIECE = MAX_WHOLE_FILTER
"""The most bytes of filter or flips in one announcement."""


class Advertiser:
    """A join after a quiet spell goes out at once; changes close behind it share one UPDATE.

    A leave waits `leave_delay`, so a host that zaps away and back costs BGP nothing.

    Every announcement names the current filter. A small one is in it whole. Of a large one it
    holds the flips since the last announcement or, if those are too many, the next segment that
    differs from what a receiver that has heard everything now holds.
    """

    def __init__(self, asn: int, settings: FrmSettings, epoch: int) -> None:
        self.filter = GroupFilter(
            settings.group_false_positives, settings.max_group_filter, settings.min_group_filter
        )
        self.history = History()
        self.generation = 0
        self.covered: frozenset[Prefix] | None = None
        """The customers' carriers that the last announced filter holds."""
        self.held = False
        """While set, nothing is announced."""
        self._asn = asn
        self._settings = settings
        self._epoch = epoch
        self._customers: dict[Prefix, Version] = {}
        self._leaves: Timers[bytes] = Timers()
        self._told = bitarray()
        self._next_segment = 0
        self._changed = True
        self._hold_until = -math.inf

    @property
    def deadline(self) -> float:
        return min(
            self._leaves.deadline, self._hold_until if self._changed and not self.held else NEVER
        )

    def join(self, channel: Channel) -> None:
        item = group_item(channel)
        self._leaves.stop(item)
        self.filter.add(item)
        self._changed = True

    def leave(self, channel: Channel, now: float) -> None:
        item = group_item(channel)
        if item in self.filter and item not in self._leaves:
            self._leaves.start(item, now + self._settings.leave_delay)

    def aggregate(self, prefix: Prefix, version: Version | None) -> None:
        """Speak for a customer's carrier too, or with None, no longer."""
        if version is None:
            self._customers.pop(prefix, None)
        else:
            self._customers[prefix] = version
        self._changed = True

    def advance(self, now: float) -> dict[Prefix, FrmValues]:
        """The announcement that is due for each of our carriers, if one is."""
        for item in self._leaves.expire(now):
            self.filter.remove(item)
            self._changed = True
        if self.held or not self._changed or now < self._hold_until:
            return {}
        previous, current = self.history.latest, self._current()
        self.covered = frozenset(self._customers)
        caught_up = self._told == previous.bits
        if caught_up and current.same_as(previous):
            self._changed = False
            return {}
        self.history.push(current)
        content = self._next_piece(current, may_flip=caught_up)
        self._changed = self._told != current.bits
        self._hold_until = now + self._settings.batch_delay
        self.generation = (self.generation + 1) & 0xFFFFFFFF
        return {
            prefix: replace(content, param=self._param(current, forwarder).encode())
            for prefix, forwarder in self._settings.endpoints.items()
        }

    def _current(self) -> Version:
        sizes = (version.size for version in self._customers.values())
        self.filter.set_min_size(max([self._settings.min_group_filter, *sizes]))
        return merge(self.filter.hash_count, self.filter.bits, self._customers.values())

    def _next_piece(self, current: Version, may_flip: bool) -> FrmValues:
        if len(self._told) != len(current.bits):
            self._told, may_flip = bitarray(len(current.bits)), False
        differences = self._told ^ current.bits
        fits = differences.count() * position_width(current.size) <= 8 * _PIECE
        if current.size > MAX_WHOLE_FILTER and may_flip and fits:
            self._told = current.bits.copy()
            flips = encode_flips(list(differences.search(1)), current.size)
            return FrmValues(b"", update=flips or None)
        # Going round, rather than from the start, keeps churn from starving the last segments.
        first = differences.find(1, self._next_segment * 8)
        offset = max(0, first if first >= 0 else differences.find(1)) // 8 // _PIECE * _PIECE
        self._next_segment = offset + _PIECE
        span = slice(offset * 8, self._next_segment * 8)
        self._told[span] = piece = current.bits[span]
        return FrmValues(b"", bfval=Segment(current.size, offset, piece.tobytes()).encode())

    def _param(self, current: Version, forwarder: Endpoint) -> Param:
        sources = (each.address for each in sending_endpoints(self._settings.endpoints.values()))
        return Param(
            hash_count=current.hash_count,
            origin=self._asn,
            filter_size=current.size,
            epoch=self._epoch,
            generation=self.generation,
            digest=current.digest,
            forwarder=forwarder,
            sends_from=tuple(source for source in sources if source != forwarder.address),
        )
