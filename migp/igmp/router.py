"""One LAN's IGMP or MLD router: querier election and group states (RFC 3376 6 and 7.3).

The names are the RFC's. A group in INCLUDE mode has `requested` sources, each on a timer. In
EXCLUDE mode it also has a group timer and `excluded` sources, whose timers have run out.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from mcastlib.addresses import is_multicast, is_routable_group, is_source_specific, text
from mcastlib.interest import Interest
from mcastlib.timers import Timers
from migp.igmp.messages import Message, Query, Record, RecordType, Report
from migp.igmp.settings import IgmpSettings

FIRST_RESPONSE = 1.0
"""The time that hosts have to answer the very first query."""

_WARNING_INTERVAL = 600.0
_SOURCES_PER_GROUP = 1024
_SOURCES_PER_QUERY = 64  # fits the smallest MTU of either family

COUNTERS = {
    "malformed_message": "a message that is cut short, fails a check, or names no group or source",
    "too_many_groups": "a join beyond the LAN's max_groups, or its host's max_groups_per_host",
    "too_many_sources": f"a record cut off at max_sources, or at {_SOURCES_PER_GROUP} a group",
    "any_source_in_ssm": "a join that names no source, for a source-specific group",
    "other_version_query": "a general query of another version than ours",
}

log = logging.getLogger(__name__)


class _Timer(Enum):
    GENERAL_QUERY = auto()
    OTHER_QUERIER = auto()
    GROUP = auto()
    SOURCE = auto()
    SPECIFIC_QUERY = auto()


_Key = tuple[_Timer, bytes, bytes]
"""A timer with its group and source, where it has them."""

_GENERAL_QUERY: _Key = (_Timer.GENERAL_QUERY, b"", b"")
_OTHER_QUERIER: _Key = (_Timer.OTHER_QUERIER, b"", b"")


@dataclass(slots=True)
class _Group:
    address: bytes
    founder: bytes
    """The host whose join made it, and against whose share it counts."""
    exclude: bool = False
    requested: set[bytes] = field(default_factory=set)
    excluded: set[bytes] = field(default_factory=set)
    v1_host_until: float = -math.inf
    v2_host_until: float = -math.inf
    queries_left: int = 0
    source_queries_left: dict[bytes, int] = field(default_factory=dict)

    @property
    def source_count(self) -> int:
        return len(self.requested) + len(self.excluded)

    @property
    def interest(self) -> Interest | None:
        if self.exclude:
            return Interest(True, frozenset(self.excluded))
        return Interest(False, frozenset(self.requested)) if self.requested else None

    def timer(self, source: bytes = b"") -> _Key:
        return _Timer.SOURCE if source else _Timer.GROUP, self.address, source

    @property
    def query_timer(self) -> _Key:
        return _Timer.SPECIFIC_QUERY, self.address, b""


@dataclass(slots=True)
class Actions:
    queries: list[Query] = field(default_factory=list)
    interests: dict[bytes, Interest | None] = field(default_factory=dict)
    """The groups whose forwarding has changed; None for one that nobody wants any more."""


class Router:
    """After `receive`, call `advance` by `deadline` and carry out what it returns."""

    def __init__(self, address: bytes, settings: IgmpSettings, now: float) -> None:
        self.address = address
        self.querier = address
        self.counters: Counter[str] = Counter()
        self._take(settings)
        self._querier_heard = now
        self._warned: dict[int, float] = {}
        self._startup_queries_left = settings.robustness
        self._groups: dict[bytes, _Group] = {}
        self._founded: Counter[bytes] = Counter()
        self._source_count = 0
        self._actions = Actions()
        self._timers: Timers[_Key] = Timers()
        self._timers.start(_GENERAL_QUERY, now)

    @property
    def deadline(self) -> float:
        return -math.inf if self._actions.interests else self._timers.deadline

    def configure(self, settings: IgmpSettings) -> None:
        """Timers that are running keep their ends."""
        if settings != self._settings:
            self._take(settings)

    def query_soon(self, now: float) -> None:
        """The link has come up, and we may have missed anything."""
        if self.querier == self.address:
            self._startup_queries_left = self._settings.robustness
            self._timers.start(_GENERAL_QUERY, now)

    def receive(self, sender: bytes, message: Message, now: float) -> None:
        if isinstance(message, Report):
            for record in message.records:
                self._on_record(sender, message.version, record, now)
        elif sender != self.address:
            self._on_query(sender, message, now)

    def advance(self, now: float) -> Actions:
        for timer, address, source in self._timers.expire(now):
            match timer:
                case _Timer.GENERAL_QUERY:
                    self._send_general_query(now)
                case _Timer.OTHER_QUERIER:
                    self._become_querier(now)
                case _Timer.SPECIFIC_QUERY:
                    self._send_specific_queries(self._groups[address], now)
                case _Timer.GROUP | _Timer.SOURCE:
                    self._time_out(self._groups[address], source)
        actions, self._actions = self._actions, Actions()
        return actions

    def _take(self, settings: IgmpSettings) -> None:
        self._settings = settings
        self._version = settings.version if len(self.address) == 4 else settings.mld_version + 1
        self._robustness = settings.robustness
        self._query_interval = settings.query_interval
        self._response_interval = settings.response_interval

    @property
    def _membership_interval(self) -> float:
        return self._robustness * self._query_interval + self._response_interval

    @property
    def _last_member_time(self) -> float:
        return self._robustness * self._settings.last_member_interval

    # Queries that we hear

    def _on_query(self, sender: bytes, query: Query, now: float) -> None:
        if query.version != self._version and query.group is None:
            self.counters["other_version_query"] += 1
            if now > self._warned.get(query.version, -math.inf) + _WARNING_INTERVAL:
                self._warned[query.version] = now
                log.warning(
                    "%s queries in another version; a LAN's routers must agree", text(sender)
                )
        # Snooping switches query from the unspecified address, and stand for no election.
        # MLD compares only interface identifiers (RFC 3810 7.6.2).
        if any(sender) and sender[-8:] < self.address[-8:]:
            self._yield_to(sender, query, now)
        group = self._groups.get(query.group or b"")
        if group is None or query.suppress:
            return
        due = now + max(self._last_member_time, self._robustness * query.max_response)
        for timer in map(group.timer, query.sources or [b""]):
            self._lower(timer, due)

    def _yield_to(self, sender: bytes, query: Query, now: float) -> None:
        # A router that is about to lose the election too must not set our timers meanwhile.
        overdue = now > self._querier_heard + self._robustness * self._query_interval
        if sender[-8:] <= self.querier[-8:] or overdue:
            self.querier, self._querier_heard = sender, now
            self._robustness = query.robustness or self._settings.robustness
            self._query_interval = query.interval or self._settings.query_interval
            if query.group is None:
                self._response_interval = max(self._settings.response_interval, query.max_response)
        self._startup_queries_left = 0
        self._timers.stop(_GENERAL_QUERY)
        absent = self._robustness * self._query_interval + self._response_interval / 2
        self._timers.start(_OTHER_QUERIER, now + absent)

    def _become_querier(self, now: float) -> None:
        self.querier = self.address
        self._robustness = self._settings.robustness
        self._query_interval = self._settings.query_interval
        self._response_interval = self._settings.response_interval
        self._send_general_query(now)

    # Reports

    def _on_record(self, host: bytes, version: int, record: Record, now: float) -> None:
        if not is_multicast(record.group):
            self.counters["malformed_message"] += 1
            return
        if not is_routable_group(record.group):
            return
        if unusable := {each for each in record.sources if is_multicast(each) or not any(each)}:
            self.counters["malformed_message"] += 1
            record = Record(record.type, record.group, record.sources - unusable)
        group = self._groups.get(record.group) or _Group(record.group, host)
        if objection := self._objection(group, version, record):
            self.counters[objection] += 1
            return
        if version < 3 and record.type is RecordType.IS_EX:
            if version == 1:
                group.v1_host_until = now + self._membership_interval
            else:
                group.v2_host_until = now + self._membership_interval
        if compatible := self._for_older_hosts(group, record, now):
            before, sources_before = group.interest, group.source_count
            self._founded[group.founder] += group.address not in self._groups
            self._groups[group.address] = group
            self._apply(group, compatible.type, self._within_limits(group, compatible).sources, now)
            self._settle(group, before, sources_before)

    def _objection(self, group: _Group, version: int, record: Record) -> str | None:
        excludes = record.type in (RecordType.IS_EX, RecordType.TO_EX)
        if is_source_specific(group.address) and (excludes or version < 3):
            return "any_source_in_ssm"  # RFC 4604 3
        joins = excludes or (record.sources and record.type is not RecordType.BLOCK)
        full = len(self._groups) >= self._settings.max_groups
        full = full or self._founded[group.founder] >= self._settings.max_groups_per_host
        if joins and full and group.address not in self._groups:
            return "too_many_groups"
        return None

    def _within_limits(self, group: _Group, record: Record) -> Record:
        """The sources that we hold are renewed even when there is no room for more."""
        new = record.sources - group.requested - group.excluded
        held = group.source_count
        if record.type in (RecordType.IS_EX, RecordType.TO_EX):  # which delete what they leave out
            held = len(record.sources) - len(new)
        elsewhere = self._source_count - group.source_count
        room = min(self._settings.max_sources - elsewhere, _SOURCES_PER_GROUP) - held
        if len(new) <= room or (record.type is RecordType.BLOCK and not group.exclude):
            return record
        self.counters["too_many_sources"] += 1
        return Record(record.type, record.group, record.sources.difference(sorted(new)[room:]))

    def _for_older_hosts(self, group: _Group, record: Record, now: float) -> Record | None:
        """RFC 3376 7.3.2: an older host cannot object to losing a source, nor (v1) the group."""
        v1 = now < group.v1_host_until or self._version == 1
        if not (v1 or now < group.v2_host_until or self._version == 2):
            return record
        if record.type is RecordType.BLOCK or (v1 and record.type is RecordType.TO_IN):
            return None
        return Record(record.type, record.group) if record.type is RecordType.TO_EX else record

    def _apply(
        self, group: _Group, kind: RecordType, sources: frozenset[bytes], now: float
    ) -> None:
        """The tables of RFC 3376 6.4.1 and 6.4.2."""
        renewed = now + self._membership_interval
        group_due = self._timers.due(group.timer()) or now
        unknown = sources - group.requested - group.excluded
        match kind:
            case RecordType.IS_IN | RecordType.ALLOW:
                self._request(group, sources, renewed)
            case RecordType.TO_IN:
                self._request(group, sources, renewed)
                self._ask_about_sources(group, group.requested - sources, now)
                if group.exclude:
                    self._ask_about_group(group, now)
            case RecordType.BLOCK:
                if group.exclude:
                    self._request(group, unknown, group_due)
                self._ask_about_sources(group, group.requested & sources, now)
            case RecordType.IS_EX | RecordType.TO_EX:
                self._forget(group, group.requested - sources)
                group.excluded &= sources
                if not group.exclude:
                    group.excluded = set(unknown)
                else:
                    self._request(
                        group, unknown, renewed if kind is RecordType.IS_EX else group_due
                    )
                if kind is RecordType.TO_EX:
                    self._ask_about_sources(group, group.requested, now)
                group.exclude = True
                self._timers.start(group.timer(), renewed)

    def _request(self, group: _Group, sources: Iterable[bytes], due: float) -> None:
        for source in sources:
            group.requested.add(source)
            group.excluded.discard(source)
            self._timers.start(group.timer(source), due)

    def _forget(self, group: _Group, sources: Iterable[bytes]) -> None:
        for source in sources:
            group.requested.remove(source)
            group.source_queries_left.pop(source, None)
            self._timers.stop(group.timer(source))

    def _time_out(self, group: _Group, source: bytes) -> None:
        """RFC 3376 6.3 and 6.5."""
        before, sources_before = group.interest, group.source_count
        if source:
            self._forget(group, [source])
            if group.exclude:
                group.excluded.add(source)
        else:
            group.exclude = False
            group.excluded.clear()
            group.queries_left = 0
        self._settle(group, before, sources_before)

    def _settle(self, group: _Group, before: Interest | None, sources_before: int) -> None:
        self._source_count += group.source_count - sources_before
        interest = group.interest
        if interest != before:
            self._actions.interests[group.address] = interest
        if interest is None:
            del self._groups[group.address]
            self._founded[group.founder] -= 1
            if not self._founded[group.founder]:
                del self._founded[group.founder]
            self._timers.stop(group.query_timer)

    # Queries that we send (RFC 3376 6.6.3)

    def _ask_about_group(self, group: _Group, now: float) -> None:
        if self.querier == self.address:
            self._lower(group.timer(), now + self._last_member_time)
            group.queries_left = self._robustness
            self._timers.start(group.query_timer, now)

    def _ask_about_sources(self, group: _Group, sources: Iterable[bytes], now: float) -> None:
        if self.querier != self.address or self._version < 3:
            return
        for source in sources:
            if self._lower(group.timer(source), now + self._last_member_time):
                group.source_queries_left[source] = self._robustness
                self._timers.start(group.query_timer, now)

    def _lower(self, timer: _Key, due: float) -> bool:
        lowered = (self._timers.due(timer) or -math.inf) > due
        if lowered:
            self._timers.start(timer, due)
        return lowered

    def _send_general_query(self, now: float) -> None:
        # We start knowing no members, and after a restart some are waiting for their stream.
        first = self._startup_queries_left == self._settings.robustness
        self._send(min(self._settings.response_interval, FIRST_RESPONSE if first else math.inf))
        self._startup_queries_left = max(0, self._startup_queries_left - 1)
        pause = self._query_interval / 4 if self._startup_queries_left else self._query_interval
        self._timers.start(_GENERAL_QUERY, now + pause)

    def _send_specific_queries(self, group: _Group, now: float) -> None:
        interval = self._settings.last_member_interval

        def answered(source: bytes = b"") -> bool:
            return (self._timers.due(group.timer(source)) or now) > now + self._last_member_time

        if group.queries_left:
            group.queries_left -= 1
            self._send(interval, group.address, suppress=answered())
        for suppress in (True, False):
            sources = sorted(s for s in group.source_queries_left if answered(s) == suppress)
            for start in range(0, len(sources), _SOURCES_PER_QUERY):
                self._send(
                    interval, group.address, sources[start : start + _SOURCES_PER_QUERY], suppress
                )
        group.source_queries_left = {
            source: left - 1 for source, left in group.source_queries_left.items() if left > 1
        }
        if group.queries_left or group.source_queries_left:
            self._timers.start(group.query_timer, now + interval)

    def _send(
        self,
        max_response: float,
        group: bytes | None = None,
        sources: Iterable[bytes] = (),
        suppress: bool = False,
    ) -> None:
        version, ours = self._version, (self._robustness, self._query_interval)
        if version == 3:
            self._actions.queries.append(
                Query(3, max_response, group, (*sources,), suppress, *ours)
            )
        elif not suppress:  # an older query has no way to say that it was already answered
            self._actions.queries.append(Query(version, max_response, group))
