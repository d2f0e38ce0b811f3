"""exacast's FRM: the headers that frmd would build, through its forwarding model in each domain.

A domain's forwarder address is its AS number.
"""

import struct
from collections import deque
from collections.abc import Iterable

from exacast.sim.traffic import Group, Traffic
from frmd.dataplane.model import Forwarder, LanCopy, TunnelCopy
from frmd.frm import shim, tree
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmSettings
from mcastlib import packets
from mcastlib.addresses import Channel
from mcastlib.forwarding import Endpoint, Flow, NextHop, Sender, Transit, Tunnel

LAN = 1
CHANNEL = Channel(bytes((10, 0, 0, 1)), bytes((239, 192, 0, 1)))
SMALLEST_PACKET = 28


def endpoint(asn: int) -> Endpoint:
    return Endpoint(asn.to_bytes(4), 1)


def asn_at(forwarder: Endpoint) -> int:
    return int.from_bytes(forwarder.address)


def datagram(size: int, channel: Channel = CHANNEL) -> bytes:
    before, after = struct.pack("!BxH4xBB", 0x45, size, 64, packets.UDP), b"".join(channel)
    header = before + packets.checksum(before + after).to_bytes(2) + after
    return (header + struct.pack("!HHH", 1, 1, size - len(header))).ljust(size, b"\0")


def branches(paths: list[tree.Path], size: int, sizer: tree.Sizer) -> Iterable[tree.Branch]:
    return tree.pack(paths, sizer.capacity(size, max(map(len, paths))))


class _Border:
    """It learns its next hops when a header first needs them, as most never do."""

    __slots__ = ("asn", "knows_restricted", "model", "senders")

    def __init__(self, asn: int, model: Forwarder) -> None:
        self.asn = asn
        self.model = model
        self.senders: dict[bytes, Sender] = {}
        self.knows_restricted: bool | None = None
        model.set_transit(Transit((), self.senders))


class Borders:
    def __init__(self, group: Group, settings: FrmSettings) -> None:
        self._group = group
        self._policy = GroupPolicy(settings)
        self._borders: dict[int, _Border] = {}
        sizer = tree.Sizer(settings)
        tunnels = [
            Tunnel(each.first_hop, endpoint(each.first_hop), header.encode())
            for number, each in enumerate(branches(group.paths, group.payload, sizer))
            for header in [sizer.encoder.encode(each, 0, number & 0xFFFF)]
        ]
        self._flow = sizer.flow(tunnels, max(map(len, group.paths)), len(group.paths))

    def send(self) -> Traffic:
        network, traffic = self._group.network, Traffic(self._group)
        first = self._border(network.source).model.originate(CHANNEL, datagram(self._group.payload))
        flying = deque((network.source, copy) for copy in first)
        while flying:
            sender, copy = flying.popleft()
            if isinstance(copy, LanCopy):
                traffic.received[sender] += 1
                continue
            assert isinstance(copy, TunnelCopy)
            border = self._border(asn_at(copy.to))
            route = network.route(sender, border.asn)
            traffic.add_hop(sender, route, len(copy.payload), tunnelled=True)
            self._introduce(border, sender, has_filter=bool(shim.filter_size(copy.payload)))
            onward = border.model.from_tunnel(endpoint(sender).address, copy.payload)
            flying += ((border.asn, each) for each in onward)
        return traffic

    def _border(self, asn: int) -> _Border:
        if asn not in self._borders:
            model = Forwarder(asn, self._flow_source, self._policy, False, 0)
            model.forwarding.add(LAN)
            if asn in self._group.members:
                model.set_delivery(CHANNEL.any_source, frozenset([LAN]))
            self._borders[asn] = _Border(asn, model)
        return self._borders[asn]

    def _flow_source(self, *_: object) -> Flow:
        return self._flow

    def _introduce(self, border: _Border, sender: int, has_filter: bool) -> None:
        network = self._group.network
        restricted = has_filter and network.may_be_customer(sender, border.asn)
        border.senders[endpoint(sender).address] = Sender(sender, restricted)
        if has_filter and border.knows_restricted not in (True, restricted):
            border.knows_restricted = restricted
            hops = tuple(
                NextHop(asn, endpoint(asn), leaf, customers_only)
                for asn, leaf, customers_only in network.uses(border.asn, restricted)
            )
            border.model.set_transit(Transit(hops, border.senders))
