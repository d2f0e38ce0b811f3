"""Every domain's group filter, stored by bit position.

The paper finds a group's members by testing each filter in turn. Here filters of one shape form
a matrix with one column per bit position, so the AND of k columns names all the members at once.
"""

from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

from bitarray import bitarray

from frmd.frm.hashing import group_positions

Key = TypeVar("Key", bound=Hashable)

_WIDEST_PAGE = 16384
_BITS_COPIED_PER_FLIP = 64  # roughly, in the time that Python takes to flip one


class Shape(NamedTuple):
    """Filters of one shape keep an item at the same positions."""

    hash_count: int
    bits: int

    def positions(self, item: bytes) -> list[int]:
        return group_positions(item, self.hash_count, self.bits)


class _Page(Generic[Key]):
    """Room for `width` filters. Bit p of the filter in slot s is at p * width + s."""

    def __init__(self, shape: Shape, width: int) -> None:
        self.shape = shape
        self.width = width
        self.matrix = bitarray(shape.bits * width)
        self.keys: dict[int, Key] = {}
        self.free = list(range(width))

    def matching(self, positions: list[int]) -> Iterator[Key]:
        matrix, width = self.matrix, self.width
        columns = (matrix[position * width : (position + 1) * width] for position in positions)
        slots = next(columns)
        for column in columns:
            slots &= column
        return map(self.keys.__getitem__, slots.search(1))


class FilterIndex(Generic[Key]):
    """Each new page is as wide as all before it, so nothing is ever laid out again."""

    def __init__(self) -> None:
        self._pages: dict[Shape, list[_Page[Key]]] = {}
        self._slots: dict[Key, tuple[_Page[Key], int]] = {}

    def matching(self, item: bytes) -> list[Key]:
        found: list[Key] = []
        for shape, pages in self._pages.items():
            positions = shape.positions(item)
            for page in pages:
                found += page.matching(positions)
        return found

    def add(self, key: Key, hash_count: int, bits: bitarray) -> None:
        shape = Shape(hash_count, len(bits))
        pages = self._pages.setdefault(shape, [])
        page = next((page for page in pages if page.free), None)
        if page is None:
            width = min(_WIDEST_PAGE, sum(page.width for page in pages) or 1)
            pages.append(page := _Page(shape, width))
        slot = page.free.pop()
        page.keys[slot] = key
        page.matrix[slot :: page.width] = bits
        self._slots[key] = page, slot

    def update(self, key: Key, old: bitarray, new: bitarray) -> None:
        """Change `key`'s filter to another of the same shape."""
        page, slot = self._slots[key]
        flipped = old ^ new
        if flipped.count() > len(new) // _BITS_COPIED_PER_FLIP:
            page.matrix[slot :: page.width] = new
            return
        for position in flipped.search(1):
            page.matrix.invert(position * page.width + slot)

    def remove(self, key: Key) -> None:
        page, slot = self._slots.pop(key)
        del page.keys[slot]
        if page.keys:
            page.matrix[slot :: page.width] = 0
            page.free.append(slot)
            return
        self._pages[page.shape].remove(page)
        if not self._pages[page.shape]:
            del self._pages[page.shape]
