"""Testing a domain's edges against the filter in a header."""

from array import array
from collections.abc import Sequence

from bitarray import bitarray

from frmd.frm.hashing import edge_column


class Edges:
    """One hash at a time, each over the edges that the hashes before it have left: about two
    tests an edge. A hash is computed when a header first needs it."""

    __slots__ = ("_asn", "_columns", "_neighbors")

    def __init__(self, asn: int, neighbors: Sequence[int]) -> None:
        self._asn = asn
        self._neighbors = neighbors
        self._columns: list[array[int]] = []

    def named(self, tree: bytes, hash_count: int) -> list[int]:
        """The neighbours whose edges the filter holds."""
        is_set, bits = bitarray(buffer=tree).unpack(), 8 * len(tree)
        left: Sequence[int] = range(len(self._neighbors) if tree else 0)
        for seed in range(hash_count):
            if not left:
                break
            if seed == len(self._columns):
                self._columns.append(edge_column(self._asn, self._neighbors, seed))
            column = self._columns[seed]
            left = [edge for edge in left if is_set[column[edge] * bits >> 32]]
        return [self._neighbors[edge] for edge in left]
