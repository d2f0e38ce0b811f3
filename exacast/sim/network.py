"""Routes, as the FRM simulation needs them."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Protocol

from frmd.frm.tree import Path


class Use(NamedTuple):
    """The first FRM domain on some of a domain's routes, as in `NextHop`."""

    asn: int
    leaf: bool
    customers_only: bool


class Network(Protocol):
    @property
    def source(self) -> int: ...

    @property
    def deployed(self) -> Collection[int]:
        """The domains that run FRM."""

    @property
    def paths(self) -> Mapping[int, Path]:
        """The source's AS path to each of those that it can reach."""

    def neighbors(self, asn: int) -> Iterable[int]: ...

    def uses(self, asn: int, restricted_too: bool) -> Iterable[Use]:
        """Those for customers only may be left out unless asked for."""

    def may_be_customer(self, sender: int, of: int) -> bool:
        """As in `Sender.customer_routes`."""

    def route(self, start: int, end: int) -> Path:
        """The ASes that a tunnel enters."""

    def users(self) -> Mapping[int, list[int]]:
        """For each domain, the users under each of its prefixes."""
