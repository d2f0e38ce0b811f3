"""A gateway's dealings with the root controllers. One is told our groups; any may order tunnels."""

from collections import Counter
from collections.abc import Iterable

from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER
from migp.cm.channel import Role
from migp.cm.messages import Built, Membership, Message, Order, Record, TunnelEnd
from migp.cm.peer import Peer
from migp.cm.settings import GatewaySettings


class Uplink:
    def __init__(self, settings: GatewaySettings, grace: float, counters: Counter[str]) -> None:
        addresses = settings.roots.addresses if settings.roots else ()
        room = 2 * settings.max_groups
        self.roots = [Peer(Role.ROOT, each.packed, 0, room, counters) for each in addresses]
        self.serving: Peer | None = None
        self._grace = grace
        self._memberships: dict[bytes, Membership] = {}
        self._built: dict[bytes, Built] = {}

    def reconsider(self, now: float) -> bool:
        """After a root has come, gone or finished its dump. Says whether another now serves us."""
        live = (root for root in self.roots if root.up)
        nearest = min(live, key=lambda root: not root.synced, default=None)  # it may be starting
        for lost in (root for root in self.roots if not root.up):
            # Its orders stand until a live one has had the time to give its own.
            lost.expires = min(lost.expires, now + self._grace) if nearest else NEVER
        if nearest is self.serving:
            return False
        self.serving = nearest
        for group in self._memberships:
            self._tell(group)
        return True

    def ask(self, message: Message) -> bool:
        if self.serving:
            self.serving.send(message)
        return self.serving is not None

    def orders(self, group: bytes) -> list[Order]:
        return [order for root in self.roots for order in root.all(Order, group)]

    def ends(self, group: bytes) -> set[Endpoint]:
        return {end.endpoint for order in self.orders(group) for end in order.ends}

    def ready(self, group: bytes) -> bool:
        live = [order for root in self.roots if root.up for order in root.all(Order, group)]
        return bool(live) and all(order.ready for order in live)

    def set_membership(self, group: bytes, membership: Membership | None) -> None:
        self._memberships.pop(group, None)
        if membership:
            self._memberships[group] = membership
        self._tell(group)

    def set_built(self, group: bytes, ends: Iterable[Endpoint]) -> None:
        self._built.pop(group, None)
        if told := tuple(TunnelEnd(address=a, port=port) for a, port in sorted(ends)):
            self._built[group] = Built(group=group, ends=told)
        self._tell(group)

    def _tell(self, group: bytes) -> None:
        for root in self.roots:
            records: list[Record | None] = [self._built.get(group)]
            records += [self._memberships.get(group)] * (root is self.serving)
            root.tell(group, filter(None, records))
