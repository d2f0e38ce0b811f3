"""A domain's gateway. Active or not, it hears all forwarders, so that it can take over at once."""

from collections import Counter
from collections.abc import Callable, Iterable

from mcastlib.timers import NEVER
from migp.cm.channel import Role
from migp.cm.controller import Controller
from migp.cm.messages import NO_GROUP, Message, Relayed, Standing, TunnelEnd
from migp.cm.network import Topology
from migp.cm.peer import Peer
from migp.cm.settings import MAX_FORWARDERS, CmSettings
from migp.cm.standby import Standby
from migp.cm.tables import Tables, Write

RECORDS_OF_A_FORWARDER = 1 << 15

COUNTERS = {"took_over": "a time that this gateway became the active one"}


class Gateway:
    role = Role.GATEWAY

    def __init__(
        self,
        asn: int,
        settings: CmSettings,
        random_bytes: Callable[[int], bytes],
        counters: Counter[str],
        now: float,
    ) -> None:
        assert settings.gateway is not None
        self.tuning = tuning = settings.gateway
        room = tuning.max_groups + tuning.max_admissions + len(tuning.groups)
        self.standby = Standby(asn, settings, room, counters, now)
        self.forwarders: dict[bytes, Peer] = {}
        self.controller: Controller | None = None
        self.topology = Topology.of(tuning.links)
        self.failing: dict[bytes, str] = {}
        """The forwarders that SNMP does not reach, with the reason."""
        self._asn = asn
        self._settings = settings
        self._random_bytes = random_bytes
        self._counters = counters
        self._unsurveyed = True
        self._merged: set[Peer] = set()

    @property
    def peers(self) -> list[Peer]:
        roots = self.controller.uplink.roots if self.controller else ()
        return [*self.forwarders.values(), *self.standby.peers, *roots]

    @property
    def deadline(self) -> float:
        own = (0 if self._unsurveyed else self.controller.deadline) if self.controller else NEVER
        return min(own, self.standby.deadline, *(peer.expires for peer in self.peers))

    def to_call(self) -> Iterable[Peer]:
        return [*self.standby.seniors, *(self.controller.uplink.roots if self.controller else ())]

    def caller(self, role: Role, address: bytes, asn: int) -> Peer | None:
        if asn != self._asn:
            return None
        if role is Role.GATEWAY:
            juniors = (each for each in self.standby.peers if each not in self.standby.seniors)
            return next((each for each in juniors if each.address == address), None)
        if role is not Role.FORWARDER:
            return None
        if address not in self.forwarders and len(self.forwarders) < MAX_FORWARDERS:
            peer = Peer(Role.FORWARDER, address, asn, RECORDS_OF_A_FORWARDER, self._counters)
            self.forwarders[address] = peer
        return self.forwarders.get(address)

    def opened(self, peer: Peer, now: float) -> None:
        peer.tell(NO_GROUP, [self._standing()])
        peer.open()
        self._reach_changed(peer, now)

    def closed(self, peer: Peer, now: float) -> None:
        peer.close(now + self._settings.grace)
        self._merged.discard(peer)
        self._reach_changed(peer, now)
        self._elect(now)

    def receive(self, peer: Peer, message: Message, now: float) -> None:
        controller = self.controller
        if peer.role is Role.ROOT:
            if controller and peer in controller.uplink.roots:
                controller.hear_root(peer, message, now)
        elif isinstance(message, Relayed) and peer.role is Role.FORWARDER:
            if controller and peer.address in controller.network.ports:
                controller.admission.hear(peer, message, now)
        elif (groups := peer.hear(message)) is None:
            self._counters["unexpected_message"] += 1
        elif peer.role is Role.FORWARDER:
            self._heard(groups)
        elif NO_GROUP in groups:
            self._elect(now)

    def set_topology(self, topology: Topology) -> None:
        self._unsurveyed |= topology != self.topology
        self.topology = topology

    # SNMP. The tables of each forwarder in `to_program` are read, and then written to.

    def to_program(self) -> list[bytes]:
        return [a for a, peer in self.forwarders.items() if peer.up] if self.controller else []

    def is_known(self, router: bytes) -> bool:
        """If not, its tables are to be read."""
        return bool(self.controller and self.controller.programmer.images.get(router))

    def has_read(self, router: bytes, tables: Tables, now: float) -> None:
        if self.controller and router in self.to_program():
            self._unsurveyed |= self.failing.pop(router, None) is not None
            self.controller.settle(self.controller.programmer.load(router, tables), now)

    def take_stirred(self) -> set[bytes]:
        """The forwarders for which there may be something to read or write."""
        if self.controller is None:
            return set()
        stirred, self.controller.programmer.stirred = self.controller.programmer.stirred, set()
        return stirred

    def next_write(self, router: bytes) -> Write:
        return self.controller.programmer.next_write(router) if self.controller else {}

    def has_written(self, router: bytes, now: float) -> None:
        if self.controller:
            self.controller.settle(self.controller.programmer.written(router), now)

    def out_of_step(self, router: bytes) -> None:
        """Its tables are not what we took them for."""
        if self.controller and router in self.controller.programmer.images:
            self.controller.programmer.expect(router)

    def cannot_reach(self, router: bytes, reason: str) -> None:
        if self.controller and router in self.forwarders:
            self._unsurveyed |= router not in self.failing
            self.failing[router] = reason
            self.controller.programmer.give_up(router)

    def advance(self, now: float) -> None:
        self._elect(now)
        for peer in (peer for peer in self.peers if now >= peer.expires):
            self._heard(peer.forget())
            if peer.role is Role.FORWARDER:
                del self.forwarders[peer.address]
                self.failing.pop(peer.address, None)
        if controller := self.controller:
            if self._unsurveyed:
                self._unsurveyed = False
                controller.survey(self.topology)
            controller.advance(now)
            while controller.reviewed:
                group = controller.reviewed.pop()
                for other in self.standby.peers:
                    other.tell(group, controller.registry.records(group))
        standing = [self._standing()]
        for peer in self.peers:
            peer.tell(NO_GROUP, standing)

    def _heard(self, groups: set[bytes]) -> None:
        self._unsurveyed |= NO_GROUP in groups
        if self.controller:
            self.controller.touch(groups)

    def _reach_changed(self, peer: Peer, now: float) -> None:
        if (controller := self.controller) is None:
            return
        if peer.role is Role.FORWARDER:
            self._unsurveyed = True
            self.failing.pop(peer.address, None)
            programmer = controller.programmer
            (programmer.expect if peer.up else programmer.give_up)(peer.address)
        elif peer.role is Role.ROOT:
            controller.root_changed(peer, now)

    def _elect(self, now: float) -> None:
        self.standby.elect(now)
        if self.controller and not self.standby.active:
            self.controller, self.failing = None, {}
            for other in self.standby.peers:
                other.tell_nothing()
        elif self.standby.active and not self.controller:
            self._take_over(now)
        if controller := self.controller:
            # Two that were active apart: the one that stays takes what only the other has.
            for rival in {peer for peer in self.standby.leaders if peer.synced} - self._merged:
                self._adopt(controller, rival)

    def _take_over(self, now: float) -> None:
        self._counters["took_over"] += 1
        self._unsurveyed = True
        self.controller = controller = Controller(
            self._asn,
            self._settings,
            self.tuning,
            self.forwarders,
            self._random_bytes,
            self._counters,
            now,
        )
        for router in self.to_program():
            controller.programmer.expect(router)
        for former in self.standby.leaders:
            self._adopt(controller, former)
            if (told := former.one(Standing)) and told.end:
                controller.tunnel_end = told.end.address
            former.forget()
        self._merged.clear()
        controller.survey(self.topology)

    def _adopt(self, controller: Controller, other: Peer) -> None:
        self._merged.add(other)
        for records in other.heard.values():
            controller.registry.adopt(records.values())
        controller.touch(other.heard)

    def _standing(self) -> Standing:
        address = self.controller and self.controller.tunnel_end
        end = TunnelEnd(address=address, port=self._settings.tunnel_port) if address else None
        return Standing(active=self.standby.active, end=end)
