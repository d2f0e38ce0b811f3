"""From a group to its headers, in steps so small that a huge group holds nothing else up."""

import heapq
from collections.abc import Callable, Generator
from dataclasses import dataclass

from frmd.frm import tree
from frmd.frm.directory import Carrier, Directory, nearest
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel
from mcastlib.forwarding import Flow, Tunnel


@dataclass(frozen=True, slots=True)
class Plan:
    """One flow's tree, and what it was made from."""

    size: int
    """The packet size that its headers leave room for, if any can."""
    flow: Flow
    crossed: frozenset[int] = frozenset()
    """Every AS on the path of a carrier that wants the flow, with or without FRM."""
    paths: tuple[tree.Path, ...] = ()
    branches: tuple[tree.Branch, ...] = ()


Steps = Generator[int, None, Plan]
"""Each yields its work, where a member's is about 5 in all. The directory may change between two;
the plan is then sound for the members that the change has not touched."""


class Planner:
    def __init__(
        self,
        settings: FrmSettings,
        directory: Directory,
        serves: Callable[[Channel, Carrier], bool],
        first_number: int,
    ) -> None:
        self._sizer = tree.Sizer(settings)
        self._directory = directory
        self._serves = serves
        self._first_number = first_number
        self._last: tuple[object, Plan] | None = None
        self._edition = 0

    def directory_changed(self) -> None:
        self._last = None
        self._edition += 1

    def steps(self, channel: Channel, size: int) -> Steps:
        edition, crossed, members = self._edition, set[int](), dict[int, Carrier]()
        for carrier in self._directory.search(channel):
            crossed.update(carrier.hops)
            if self._serves(channel, carrier):
                rival = members.get(carrier.origin)
                members[carrier.origin] = nearest((rival, carrier)) if rival else carrier
            yield 1
        recipe = (edition, size, crossed, members)
        if self._last is None or self._last[0] != recipe:  # a group's senders mostly share one
            plan = yield from self._build(frozenset(crossed), members, size)
            self._last = recipe, plan
        return self._last[1]

    def _build(self, crossed: frozenset[int], members: dict[int, Carrier], size: int) -> Steps:
        directory, sizer = self._directory, self._sizer
        heap: list[tree.Path] = []
        depth = 0
        for member in members.values():
            if path := directory.frm_hops(member):
                heapq.heappush(heap, path)
                depth = max(depth, len(path))
            yield 1
        paths = []
        while heap:
            paths.append(heapq.heappop(heap))
            yield 1

        branches, tunnels = list[tree.Branch](), list[Tunnel]()
        for branch in tree.pack(paths, sizer.capacity(size, depth)):
            if directory.runs_frm(branch.first_hop):
                number = (self._first_number + len(tunnels)) & 0xFFFF
                header = sizer.encoder.encode(branch, 0, number).encode()
                branches.append(branch)
                tunnels.append(
                    Tunnel(branch.first_hop, directory.forwarder(branch.first_hop), header)
                )
            yield 2 * len(branch.edges)
        flow = sizer.flow(tunnels, depth, len(paths)) if tunnels else Flow()
        return Plan(size, flow, crossed, tuple(paths), tuple(branches))
