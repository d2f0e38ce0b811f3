"""One router's DCM. It does no I/O: it is given messages, routes and the time."""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from mcastlib.addresses import Channel, PrefixTable
from mcastlib.forwarding import FlowKey
from mcastlib.timers import Timers
from migp.dcm import messages, ranges
from migp.dcm.bootstrap import Bootstrap
from migp.dcm.feeds import ByRange
from migp.dcm.flows import Flows, Spread
from migp.dcm.messages import Hello, Message, Status, Topic
from migp.dcm.session import Session
from migp.dcm.settings import DcmSettings
from migp.dcm.tunnels import number_of
from migp.dcm.ways import Route, choose

COUNTERS = {
    "joins_received": "a group that a router of our area has joined through us",
    "labels_received": "a group that another DCR has become labelled with",
    "session_lost": "a router fell silent for its hold time",
    "session_refused": "a Hello with another AS or mask, or from a neighbour in another area",
    "unexpected_message": "a message that this router may not send us, or of an unknown type",
    "too_many_groups": "a join, label or advance registration beyond max_groups",
    "too_many_routers": "an announcement beyond the 1,024 routers of an area",
    "too_many_questions": "a question to the border while 65,536 answers to that DCR wait",
    "flow_evicted": "a flow dropped to stay within max_flows",
}

_GROUPS_IN_A_TURN = 1000
_MOST_ANSWERS = 1 << 16
_KNOWN_SETS = 4096
_ASK_AGAIN = 60.0
"""For groups that we had no room for, if there is some; at once if there is much."""


@dataclass(slots=True)
class Changes:
    cores: Mapping[int, bytes] | None = None
    """Each range's DCR in our area."""
    routers: frozenset[bytes] | None = None
    """All from whom we take packets."""
    branches: dict[bytes, frozenset[bytes]] = field(default_factory=dict)
    """The routers below us on a group's tree."""
    flows: dict[FlowKey, Spread | None] = field(default_factory=dict)
    labelled: dict[bytes, bool] = field(default_factory=dict)
    """On the border: whether any area has members."""
    expected: dict[bytes, bool] = field(default_factory=dict)
    """Whether a neighbouring cell has the group's mobile host."""


