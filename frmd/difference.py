"""What differs between two configurations, and whether a running node can take it up."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import SecretStr
from pydantic_core import to_jsonable_python

from frmd.config import NodeConfig
from mcastlib.settings import Section

_LIVE = {
    "": {"log_level", "log_format", "http", "lans", "igmp"},
    "frm": {"boundaries", "ipv6_home_scope", "policies", "known_forwarders"},
    "bgp": {"neighbors", "routers", "borders", "hold_time", "listen_port"}
    | {"announce", "announce_sources", "carrier_communities"},
    "bgmp": {"peers", "ranges"},
    "dataplane": {"uplinks"},
}
_FIXED_IN_MASC = {"database", "pool"}
_NAMING_KEYS = ("interface", "address", "group", "carrier", "asn", "between")

_Path = tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Change:
    key: str
    old: Any
    new: Any
    """None if the key or table is not there. Passwords are masked."""
    needs_restart: bool


def between(old: NodeConfig, new: NodeConfig) -> list[Change]:
    changes = [
        Change(".".join(path).replace(".[", "["), _shown(was), _shown(now), not _is_live(path))
        for path, was, now in _differences((), old, new)
    ]
    if old.router_id != new.router_id and old.bgp.router_id == new.bgp.router_id:
        changes.append(Change("bgp.router_id", str(old.router_id), str(new.router_id), True))
    if old.bgp.is_sidecar != new.bgp.is_sidecar:
        modes = ("sidecar" if each.bgp.is_sidecar else "standalone" for each in (old, new))
        changes.append(Change("mode", next(modes), next(modes), True))
    return changes


def _differences(path: _Path, old: object, new: object) -> Iterator[tuple[_Path, object, object]]:
    if old == new:
        return
    was, now = _parts(old), _parts(new)
    if was is None or now is None:
        yield path, old, new
        return
    for name in was | now:
        yield from _differences((*path, name), was.get(name), now.get(name))


def _parts(value: object) -> dict[str, object] | None:
    """A table's keys, or the tables of a list by what they are about."""
    if isinstance(value, Section):
        return dict(value)
    if not isinstance(value, tuple) or not all(isinstance(each, Section) for each in value):
        return None
    parts: dict[str, object] = {}
    for table in value:
        name = str(next(filter(None, (getattr(table, key, None) for key in _NAMING_KEYS))))
        while f"[{name}]" in parts:
            name += "'"
        parts[f"[{name}]"] = table
    return parts


def _is_live(path: _Path) -> bool:
    section, key = (*path, "")[:2]
    if section == "masc":
        return bool(key) and key not in _FIXED_IN_MASC
    return section in _LIVE[""] or key in _LIVE.get(section, ())


def _shown(value: object) -> Any:
    if isinstance(value, Section):
        return value.model_dump(mode="json", exclude_defaults=True)
    return str(value) if isinstance(value, SecretStr) else to_jsonable_python(value, fallback=str)
