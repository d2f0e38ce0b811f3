"""A lab as an SVG picture: providers above their customers, peers joined by dashed arcs."""

import graphlib
import itertools
import statistics
from html import escape

from exacast.lab.spec import Domain, LabSpec

_BOX_HEIGHT = 50
_ROW = 120
_GAP = 40
_MARGIN = 30
_HEADING = 70
_CHARACTER = 8
_LEGEND = "solid: provider above customer; dashed: peers"

_Point = tuple[float, float]
_Slot = str | tuple[str, str, int]
"""A place in a row: a domain, or where the link from a provider to its customer passes that row."""


def _layout(spec: LabSpec) -> tuple[list[list[_Slot]], list[list[_Slot]]]:
    """The rows from the top, and the slots that each link to a customer goes through."""
    order = graphlib.TopologicalSorter({name: d.provider_names for name, d in spec.domains.items()})
    depth: dict[str, int] = {}
    for name in order.static_order():
        depth[name] = 1 + max((depth[up] for up in spec.domains[name].provider_names), default=-1)
    rows: list[list[_Slot]] = [[] for _ in range(max(depth.values()) + 1)]
    for name in spec.domains:
        rows[depth[name]].append(name)
    links: list[list[_Slot]] = []
    above: dict[_Slot, list[_Slot]] = {}
    for up, down in spec.pairs("provider"):
        passed = [(up, down, row) for row in range(depth[up] + 1, depth[down])]
        for slot in passed:
            rows[slot[2]].append(slot)
        links.append([up, *passed, down])
        for upper, lower in itertools.pairwise(links[-1]):
            above.setdefault(lower, []).append(upper)
    across: dict[_Slot, float] = {}
    for row in rows:
        row.sort(key=lambda slot: statistics.fmean([across[s] for s in above.get(slot, [])] or [0]))
        across |= {slot: number - (len(row) - 1) / 2 for number, slot in enumerate(row)}
    return rows, links


def svg(spec: LabSpec) -> str:
    rows, links = _layout(spec)
    captions = {name: _caption(domain) for name, domain in spec.domains.items()}
    box = 20 + _CHARACTER * max(map(len, [*captions, *captions.values()]))
    widest = max(max(map(len, rows)) * (box + _GAP), _CHARACTER * len(_LEGEND))
    width, height = widest + 2 * _MARGIN, _HEADING + len(rows) * _ROW
    centres = {
        slot: (
            width / 2 + (number - (len(row) - 1) / 2) * (box + _GAP),
            _HEADING + (depth + 0.5) * _ROW,
        )
        for depth, row in enumerate(rows)
        for number, slot in enumerate(row)
    }
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="sans-serif" font-size="13" text-anchor="middle">',
        '<rect width="100%" height="100%" fill="white"/>',
        _label((width / 2, 28), spec.name, 'font-size="18" font-weight="bold"'),
        _label((width / 2, 48), _LEGEND, 'fill="#555"'),
    ]
    parts += [_transit([centres[slot] for slot in link]) for link in links]
    parts += [_peering(centres[a], centres[b]) for a, b in spec.pairs("peer")]
    for name in spec.domains:
        x, y = centres[name]
        parts += [
            f'<rect x="{x - box / 2}" y="{y - _BOX_HEIGHT / 2}" width="{box}" '
            f'height="{_BOX_HEIGHT}" rx="8" fill="#e8f0fb" stroke="#2b5797"/>',
            _label((x, y - 4), name, 'font-weight="bold"'),
            _label((x, y + 14), captions[name], 'fill="#555"'),
        ]
    return "\n".join([*parts, "</svg>\n"])


def _caption(domain: Domain) -> str:
    parts = [f"AS{domain.asn}"]
    parts += [f"{domain.borders} borders"] * (domain.borders > 1)
    parts += [f"{len(domain.routers)} routers"] * bool(domain.routers)
    parts += [domain.bgp] * (domain.bgp != "exabgp")
    count = domain.hosts + sum(router.hosts for router in domain.routers.values())
    hosts = f"{count} host{'s' * (count != 1)}"
    return ", ".join([*parts, hosts if domain.multicast else "no multicast"])


def _label(at: _Point, words: str, style: str) -> str:
    return f'<text x="{at[0]}" y="{at[1]}" {style}>{escape(words)}</text>'


def _transit(centres: list[_Point]) -> str:
    """From the foot of the first box to the head of the last, and upright through the rest."""
    ends = [f"{x},{y + side * _BOX_HEIGHT / 2}" for x, y in centres for side in (-1, 1)]
    return _line("M" + " L".join(ends[1:-1]), 'stroke="#2b5797"')


def _peering(a: _Point, b: _Point) -> str:
    (x1, y1), (x2, y2) = ((x, y - _BOX_HEIGHT / 2) for x, y in (a, b))
    curve = f"M{x1},{y1} Q{(x1 + x2) / 2},{min(y1, y2) - 55} {x2},{y2}"
    return _line(curve, 'stroke="#b3541e" stroke-dasharray="6 4"')


def _line(curve: str, style: str) -> str:
    return f'<path d="{curve}" fill="none" stroke-width="1.5" {style}/>'
