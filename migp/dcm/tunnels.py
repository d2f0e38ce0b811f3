"""The Shortest Tunnel Heuristic (the paper, 3.5), and the lists that carry its tree."""

import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

MOST_LISTED = 64
_DEEPEST = 16
"""Of a list, so that the hop limit leaves room for an area's tree."""

Tree = dict[bytes, bytes]
"""Each DCR's parent. A parent comes before its children, and the source has none."""
Cost = Callable[[bytes, bytes], int]


class Listed(NamedTuple):
    """A DCR in a distribution list. Place 0 is the list's first receiver, and entries follow."""

    number: int
    parent: int
    """The place of the DCR that sends to it."""
    leaf: bool


def number_of(address: bytes) -> int:
    return int.from_bytes(address) if len(address) == 4 else zlib.crc32(address)


def shortest_tunnels(
    source: bytes, labelled: Collection[bytes], others: Iterable[bytes], cost: Cost
) -> Tree:
    """The first phase spans all DCRs of the range, and the second those that the first has kept."""
    greedy = _trimmed(spanning(source, others, cost), labelled)
    return _trimmed(spanning(source, greedy, cost), labelled)


def spanning(source: bytes, others: Iterable[bytes], cost: Cost) -> Tree:
    """Prim's. A tie goes to the parent that was added first, which keeps the tree shallow."""
    tree, nearest = Tree(), {each: (cost(source, each), source) for each in sorted(others)}
    while nearest:
        added = min(nearest, key=lambda each: nearest[each][0])
        tree[added] = nearest.pop(added)[1]
        for each, (least, _) in nearest.items():
            if (through := cost(added, each)) < least:
                nearest[each] = through, added
    return tree


def _trimmed(tree: Tree, labelled: Collection[bytes]) -> Tree:
    """Without the DCRs that have no label and pass a packet to fewer than two."""
    copies = Counter(tree.values())
    for each in reversed(tree):
        if each not in labelled and not copies[each]:
            copies[tree[each]] -= 1
    kept, stand_ins = Tree(), Tree()
    for each, parent in tree.items():
        needed = each in labelled or copies[each] > 1
        (kept if needed else stand_ins)[each] = stand_ins.get(parent, parent)
    return kept


def distribution_lists(tree: Tree) -> dict[bytes, tuple[Listed, ...]]:
    """For each DCR that the source sends to, those behind it. What a full list has no room for,
    the source sends to itself."""
    lists: dict[bytes, list[bytes]] = {}
    places: dict[bytes, tuple[bytes, int]] = {}
    depths: dict[bytes, int] = {}
    for each, parent in tree.items():
        first, depths[each] = places.get(parent, (each, 0))[0], depths.get(parent, 0) + 1
        if first != each and len(lists[first]) < MOST_LISTED and depths[each] <= _DEEPEST:
            lists[first].append(each)
            places[each] = first, len(lists[first])
        else:
            lists[each], places[each], depths[each] = [], (each, 0), 0
    relays = {tree[each] for behind in lists.values() for each in behind}
    return {
        first: tuple(Listed(number_of(e), places[tree[e]][1], e not in relays) for e in behind)
        for first, behind in lists.items()
    }
