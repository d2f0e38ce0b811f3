"""A group filter at one moment, and the way back to the moments before."""

from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from bitarray import bitarray
from bitarray.util import sc_decode, sc_encode

from exacast_bgp.attributes import MAX_WHOLE_FILTER, MIN_FILTER, digest_of

KEPT_VERSIONS = 64


@dataclass(frozen=True, slots=True, eq=False)
class Version:
    hash_count: int
    bits: bitarray
    """Never changed in place."""
    digest: bytes

    @classmethod
    def of(cls, hash_count: int, bits: bitarray) -> "Version":
        return cls(hash_count, bits, digest_of(bits))

    @property
    def size(self) -> int:
        return len(self.bits) // 8

    @property
    def false_positives(self) -> float:
        """The chance that a group nobody added matches, from the bits that are set."""
        return (self.bits.count() / len(self.bits)) ** self.hash_count

    def same_as(self, other: "Version") -> bool:
        return (self.hash_count, self.digest) == (other.hash_count, other.digest)


EMPTY = Version.of(1, bitarray(MIN_FILTER * 8))


def merge(hash_count: int, bits: bitarray, others: Iterable[Version]) -> Version:
    """A filter of the length of `bits` that holds all that it and the others hold.

    Positions are the hashes' low bits, so a shorter filter is repeated and a longer one folded.
    Every filter uses the first of the same hashes, so the smallest count finds them all.
    """
    merged = bits.copy()
    for other in others:
        if not other.bits.any():
            continue
        hash_count = min(hash_count, other.hash_count)
        stretched = other.bits * max(1, len(merged) // len(other.bits))
        for start in range(0, len(stretched), len(merged)):
            merged |= stretched[start : start + len(merged)]
    return Version.of(hash_count, merged)


class History:
    """The latest version, and recent ones as differences, in no more bytes than it has itself.

    A neighbour can check only a version whose announcement reached it, and while the filter keeps
    changing, that is seldom the latest.
    """

    __slots__ = ("_steps_back", "latest")

    def __init__(self) -> None:
        self.latest = EMPTY
        self._steps_back: deque[tuple[bytes, bytes]] | None = None

    def push(self, version: Version) -> None:
        previous, self.latest = self.latest, version
        if version.size <= MAX_WHOLE_FILTER or version.size != previous.size:
            self._steps_back = None
        elif version.digest != previous.digest:
            steps = self._steps_back = self._steps_back or deque(maxlen=KEPT_VERSIONS)
            steps.appendleft((previous.digest, sc_encode(previous.bits ^ version.bits)))
            while sum(len(difference) for _, difference in steps) > version.size:
                steps.pop()

    def newest_of(self, digests: Collection[bytes]) -> bitarray | None:
        bits = self.latest.bits
        if self.latest.digest in digests:
            return bits
        steps = self._steps_back or ()
        if any(digest in digests for digest, _ in steps):
            for digest, difference in steps:
                bits = bits ^ sc_decode(difference)
                if digest in digests:
                    return bits
        return None
