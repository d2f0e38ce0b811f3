"""BGMP's tables, and the peers that a packet on its trees is copied to."""

from collections.abc import Iterable, Mapping

from mcastlib.addresses import Channel, Prefix, PrefixTable
from mcastlib.forwarding import Course, Endpoint, Rootward, SourceEntry, TreeChanges, TreePeer
from mcastlib.roots import RootTable

_PINNED = Rootward(None)
_SHARED = Course.UP | Course.DOWN


class Trees:
    def __init__(self, asn: int, peers: Iterable[TreePeer], pins: Mapping[Prefix, bool]) -> None:
        self.set_peers(peers)
        self.roots: RootTable[Rootward] = RootTable(pins)
        self.shared: PrefixTable[frozenset[Endpoint]] = PrefixTable()
        self.sources: dict[Channel, SourceEntry] = {}
        self._asn = asn

    def set_peers(self, peers: Iterable[TreePeer]) -> None:
        """Entries may name one that has gone, until they are next made."""
        self.peers = {peer.forwarder.address: peer for peer in peers}

    def apply(self, changes: TreeChanges) -> None:
        for prefix, rootward in changes.roots.items():
            self.roots.set(prefix, rootward)
        for prefix, children in changes.shared.items():
            self.shared.set(prefix, children)
        for channel, entry in changes.sources.items():
            if entry is None:
                del self.sources[channel]
            else:
                self.sources[channel] = entry

    def rootward(self, group: bytes) -> Rootward | None:
        """None if the group is FRM's."""
        found = self.roots.root_of(group)
        return Rootward((found or _PINNED).parent) if self.roots.pin(group) else found

    def accepted(self, channel: Channel, course: Course, sender: TreePeer) -> Course:
        """A branch has one way in. The shared tree takes packets from any peer."""
        entry = self.sources.get(channel)
        from_parent = entry is not None and entry.parent == sender.forwarder
        return course & (_SHARED | Course.BRANCH if from_parent else _SHARED)

    def onward(
        self, channel: Channel, course: Course, sender: TreePeer | None, parent: Endpoint | None
    ) -> dict[TreePeer, Course]:
        """With no `sender`, the packet is from a LAN of ours."""
        entry, copies = self.sources.get(channel), dict[TreePeer, Course]()
        if course & _SHARED:
            children = entry.children if entry else self.shared.longest_match(channel.group)
            courses = dict.fromkeys(children or (), Course.DOWN)
            if parent and course & Course.UP:
                courses[parent] = Course.UP
            for target, its_course in courses.items():
                peer = self.peers.get(target.address)
                # A border of ours has served all the others itself.
                if peer and peer != sender and not (sender and sender.asn == peer.asn == self._asn):
                    copies[peer] = its_course
        if entry and (course & Course.BRANCH or (course & _SHARED and entry.tapped)):
            for target in entry.branch:
                if peer := self.peers.get(target.address):
                    copies[peer] = copies.get(peer, Course.BRANCH) | Course.BRANCH
        return copies
