"""A lab as an SVG picture: providers above their customers, peers joined by dashed arcs."""

import graphlib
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


def tiers(spec: LabSpec) -> list[list[str]]:
    """Rows from the top. Each domain stands under the middle of its providers, as far as it can."""
    order = graphlib.TopologicalSorter({name: d.provider_names for name, d in spec.domains.items()})
    order.prepare()
    listed = {name: number for number, name in enumerate(spec.domains)}
    across: dict[str, float] = {}

    def under_providers(name: str) -> tuple[float, int]:
        return statistics.fmean(
            [across[up] for up in spec.domains[name].provider_names] or [0]
        ), listed[name]

    rows = []
    while row := sorted(order.get_ready(), key=under_providers):
        across |= {name: number - (len(row) - 1) / 2 for number, name in enumerate(row)}
        rows.append(row)
        order.done(*row)
    return rows


def svg(spec: LabSpec) -> str:
    rows = tiers(spec)
    captions = {name: _caption(domain) for name, domain in spec.domains.items()}
    box = 20 + _CHARACTER * max(map(len, [*captions, *captions.values()]))
    widest = max(max(map(len, rows)) * (box + _GAP), _CHARACTER * len(_LEGEND))
    width, height = widest + 2 * _MARGIN, _HEADING + len(rows) * _ROW
    centres = {
        name: (
            width / 2 + (number - (len(row) - 1) / 2) * (box + _GAP),
            _HEADING + (depth + 0.5) * _ROW,
        )
        for depth, row in enumerate(rows)
        for number, name in enumerate(row)
    }
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="sans-serif" font-size="13" text-anchor="middle">',
        '<rect width="100%" height="100%" fill="white"/>',
        _label((width / 2, 28), spec.name, 'font-size="18" font-weight="bold"'),
        _label((width / 2, 48), _LEGEND, 'fill="#555"'),
    ]
    parts += [_transit(centres[a], centres[b], box) for a, b in spec.pairs("provider")]
    parts += [_peering(centres[a], centres[b]) for a, b in spec.pairs("peer")]
    for name, (x, y) in centres.items():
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
    parts += [domain.bgp] * (domain.bgp != "exabgp")
    hosts = f"{domain.hosts} host{'s' * (domain.hosts != 1)}"
    return ", ".join([*parts, hosts if domain.multicast else "no multicast"])


def _label(at: _Point, words: str, style: str) -> str:
    return f'<text x="{at[0]}" y="{at[1]}" {style}>{escape(words)}</text>'


def _transit(provider: _Point, customer: _Point, box: float) -> str:
    (x1, y1), (x2, y2) = provider, customer
    y1, y2 = y1 + _BOX_HEIGHT / 2, y2 - _BOX_HEIGHT / 2
    # A link that skips a row swings aside, so as not to pass for two links through a box.
    swing = (box + _GAP) * (1 if x2 >= x1 else -1) if y2 - y1 > _ROW else 0
    curve = f"M{x1},{y1} Q{(x1 + x2) / 2 + swing},{(y1 + y2) / 2} {x2},{y2}"
    return _line(curve, 'stroke="#2b5797"')


def _peering(a: _Point, b: _Point) -> str:
    (x1, y1), (x2, y2) = ((x, y - _BOX_HEIGHT / 2) for x, y in (a, b))
    curve = f"M{x1},{y1} Q{(x1 + x2) / 2},{min(y1, y2) - 55} {x2},{y2}"
    return _line(curve, 'stroke="#b3541e" stroke-dasharray="6 4"')


def _line(curve: str, style: str) -> str:
    return f'<path d="{curve}" fill="none" stroke-width="1.5" {style}/>'
