"""Our copy of one other domain's filter.

Routers pass on only the latest announcement of a prefix, so segments and flips may never come.
All that does come goes into a draft, and the draft is used only once its digest is one that the
origin has announced. Until then the last verified filter stands, and no member is forgotten.
"""

from dataclasses import replace

from bitarray import bitarray

from exacast_bgp.attributes import (
    MAX_WHOLE_FILTER,
    FrmValues,
    MalformedAttribute,
    Param,
    Segment,
    decode_flips,
    digest_of,
)
from frmd.frm.versions import KEPT_VERSIONS, History, Version

_KEPT_EPOCHS = 4


class Mirror:
    __slots__ = ("_epochs", "_verified_by", "awaited", "draft", "gap", "history", "param")

    def __init__(self, param: Param, values: FrmValues) -> None:
        self.history = History()
        self.param = param
        """The latest that we have heard."""
        self.awaited: tuple[Param, ...] = ()
        """The announced versions that are newer than the verified one, oldest first."""
        self.draft: bitarray | None = None
        self._epochs: tuple[int, ...] = ()
        self._verified_by: Param | None = None
        self._apply(param, values)
        self.gap = self.behind
        """We have missed an announcement, so those still to come will not be enough."""

    @property
    def verified(self) -> Version:
        return self.history.latest

    @property
    def behind(self) -> bool:
        return bool(self.awaited)

    def is_past(self, param: Param) -> bool:
        """Whether this is from before what we hold: an older generation, or an earlier run."""
        return param.older_than(self.param) or param.epoch in self._epochs[:-1]

    def hear(self, param: Param, values: FrmValues) -> None:
        """Take the next announcement. One that raises MalformedAttribute changes nothing."""
        same_epoch = param.epoch == self.param.epoch
        step = (param.generation - self.param.generation) & 0xFFFFFFFF
        if same_epoch and step == 0 and param.digest == self.param.digest:
            self.param = param
            return
        self._apply(param, values)
        self.gap = self.behind and (self.gap or step != 1 or not same_epoch)

    def forget_generations(self) -> None:
        """Take the next announcement as we would that of an origin that has restarted."""
        self.param = replace(self.param, epoch=self.param.epoch ^ 1)
        self._verified_by, self.awaited, self._epochs = None, (), ()

    def offer(self, bits: bitarray, asked_for: tuple[Param, ...]) -> bool:
        """Take what a repair has brought, whole or not. Says whether it is a newer version."""
        if not self.behind:
            return False
        digest, known = digest_of(bits), self._verified_by
        matches = [param for param in asked_for if param.digest == digest]
        param = matches[-1] if matches and matches[-1].epoch == self.param.epoch else None
        if param is None or (known and not known.older_than(param) and known.epoch == param.epoch):
            if len(bits) == self.param.filter_size * 8:
                self.draft = bits
            return False
        self._accept(param, bits)
        self.gap = self.behind
        return True

    def starting_point(self, size: int) -> bitarray:
        """A copy of the nearest thing that we have to a filter of `size` bytes."""
        for bits in (self.draft, self.verified.bits):
            if bits is not None and len(bits) == size * 8:
                return bits.copy()
        return bitarray(size * 8)

    def _apply(self, param: Param, values: FrmValues) -> None:
        size = param.filter_size
        segment = None if values.bfval is None else Segment.decode(values.bfval)
        flips = decode_flips(values.update or b"", size)
        if segment and segment.filter_size != size:
            raise MalformedAttribute("BFVAL and PARAM disagree on the filter's length")

        draft = self.starting_point(size)
        if segment:
            start = segment.offset * 8
            draft[start : start + len(segment.data) * 8] = bitarray(buffer=segment.data)
        for position in flips:
            draft.invert(position)
        if param.digest == self.verified.digest:
            draft = self.verified.bits  # a repair was ahead of this announcement
        matches = digest_of(draft) == param.digest and len(draft) == size * 8
        if size <= MAX_WHOLE_FILTER and not matches:
            raise MalformedAttribute("BFVAL is not the filter that PARAM describes")

        self.param = param
        if not param.is_emptied and param.epoch not in self._epochs:
            self._epochs = (*self._epochs, param.epoch)[-_KEPT_EPOCHS:]
        if matches:
            self._accept(param, draft)
        else:
            self.draft = draft
            earlier = (
                p for p in self.awaited if p.digest != param.digest and p.epoch == param.epoch
            )
            self.awaited = (*earlier, param)[-KEPT_VERSIONS:]

    def _accept(self, param: Param, bits: bitarray) -> None:
        # Announcements that carry the segments of one version differ only in their generation.
        param = self.param if self.param.digest == param.digest else param
        self.history.push(Version(param.hash_count, bits, param.digest))
        self._verified_by = param
        self.awaited = tuple(later for later in self.awaited if param.older_than(later))
        self.draft = None