class Router:
    def __init__(
        self,
        asn: int,
        settings: DcmSettings,
        now: float,
        wanted_outside: Callable[[Channel], bool] | None = None,
    ) -> None:
        """The border alone is given `wanted_outside`."""
        self.settings = settings
        self.address = settings.address.packed
        self.counters: Counter[str] = Counter()
        self.bootstrap = Bootstrap(self.address, settings.hold_time, self.counters)
        self.cores: dict[int, bytes] = {}
        self.upstream: dict[bytes, Session] = {}
        """Where our joins go, for each other DCR."""
        every = ranges.all_ranges(settings.mask)
        self.tree: dict[int, dict[bytes, frozenset[bytes]]] = {number: {} for number in every}
        """The (*,G) entries of each range, with their children. At its DCR they are the labels."""
        self._here: set[bytes] = set()
        self._mobiles_here: dict[int, set[bytes]] = {number: set() for number in every}
        tables: dict[Topic, ByRange] = dict.fromkeys(Topic, self.tree)
        tables[Topic.CELLS] = self._mobiles_here
        self.sessions = {
            a.packed: Session(a.packed, tables, settings.max_groups) for a in settings.sessions
        }
        self.peers = [self.sessions[each.packed] for each in settings.other_peers]
        self._cells = [self.sessions[each.packed] for each in settings.cells]
        self._in_area: list[Session] = []
        self.flows = Flows(settings, self.peers, self.counters)
        self.status = Status()

        self._wanted_outside = wanted_outside
        is_border = wanted_outside is not None
        self._hello = Hello(asn, settings.area, settings.mask, settings.hold_time, is_border)
        self._mobile: PrefixTable[bool] = PrefixTable()
        for prefix in settings.mobile_groups:
            self._mobile[prefix] = True
        self._routes: Mapping[bytes, Route] = {}
        self._addresses: frozenset[bytes] = frozenset()
        self._holds: Timers[bytes] = Timers()
        self._tick_at = now
        self._stand_at = now + settings.hold_time
        self._unsteered = True
        self._backlog: deque[tuple[Topic, Iterator[bytes]]] = deque()
        self._sets: dict[frozenset[bytes], frozenset[bytes]] = {}
        self._changes = Changes()

    # What the driver tells us

    def set_members(self, group: bytes, wanted: bool, reported: bool) -> None:
        """Whether our LANs want a group, and whether a host there has said so itself."""
        (self._here.add if wanted else self._here.discard)(group)
        self._revise(Topic.JOINS, [group])
        number = ranges.range_of(group, self.settings.mask)
        mobiles = self._mobiles_here[number]
        if (reported and bool(self._mobile.longest_match(group))) != (group in mobiles):
            mobiles ^= {group}
            for cell in self._cells:
                cell.feeds[Topic.CELLS].note(number, group)

    def set_routes(self, routes: Mapping[bytes, Route], addresses: Iterable[bytes]) -> None:
        """To our `destinations`; and the addresses of our interfaces."""
        ours = sorted(addresses, key=lambda each: len(each) != len(self.address))
        self._routes, self._addresses = routes, frozenset(ours[: messages.MOST_ADDRESSES])
        self._unsteered = True

    @property
    def destinations(self) -> frozenset[bytes]:
        return self.bootstrap.candidates.union(p.address for p in self.peers) - {self.address}

    def receive(self, address: bytes, message: Message | None, now: float) -> bool:
        """False if the connection must start over."""
        session = self.sessions[address]
        if isinstance(message, Hello) and not self._greet(session, message):
            return False
        if session.hello is None:
            return False
        self._holds.start(address, now + session.hello.hold_time)
        if not self._hear(session, message, now):
            self.counters["unexpected_message"] += 1
        limit = self.settings.max_groups
        return not any(
            session.heard[topic].count <= (limit - 1 if now >= at + _ASK_AGAIN else limit // 2)
            for topic, at in session.overfull.items()
        )

    def start_telling(self, address: bytes) -> None:
        """A peer has connected. Give it what `take` returns, for as long as it listens."""
        (session := self.sessions[address]).start_telling(self._hello)
        if session in self._in_area:
            session.routers_untold = set(self.bootstrap.routers)

    def take(self, address: bytes, now: float) -> list[Message]:
        """Call `advance` first."""
        return self.sessions[address].take(self.status, self.bootstrap, now)

    # Time

    @property
    def deadline(self) -> float:
        if self._unsteered or self._backlog or self.bootstrap.changed or self.flows.doubtful:
            return 0
        return min(self._tick_at, self._holds.deadline, self.bootstrap.deadline)

    def advance(self, now: float) -> Changes:
        for address in self._holds.expire(now):
            self.counters["session_lost"] += 1
            self._lose(self.sessions[address], "it fell silent")
        self.bootstrap.expire(now)
        if now >= self._tick_at:
            self._tick(now)
        if self._unsteered or self.bootstrap.changed:
            self._steer()
        self.flows.take_turn()
        if self._backlog:
            topic, groups = self._backlog[0]
            self._revise(topic, turn := list(itertools.islice(groups, _GROUPS_IN_A_TURN)))
            if len(turn) < _GROUPS_IN_A_TURN:
                self._backlog.popleft()
        changes, self._changes = self._changes, Changes()
        changes.flows, self.flows.changes = self.flows.changes, {}
        return changes

    def _tick(self, now: float) -> None:
        self._tick_at = now + self.settings.keepalive
        for session in self.sessions.values():
            session.keepalive_due = True
        self.flows.tick(now)
        if all(each.hello for each in self.peers):  # a candidate that cannot serve yet holds back
            self._stand_at = min(self._stand_at, now)
        if self.bootstrap.announce(self.settings.candidate and now >= self._stand_at, now):
            self._flood(self.address, None)

    # Sessions

    def _greet(self, session: Session, hello: Hello) -> bool:
        ours, is_neighbor = self._hello, session.address in self._neighbors
        faults = {
            f"it is in AS{hello.asn}": hello.asn != ours.asn,
            f"its mask is {hello.mask:#x}": hello.mask != ours.mask,
            f"it is in area {hello.area}": is_neighbor and hello.area != ours.area,
        }
        if fault := next((words for words, applies in faults.items() if applies), None):
            self.counters["session_refused"] += 1
            self._lose(session, fault)
            return False
        if session.hello and session.hello.area != hello.area:
            self._lose(session, None)
        session.hello, session.last_error = hello, None
        session.overfull.clear()
        for topic, heard in session.heard.items():
            self._revise_later(topic, heard.doubt())
        self._sort_sessions()
        if session in self._in_area:
            session.routers_untold = set(self.bootstrap.routers)
        return True

    @property
    def _neighbors(self) -> set[bytes]:
        return {each.packed for each in self.settings.neighbors}

    def _lose(self, session: Session, reason: str | None) -> None:
        self._holds.stop(session.address)
        session.hello, session.status, session.last_error = None, Status(), reason
        session.answers.clear()
        session.routers_untold.clear()
        for topic, heard in session.heard.items():
            self._revise_later(topic, heard.drop_all())
        self._sort_sessions()

    def _sort_sessions(self) -> None:
        area = self.settings.area
        self._in_area = [s for s in self.sessions.values() if s.hello and s.hello.area == area]
        self._unsteered = True

    def _hear(self, session: Session, message: Message | None, now: float) -> bool:
        """False if it has no business to tell us this."""
        tellers = {Topic.JOINS: self._in_area, Topic.LABELS: self.peers, Topic.CELLS: self._cells}
        match message:
            case Hello() | messages.Keepalive():
                pass
            case Status():
                session.status, self._unsteered = message, True
            case messages.Announcements(routers) if session in self._in_area:
                for router in routers:
                    if self.bootstrap.hear(router, now):
                        self._flood(router.address, session)
            case messages.Groups(topic) if session in tellers[topic]:
                self._hear_groups(session, message, now)
            case messages.RangeGone(topic, number):
                self._revise_later(topic, session.heard[topic].drop_range(number))
            case messages.Complete():
                for topic, heard in session.heard.items():
                    self._revise_later(topic, heard.drop_unconfirmed())
            case messages.Question(channels) if self._wanted_outside and session in self.peers:
                if len(session.answers) >= _MOST_ANSWERS:
                    self.counters["too_many_questions"] += len(channels)
                else:
                    session.answers |= {each: self._wanted_outside(each) for each in channels}
            case messages.Answer(wanted, channels):
                self.flows.answered(session, channels, wanted)
            case _:
                return False
        return True

    def _flood(self, address: bytes, source: Session | None) -> None:
        for session in self._in_area:
            if session is not source:
                session.routers_untold.add(address)

    # Groups

    def _hear_groups(self, session: Session, message: messages.Groups, now: float) -> None:
        topic, present, groups = message
        heard, mask, limit = session.heard[topic], self.settings.mask, self.settings.max_groups
        for group in groups:
            number = ranges.range_of(group, mask)
            if present and heard.confirmed >= limit and not heard.has(number, group):
                self.counters["too_many_groups"] += 1
                session.overfull.setdefault(topic, now)
            else:
                heard.put(number, group, present)
        if present and topic is not Topic.CELLS:
            self.counters[f"{topic.name.lower()}_received"] += len(groups)
        self._revise(topic, groups)

    def _revise_later(self, topic: Topic, sets: Iterable[Collection[bytes]]) -> None:
        self._backlog += ((topic, iter(groups)) for groups in sets if groups)

    def _revise(self, topic: Topic, groups: Iterable[bytes]) -> None:
        for group in groups:
            number = ranges.range_of(group, self.settings.mask)
            if topic is Topic.JOINS:
                self._revise_entry(number, group)
            elif topic is Topic.CELLS:
                if self._mobile.longest_match(group):
                    self._changes.expected[group] = _any_has(self._cells, topic, number, group)
            elif self._wanted_outside:
                self._changes.labelled[group] = _any_has(self.peers, topic, number, group)
            else:
                self.flows.labels_changed(group)

    def _revise_entry(self, number: int, group: bytes) -> None:
        entries = self.tree[number]
        children = frozenset(
            each.address for each in self._in_area if each.heard[Topic.JOINS].has(number, group)
        )
        if len(self._sets) >= _KNOWN_SETS:
            self._sets.clear()
        children, before = self._sets.setdefault(children, children), entries.get(group)
        if children != (before or frozenset()):
            self._changes.branches[group] = children
        if children or group in self._here:
            entries[group] = children
        else:
            entries.pop(group, None)
        if (group in entries) != (before is not None):
            for session in self.sessions.values():
                session.feeds[Topic.JOINS].note(number, group)
                session.feeds[Topic.LABELS].note(number, group)

    # Ranges

    def _steer(self) -> None:
        """Point each range's joins and labels at those who should now have them."""
        if self.bootstrap.changed:
            self.cores = ranges.elect(self.settings.mask, self.bootstrap.candidates)
            self._changes.cores = self.cores
            self._changes.routers = frozenset(self.sessions).union(self.bootstrap.routers)
        self._unsteered = self.bootstrap.changed = False
        ours = frozenset(number for number, core in self.cores.items() if core == self.address)
        others = sorted(set(self.cores.values()) - {self.address})
        ways = {c: way for c in others if (way := choose(c, self._routes.get(c), self._in_area))}
        self.upstream = {core: session for core, (session, _) in ways.items()}
        told = {number_of(core): way for core, (_, way) in ways.items()}
        self.status = Status(self._addresses, ours, self._distances(), told)
        for session in self.sessions.values():
            behind = (n for n, core in self.cores.items() if self.upstream.get(core) is session)
            session.feeds[Topic.JOINS].offer(frozenset(behind))
        for peer in self.peers:
            is_border = peer.hello and peer.hello.border
            peer.feeds[Topic.LABELS].offer(ours if is_border else ours & peer.status.ranges)
        for cell in self._cells:
            cell.feeds[Topic.CELLS].offer(frozenset(self.tree if cell.hello else ()))
        self.flows.peers_changed(self.status.distances)

    def _distances(self) -> dict[int, int]:
        distances = {}
        for address, peer in self.settings.other_peers.items():
            route = self._routes.get(address.packed)
            if route and self.sessions[address.packed].hello:
                distance = route.distance if peer.distance is None else peer.distance
                distances[number_of(address.packed)] = distance
        return distances


def _any_has(sessions: Iterable[Session], topic: Topic, number: int, group: bytes) -> bool:
    return any(each.heard[topic].has(number, group) for each in sessions)
