"""The groups that were created, and the hosts that were admitted. A backup holds a copy."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from ipaddress import ip_address

from mcastlib import keys
from mcastlib.addresses import ANY_SOURCE, is_link_local
from mcastlib.timers import Timers
from migp.cm import passwords
from migp.cm.messages import Definition, Group, Host, Record, Refusal, Rules, Seat, Ticket
from migp.cm.settings import CmSettings, GatewaySettings, StandingGroup

_SHARE_OF_A_LAN = 16


class Guests:
    """Who is admitted to one group of the pool."""

    def __init__(self, is_open: bool, tickets: Collection[Ticket]) -> None:
        self._is_open = is_open
        self._lans = {(each.router, each.lan) for each in tickets}
        self._senders = set(map(sender_of, tickets))

    def may_listen(self, lan: Seat) -> bool:
        """A LAN is admitted with any of its hosts."""
        return self._is_open or lan in self._lans

    def may_send(self, lan: Seat, source: bytes) -> bool:
        return self._is_open or not self._senders.isdisjoint([(lan, source), (lan, ANY_SOURCE)])


def sender_of(ticket: Ticket) -> tuple[Seat, bytes]:
    """One that has asked from an address that cannot be a source may send from any on its LAN."""
    is_source = len(ticket.host) == len(ticket.group) and not is_link_local(ticket.host)
    return (ticket.router, ticket.lan), ticket.host if is_source else ANY_SOURCE


class Registry:
    def __init__(self, asn: int, settings: CmSettings, limits: GatewaySettings) -> None:
        self.standing = {s.group.packed: _define(asn, settings.key, s) for s in limits.groups}
        self.groups = dict(self.standing)
        self.tickets: dict[bytes, dict[Host, Ticket]] = {}
        """By group and host, oldest first."""
        self.unused: Timers[tuple[bytes, Host]] = Timers()
        self._limits = limits
        self._on_lan: Counter[Seat] = Counter()

    def ticket(self, group: bytes, host: Host) -> Ticket | None:
        return self.tickets.get(group, {}).get(host)

    def has_room_for(self, ticket: Ticket) -> bool:
        most = self._limits.max_admissions
        return bool(self.ticket(ticket.group, ticket.holder)) or (
            self._on_lan.total() < most
            and self._on_lan[ticket.router, ticket.lan] < max(1, most // _SHARE_OF_A_LAN)
        )

    def admit(self, ticket: Ticket) -> None:
        self.dismiss(ticket.group, ticket.holder)
        self.tickets.setdefault(ticket.group, {})[ticket.holder] = ticket
        self._on_lan[ticket.router, ticket.lan] += 1

    def dismiss(self, group: bytes, host: Host) -> Ticket | None:
        self.unused.stop((group, host))
        if ticket := self.tickets.get(group, {}).pop(host, None):
            self._on_lan -= Counter([(ticket.router, ticket.lan)])
            if not self.tickets[group]:
                del self.tickets[group]
        return ticket

    def end(self, group: bytes) -> None:
        self.groups.pop(group, None)
        for host in list(self.tickets.get(group, ())):
            self.dismiss(group, host)

    def watch(self, group: bytes, in_use: Callable[[Ticket], bool], now: float) -> None:
        for host, ticket in self.tickets.get(group, {}).items():
            if in_use(ticket):
                self.unused.stop((group, host))
            elif (group, host) not in self.unused:
                self.unused.start((group, host), now + self._limits.join_lifetime)

    def guests(self, group: bytes) -> Guests:
        is_open = group in self.groups and not self.groups[group].definition.closed
        return Guests(is_open, self.tickets.get(group, {}).values())

    def mark_short(self, group: bytes, hosts: Collection[Host]) -> None:
        for host, ticket in (tickets := self.tickets.get(group, {})).items():
            if ticket.short != (host in hosts):
                tickets[host] = ticket.model_copy(update={"short": host in hosts})

    def records(self, group: bytes) -> Iterator[Record]:
        yield from filter(None, [self.groups.get(group)])
        yield from self.tickets.get(group, {}).values()

    def adopt(self, records: Iterable[Record]) -> None:
        """Another gateway's, for one group. Where its group is not ours, neither are its hosts."""
        records = list(records)
        for each in records:
            if isinstance(each, Group):
                known = self.groups.setdefault(each.group, each)
                if known.definition.serial != each.definition.serial:
                    return
        for each in records:
            if isinstance(each, Ticket) and not self.ticket(each.group, each.holder):
                self.admit(each)


def judge(rules: Rules, group: bytes, host: bytes, nonce: bytes, proof: bytes) -> Refusal | None:
    is_listed = any(host) and any(ip_address(host) in each for each in rules.allow)
    if is_listed or not rules.closed:
        return None
    if not rules.verifier:
        return "not_on_list"
    if not proof:
        return "password_needed"
    return None if passwords.verify(rules.verifier, proof, nonce, group) else "wrong_password"


def _define(asn: int, key: bytes, standing: StandingGroup) -> Group:
    """Every gateway of the domain derives the same. Other rules give another serial."""
    group, password = standing.group.packed, standing.md5_key
    secret = keys.derive(keys.stretch(key, b"exacast cm groups 1"), group)
    salt = keys.derive(secret, b"salt")[:16]
    rules = Rules(
        allow=standing.allow,
        verifier=passwords.verifier_of(password, salt) if password else b"",
        salt=salt if password else b"",
        local=standing.local,
    )
    definition = Definition(
        serial=keys.derive(secret, rules.model_dump_json().encode())[:16],
        creator=asn,
        closed=rules.closed,
        urgent=True,
        tree=standing.tree,
        rate=standing.rate,
    )
    return Group(group=group, definition=definition, rules=rules)
