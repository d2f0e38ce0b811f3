"""The messages between frmd and the process that ExaBGP runs.

frmd listens on a Unix socket and the process connects. Each connection starts from nothing, so
either side may restart: frmd sends `Configure` and its announcements, and the process sends every
carrier route and then `Synced`.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, with_config

from exacast_bgp.attributes import FrmValues
from exacast_bgp.routes import CarrierRoute, GroupRoute, SourceRoute
from exacast_bgp.settings import BgpSettings
from mcastlib import logs
from mcastlib.addresses import Address, Prefix
from mcastlib.messages import HEX_BYTES, LineCodec

LONGEST_LINE = 16 << 20
MAX_LISTED_ROUTES = 10_000
SAVED_CONFIGURE = "bgp.json"
"""Beside the socket, so that a process that starts while frmd is down can route all the same."""


@dataclass(frozen=True)
class Configure:
    asn: int
    settings: BgpSettings
    """Its passwords travel masked."""
    carriers: tuple[Prefix, ...] = ()
    patience: float = 60.0
    """How long our FRM attributes stay announced without a word from frmd."""
    source_routes: bool = False
    """Whether frmd is to be told the routes to unicast prefixes."""
    log_level: str = "info"
    log_format: logs.Format = "text"
    version: Literal[1] = 1
    kind: Literal["configure"] = "configure"


@with_config(HEX_BYTES)
@dataclass(frozen=True)
class Originate:
    prefix: Prefix
    values: FrmValues | None
    """None takes us out of others' trees."""
    kind: Literal["originate"] = "originate"


@dataclass(frozen=True)
class Cover:
    """The customers' carriers whose groups are in our own filter."""

    prefixes: frozenset[Prefix]
    kind: Literal["cover"] = "cover"


@dataclass(frozen=True)
class Root:
    """The ranges of groups that our domain holds."""

    ranges: frozenset[Prefix]
    kind: Literal["root"] = "root"


@dataclass(frozen=True)
class Reload:
    """ExaBGP's file is of this edition now."""

    edition: str
    kind: Literal["reload"] = "reload"


@dataclass(frozen=True)
class Alive:
    kind: Literal["alive"] = "alive"


@dataclass(frozen=True)
class Inspect:
    """Asks for one `Inspection`."""

    routes: bool
    kind: Literal["inspect"] = "inspect"


@with_config(HEX_BYTES)
@dataclass(frozen=True)
class CarrierChanged:
    prefix: Prefix
    route: CarrierRoute | None
    kind: Literal["carrier"] = "carrier"


@dataclass(frozen=True)
class GroupRoutesChanged:
    prefix: Prefix
    """Of the BGP route that gives them: a range, or a carrier."""
    routes: tuple[GroupRoute, ...]
    kind: Literal["group_routes"] = "group_routes"


@dataclass(frozen=True)
class SourceRouteChanged:
    prefix: Prefix
    mrib: bool
    route: SourceRoute | None
    kind: Literal["source_route"] = "source_route"


@dataclass(frozen=True)
class Synced:
    """A route that has not been named on this connection is gone."""

    kind: Literal["synced"] = "synced"


@dataclass(frozen=True)
class Reloaded:
    edition: str
    kind: Literal["reloaded"] = "reloaded"


@dataclass(frozen=True)
class Connectivity:
    connected: bool
    kind: Literal["connectivity"] = "connectivity"


@dataclass(frozen=True)
class SessionState:
    peer: Address
    received: int
    advertised: int
    prefixes_heard: int
    """Announcements and withdrawals, kept or not."""
    has_carrier: bool
    """It holds a carrier route of ours, with FRM attributes."""


@dataclass(frozen=True)
class ListedRoute:
    prefix: Prefix
    next_hop: Address
    as_path: str
    carrier: bool


@dataclass(frozen=True)
class Inspection:
    pid: int
    established: list[SessionState]
    settled: bool
    """Nothing waits to be sent to ExaBGP or the kernel."""
    counters: dict[str, int]
    route_count: int
    routes: list[ListedRoute]
    stray_params: dict[int, int]
    """Domains whose PARAM comes under another attribute code than ours, with that code."""
    kind: Literal["inspection"] = "inspection"


ToProcess = Configure | Originate | Cover | Root | Reload | Alive | Inspect
ToDaemon = (
    CarrierChanged
    | GroupRoutesChanged
    | SourceRouteChanged
    | Synced
    | Reloaded
    | Connectivity
    | Inspection
)

TO_PROCESS: LineCodec[ToProcess] = LineCodec(Annotated[ToProcess, Field(discriminator="kind")])
TO_DAEMON: LineCodec[ToDaemon] = LineCodec(Annotated[ToDaemon, Field(discriminator="kind")])
