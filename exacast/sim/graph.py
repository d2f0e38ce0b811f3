"""Which AS is whose customer or peer."""

import graphlib
import itertools
import random
import re
from pathlib import Path
from typing import Self

from exacast.sim import files
from mcastlib.errors import BadInput

_LINE = re.compile(rb"(\d{1,10})\|(\d{1,10})\|(-1|0)(\|[\w,]+)?")
_BOM = b"\xef\xbb\xbf"
_DEEPEST = 200
_CORE = 8
_TRANSIT_SHARE = 0.15


class Graph:
    """Each table has every AS, and its lists are sorted."""

    def __init__(self, links: dict[tuple[int, int], bool]) -> None:
        """A link is True if its first AS is the provider of its second, and else a peering."""
        self.links = len(links)
        self.asns = sorted({asn for link in links for asn in link})
        self.customers, self.providers, self.peers = tables = [
            {asn: list[int]() for asn in self.asns} for _ in range(3)
        ]
        for (a, b), is_transit in links.items():
            (self.customers if is_transit else self.peers)[a].append(b)
            (self.providers if is_transit else self.peers)[b].append(a)
        for table in tables:
            for others in table.values():
                others.sort()

    def neighbors(self, asn: int) -> list[int]:
        return self.customers[asn] + self.peers[asn] + self.providers[asn]

    @classmethod
    def read(cls, path: Path) -> Self:
        """CAIDA's serial-1 or serial-2 format."""
        links: dict[tuple[int, int], bool] = {}
        with files.opened(path) as file:
            for number, raw in enumerate(file, 1):
                line = raw.removeprefix(_BOM).strip()
                if line and not line.startswith(b"#"):
                    _add(links, line, raw.endswith(b"\n"), f"{path}, line {number}")
        if not links:
            raise BadInput(f"{path} has no links; each line must be like 1|2|-1 or 1|2|0")
        graph = cls(links)
        try:
            order = list(graphlib.TopologicalSorter(graph.providers).static_order())
        except graphlib.CycleError as error:
            circle = " > ".join(f"AS{asn}" for asn in error.args[1])
            raise BadInput(f"{path}: {circle} makes an AS its own provider; drop a link") from None
        depths: dict[int, int] = {}
        for asn in order:
            depths[asn] = 1 + max((depths[each] for each in graph.providers[asn]), default=-1)
            if depths[asn] > _DEEPEST:
                raise BadInput(f"{path}: AS{asn} has a chain of over {_DEEPEST} providers above it")
        return graph

    @classmethod
    def generate(cls, size: int, rng: random.Random) -> Self:
        """Around a core of peers. A provider is chosen in proportion to its customers."""
        core = range(1, min(_CORE, size) + 1)
        links = dict.fromkeys(itertools.combinations(core, 2), False)
        tickets = list(core)
        for asn in range(len(core) + 1, size + 1):
            providers = set(rng.choices(tickets, k=rng.choice([1, 1, 2, 2, 3])))
            links |= {(provider, asn): True for provider in providers}
            if rng.random() < _TRANSIT_SHARE:
                peers = set(rng.choices(tickets, k=rng.randrange(6))) - providers - {*core}
                links |= {(peer, asn): False for peer in peers}
                tickets.append(asn)
            tickets += sorted(providers)
        return cls(links)


def _add(links: dict[tuple[int, int], bool], line: bytes, ended: bool, where: str) -> None:
    parts = _LINE.fullmatch(line)
    if not parts or (not ended and parts[4] and not line.endswith((b"bgp", b"mlp"))):
        if b"\0" in line:
            raise BadInput(f"{where}: this is no plain text; give an MRT file to sim frm --rib")
        fault = "is no link" if ended or not links else "is cut short, so the file is truncated"
        shown = line[:40].decode(errors="replace")
        raise BadInput(f"{where}: {shown!r} {fault}; expected provider|customer|-1 or peer|peer|0")
    a, b, is_transit = int(parts[1]), int(parts[2]), parts[3] == b"-1"
    if a == b or not (0 < a < 1 << 32 and 0 < b < 1 << 32):
        raise BadInput(f"{where}: a link joins two different AS numbers, from 1 to 4294967295")
    a, b = (a, b) if is_transit or a < b else (b, a)
    if (b, a) in links or links.setdefault((a, b), is_transit) != is_transit:
        raise BadInput(f"{where}: an earlier line relates AS{a} and AS{b} otherwise; keep one")
