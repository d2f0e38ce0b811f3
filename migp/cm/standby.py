"""Which of a domain's gateways is active. One that is active stays so when a better one returns."""

from collections import Counter

from mcastlib.timers import NEVER
from migp.cm.channel import Role
from migp.cm.messages import Standing
from migp.cm.peer import Peer
from migp.cm.settings import CmSettings


class Standby:
    def __init__(
        self, asn: int, settings: CmSettings, room: int, counters: Counter[str], now: float
    ) -> None:
        self.active = False
        self.peers = [
            Peer(Role.GATEWAY, each.packed, asn, room, counters)
            for each in settings.gateways
            if each != settings.address
        ]
        self.seniors = self.peers[: settings.gateways.index(settings.address)]
        self.deadline = now + settings.hold_time
        """By then the other gateways and the forwarders have found us."""

    @property
    def leaders(self) -> list[Peer]:
        """The others that are active, or were when we last heard them."""
        return [peer for peer in self.peers if (told := peer.one(Standing)) and told.active]

    def elect(self, now: float) -> None:
        if now >= self.deadline:
            self.deadline = NEVER
        rivals = [peer for peer in self.leaders if peer.synced]
        if self.active:
            self.active = not any(peer in self.seniors for peer in rivals)
        elif not any(peer.up for peer in self.leaders):
            unheard = any(peer.up and not peer.synced for peer in self.peers)
            outranked = any(peer.up for peer in self.seniors)
            self.active = self.deadline == NEVER and not (unheard or outranked)
