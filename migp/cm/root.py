"""A root controller: it grants addresses, refers joins, and orders tunnels between domains.

Each gateway tells its groups to one root controller, which passes them to the others. One of them
is responsible for a group's tunnels: the first that hears of it from a gateway, until it fails.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import ip_address

from mcastlib.timers import NEVER, Timers
from migp.cm.backbone import Backbone, Distances
from migp.cm.channel import Role
from migp.cm.messages import (
    NO_GROUP,
    Built,
    Claim,
    Definition,
    Enquiry,
    Layout,
    Mark,
    Membership,
    Message,
    Order,
    Record,
    Refusal,
    Ruling,
    Standing,
    TunnelEnd,
)
from migp.cm.peer import Peer
from migp.cm.settings import CmSettings

MOST_WAITING = 1024
"""Requests of one domain, and as many addresses on offer to it."""
GROUPS_AT_ONCE = 64

COUNTERS = {
    "tree_switched": "a group that was moved to a shallower tree",
    "too_many_waiting": f"a gateway's request refused, as {MOST_WAITING} of its own are waiting",
}

_OFFER_LIFETIME = 30.0


@dataclass(slots=True)
class _Held:
    """A request that waits for the next exchange with these replicas."""

    request: Claim | Enquiry
    unheard: set[Peer]


class Root:
    role = Role.ROOT

    def __init__(self, settings: CmSettings, counters: Counter[str], now: float) -> None:
        assert settings.root is not None
        self.tuning = tuning = settings.root
        room = 3 * tuning.max_groups
        self.domains = {
            d.asn: Peer(Role.GATEWAY, b"", d.asn, room, counters) for d in tuning.domains
        }
        self.replicas = [
            Peer(Role.ROOT, each.packed, 0, room * len(self.domains), counters)
            for each in tuning.replicas
            if each != settings.address
        ]
        for replica in self.replicas:
            replica.batched = True
        self.backbones: dict[bytes, Backbone] = {}
        self._rank = tuning.replicas.index(settings.address) if tuning.replicas else 0
        self._seniors = self.replicas[: self._rank]
        self._settings = settings
        self._counters = counters
        self._distance = Distances(tuning.domains)
        self._stale: dict[bytes, None] = {}
        self._urgent = False
        self._ordered: dict[bytes, set[int]] = {}
        self._held: dict[int, dict[str, _Held]] = {asn: {} for asn in self.domains}
        self._offers: dict[int, dict[str, bytes]] = {asn: {} for asn in self.domains}
        self._offered: dict[bytes, tuple[int, str]] = {}
        self._offers_end: Timers[tuple[int, str]] = Timers()
        self._timers: Timers[bytes] = Timers()
        self._starts = now + settings.hold_time
        """Until then, gateways and replicas may know of groups that we do not."""
        self._in_service = False
        """Gateways have been told to drop the orders of our earlier run."""
        self._next_sync = now + tuning.sync_interval
        self._next_dump = now + tuning.dump_interval

    @property
    def started(self) -> bool:
        return self._starts == NEVER

    @property
    def peers(self) -> list[Peer]:
        return [*self.domains.values(), *self.replicas]

    @property
    def groups(self) -> set[bytes]:
        return {group for peer in self.peers for group in peer.heard} - {NO_GROUP}

    @property
    def deadline(self) -> float:
        if self._stale and self.started:
            return 0
        timers = self._timers.deadline, self._offers_end.deadline, self._starts, self._next_sync
        return min(*timers, *(peer.expires for peer in self.peers))

    def to_call(self) -> Iterable[Peer]:
        return self._seniors

    def caller(self, role: Role, address: bytes, asn: int) -> Peer | None:
        if role is Role.ROOT:
            return next((p for p in self.replicas[self._rank :] if p.address == address), None)
        if peer := self.domains.get(asn):
            peer.address = address
        return peer

    def opened(self, peer: Peer, now: float) -> None:
        peer.open(with_dump=peer.role is Role.ROOT or self._in_service)
        self._touch(peer.heard)

    def closed(self, peer: Peer, now: float) -> None:
        peer.close(now + self._settings.grace)
        self._touch([*peer.heard, *self.backbones])
        self._exchanged_with(peer)

    def receive(self, peer: Peer, message: Message, now: float) -> None:
        match message, peer.role:
            case Claim() | Enquiry() as request, Role.GATEWAY:
                self._hold(peer, request)
            case Ruling(group=bytes(group)) as ruling, Role.GATEWAY:
                definition = self.definition(group)
                if definition and definition.creator == peer.asn and ruling.asn in self.domains:
                    self.domains[ruling.asn].send(ruling)
            case Mark(type="exchanged"), Role.ROOT:
                self._exchanged_with(peer)
            case Mark(type="send_deltas"), Role.ROOT:
                peer.flush()
            case _:
                self._hear(peer, message)

    def advance(self, now: float) -> None:
        if now >= self._starts:
            self._starts = NEVER
        for peer in (peer for peer in self.peers if now >= peer.expires):
            self._touch([*peer.forget(), *self.backbones])
        for asn, name in self._offers_end.expire(now):
            if self._offered.get(group := self._offers[asn].pop(name)) == (asn, name):
                del self._offered[group]
        self._touch(self._timers.expire(now))
        if self.started:
            for _ in range(min(GROUPS_AT_ONCE, len(self._stale))):
                self._review(next(iter(self._stale)), now)
            if not (self._in_service or self._stale):
                self._in_service = True
                for gateway in (each for each in self.domains.values() if each.up):
                    gateway.dump()
            for asn, held in self._held.items():
                for name in [name for name, each in held.items() if not each.unheard]:
                    self._answer(self.domains[asn], held.pop(name).request, now)
        if self._urgent or now >= self._next_sync:
            self._exchange(now)

    def memberships(self, group: bytes) -> Iterator[Membership]:
        yield from self._served(group)
        for replica in self.replicas:
            yield from (m for m in replica.all(Membership, group) if m.asn in self.domains)

    def definition(self, group: bytes) -> Definition | None:
        """Of two for one address, one that has a tree wins; then the larger, or the lower AS's."""
        told = [(m.definition, m.asn) for m in self.memberships(group) if m.definition]
        # A creator that has changed its group's rules has the last word on them.
        current = {asn: definition for definition, asn in told if definition.creator == asn}
        sizes = Counter(current.get(each.creator, each) for each, _ in set(told))
        in_force = {each.serial for each in self._layouts(group)}
        ours = self.backbones[group].serial if group in self.backbones else None
        return min(
            sizes,
            key=lambda d: (d.serial not in (ours, *in_force), -sizes[d], d.creator, d.serial),
            default=None,
        )

    def _served(self, group: bytes) -> list[Membership]:
        told = ((asn, m) for asn, peer in self.domains.items() for m in peer.all(Membership, group))
        return [membership for asn, membership in told if membership.asn == asn]

    def _layouts(self, group: bytes) -> list[Layout]:
        return [layout for replica in self.replicas for layout in replica.all(Layout, group)]

    def _touch(self, groups: Iterable[bytes]) -> None:
        self._stale |= dict.fromkeys(filter(None, groups))

    def _hear(self, peer: Peer, message: Message) -> None:
        if (groups := peer.hear(message)) is None:
            self._counters["unexpected_message"] += 1
            return
        self._touch([*groups, *self.backbones] if NO_GROUP in groups else groups)

    def _exchange(self, now: float) -> None:
        if in_full := now >= self._next_dump:
            self._next_dump = now + self.tuning.dump_interval
        if now >= self._next_sync:
            self._next_sync = now + self.tuning.sync_interval
        self._urgent = False
        for replica in (each for each in self.replicas if each.up):
            if in_full:
                replica.dump()
            replica.flush()

    def _exchanged_with(self, replica: Peer) -> None:
        for held in (each for requests in self._held.values() for each in requests.values()):
            held.unheard.discard(replica)

    # Requests

    def _hold(self, gateway: Peer, request: Claim | Enquiry) -> None:
        """A group that we do not know may be known to a replica."""
        held = self._held[gateway.asn]
        if request.id in held:
            return
        if max(len(held), len(self._offers[gateway.asn])) >= MOST_WAITING:
            self._counters["too_many_waiting"] += 1
            gateway.send(Ruling(id=request.id, asn=gateway.asn, refusal="at_limit"))
            return
        in_doubt = request.group is not None and self.definition(request.group) is None
        held[request.id] = _Held(request, {each for each in self.replicas if each.up and in_doubt})
        if isinstance(request, Claim) or request.urgent:
            for replica in held[request.id].unheard:
                replica.send(Mark(type="send_deltas"))

    def _answer(self, gateway: Peer, request: Claim | Enquiry, now: float) -> None:
        group, refusal, definition = request.group, None, None
        if isinstance(request, Claim):
            group, refusal = self._offer(gateway.asn, request, now)
        elif (definition := self.definition(request.group)) is None:
            refusal = "no_such_group"
        elif definition.closed:
            creator = self.domains.get(definition.creator)
            if creator and creator.up:
                creator.send(request.model_copy(update={"asn": gateway.asn}))
            return  # the gateway asks again, until it gives up
        gateway.send(
            Ruling(
                id=request.id, asn=gateway.asn, group=group, refusal=refusal, definition=definition
            )
        )

    def _offer(self, asn: int, claim: Claim, now: float) -> tuple[bytes | None, Refusal | None]:
        if earlier := self._offers[asn].get(claim.id):
            return earlier, None
        if claim.group and not self._settings.in_pool(ip_address(claim.group)):
            return claim.group, "outside_pool"
        choices = [claim.group] if claim.group else self._our_addresses(claim.family)
        taken = self._offered.keys() | self.groups
        if (group := next((each for each in choices if each not in taken), None)) is None:
            return claim.group, "address_in_use" if claim.group else "pool_exhausted"
        self._offers[asn][claim.id] = group
        self._offered[group] = asn, claim.id
        self._offers_end.start((asn, claim.id), now + _OFFER_LIFETIME)
        return group, None

    def _our_addresses(self, family: int) -> Iterator[bytes]:
        """Each replica chooses among its own, so that none need ask the others."""
        for each in (each for each in self._settings.pool if each.version == family):
            places = range(self._rank, each.num_addresses, len(self.replicas) + 1)
            yield from (each[place].packed for place in places)

    # Trees

    def _review(self, group: bytes, now: float) -> None:
        del self._stale[group]
        definition, served = self.definition(group), self._served(group)
        serial = _serial(definition)
        everyone = list(self.memberships(group))
        members = list(dict.fromkeys(m.asn for m in everyone if _serial(m.definition) == serial))
        is_blind = not all(self.domains[asn].up for asn in members)
        if served:
            self._offered.pop(group, None)
        was_ours = group in self.backbones
        orders: dict[int, Order] = {}
        records: list[Record] = [*served]
        if backbone := self._take_charge(group, serial, bool(served), members, is_blind):
            orders = self._steer(group, backbone, members, now)
            tunnels = tuple(sorted(backbone.tree.edges))
            records.append(
                Layout(
                    group=group,
                    serial=serial,
                    tunnels=tunnels,
                    ready=backbone.ready,
                    blind=is_blind,
                )
            )
            if not backbone.tree:
                del self.backbones[group]
                records.pop()
        for loser in (m for m in served if m.definition and m.asn not in members):
            assert loser.definition is not None
            orders[loser.asn] = Order(group=group, displaced=loser.definition.serial)
        for asn in self._ordered.pop(group, set()) | orders.keys():
            self.domains[asn].tell(group, [orders[asn]] if asn in orders else ())
        if orders:
            self._ordered[group] = set(orders)
        news = [replica.tell(group, records) for replica in self.replicas]
        # Only the creation of a lazy group can wait, and what we are ourselves responsible for.
        is_lazy = definition is not None and not definition.urgent
        alone = backbone is not None and not self._layouts(group)
        can_wait = alone and (is_lazy or was_ours) and not is_blind
        self._urgent |= any(news) and bool(served) and not can_wait

    def _take_charge(
        self, group: bytes, serial: bytes, serves: bool, members: list[int], is_blind: bool
    ) -> Backbone | None:
        """Of two that are responsible, the worse stops once the other's tree stands.

        One that hears all the group's gateways is better, and else the earlier in the list.
        """
        theirs = {p: layout for p in self.replicas for layout in p.all(Layout, group)}
        theirs = {peer: layout for peer, layout in theirs.items() if layout.serial == serial}
        ours = self.backbones.pop(group, None)
        if ours and members and ours.serial != serial:
            ours = None
        live = {peer: layout for peer, layout in theirs.items() if peer.up}
        for peer, layout in live.items():
            spanned = {asn for tunnel in layout.tunnels for asn in tunnel}
            stands = layout.ready and (len(members) < 2 or spanned.issuperset(members))
            if stands and (layout.blind, peer not in self._seniors) < (is_blind, True):
                ours = None
        if ours is None and serves and members and all(e.blind > is_blind for e in live.values()):
            inherited = next((layout.tunnels for layout in theirs.values()), ())
            known = [(a, b) for a, b in inherited if a != b and {a, b} <= self.domains.keys()]
            ours = Backbone(self._distance, serial, known)
        if ours:
            self.backbones[group] = ours
        return ours

    def _steer(
        self, group: bytes, backbone: Backbone, members: list[int], now: float
    ) -> dict[int, Order]:
        if backbone.follow(members, now, self._settings.hold_time):
            backbone.switch_at = min(backbone.switch_at, now + self.tuning.switch_delay)
        if now >= backbone.switch_at:
            backbone.switch_at = NEVER
            self._counters["tree_switched"] += backbone.switch()
        if (soonest := min([backbone.switch_at, *backbone.leaving.values()])) < NEVER:
            self._timers.start(group, soonest)
        backbone.ready = all(
            self._has_built(group, asn, others) for asn, others in backbone.tree.beside.items()
        )
        if backbone.ready:
            backbone.former.clear()
        domains = {*backbone.tree.beside, *(asn for tunnel in backbone.former for asn in tunnel)}
        return {
            asn: Order(group=group, ends=self._ends(backbone.beside(asn)), ready=backbone.ready)
            for asn in domains
        }

    def _ends(self, domains: Iterable[int]) -> tuple[TunnelEnd, ...]:
        standings = (self.domains[asn].one(Standing) for asn in sorted(domains))
        return tuple(each.end for each in standings if each and each.end)

    def _has_built(self, group: bytes, asn: int, others: Iterable[int]) -> bool:
        """We do not wait for a domain that we cannot hear."""
        peer = self.domains[asn]
        built = peer.one(Built, group)
        return not peer.up or set(self._ends(others)) <= set(built.ends if built else ())


def _serial(definition: Definition | None) -> bytes:
    return definition.serial if definition else b""
