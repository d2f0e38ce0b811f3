"""(*,G) entries that agree, merged into (*,G-prefix)."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from bgmp.attributes import Span

Value = TypeVar("Value", bound=Hashable)


class Blocks(Generic[Value]):
    """A value for each of some addresses, held as the fewest prefixes that cover exactly those."""

    def __init__(self) -> None:
        self.held: dict[Span, Value] = {}
        self._before: dict[Span, Value | None] = {}

    def set(self, address: bytes, old: Value | None, new: Value | None) -> None:
        span = Span.of(address)
        if old is not None:
            while span not in self.held:  # split the block that holds it
                self._put(_sibling(span), old)
                span = _parent(span)
            self._put(span, None)
        if new is not None:
            span = Span.of(address)
            while self.held.get(sibling := _sibling(span)) == new:
                self._put(sibling, None)
                span = _parent(span)
            self._put(span, new)

    def take_changes(self) -> dict[Span, Value | None]:
        """Removals come last, so that a longest match is never without an entry."""
        before, self._before = self._before, {}
        changed = [span for span, value in before.items() if self.held.get(span) != value]
        changed.sort(key=lambda span: span not in self.held)
        return {span: self.held.get(span) for span in changed}

    def _put(self, span: Span, value: Value | None) -> None:
        self._before.setdefault(span, self.held.pop(span, None))
        if value is not None:
            self.held[span] = value


def _sibling(span: Span) -> Span:
    number = int.from_bytes(span.address) ^ 1 << span.host_bits
    return Span(number.to_bytes(len(span.address)), span.length)


def _parent(span: Span) -> Span:
    return Span(min(span.address, _sibling(span).address), span.length - 1)
