"""The lines that ExaBGP writes to its process, read into records."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from ipaddress import ip_address, ip_network
from typing import Any

from exacast_bgp.path_attributes import read_attributes
from exacast_bgp.routes import Route
from mcastlib.addresses import Address, Prefix

_FAMILIES = ("ipv4 unicast", "ipv6 unicast", "ipv4 multicast", "ipv6 multicast")
_NO_NEXT_HOP = "no-nexthop"


@dataclass(frozen=True, slots=True)
class SessionChange:
    peer: Address
    up: bool
    reason: str = ""

    @property
    def is_abrupt(self) -> bool:
        """The connection broke, with no NOTIFICATION and not at our wish."""
        return "closing connection" in self.reason


@dataclass(frozen=True, slots=True)
class Opened:
    """What the neighbour's OPEN says of graceful restart."""

    peer: Address
    restart_time: int = 0
    restarting: bool = False


@dataclass(frozen=True, slots=True)
class EndOfRib:
    peer: Address
    multicast: bool


@dataclass(frozen=True, slots=True)
class Update:
    peer: Address
    announced: tuple[Route, ...] = ()
    withdrawn: tuple[Prefix, ...] = ()
    invalid: tuple[Prefix, ...] = ()
    """Announced with attributes that make it a withdrawal (RFC 7606)."""
    misplaced: int = 0
    """Groups announced in the unicast SAFI."""
    mrib: "Update | None" = None
    """What it says of unicast prefixes in the multicast SAFI."""


@dataclass(frozen=True, slots=True)
class RefreshMark:
    peer: Address
    end: bool


@dataclass(frozen=True, slots=True)
class Ack:
    ok: bool


@dataclass(frozen=True, slots=True)
class Established:
    """The answer to `commands.SHOW_SESSIONS`: for each session, whether it has route refresh."""

    can_refresh: Mapping[Address, bool]


@dataclass(frozen=True, slots=True)
class Advertised:
    """One line of the answer to `commands.SHOW_ADVERTISED`."""

    peer: Address
    prefix: Prefix
    mrib: bool = False


@dataclass(frozen=True, slots=True)
class Edition:
    """From the answer to `commands.SHOW_CONFIGURATION`."""

    name: str


Event = (
    SessionChange
    | Opened
    | EndOfRib
    | Update
    | RefreshMark
    | Ack
    | Established
    | Advertised
    | Edition
)


class UnreadableEvent(Exception):
    """A line that is not what ExaBGP 5 writes."""


def read_event(line: bytes) -> Event | None:
    """The event on this line; None for one that does not concern us."""
    try:
        if line.startswith(b"{"):
            return _read_json(json.loads(line))
        if line.startswith(b"["):
            return _read_sessions(json.loads(line))
        match line.decode().split():
            case ["done" | "error" as outcome]:
                return Ack(outcome == "done")
            case ["description", quoted]:
                return Edition(quoted.strip('";'))
            case [peer, "ipv4" | "ipv6", "unicast" | "multicast" as safi, written, *_]:
                prefix = ip_network(written)
                return Advertised(ip_address(peer), prefix, _is_mrib(prefix, safi))
        return None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise UnreadableEvent(f"{error!r} in {line[:200]!r}") from None


def _read_sessions(sessions: list[dict[str, Any]]) -> Established:
    peers = (session["peer"] for session in sessions if session["fsm"] == "ESTABLISHED")
    return Established(
        {ip_address(p["address"]): bool(p["capabilities"]["route-refresh"]) for p in peers}
    )


def _read_json(event: dict[str, Any]) -> Event | None:
    if event["type"] not in ("state", "open", "update", "refresh"):
        return None
    neighbor = event["neighbor"]
    peer = ip_address(neighbor["address"]["peer"])
    if neighbor.get("direction") == "send":
        return None
    match event["type"], neighbor:
        case "open", {"open": {"capabilities": {"64": {"time": int(seconds)} as offer}}}:
            forwards = bool(offer["address-family-flags"])  # a mere helper lists no family
            return Opened(peer, seconds * forwards, bool(offer["restart-flags"]))
        case "open", _:
            return Opened(peer)
        case "update", {"message": {"eor": {"afi": afi, "safi": "unicast" | "multicast" as safi}}}:
            return EndOfRib(peer, safi == "multicast") if afi == f"ipv{peer.version}" else None
        case "update", {"message": message}:
            return _read_update(peer, message.get("update", {}), event.get("body"))
        case "state", {"state": "up" | "down" as state}:
            return SessionChange(peer, state == "up", neighbor.get("reason", ""))
        case "refresh", {"route-refresh": {"safi": "unicast", "subtype": "begin" | "end" as mark}}:
            return RefreshMark(peer, mark == "end")
    return None


def _read_update(peer: Address, update: dict[str, Any], body: str | None) -> Update:
    withdrawn = [
        (family, _prefix(entry))
        for family in _FAMILIES
        for entry in update.get("withdraw", {}).get(family, ())
    ]
    announced = [
        (family, _prefix(entry), next_hop != _NO_NEXT_HOP)
        for family in _FAMILIES
        for next_hop, entries in update.get("announce", {}).get(family, {}).items()
        for entry in entries
    ]
    raw = bytes.fromhex(body[2:]) if body else None
    attributes = read_attributes(update.get("attribute", {}), raw) if announced else None

    def part(belongs: Callable[[Prefix, str], bool]) -> Update:
        reachable = [(p, sound) for family, p, sound in announced if belongs(p, family)]
        return Update(
            peer,
            tuple(Route(p, peer, attributes) for p, sound in reachable if attributes and sound),
            withdrawn=tuple(prefix for family, prefix in withdrawn if belongs(prefix, family)),
            invalid=tuple(prefix for prefix, sound in reachable if not (attributes and sound)),
        )

    misplaced = sum(p.is_multicast and family.endswith("unicast") for family, p, _ in announced)
    mrib = part(_is_mrib)
    return replace(
        part(_is_ordinary), misplaced=misplaced, mrib=None if mrib == Update(peer) else mrib
    )


def _is_ordinary(prefix: Prefix, family: str) -> bool:
    return prefix.is_multicast == family.endswith("multicast")


def _is_mrib(prefix: Prefix, family: str) -> bool:
    return family.endswith("multicast") and not prefix.is_multicast


def _prefix(entry: dict[str, str]) -> Prefix:
    # The bits after a prefix's length are of no meaning on the wire, and may be set.
    return ip_network(entry["nlri"], strict=False)
