"""A forwarder decides nothing. It tells the gateways what its hosts do, and obeys its tables."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from mcastlib.addresses import ANY_SOURCE, Channel
from mcastlib.forwarding import (
    DISCARD,
    OUTSIDE,
    Endpoint,
    SwitchChanges,
    SwitchEntry,
    is_tunnel_port,
)
from mcastlib.interest import EVERYTHING, Interest
from mcastlib.timers import Timers
from migp.cm.channel import Role
from migp.cm.messages import (
    MOST_HOSTS,
    MOST_SOURCES,
    NO_GROUP,
    Listeners,
    Message,
    Ports,
    Relayed,
    Sender,
    Verdict,
)
from migp.cm.peer import Peer
from migp.cm.settings import CmSettings
from migp.cm.tables import Cell, Column, Tables, Write, ports_in

MOST_SENDERS = 4096
MOST_OF_ONE_SOURCE = 1024
MOST_RESERVED = 4096
SENDER_IDLE = 60.0
FIRST_CLASS = 0x10

COUNTERS = {
    "too_many_senders": f"a new sender not reported, at {MOST_SENDERS} here or "
    f"{MOST_OF_ONE_SOURCE} groups of one host",
    "too_many_reservations": f"a reservation not enforced, as {MOST_RESERVED} groups have one",
}


@dataclass(slots=True)
class Changes:
    switch: SwitchChanges = field(default_factory=SwitchChanges)
    imports: dict[bytes, Interest | None] = field(default_factory=dict)
    """What the border is to ask other domains for."""
    rates: dict[tuple[int, int], int] | None = None
    """All reservations, in bit/s by interface and class."""
    verdicts: list[Verdict] = field(default_factory=list)


class Forwarder:
    role = Role.FORWARDER

    def __init__(self, asn: int, settings: CmSettings, counters: Counter[str]) -> None:
        self.tables = Tables()
        self.gateways = [Peer(Role.GATEWAY, a.packed, asn, 0, counters) for a in settings.gateways]
        self.entries: dict[bytes, dict[Channel, SwitchEntry]] = {}
        self.ports = Ports()
        self._settings = settings
        self._counters = counters
        self._lans: Collection[int] = ()
        self._listeners: dict[bytes, dict[int, Interest]] = {}
        self._hosts: dict[tuple[bytes, int], dict[bytes, None]] = {}
        self._senders: dict[bytes, dict[bytes, int]] = {}
        self._groups_of: Counter[bytes] = Counter()
        self._idle: Timers[Channel] = Timers()
        self._waiting: Timers[Channel] = Timers()
        """Senders whose packets are held, for want of a row."""
        self._rates: dict[bytes, dict[int, int]] = {}
        self._classes: dict[bytes, int] = {}
        self._free_classes = list(range(FIRST_CLASS, FIRST_CLASS + MOST_RESERVED))[::-1]
        self._imported: dict[bytes, Interest] = {}
        self._changed: set[bytes] = set()
        self._verdicts: list[Verdict] = []

    @property
    def deadline(self) -> float:
        return (
            0
            if self._changed or self._verdicts
            else min(self._idle.deadline, self._waiting.deadline)
        )

    def to_call(self) -> Iterable[Peer]:
        return self.gateways

    def caller(self, role: Role, address: bytes, asn: int) -> Peer | None:
        return None

    def opened(self, peer: Peer, now: float) -> None:
        peer.open()

    def closed(self, peer: Peer, now: float) -> None:
        peer.close(now)
        peer.forget()

    def receive(self, peer: Peer, message: Message, now: float) -> None:
        if isinstance(message, Verdict):
            self._verdicts.append(message)
        elif peer.hear(message) is None:
            self._counters["unexpected_message"] += 1

    def set_ports(self, ports: Ports, lans: Collection[int]) -> None:
        if set(lans) != set(self._lans):
            self._changed.update(self.tables.cells)
        self.ports, self._lans = ports, lans
        for gateway in self.gateways:
            gateway.tell(NO_GROUP, [ports])

    def set_listeners(self, group: bytes, lans: dict[int, Interest]) -> None:
        for lan in self._listeners.pop(group, {}).keys() - lans.keys():
            self._hosts.pop((group, lan), None)
        if lans:
            self._listeners[group] = lans
        self._changed.add(group)

    def host_reported(self, lan: int, group: bytes, host: bytes) -> None:
        """After `set_listeners`. An access list is held against the latest of these hosts."""
        if lan in self._listeners.get(group, ()) and any(host):
            hosts = self._hosts.setdefault((group, lan), {})
            if hosts.pop(host, True):
                self._changed.add(group)
            hosts[host] = None
            if len(hosts) > MOST_HOSTS:
                del hosts[next(iter(hosts))]

    def host_sent(self, lan: int, channel: Channel, now: float) -> bool:
        """False if there is no room to report it, so that its packets need not wait."""
        source, group = channel
        if channel not in self._idle:
            if len(self._idle) >= MOST_SENDERS or self._groups_of[source] >= MOST_OF_ONE_SOURCE:
                self._counters["too_many_senders"] += 1
                return False
            self._groups_of[source] += 1
        self._idle.start(channel, now + SENDER_IDLE)
        if self._senders.setdefault(group, {}).get(source) != lan:
            self._senders[group][source] = lan
            self._changed.add(group)
        entry = self.entries.get(group, {}).get(channel)
        if not (entry and lan in entry.incoming) and channel not in self._waiting:
            self._waiting.start(channel, now + self._settings.grace)
        return True

    def relay(self, request: Relayed) -> None:
        """It may be repeated until there is a verdict."""
        for gateway in self.gateways:
            gateway.send(request)

    def write(self, write: Write) -> None:
        self.tables.apply(write)
        self._changed.update(cell.group for cell in write)

    def advance(self, now: float) -> Changes:
        changes, self._verdicts = Changes(verdicts=self._verdicts), []
        changes.switch.overdue += self._waiting.expire(now)
        for source, group in self._idle.expire(now):
            del self._senders[group][source]
            self._groups_of -= Counter([source])
            self._changed.add(group)
        changed, self._changed = self._changed, set()
        if NO_GROUP in changed:
            tunnels = self.tables.cells.get(NO_GROUP, {}).items()
            changes.switch.tunnels = {c.number: to for c, to in tunnels if isinstance(to, Endpoint)}
        groups = changed - {NO_GROUP}
        if sum(map(self._update_rates, groups)):
            changes.rates = {
                (interface, self._classes[group]): rate
                for group, rates in self._rates.items()
                for interface, rate in rates.items()
            }
        for group in groups:
            self._report(group)
            self._update_entries(group, changes.switch)
            self._update_import(group, changes.imports)
        return changes

    def _report(self, group: bytes) -> None:
        records: list[Listeners | Sender] = [
            Sender(group=group, lan=lan, source=source)
            for source, lan in self._senders.get(group, {}).items()
        ]
        if not records:
            self._senders.pop(group, None)
        for lan, interest in self._listeners.get(group, {}).items():
            told = interest if len(interest.sources) <= MOST_SOURCES else EVERYTHING
            records.append(
                Listeners(
                    group=group,
                    lan=lan,
                    exclude=told.exclude,
                    sources=tuple(sorted(told.sources)),
                    hosts=tuple(sorted(self._hosts.get((group, lan), ()))),
                )
            )
        for gateway in self.gateways:
            gateway.tell(group, records)

    def _update_rates(self, group: bytes) -> bool:
        cells = self.tables.cells.get(group, {}).items()
        rates = {
            cell.number: 1000 * rate
            for cell, rate in cells
            if cell.column is Column.RATE and isinstance(rate, int)
        }
        if rates == self._rates.get(group, {}):
            return False
        if not rates:
            del self._rates[group]
            self._free_classes.append(self._classes.pop(group))
        elif group in self._classes or self._free_classes:
            self._rates[group] = rates
            self._classes[group] = self._classes.get(group) or self._free_classes.pop()
        else:
            self._counters["too_many_reservations"] += 1
        return True

    def _update_entries(self, group: bytes, changes: SwitchChanges) -> None:
        """The rows, less the LANs on which nobody listens to the source."""
        cells, listeners = self.tables.cells.get(group, {}), self._listeners.get(group, {})
        io_set = ports_in([cells.get(Cell(Column.IO_SET, group))])
        sources = {cell.source for cell in cells if cell.column is Column.INCOMING}
        sources = sources.union([ANY_SOURCE], *(each.sources for each in listeners.values()))
        after = {}
        for source in sources:
            incoming, outgoing = (
                ports_in([cells.get(Cell(column, group, source))])
                for column in (Column.INCOMING, Column.OUTGOING)
            )
            if not incoming:
                incoming, outgoing = frozenset(filter(_leads_to_router, io_set)), io_set
            if incoming:
                heard = {lan for lan, each in listeners.items() if each.wants(source)}
                after[Channel(source, group)] = SwitchEntry(
                    frozenset(p for p in incoming if _leads_to_router(p) or p in self._lans),
                    frozenset(p for p in outgoing if _leads_to_router(p) or p in (DISCARD, *heard)),
                    self._classes.get(group, 0),
                )
        before = self.entries.pop(group, {})
        if after:
            self.entries[group] = after
        # Entries that appear come first, so that no packet falls between old and new.
        for channel in after | before:
            if (entry := after.get(channel)) != before.get(channel):
                changes.entries[channel] = entry
            if entry and self._senders.get(group, {}).get(channel.source) in entry.incoming:
                self._waiting.stop(channel)

    def _update_import(self, group: bytes, changes: dict[bytes, Interest | None]) -> None:
        cells = self.tables.cells.get(group, {})
        sources = frozenset(cell.source for cell in cells if cell.column is Column.IMPORT)
        wanted = (
            EVERYTHING if ANY_SOURCE in sources else Interest(False, sources) if sources else None
        )
        if wanted != self._imported.pop(group, None):
            changes[group] = wanted
        if wanted:
            self._imported[group] = wanted


def _leads_to_router(port: int) -> bool:
    return port == OUTSIDE or is_tunnel_port(port)
