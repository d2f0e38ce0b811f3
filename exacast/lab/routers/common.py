"""What a lab asks of a router, whichever it is."""

import os
import shutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from exacast_bgp.settings import PREFERENCES, Relation
from mcastlib.addresses import Address, Prefix
from mcastlib.errors import Failure

FOR_CUSTOMERS = (64512, 1)
"""The community on routes that are offered to customers alone."""

SEARCH_PATH = ("/usr/sbin", "/sbin", "/usr/lib/frr")


@dataclass(frozen=True)
class Peering:
    address: Address
    local_address: Address
    asn: int
    relation: Relation | None
    """None for an internal session."""

    @property
    def family(self) -> str:
        return f"ipv{self.address.version}"

    @property
    def upstream(self) -> bool:
        return self.relation in ("peer", "provider")

    @property
    def preference(self) -> int:
        return PREFERENCES[self.relation or "customer"]


@dataclass(frozen=True)
class RouterPlan:
    asn: int
    router_id: Address
    hold_time: int
    prefixes: tuple[Prefix, ...]
    peerings: tuple[Peering, ...]
    group_routes: bool = False


class InContainer(NamedTuple):
    """How a router runs in the lab's image."""

    capabilities: tuple[str, ...]
    start: tuple[str, ...]
    """Shell lines, with `{config}` for its file."""
    count_sessions: str
    """A pipeline that prints how many are up."""


class Router(ABC):
    """Its shell lines run in its node, with its own directory in $DIR and mounts of their own."""

    package: ClassVar[str]
    program: ClassVar[str]
    config_file: ClassVar[str]
    tool: ClassVar[tuple[str, str]]
    """Its command-line tool, and the options that point it to this instance."""
    sessions_query: ClassVar[tuple[str, ...]]
    routes_query: ClassVar[tuple[tuple[str, ...], ...]] = ()
    """Only for a router that cannot write the kernel's table, so that the lab must."""
    needs_root: ClassVar[bool] = False
    in_container: ClassVar[InContainer | None] = None

    @abstractmethod
    def config(self, plan: RouterPlan) -> str: ...

    @abstractmethod
    def start(self, plan: RouterPlan) -> list[str]:
        """Shell lines, the last of which becomes the router."""

    @abstractmethod
    def established(self, answer: str) -> int:
        """The sessions that are up, by the answer to `sessions_query`."""

    def best_routes(self, answer: Any) -> dict[str, str]:
        """Each prefix's next hop, by the JSON answer to one of `routes_query`."""
        return {}

    def locate(self, name: str) -> str:
        search = os.pathsep.join([*SEARCH_PATH, os.environ.get("PATH", os.defpath)])
        if found := shutil.which(name, path=search):
            return found
        raise Failure(f"this lab needs {name}; install it: apt install {self.package}")
