"""What to write to each forwarder next, so that no packet is lost to a change of tree.

A group passes through three steps. All that its plan adds is written, apart from the rows that let
a new sender in. Once that is *made* everywhere, those rows follow, and release the sender's first
packets. Tunnels that the plan no longer has go last, when the packets in them have arrived.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from mcastlib.forwarding import DISCARD, FIRST_TUNNEL, MAX_TUNNELS, Endpoint
from mcastlib.timers import NEVER, Timers
from migp.cm.messages import NO_GROUP
from migp.cm.plans import Cells, Item, Plan
from migp.cm.tables import Cell, Column, Tables, Value, Write

LINGER = 0.5
CELLS_AT_ONCE = 16

COUNTERS = {
    "too_many_tunnels": f"a port left out of a row, as its forwarder has {MAX_TUNNELS} tunnels",
}

_NUMBERS = (Column.RATE, Column.IMPORT)
_NOTHING: frozenset[Item] = frozenset()


class _Image:
    """One forwarder's tables as we know them, and how they are to be."""

    def __init__(self, tables: Tables, counters: Counter[str]) -> None:
        tunnels = tables.cells.get(NO_GROUP, {}).items()
        ends = {cell.number: end for cell, end in tunnels if isinstance(end, Endpoint)}
        self.cells: dict[bytes, Cells] = {
            group: {cell: _items(value, ends) for cell, value in cells.items()}
            for group, cells in tables.cells.items()
            if group != NO_GROUP
        }
        self.targets: dict[bytes, Cells] = {}
        self._counters = counters
        self._ends = ends
        self._ports = {end: port for port, end in ends.items()}
        self._uses = Counter(i for c in self.cells.values() for items in c.values() for i in items)
        self._sent: Cells = {}

    def next_write(self) -> Write:
        write: dict[Cell, Value | None] = {}
        self._sent = {}
        for group in list(self.targets):
            held, target = self.cells.get(group, {}), self.targets[group]
            differing = [cell for cell in target | held if held.get(cell) != target.get(cell)]
            if not differing:
                del self.targets[group]
            # A row overrides the io-set once it has incoming ports, so they come last and go first.
            for cell in sorted(
                differing, key=lambda c: (c.column is Column.INCOMING) == (c in target)
            ):
                if len(write) >= CELLS_AT_ONCE:
                    return write
                self._sent[cell] = target.get(cell, _NOTHING)
                write[cell] = self._value(cell, self._sent[cell], write)
        return write or self._unused_tunnels()

    def is_writing(self, group: bytes) -> bool:
        return any(cell.group == group for cell in self._sent)

    def written(self) -> set[bytes]:
        """Returns the groups that have reached their targets."""
        for cell, items in self._sent.items():
            cells = self.cells.setdefault(cell.group, {})
            self._uses.subtract(cells.pop(cell, ()))
            self._uses.update(items)
            if items:
                cells[cell] = items
            elif not cells:
                del self.cells[cell.group]
        self._uses = +self._uses
        groups, self._sent = {cell.group for cell in self._sent}, {}
        return {
            group for group in groups if self.cells.get(group, {}) == self.targets.get(group, {})
        }

    def _value(
        self, cell: Cell, items: frozenset[Item], write: dict[Cell, Value | None]
    ) -> Value | None:
        ports = {item if isinstance(item, int) else self._port_of(item, write) for item in items}
        numbers = frozenset(port for port in ports if port is not None)
        return (max(numbers) if cell.column in _NUMBERS else numbers) if numbers else None

    def _port_of(self, end: Endpoint, write: dict[Cell, Value | None]) -> int | None:
        if end not in self._ports:
            all_ports = range(FIRST_TUNNEL, FIRST_TUNNEL + MAX_TUNNELS)
            if (port := next((p for p in all_ports if p not in self._ends), None)) is None:
                self._counters["too_many_tunnels"] += 1
                return None
            self._ports[end] = port
            self._ends[port] = write[Cell(Column.TUNNEL, number=port)] = end
        return self._ports[end]

    def _unused_tunnels(self) -> Write:
        unused = [port for port, end in self._ends.items() if not self._uses[end]][:CELLS_AT_ONCE]
        for port in unused:
            del self._ends[port]
        self._ports = {end: port for port, end in self._ends.items()}
        return {Cell(Column.TUNNEL, number=port): None for port in unused}


