"""The routes in an MRT file: a table dump, or the table that a trace of updates leaves.

They are one router's best routes. A link or a route that it does not use is not among them.
"""

import functools
import io
import itertools
import struct
import tempfile
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path as FilePath
from typing import Any

from ftlbgp import BgpParser

from exacast.sim import files
from exacast.sim.network import Use
from exacast.sim.progress import track
from frmd.frm.tree import Path
from mcastlib.errors import BadInput

_HEADER = struct.Struct("!4xHHI")
_TYPES = {5, 12, 13, 16, 17}  # BGP, TABLE_DUMP, TABLE_DUMP_V2, BGP4MP, BGP4MP_ET
_PEER_INDEX = (13, 1)
_LONGEST_RECORD = 1 << 24
_ESTABLISHED = 6
_ONE_USER = {4: 32, 6: 48}
"""The prefix length of one user, by family."""

_Key = tuple[int, tuple[int, int], int | None]
"""A route's family, prefix and path ID."""


@dataclass
class Rib:
    routes: dict[tuple[int, int], dict[_Key, Path]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """By the collector's peer: its AS and address. A path starts after that AS."""
    skipped: Counter[str] = field(default_factory=Counter)
    is_trace: bool = False
    truncated: bool = False

    def view(self, source: int | None) -> tuple[int, dict[_Key, Path]]:
        """The routes of the peer in this AS, or in any, that has most."""
        peers = sorted(
            (p for p in self.routes if self.routes[p]), key=lambda p: -len(self.routes[p])
        )
        for peer in peers:
            if source in (None, peer[0]):
                return peer[0], self.routes[peer]
        known = ", ".join(dict.fromkeys(str(asn) for asn, _ in peers))
        raise BadInput(f"the file has no routes of AS{source}; give --source one of {known}")


def read(path: FilePath, allow_truncated: bool = False) -> Rib:
    rib = Rib()
    with tempfile.TemporaryDirectory() as directory:
        dumps: list[FilePath] = []
        try:
            _unpack(path, FilePath(directory), dumps)
        except files.CutShort as error:
            if not allow_truncated:
                raise BadInput(f"{error}; fetch it again, or give --allow-truncated") from None
            rib.truncated = True
        for record in track(_records(dumps), f"Reading {path.name}"):
            _note(rib, record, path)
    if not any(rib.routes.values()):
        raise BadInput(f"{path} holds no unicast route to another AS")
    return rib


def _unpack(path: FilePath, directory: FilePath, dumps: list[FilePath]) -> None:
    """Into a file for each dump. ftlbgp reads only one, and takes a damaged stream for its end."""
    with files.opened(path) as file:
        out = None
        try:
            for starts_dump, record in _framed(file, path):
                if out is None or starts_dump:
                    if out:
                        out.close()
                    dumps.append(directory / str(len(dumps)))
                    out = dumps[-1].open("wb")
                out.write(record)
        finally:
            if out:
                out.close()


def _framed(file: io.BufferedIOBase, path: FilePath) -> Iterator[tuple[bool, bytes]]:
    for number in itertools.count(1):
        if not (header := file.read(_HEADER.size)):
            return
        kind, subtype, length = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        whole = len(header) == _HEADER.size
        if number == 1 and kind not in _TYPES:
            raise BadInput(f"{path} is no MRT file of BGP; give AS relationships to --topology")
        if whole and (kind not in _TYPES or length > _LONGEST_RECORD):
            raise BadInput(f"{path} is damaged: record {number} has type {kind}, length {length}")
        if not whole or len(body := file.read(length)) < length:
            raise files.CutShort(f"{path} is truncated: it ends inside record {number}")
        yield (kind, subtype) == _PEER_INDEX, header + body


def _records(dumps: list[FilePath]) -> Iterator[Any]:
    kinds, route = BgpParser.bgp.records, BgpParser.bgp.route
    fields = route.human.source | route.peer_as | route.peer_ip | route.aspath
    with BgpParser(
        bgp_records=kinds.route | kinds.state_change | kinds.error,
        bgp_route=fields | route.prefix_protocol | route.prefix | route.path_id,
    ) as parse:
        for dump in dumps:
            yield from parse(str(dump))


def _note(rib: Rib, record: Any, path: FilePath) -> None:
    if hasattr(record, "message"):
        if not record.message.startswith("Unsupported"):
            raise BadInput(f"{path} is damaged: {record.message}")
        rib.skipped["entries of other address families"] += 1
        return
    routes = rib.routes[record.peer_as, record.peer_ip]
    if hasattr(record, "old_state"):
        if record.old_state == _ESTABLISHED != record.new_state:
            routes.clear()
        return
    rib.is_trace |= record.source != "rib"
    routes.pop(key := (record.prefix_protocol, record.prefix, record.path_id), None)
    if (hops := _hops(record.peer_as, record.aspath or ())) is None:
        rib.skipped["routes whose path has a loop or AS 0"] += 1
    elif hops:
        routes[key] = hops


@functools.lru_cache(1 << 16)
def _hops(peer: int, path: tuple[int | tuple[int, ...], ...]) -> Path | None:
    """Without prepending, and without AS_SETs: the AS that aggregated them stands for them."""
    ordered = (asn for asn in path if isinstance(asn, int))
    hops = [asn for asn, _ in itertools.groupby((peer, *ordered))]
    return tuple(hops[1:]) if len(set(hops)) == len(hops) and 0 not in hops[1:] else None


class TableNetwork:
    """A domain's carrier is the prefix with the shortest path. All that we know of a transit
    domain's routes is what follows it on the source's."""

    def __init__(self, source: int, routes: dict[_Key, Path], deployed: Collection[int]) -> None:
        self.source = source
        self.deployed = deployed
        self.paths: dict[int, Path] = {}
        self._routes = routes
        self._neighbors: dict[int, set[int]] = defaultdict(set)
        self._tunnels: dict[tuple[int, int], Path] = {}
        self._is_leaf: dict[int, dict[int, bool]] = defaultdict(dict)
        for path in sorted(set(routes.values()), key=lambda path: (len(path), path)):
            for a, b in itertools.pairwise((source, *path)):
                self._neighbors[a].add(b)
                self._neighbors[b].add(a)
            if path[-1] in deployed:
                self.paths.setdefault(path[-1], path)
                self._follow((source, *path))

    def neighbors(self, asn: int) -> list[int]:
        return sorted(self._neighbors[asn])

    def uses(self, asn: int, restricted_too: bool) -> list[Use]:
        return [Use(hop, leaf, False) for hop, leaf in self._is_leaf[asn].items()]

    def may_be_customer(self, sender: int, of: int) -> bool:
        return True

    def route(self, start: int, end: int) -> Path:
        return self._tunnels[start, end]

    def users(self) -> dict[int, list[int]]:
        prefixes = {
            (family, prefix): path[-1] for (family, prefix, _), path in self._routes.items()
        }
        users = defaultdict(list)
        for (family, (_, length)), asn in prefixes.items():
            if length and asn in self.paths:
                users[asn].append(1 << max(0, _ONE_USER[family] - length))
        return users

    def _follow(self, path: Path) -> None:
        stops = [place for place, asn in enumerate(path) if asn in self.deployed]
        for start, end in itertools.pairwise(stops):
            a, b = path[start], path[end]
            self._tunnels.setdefault((a, b), path[start + 1 : end + 1])
            self._is_leaf[a][b] = self._is_leaf[a].get(b, True) and b == path[-1]
