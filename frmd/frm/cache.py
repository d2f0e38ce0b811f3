"""The headers of the flows whose trees start at this border.

An entry is rebuilt when a change in the directory touches it, and at no other time. The data
plane swaps old headers for new, so a running stream never falls back to the slow path.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from frmd.frm import shim, tree
from frmd.frm.directory import Carrier, Directory, items_of, one_per_domain
from frmd.frm.index import Shape
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel
from mcastlib.forwarding import Flow, Tunnel
from mcastlib.packets import UDP_HEADER, header_size

COUNTERS = {
    "cache_miss": "a flow's first packet, or one larger than its headers were sized for",
    "cache_rebuild": "a flow's headers rebuilt after a change of membership or routes",
    "cache_eviction": "a flow pushed out by a new one at max_flows",
}

_SMALLEST_USEFUL_FILTER = 16
"""With less room than this, two fragments cost less than the extra headers would."""
_PATHS_PER_TURN = 500
_INDEXED_SHAPES = 8
_FLIPS_PER_TEST = 100  # looked up in about the time that testing one flow takes


@dataclass(frozen=True, slots=True)
class Plan:
    """One flow's tree, and what it was made from."""

    size: int
    """The packet size that its headers leave room for, if any can."""
    crossed: frozenset[int]
    """Every AS on the path of a carrier that wants the flow, with or without FRM."""
    paths: tuple[tree.Path, ...]
    branches: tuple[tree.Branch, ...]
    flow: Flow


