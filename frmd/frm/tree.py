"""Member paths, packed into headers.

The union of AS paths need not be a tree: two members may lie behind the same AS by different
ways. So we never merge paths at a shared AS. A header holds whole paths, each from the first hop
to a member, and every member is reached along its own.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from bitarray import bitarray

from frmd.frm import shim
from frmd.frm.hashing import edge_hashes, edge_position
from frmd.frm.settings import FrmSettings
from frmd.frm.shim import Shim
from mcastlib.forwarding import Flow, Tunnel
from mcastlib.packets import UDP_HEADER, header_size

Path = tuple[int, ...]
"""FRM domains from the source's first hop to a member."""
Edge = tuple[int, int]

_SMALLEST_USEFUL_FILTER = 16
"""With less room than this, two fragments cost less than the extra headers would."""


@dataclass(frozen=True, slots=True)
class Branch:
    """What one header carries."""

    first_hop: int
    edges: frozenset[Edge]
    depth: int


@dataclass(frozen=True, slots=True)
class Encoder:
    """Sizes and fills filters for one false-positive rate."""

    false_positives: float

    @property
    def _bits_per_edge(self) -> float:
        # With the second term's room, even edges that share no bit stay under the fill cap.
        optimal = -math.log(self.false_positives) / math.log(2) ** 2
        return max(optimal, shim.MIN_HASHES * 8 / shim.most_ones(1))

    def size_for(self, edges: int) -> int:
        """Bytes of filter, in whole 32-bit words."""
        return 4 * math.ceil(edges * self._bits_per_edge / 32)

    def capacity(self, size: int) -> int:
        """The most edges whose filter is at most `size` bytes."""
        return int(size // 4 * 32 / self._bits_per_edge)

    def encode(self, branch: Branch, origin: int, number: int) -> Shim:
        if not branch.edges:
            return Shim(origin, branch.depth, number)
        bits = 8 * self.size_for(len(branch.edges))
        optimal = round(math.log(2) * bits / len(branch.edges))
        hash_count = min(shim.MAX_HASHES, max(shim.MIN_HASHES, optimal))
        while True:
            tree = bitarray(bits)
            for edge in branch.edges:
                tree[[edge_position(value, bits) for value in edge_hashes(*edge, hash_count)]] = 1
            if not shim.overfull(tree.tobytes()):
                return Shim(origin, branch.depth, number, hash_count, tree.tobytes())
            hash_count -= 1


class Sizer:
    """Fits headers to the tunnel MTU. `depth` is the length of a tree's longest path."""

    def __init__(self, settings: FrmSettings) -> None:
        self.encoder = Encoder(settings.tree_false_positives)
        self._largest = settings.max_tree_filter
        outer = max(header_size(endpoint.address) for endpoint in settings.endpoints.values())
        self._room = settings.mtu - outer - UDP_HEADER

    def capacity(self, size: int, depth: int) -> int:
        """The edges in each header in front of a packet of `size` bytes."""
        spare = self._room - shim.FIXED_SIZE - size
        fits = spare >= self._least_filter(depth)
        return self.encoder.capacity(min(self._largest, spare) if fits else self._largest)

    def flow(self, tunnels: Sequence[Tunnel], depth: int, domains: int) -> Flow:
        fits = self._room - max(len(tunnel.header) for tunnel in tunnels)
        could_fit = self._room - shim.FIXED_SIZE - self._least_filter(depth)
        return Flow(tuple(tunnels), fits, max(fits, could_fit), domains)

    def _least_filter(self, depth: int) -> int:
        return max(self.encoder.size_for(depth - 1), min(self._largest, _SMALLEST_USEFUL_FILTER))


def pack(paths: Iterable[Path], capacity: int) -> Iterator[Branch]:
    """Split sorted paths into branches of at most `capacity` edges; a longer path goes alone.

    Sorted paths are a depth-first walk, so a branch holds neighbouring subtrees, and only the way
    to the place where it was cut is travelled by the next branch too.
    """
    for first_hop, behind in itertools.groupby(paths, key=lambda path: path[0]):
        edges: set[Edge] = set()
        depth = 0
        for path in behind:
            own = set(itertools.pairwise(path))
            # A path that continues the branch's only path takes nothing from it by being cut off.
            if len(edges) + len(own - edges) > capacity and not edges <= own:
                yield Branch(first_hop, frozenset(edges), depth)
                edges, depth = set(), 0
            edges |= own
            depth = max(depth, len(path))
        yield Branch(first_hop, frozenset(edges), depth)