class Programmer:
    def __init__(self, counters: Counter[str], cautious_until: float) -> None:
        """Until then nothing is removed, as we may not yet have heard why it is there."""
        self.images: dict[bytes, _Image | None] = {}
        """The forwarders that we can program. None stands for tables that we have yet to read."""
        self.made: set[bytes] = set()
        self.stirred: set[bytes] = set()
        """The forwarders that may have something to write, until the caller takes them."""
        self._counters = counters
        self._cautious_until = cautious_until
        self._plans: dict[bytes, Plan] = {}
        self._open: set[bytes] = set()
        self._holders: dict[bytes, set[bytes]] = defaultdict(set)
        self._going: dict[bytes, dict[tuple[bytes, Cell, Item], float]] = {}
        self._timers: Timers[bytes] = Timers()

    @property
    def deadline(self) -> float:
        return self._timers.deadline

    def expect(self, router: bytes) -> None:
        """We know nothing of its tables, until `load`."""
        self.images[router] = None
        self.stirred.add(router)

    def give_up(self, router: bytes) -> None:
        self.images.pop(router, None)

    def load(self, router: bytes, tables: Tables) -> set[bytes]:
        """Returns the groups to `settle`, like the next two."""
        image = self.images[router] = _Image(tables, self._counters)
        for group in image.cells:
            self._holders[group].add(router)
        return {*image.cells, *(group for group, plan in self._plans.items() if router in plan)}

    def written(self, router: bytes) -> set[bytes]:
        return image.written() if (image := self.images.get(router)) else set()

    def has_lingering_tunnels(self, group: bytes) -> bool:
        return any(isinstance(item, Endpoint) for _, _, item in self._going.get(group, ()))

    def due(self, now: float) -> Iterable[bytes]:
        return self._timers.expire(now)

    def next_write(self, router: bytes) -> Write:
        """Call `written` before asking again. If it is empty, there is nothing to do."""
        return image.next_write() if (image := self.images.get(router)) else {}

    def set_plan(self, group: bytes, plan: Plan, lets_senders_in: bool) -> None:
        self._plans[group] = plan
        (self._open.add if lets_senders_in else self._open.discard)(group)

    def drop_plan(self, group: bytes) -> None:
        self._plans.pop(group, None)
        self._open.discard(group)

    def settle(self, group: bytes, now: float) -> None:
        plan, going = self._plans.get(group, {}), self._going.pop(group, {})
        routers = {*plan, *self._holders.pop(group, ())} & self.images.keys()
        made = all(self._has_made(self.images[r], group, plan[r]) for r in routers if r in plan)
        (self.made.add if made and group in self._plans else self.made.discard)(group)
        still_going = {}
        for router in routers:
            if (image := self.images[router]) is None:
                continue
            held, target = image.cells.get(group, {}), dict(plan.get(router, {}))
            for cell, items in list(target.items()):
                if _lets_in(cell, items, target) and not (made and group in self._open):
                    target[cell] = items & held.get(cell, _NOTHING)
            for cell, items in held.items():
                for item in items - target.get(cell, _NOTHING):
                    at = going.get((router, cell, item), NEVER)
                    at = min(at, self._removal_time(cell, item, made, now))
                    still_going[router, cell, item] = at
                    if at > now:
                        target[cell] = target.get(cell, _NOTHING) | {item}
            # Even if it is what we hold: a write may be on its way.
            image.targets[group] = {cell: items for cell, items in target.items() if items}
            self.stirred.add(router)
            if held or target or image.is_writing(group):
                self._holders[group].add(router)
        if still_going:
            self._going[group] = still_going
        if (soonest := min((at for at in still_going.values() if at > now), default=NEVER)) < NEVER:
            self._timers.start(group, soonest)

    def _removal_time(self, cell: Cell, item: Item, made: bool, now: float) -> float:
        if item == DISCARD and cell.column is Column.OUTGOING:
            return now
        if isinstance(item, Endpoint):
            return max(now + LINGER, self._cautious_until) if made else NEVER
        return max(now, self._cautious_until)

    @staticmethod
    def _has_made(image: _Image | None, group: bytes, cells: Cells) -> bool:
        return image is not None and all(
            _lets_in(cell, items, cells) or items <= image.cells.get(group, {}).get(cell, _NOTHING)
            for cell, items in cells.items()
        )


def _lets_in(cell: Cell, items: frozenset[Item], cells: Cells) -> bool:
    """Whether the cell admits a sender on a LAN."""
    return (
        cell.column is Column.INCOMING
        and any(isinstance(item, int) for item in items)
        and DISCARD not in cells.get(cell._replace(column=Column.OUTGOING), ())
    )


def _items(value: Value, ends: dict[int, Endpoint]) -> frozenset[Item]:
    return (
        frozenset(ends.get(p, p) for p in value)
        if isinstance(value, frozenset)
        else frozenset([value])
    )