class HeaderCache:
    def __init__(
        self,
        settings: FrmSettings,
        directory: Directory,
        counters: Counter[str],
        serves: Callable[[Channel, Carrier], bool],
        first_number: int = 0,
    ) -> None:
        """`serves` picks the members that belong on these trees. Call `touch` if it changes."""
        self.plans: dict[Channel, Plan] = {}
        self.changes: dict[Channel, Flow | None] = {}
        """What the data plane has yet to be told. None removes a flow."""
        self._serves = serves
        self._first_number = first_number
        self._settings = settings
        self._directory = directory
        self._counters = counters
        self._encoder = tree.Encoder(settings.tree_false_positives)
        outer = max(header_size(endpoint.address) for endpoint in settings.endpoints.values())
        self._room = settings.mtu - outer - UDP_HEADER
        self._stale: set[Channel] = set()
        self._last: tuple[object, Plan] | None = None
        self._of_source: dict[bytes, dict[Channel, None]] = {}
        self._busiest = b""
        self._by_bit: dict[Shape, dict[int, set[Channel]]] = {}

    @property
    def pending(self) -> bool:
        return bool(self._stale or self.changes)

    def flow(self, channel: Channel, size: int) -> Flow:
        """Headers for a packet of `size` bytes. The caller installs them."""
        self._counters["cache_miss"] += 1
        if channel not in self.plans:
            self._make_room(channel)
            for shape in self._by_bit:
                self._index(shape, channel)
        self.plans[channel] = plan = self.plan(channel, size)
        self._stale.discard(channel)
        self.changes.pop(channel, None)
        return plan.flow

    def plan(self, channel: Channel, size: int) -> Plan:
        """The tree as it would be now. Nothing is stored."""
        matches = self._directory.matching(channel)
        served = frozenset(each for each in matches if self._serves(channel, each))
        recipe = (frozenset(matches), served, size)
        if self._last is None or self._last[0] != recipe:  # a group's senders mostly share one
            self._last = recipe, self._build(matches, one_per_domain(served), size)
        return self._last[1]

    def _build(self, matches: list[Carrier], members: list[Carrier], size: int) -> Plan:
        directory, encoder = self._directory, self._encoder
        paths = tuple(sorted(map(directory.frm_hops, members)))
        crossed = frozenset(asn for match in matches for asn in match.hops)
        if not paths:
            return Plan(size, crossed, paths, (), Flow())

        largest = self._settings.max_tree_filter
        room = self._room - shim.FIXED_SIZE
        least = max(
            encoder.size_for(max(map(len, paths)) - 1), min(largest, _SMALLEST_USEFUL_FILTER)
        )
        budget = min(largest, room - size) if room - size >= least else largest
        branches = tuple(tree.pack(paths, encoder.capacity(budget)))
        tunnels = tuple(
            Tunnel(
                branch.first_hop,
                directory.forwarder(branch.first_hop),
                encoder.encode(branch, 0, number & 0xFFFF).encode(),
            )
            for number, branch in enumerate(branches, self._first_number)
        )
        fits = self._room - max(len(tunnel.header) for tunnel in tunnels)
        flow = Flow(tunnels, fits, could_fit=max(fits, room - least), domains=len(paths))
        return Plan(size, crossed, paths, branches, flow)

    def carrier_changed(self, old: Carrier | None, new: Carrier | None) -> None:
        """Mark the flows that this change of the directory bears on."""
        self._last = None
        if old and new and old.routed_like(new):
            suspects: Iterable[Channel] = self.plans
            flipped = old.bits ^ new.bits if old.shape == new.shape else None
            if flipped is not None and flipped.count() <= _FLIPS_PER_TEST * len(self.plans):
                suspects = self._with_bits(new.shape, flipped.search(1))
            self._stale.update(c for c in suspects if old.wants(c) != new.wants(c))
            return
        # The domain may also have begun or ceased to be a hop on the way to others.
        origins = {carrier.origin for carrier in (old, new) if carrier}
        self._stale.update(
            channel
            for channel, plan in self.plans.items()
            if not origins.isdisjoint(plan.crossed) or (new and new.wants(channel))
        )

    def touch(self, channel: Channel) -> None:
        if channel in self.plans:
            self._stale.add(channel)

    def refresh(self) -> None:
        """Rebuild stale flows, but only so many that timers and packets get their turn."""
        work = 0
        while self._stale and work < _PATHS_PER_TURN:
            channel = self._stale.pop()
            old = self.plans[channel]
            self.plans[channel] = new = self.plan(channel, old.size)
            self._counters["cache_rebuild"] += 1
            work += 1 + len(new.paths)
            if new.flow != old.flow:
                self.changes[channel] = new.flow

    def retire(self, idle: Iterable[Channel]) -> None:

        for channel in idle:
            self._remove(channel)

    def _make_room(self, channel: Channel) -> None:
        """The sender with most flows loses its newest, so a spray cannot push out a stream."""
        sources = self._of_source
        rivals = self._busiest, channel.source, next(reversed(sources), b"")
        self._busiest = max(rivals, key=lambda source: len(sources.get(source, ())))
        if len(self.plans) >= self._settings.max_flows:
            self._counters["cache_eviction"] += 1
            self._remove(next(reversed(sources[self._busiest])))
        sources.setdefault(channel.source, {})[channel] = None

    def _remove(self, channel: Channel) -> None:
        del self.plans[channel]
        del self._of_source[channel.source][channel]
        if not self._of_source[channel.source]:
            del self._of_source[channel.source]
        self._stale.discard(channel)
        self.changes[channel] = None
        for shape, channels_at in self._by_bit.items():
            for position in _positions(shape, channel):
                channels_at[position].remove(channel)
                if not channels_at[position]:
                    del channels_at[position]

    def _with_bits(self, shape: Shape, positions: Iterable[int]) -> set[Channel]:
        """The flows that use any of these bits in a filter of this shape."""
        if shape not in self._by_bit:
            if len(self._by_bit) >= _INDEXED_SHAPES:
                del self._by_bit[next(iter(self._by_bit))]
            self._by_bit[shape] = {}
            for channel in self.plans:
                self._index(shape, channel)
        channels_at = self._by_bit[shape]
        return {channel for position in positions for channel in channels_at.get(position, ())}

    def _index(self, shape: Shape, channel: Channel) -> None:
        for position in _positions(shape, channel):
            self._by_bit[shape].setdefault(position, set()).add(channel)


def _positions(shape: Shape, channel: Channel) -> set[int]:
    return {position for item in items_of(channel) for position in shape.positions(item)}
