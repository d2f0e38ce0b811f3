"""What a gateway does while it is active: it plans each group, and has the plans written."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import ip_address

from mcastlib.addresses import ANY_SOURCE, text
from mcastlib.forwarding import OUTSIDE
from mcastlib.timers import NEVER, Timers
from migp.cm.admission import Admission
from migp.cm.messages import (
    NO_GROUP,
    Enquiry,
    Host,
    Listeners,
    Membership,
    Message,
    Ports,
    Ruling,
    Sender,
    Ticket,
)
from migp.cm.network import Network, Topology
from migp.cm.peer import Peer
from migp.cm.plans import Demand, Trees
from migp.cm.programmer import Programmer
from migp.cm.registry import Registry, sender_of
from migp.cm.reservations import Outcome, Reservations
from migp.cm.settings import CmSettings, GatewaySettings
from migp.cm.trees import Tree
from migp.cm.uplink import Uplink

MOST_SENDERS = 256
GROUPS_AT_ONCE = 64

COUNTERS = {
    "too_many_groups": "a group that got no tree, at max_groups",
    "too_many_sources": f"a sender that got no row, at {MOST_SENDERS} of its kind in its group",
    "displaced": "a group that has ended, as another domain has created it at the same time",
}


class Controller:
    def __init__(
        self,
        asn: int,
        settings: CmSettings,
        tuning: GatewaySettings,
        forwarders: Mapping[bytes, Peer],
        random_bytes: Callable[[int], bytes],
        counters: Counter[str],
        now: float,
    ) -> None:
        self.registry = Registry(asn, settings, tuning)
        self.uplink = Uplink(tuning, settings.grace, counters)
        self.programmer = Programmer(counters, now + settings.grace)
        self.reservations = Reservations(tuning.reservable)
        parts = self.registry, self.uplink, self
        self.admission = Admission(asn, settings, tuning, parts, random_bytes, counters)
        self.network = Network(Topology({}, {}), {}, ())
        self.trees: dict[bytes, Trees] = {}
        self.tunnel_end: bytes | None = None
        self.reviewed: set[bytes] = set()
        """Groups whose records in the registry may have changed, until the caller takes them."""
        self._asn = asn
        self._settings = settings
        self._tuning = tuning
        self._forwarders = forwarders
        self._counters = counters
        self._stale: dict[bytes, None] = dict.fromkeys(self.registry.groups)
        self._learns_until = now + settings.grace
        """Until then we may lack what the gateway before us knew."""
        self._crowded_out: set[bytes] = set()
        self._impatient: Timers[bytes] = Timers()
        self._done_waiting: set[bytes] = set()
        """Groups whose senders start though the tunnels to other domains are not all there."""

    @property
    def deadline(self) -> float:
        parts = self.registry.unused, self.programmer, self.admission, self._impatient
        return 0 if self._stale else min(self._learns_until, *(part.deadline for part in parts))

    def touch(self, groups: Iterable[bytes]) -> None:
        self._stale |= dict.fromkeys(filter(None, groups))

    def survey(self, topology: Topology) -> None:
        """After the topology, a forwarder's ports or our reach to it have changed."""
        ports = {a: told for a, peer in self._forwarders.items() if (told := peer.one(Ports))}
        before = self.network
        self.network = network = Network(topology, ports, self.programmer.images.keys() & ports)
        self._choose_tunnel_end()
        if (before.hops, before.usable) != (network.hops, network.usable):
            for group, trees in self.trees.items():
                # One that holds reservations is not moved to where it may find no room.
                if not (group in self.reservations.outcomes and network.carries(trees.shared)):
                    trees.shared = Tree()
        self.touch([*self.trees, *(g for peer in self._forwarders.values() for g in peer.heard)])
        self.touch(group for root in self.uplink.roots for group in root.heard)

    def hear_root(self, root: Peer, message: Message, now: float) -> None:
        if isinstance(message, Enquiry):
            root.send(self.admission.rule(message))
        elif isinstance(message, Ruling):
            self.admission.hear_ruling(message, now)
        elif (groups := root.hear(message)) is None:
            self._counters["unexpected_message"] += 1
        elif NO_GROUP in groups:
            self.root_changed(root, now)
            self.touch(groups)
        else:
            self.touch(groups)

    def root_changed(self, root: Peer, now: float) -> None:
        if self.uplink.reconsider(now):
            self.admission.ask_again()
        self.touch([*root.heard, *self.registry.groups])
        before = self.tunnel_end
        self._choose_tunnel_end()
        self.touch(self.trees if self.tunnel_end != before else ())

    def advance(self, now: float) -> None:
        if now >= self._learns_until:
            self._learns_until = NEVER
            self.touch([*self.registry.groups, *self.registry.tickets])
        for group, host in list(self.registry.unused.expire(now)):
            self.registry.dismiss(group, host)
            self.touch([group])
        for group in list(self._impatient.expire(now)):
            self._done_waiting.add(group)
            self.touch([group])
        self.touch(self.admission.advance(now))
        self.settle(list(self.programmer.due(now)), now)
        for _ in range(GROUPS_AT_ONCE):
            if self._stale:
                self.review(next(iter(self._stale)), now)
        self.admission.conclude(now)

    def settle(self, groups: Iterable[bytes], now: float) -> None:
        for group in groups:
            self.programmer.settle(group, now)
            if group in self.programmer.made:
                doors = self.trees[group].demand.doors.get(self.tunnel_end or b"", ())
                self.uplink.set_built(group, (d for d in doors if not isinstance(d, int)))
            elif group not in self.trees:
                self.uplink.set_built(group, ())

    # For `Admission`

    def has_room_for(self, group: bytes) -> bool:
        return group in self.trees or len(self.trees) < self._tuning.max_groups

    def has_read_tables(self) -> bool:
        return all(self.programmer.images.values())

    def may_carry_others(self, group: bytes) -> bool:
        return bool(self.uplink.ends(group)) or self.programmer.has_lingering_tunnels(group)

    def is_settled(self, group: bytes) -> bool:
        is_made = group in self.programmer.made or group not in self.trees
        return is_made and group not in self._stale and group not in self._impatient

    def reservation(self, group: bytes, host: Host) -> tuple[Outcome, str]:
        outcome = self.reservations.outcomes.get(group, {}).get(host, Outcome(0))
        link = outcome.bottleneck
        interface = link and link[0] in self.network.ports and self.network.interface(*link)
        return outcome, f"{interface.name} of {text(link[0])}" if link and interface else ""

    def review(self, group: bytes, now: float) -> None:
        self._stale.pop(group, None)
        self.reviewed.add(group)
        self._yield_if_displaced(group)
        strangers: list[tuple[Peer, int, bytes]] = []
        demand = self._demand(group, strangers, now)
        self._join_other_domains(group, demand, now)
        wanted = demand.has_hosts or demand.barred or demand.doors
        if wanted and not self.has_room_for(group):
            self._counters["too_many_groups"] += 1
            self._crowded_out.add(group)
            self.uplink.set_membership(group, None)
        elif wanted:
            self._plan(group, demand, now)
        else:
            self._drop(group, now)
        for forwarder, lan, host in strangers:
            self.admission.presume(forwarder, lan, group, host, now)

    def _plan(self, group: bytes, demand: Demand, now: float) -> None:
        trees = self.trees.setdefault(group, Trees(group, self._settings.tunnel_port))
        trees.update(self.network, demand)
        # After a take-over, those that held their rates get them first.
        is_learning = self._learns_until < NEVER
        tickets = [
            t
            for t in self.registry.tickets.get(group, {}).values()
            if not (t.short and is_learning)
        ]
        if self.reservations.update(group, self.network, trees, tickets):
            self.touch(each for each in self.reservations.short() if each != group)
        if not is_learning:
            outcomes = self.reservations.outcomes.get(group, {})
            self.registry.mark_short(group, {host for host, o in outcomes.items() if o.bottleneck})
        self.reservations.add_to(plan := trees.plan(), group)
        self.programmer.set_plan(group, plan, group not in self._impatient)
        self.settle([group], now)

    def _drop(self, group: bytes, now: float) -> None:
        self._crowded_out.discard(group)
        if self.trees.pop(group, None) and self._crowded_out:
            self.touch([self._crowded_out.pop()])
        if self.reservations.release(group):
            self.touch(self.reservations.short())
        self.programmer.drop_plan(group)
        self.settle([group], now)

    def _demand(self, group: bytes, strangers: list[tuple[Peer, int, bytes]], now: float) -> Demand:
        """Hosts that may have to be admitted are added to `strangers`."""
        registry, known = self.registry, self.registry.groups.get(group)
        is_free = not self._settings.in_pool(ip_address(group))
        kind = (known and known.definition.tree) or self._tuning.tree
        demand = Demand(shortest=kind == "shortest")
        for ticket in registry.tickets.get(group, {}).values():
            if ticket.router in self.network.ports:
                demand.lans[ticket.router, ticket.lan] = None
        guests = registry.guests(group)
        for peer, record in self._reports(group):
            seat = peer.address, record.lan
            if isinstance(record, Sender):
                is_guest = is_free or guests.may_send(seat, record.source)
                rows = demand.senders if is_guest else demand.barred
                if len(rows) >= MOST_SENDERS:
                    self._counters["too_many_sources"] += 1
                    continue
                if is_guest or self.admission.has_refused(group, record.source):
                    rows[record.source] = seat
                strangers += [] if is_guest else [(peer, record.lan, record.source)]
            elif is_free or guests.may_listen(seat):
                demand.lans[seat] = record.interest
            else:  # a report need not name its host, and can then find only an open group
                strangers += [(peer, record.lan, h) for h in record.hosts or [bytes(len(group))]]
        sending = {(seat, each) for s, seat in demand.senders.items() for each in (s, ANY_SOURCE)}

        def in_use(ticket: Ticket) -> bool:
            return (
                bool(demand.lans.get((ticket.router, ticket.lan))) or sender_of(ticket) in sending
            )

        registry.watch(group, in_use, now)
        return demand

    def _reports(self, group: bytes) -> Iterator[tuple[Peer, Listeners | Sender]]:
        for router in self.network.ports:
            if peer := self._forwarders.get(router):
                yield from ((peer, each) for each in peer.all(Listeners, group))
                senders = peer.all(Sender, group)
                yield from ((peer, each) for each in senders if len(each.source) == len(group))

    def _join_other_domains(self, group: bytes, demand: Demand, now: float) -> None:
        """A group has one way out of the domain, or none."""
        registry, address, ends = self.registry, ip_address(group), self.uplink.ends(group)
        known = registry.groups.get(group)
        is_local = bool(known and known.rules and known.rules.local)
        serving = self.uplink.serving
        in_doubt = self._learns_until < NEVER or not (serving and serving.synced)
        others_may_be_on_it = ends or (self.uplink.roots and in_doubt and not is_local)
        is_kept = known and known.rules and (others_may_be_on_it or group in registry.standing)
        if known and not (demand.has_hosts or group in registry.tickets or is_kept):
            registry.end(group)
            known = None
        if self._settings.in_pool(address):
            by_roots = bool(self.uplink.roots) and not is_local
            by_border = not by_roots and known and not (is_local or known.definition.closed)
            is_member = by_roots and known is not None
        else:
            by_roots = any(address in each for each in self._tuning.open_groups)
            by_border, is_member = not by_roots, by_roots and demand.has_hosts
        definition = known.definition if known else None
        membership = Membership(group=group, asn=self._asn, definition=definition)
        self.uplink.set_membership(group, membership if is_member else None)
        if by_roots and ends and self.tunnel_end:
            demand.doors[self.tunnel_end] = {*ends}
        if by_border and demand.has_hosts and self.network.border:
            demand.doors[self.network.border] = {OUTSIDE}

        if not is_member or self.uplink.ready(group):
            self._impatient.stop(group)
            self._done_waiting.discard(group)
        elif group not in self._impatient and group not in self._done_waiting:
            self._impatient.start(group, now + self._settings.hold_time)

    def _yield_if_displaced(self, group: bytes) -> None:
        known = self.registry.groups.get(group)
        displaced = {order.displaced for order in self.uplink.orders(group)}
        if known and known.definition.serial in displaced and group not in self.registry.standing:
            self._counters["displaced"] += 1
            self.registry.end(group)

    def _choose_tunnel_end(self) -> None:
        """One that is in use is kept, as a move would lose packets."""
        network = self.network
        listed = [each.packed for each in self._tuning.tunnel_ends]
        by_default = sorted(network.ports, key=lambda router: (router != network.border, router))
        choices = [router for router in listed or by_default if router in network.usable]
        heard = all(root.synced for root in self.uplink.roots)
        idle = heard and not any(map(self.uplink.ends, self.trees))
        if choices and (idle or self.tunnel_end not in choices):
            self.tunnel_end = choices[0]
        elif self.tunnel_end not in network.ports:
            self.tunnel_end = None
