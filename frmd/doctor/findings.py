"""What a check is given, and what it gives back."""

from dataclasses import dataclass

from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.control import Show
from frmd.interfaces import Interfaces
from frmd.lans import Lans
from frmd.multicast import Multicast


@dataclass(frozen=True, slots=True)
class Patient:
    config: NodeConfig
    interfaces: Interfaces
    show: Show
    bgp: BgpLink
    multicast: Multicast | None
    lans: Lans | None


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    """Its name is public: docs/troubleshooting.md lists them."""
    problem: str
    mend: str
