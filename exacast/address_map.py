"""A range of addresses as one line of characters."""

from collections.abc import Iterable
from ipaddress import ip_network

WIDTH = 64

# Where several share a character, the first here shows.
MARKS = {
    "closed": "!",
    "held": "#",
    "draining": "~",
    "claimed": "+",
    "sibling": "s",
    "child": "c",
    "sibling claims": "?",
    "child claims": "?",
}
FREE = "."
LEGEND = (
    "# held   + claimed   ~ draining   ! closed   s sibling's   c child's   ? their claim   . free"
)


def draw(space: str, parts: Iterable[tuple[str, str]]) -> str:
    """`parts` are prefixes inside `space`, each with its state."""
    whole = ip_network(space)
    start, size = int(whole.network_address), whole.num_addresses
    cells = [FREE] * WIDTH
    for written, state in sorted(parts, key=lambda part: -list(MARKS).index(part[1])):
        prefix = ip_network(written)
        offset = int(prefix.network_address) - start
        first, end = offset * WIDTH // size, -(-(offset + prefix.num_addresses) * WIDTH // size)
        cells[first:end] = MARKS[state] * (end - first)
    return "".join(cells)
