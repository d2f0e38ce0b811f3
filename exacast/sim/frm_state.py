"""A border's memory when groups' popularity follows Zipf's law (the FRM paper, 5.1)."""

import math
import random
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from exacast.sim import borders, published
from exacast.sim.network import Network
from exacast.sim.traffic import frm_hops
from frmd.frm import shim, tree
from frmd.frm.group_filter import size_for
from frmd.frm.settings import FrmSettings

_GROUPS = (10**3, 10**4, 10**5, 10**6)
_JOINS = (1, 10, 100)
_UPSTREAM_FILTERS = 10
_BROADCASTS = 25
_FEWEST_DOMAINS = 8
_BANDS = 400


def filters(network: Network, settings: FrmSettings) -> list[dict[str, Any]]:
    """The paper has a filter for each prefix, and we have one for each domain."""
    users = network.users().values()
    prefixes = _banded(count for domain in users for count in domain)
    domains = _banded(map(sum, users))
    rows = []
    for joins in _JOINS:
        for groups in _GROUPS:
            theirs = sum(n * _papers_size(_wanted(u * joins, groups), groups) for u, n in prefixes)
            ours = sum(n * _our_size(_wanted(u * joins, groups), settings) for u, n in domains)
            row = {"joins_per_user": joins, "groups": groups}
            rows.append(row | {"published_bytes": round(theirs), "exacast_bytes": ours})
    return rows


def headers(
    network: Network, settings: FrmSettings, payload: int, rng: random.Random
) -> list[dict[str, Any]]:
    """The cache of a source that sends to every group. Trees are built for sizes that double,
    and the rest are interpolated."""
    paths = [
        frm_hops(network, path) for path in network.paths.values() if len(path) <= shim.MAX_HOPS
    ]
    least = min(_FEWEST_DOMAINS, len(paths))
    sizes = [least << n for n in range((len(paths) // least).bit_length())] + [len(paths)]
    sizer, theirs, ours = tree.Sizer(settings), [], []
    capacity = published.capacity(published.HEADER, published.FALSE_POSITIVES)
    for size in sizes:
        members = sorted(rng.sample(paths, size))
        theirs.append(published.HEADER * len(list(tree.pack(members, capacity))))
        packed = borders.branches(members, payload, sizer)
        ours.append(sum(shim.FIXED_SIZE + sizer.encoder.size_for(len(b.edges)) for b in packed))
    domains = np.clip(_BROADCASTS * len(paths) / np.arange(1, _GROUPS[-1] + 1), least, len(paths))
    sums = [np.interp(domains, sizes, each).cumsum() for each in (theirs, ours)]
    return [
        {
            "groups": n,
            "published_bytes": round(sums[0][n - 1]),
            "exacast_bytes": round(sums[1][n - 1]),
        }
        for n in _GROUPS
    ]


def _banded(counts: Iterable[int]) -> list[tuple[float, int]]:
    """How often each occurs, to within a tenth."""
    return list(Counter(2 ** (round(4 * math.log2(n)) / 4) for n in counts if n).items())


def _wanted(joins: float, groups: int) -> float:
    """The different groups that so many joins are expected to name."""
    bounds = np.unique(np.geomspace(1, groups + 1, _BANDS).round())
    widths, weights = np.diff(bounds), 2 / (bounds[:-1] + bounds[1:] - 1)
    return float(widths @ -np.expm1(-joins * weights / (widths @ weights)))


def _papers_size(wanted: float, groups: int) -> float:
    rate = _UPSTREAM_FILTERS / max(groups - wanted, _UPSTREAM_FILTERS)
    return wanted * -math.log(rate) / math.log(2) ** 2 / 8


def _our_size(wanted: float, settings: FrmSettings) -> int:
    size = size_for(math.ceil(wanted), settings.group_false_positives)
    return min(size, settings.max_group_filter)
