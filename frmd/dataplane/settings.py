"""The [dataplane] section of a node's configuration, and what an engine is built from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from frmd.dataplane.model import FlowSource
from frmd.dataplane.switch import SenderSink
from frmd.frm.policy import GroupPolicy
from mcastlib.addresses import Prefix
from mcastlib.forwarding import AreaWiring, Endpoint, Lan, TreePeer
from mcastlib.settings import AnyCase, Section

MAX_LANS = 128

EngineChoice = Literal["auto", "ebpf", "socket"]


class DataplaneSettings(Section):
    engine: Annotated[EngineChoice, AnyCase] = "auto"
    """`ebpf`, `socket`, or `auto` for eBPF where it loads. The choice and its reason are logged,
    and shown by `exacast show status`."""
    uplinks: tuple[str, ...] | None = None
    """Where eBPF picks up tunnelled packets; by default every Ethernet interface. On other
    interfaces the socket engine does."""


@dataclass(frozen=True, slots=True)
class TreeWiring:
    peers: tuple[TreePeer, ...]
    pins: Mapping[Prefix, bool]
    """Ranges that are BGMP's, or (False) FRM's, whatever the group routes say."""


@dataclass(frozen=True, slots=True)
class Wiring:
    asn: int
    endpoints: tuple[Endpoint, ...]
    mtu: int
    lans: tuple[Lan, ...]
    uplinks: tuple[int, ...]
    """The Ethernet interfaces on which the kernel is to pick up tunnelled packets."""
    flow_source: FlowSource
    policy: GroupPolicy
    relays: bool
    """Tunnelled packets may start a tree of ours too."""
    other_borders: tuple[Endpoint, ...] = ()
    trees: TreeWiring | None = None
    areas: AreaWiring | None = None
    on_sender: SenderSink | None = None
    """Given on a forwarder of CM."""

    @property
    def interfaces(self) -> set[int]:
        return {*self.uplinks, *(lan.index for lan in self.lans)}
