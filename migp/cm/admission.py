"""Requests to create, join and leave, from their arrival at the active gateway to the verdict.

A host that only reports or sends is an applicant too, though there is nobody to tell the verdict.
Requests may be repeated, and may first have gone to another gateway: each step finds its own
earlier result in the registry.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Protocol

from mcastlib.addresses import text
from mcastlib.timers import Timers
from migp.cm.messages import (
    Claim,
    Definition,
    Enquiry,
    Group,
    Host,
    Join,
    Leave,
    Refusal,
    Relayed,
    Ruling,
    Ticket,
    Verdict,
)
from migp.cm.peer import Peer
from migp.cm.registry import Registry, judge
from migp.cm.reservations import Outcome
from migp.cm.settings import CmSettings, GatewaySettings, rate_text
from migp.cm.uplink import Uplink

PATIENCE = 20.0
MOST_PENDING = 4096
MOST_PENDING_OF_A_LAN = 256
MOST_REMEMBERED = 4096

COUNTERS = {
    "admitted": "a request to create or join that was granted",
    "refused": "one that was refused; `show cm` lists the latest with their reasons",
    "too_many_requests": "one refused at max_groups or max_admissions, or as too many are waiting",
}


class Builder(Protocol):
    """The rest of the gateway."""

    def review(self, group: bytes, now: float) -> None:
        """Plan it anew, at once."""

    def touch(self, groups: Iterable[bytes]) -> None:
        """The same, soon."""

    def has_room_for(self, group: bytes) -> bool: ...

    def has_read_tables(self) -> bool: ...

    def may_carry_others(self, group: bytes) -> bool:
        """Packets of an earlier group with this address may still come from other domains."""

    def is_settled(self, group: bytes) -> bool: ...

    def reservation(self, group: bytes, host: Host) -> tuple[Outcome, str]:
        """With its bottleneck in words."""


@dataclass(slots=True)
class _Application:
    name: str
    forwarder: Peer
    relayed: Relayed
    join: Join
    spoken: bool
    """The host has asked, and waits for the verdict."""
    began: float
    question: Claim | Enquiry | None = None
    granted: bytes | None = None
    replaced: Ticket | None = None

    @property
    def host(self) -> Host:
        return _host_of(self.forwarder, self.relayed)


def _host_of(forwarder: Peer, relayed: Relayed) -> Host:
    return Host.at((forwarder.address, relayed.lan), relayed.host)


class Admission:
    def __init__(
        self,
        asn: int,
        settings: CmSettings,
        tuning: GatewaySettings,
        parts: tuple[Registry, Uplink, Builder],
        random_bytes: Callable[[int], bytes],
        counters: Counter[str],
    ) -> None:
        self.refusals: dict[tuple[bytes, bytes], Refusal] = {}
        """The latest, by group and host."""
        self._asn = asn
        self._settings = settings
        self._tuning = tuning
        self._registry, self._uplink, self._builder = parts
        self._random_bytes = random_bytes
        self._counters = counters
        self._pending: dict[str, _Application] = {}
        self._of_lan: Counter[tuple[bytes, int]] = Counter()
        self._timers: Timers[str] = Timers()
        self._retries: Timers[tuple[bytes, Host]] = Timers()

    @property
    def deadline(self) -> float:
        return min(self._timers.deadline, self._retries.deadline)

    def hear(self, forwarder: Peer, relayed: Relayed, now: float) -> None:
        if isinstance(request := relayed.request, Leave):
            left = self._held_by(forwarder, relayed, request.group)
            if left:
                self._registry.dismiss(request.group, _host_of(forwarder, relayed))
            self._builder.review(request.group, now)
            refusal: Refusal | None = None if left else "not_a_member"
            forwarder.send(
                Verdict(
                    id=request.id,
                    host=relayed.host,
                    lan=relayed.lan,
                    group=request.group,
                    refusal=refusal,
                )
            )
        elif not request.rules.local or self._builder.has_read_tables():  # it will be repeated
            self._begin(forwarder, relayed, request, True, now)

    def presume(self, forwarder: Peer, lan: int, group: bytes, host: bytes, now: float) -> None:
        """The host listens or sends, and has not been admitted."""
        if (group, Host.at((forwarder.address, lan), host)) not in self._retries:
            join = Join(id=text(group), group=group, rate=0)
            self._begin(forwarder, Relayed(host=host, lan=lan, request=join), join, False, now)

    def has_refused(self, group: bytes, host: bytes) -> bool:
        return self.refusals.get((group, host)) not in (None, "unreachable", "at_limit")

    def rule(self, enquiry: Enquiry) -> Ruling:
        """On a host of another domain."""
        group = self._registry.groups.get(enquiry.group)
        ruling = Ruling(id=enquiry.id, asn=enquiry.asn, group=enquiry.group)
        if group is None or group.rules is None or group.rules.local:
            return ruling.model_copy(update={"refusal": "no_such_group"})
        refusal = judge(group.rules, group.group, enquiry.host, enquiry.nonce, enquiry.proof)
        if refusal is None:
            return ruling.model_copy(update={"definition": group.definition})
        self._remember(enquiry.group, enquiry.host, refusal)
        return ruling.model_copy(update={"refusal": refusal, "salt": group.rules.salt})

    def hear_ruling(self, ruling: Ruling, now: float) -> None:
        application = self._pending.get(ruling.id)
        if application is None or application.question is None:
            return
        application.question, join = None, application.join
        if ruling.refusal or ruling.group is None or join.group not in (None, ruling.group):
            self._refuse(application, ruling.refusal or "bad_request", now, salt=ruling.salt)
        elif join.creator:
            self._create(application, ruling.group, now)
        elif ruling.definition:
            group = Group(group=ruling.group, definition=ruling.definition)
            known = self._registry.groups.get(ruling.group, group)
            if known.definition.serial == group.definition.serial:
                self._grant(application, ruling.group, known, now)
            else:
                self._refuse(application, "address_in_use", now)

    def ask_again(self) -> None:
        """Another root controller now serves us."""
        for application in self._pending.values():
            if application.question:
                self._uplink.ask(application.question)

    def conclude(self, now: float) -> None:
        """Tell the hosts whose trees stand."""
        for name, application in list(self._pending.items()):
            if (
                name in self._pending
                and application.granted
                and self._builder.is_settled(application.granted)
            ):
                self._confirm(application, application.granted, now)

    def advance(self, now: float) -> Iterator[bytes]:
        """Yields the groups in which a host that was refused may be tried again."""
        for application in map(self._pending.__getitem__, self._timers.expire(now)):
            waited = now - application.began
            heard = application.question is None or self._uplink.ask(application.question)
            if waited < PATIENCE and (heard or waited < self._settings.hold_time):
                self._timers.start(application.name, now + self._settings.keepalive)
            elif application.granted:
                self._confirm(application, application.granted, now, "its tree is not yet complete")
            else:
                self._refuse(application, "unreachable", now, "no root controller has answered")
        yield from (group for group, _ in self._retries.expire(now))

    def _begin(
        self, forwarder: Peer, relayed: Relayed, join: Join, spoken: bool, now: float
    ) -> None:
        address, zone = _host_of(forwarder, relayed)
        host = text(address) + (f"%{text(zone[0])}/{zone[1]}" if zone else "")
        name = hashlib.sha256(f"{spoken} {host} {join.id}".encode()).hexdigest()[:32]
        if name in self._pending:
            return
        application = _Application(name, forwarder, relayed, join, spoken, now)
        self._pending[name] = application
        self._of_lan[lan := (forwarder.address, relayed.lan)] += 1
        self._timers.start(name, now + self._settings.keepalive)
        if len(self._pending) > MOST_PENDING or self._of_lan[lan] > MOST_PENDING_OF_A_LAN:
            self._refuse(application, "at_limit", now, "too many requests are waiting")
        elif join.creator:
            self._find_address(application, now)
        elif join.group is None:
            self._refuse(application, "bad_request", now, "only a creator may name no group")
        else:
            self._check(application, join.group, now)

    def _find_address(self, application: _Application, now: float) -> None:
        join, groups = application.join, self._registry.groups
        if earlier := next((g for g in groups.values() if g.created_by == application.name), None):
            self._grant(application, earlier.group, earlier, now)
        elif join.group in groups:
            self._refuse(application, "address_in_use", now)
        elif join.group and not self._settings.in_pool(ip_address(join.group)):
            self._refuse(application, "outside_pool", now, self._pool_in_words())
        elif self._uplink.roots and not join.rules.local:
            self._ask(application, Claim(id=application.name, group=join.group, family=join.family))
        elif address := join.group or self._free_address(join.family):
            self._create(application, address, now)
        else:
            self._refuse(application, "pool_exhausted", now, self._pool_in_words())

    def _free_address(self, family: int) -> bytes | None:
        """From the top down, as root controllers choose from the bottom up."""
        for each in (each for each in reversed(self._settings.pool) if each.version == family):
            for place in reversed(range(each.num_addresses)):
                if self._is_free(each[place].packed):
                    return each[place].packed
        return None

    def _is_free(self, address: bytes) -> bool:
        return address not in self._registry.groups and not self._builder.may_carry_others(address)

    def _held_by(self, forwarder: Peer, relayed: Relayed, group: bytes) -> bool:
        """An admission holds only on the LAN that it was given for."""
        held = self._registry.ticket(group, _host_of(forwarder, relayed))
        return held is not None and (held.router, held.lan) == (forwarder.address, relayed.lan)

    def _create(self, application: _Application, address: bytes, now: float) -> None:
        join = application.join
        if not self._settings.in_pool(ip_address(address)):
            return self._refuse(application, "outside_pool", now, self._pool_in_words())
        if address in self._registry.groups or (join.rules.local and not self._is_free(address)):
            return self._refuse(application, "address_in_use", now)
        definition = Definition(
            serial=self._random_bytes(16),
            creator=self._asn,
            closed=join.rules.closed,
            urgent=join.urgent,
            tree=join.tree,
            rate=join.rate or 0,
        )
        group = Group(
            group=address, definition=definition, rules=join.rules, created_by=application.name
        )
        for key in [key for key in self.refusals if key[0] == address]:
            del self.refusals[key]
        for retry in [retry for retry in self._retries if retry[0] == address]:
            self._retries.stop(retry)
        return self._grant(application, address, group, now)

    def _check(self, application: _Application, address: bytes, now: float) -> None:
        join, relayed = application.join, application.relayed
        group = self._registry.groups.get(address)
        again = self._held_by(application.forwarder, relayed, address)
        is_open = (
            not group.definition.closed
            if group
            else not self._settings.in_pool(ip_address(address))
        )
        if is_open or (group and again and not join.proof):
            self._grant(application, address, group, now)
        elif group and group.rules:
            if refusal := judge(group.rules, address, relayed.host, relayed.nonce, join.proof):
                self._refuse(application, refusal, now, salt=group.rules.salt)
            else:
                self._grant(application, address, group, now)
        elif self._uplink.roots:
            question = Enquiry(
                id=application.name,
                asn=self._asn,
                group=address,
                host=relayed.host,
                nonce=relayed.nonce,
                proof=join.proof,
                urgent=join.urgent,
            )
            self._ask(application, question)
        else:
            self._refuse(application, "no_such_group", now)

    def _ask(self, application: _Application, question: Claim | Enquiry) -> None:
        application.question = question
        self._uplink.ask(question)

    def _grant(
        self, application: _Application, address: bytes, group: Group | None, now: float
    ) -> None:
        registry, join, host = self._registry, application.join, application.host
        before, is_new = registry.ticket(address, host), address not in registry.groups
        usual = group.definition.rate if group else 0
        ticket = Ticket(
            group=address,
            host=host.address,
            router=application.forwarder.address,
            lan=application.relayed.lan,
            creator=join.creator or bool(before and before.creator),
            rate=0 if join.creator else usual if join.rate is None else join.rate,
        )
        if not (self._builder.has_room_for(address) and registry.has_room_for(ticket)):
            return self._refuse(application, "at_limit", now, "of groups or admissions")
        if group and is_new:
            registry.groups[address] = group
        if application.spoken or (group and group.definition.closed and not before):
            registry.admit(ticket)
        self.refusals.pop((address, host.address), None)
        # Whatever else is wrong with it, a host that only listens is not tried in every review.
        self._retries.start((address, host), now + self._settings.hold_time)
        application.granted, application.replaced = address, before
        if application.spoken:
            self._builder.review(address, now)
            self._refuse_if_short(application, address, now)
        else:
            self._builder.touch([address])
        return None

    def _refuse_if_short(self, application: _Application, group: bytes, now: float) -> bool:
        host = application.host
        outcome, bottleneck = self._builder.reservation(group, host)
        if outcome.available is None or not application.spoken:
            return False
        self._registry.dismiss(group, host)
        if application.replaced:
            self._registry.admit(application.replaced)
        self._builder.review(group, now)
        detail = f"{bottleneck} has {rate_text(outcome.available)} available"
        self._refuse(application, "no_capacity", now, detail, available=outcome.available)
        return True

    def _confirm(
        self, application: _Application, group: bytes, now: float, detail: str = ""
    ) -> None:
        """Only now is it known where a group from another domain enters."""
        if self._refuse_if_short(application, group, now):
            return
        self._counters["admitted"] += 1
        host = application.host
        ticket = self._registry.ticket(group, host)
        outcome, _ = self._builder.reservation(group, host)
        self._end(
            application,
            Verdict(
                id=application.join.id,
                host=host.address,
                lan=application.relayed.lan,
                group=group,
                refusal=None if ticket else "not_a_member",
                detail=detail,
                reserved=ticket.rate if ticket else 0,
                reserved_links=outcome.links,
                lifetime=self._tuning.join_lifetime,
            ),
        )

    def _refuse(
        self,
        application: _Application,
        refusal: Refusal,
        now: float,
        detail: str = "",
        salt: bytes = b"",
        available: int | None = None,
    ) -> None:
        join, host = application.join, application.host
        self._counters["too_many_requests" if refusal == "at_limit" else "refused"] += 1
        verdict = Verdict(
            id=join.id,
            host=host.address,
            lan=application.relayed.lan,
            group=join.group,
            refusal=refusal,
            detail=detail,
            salt=salt,
            available=available,
        )
        self._end(application, verdict)
        if join.group:
            self._remember(join.group, host.address, refusal)
        if join.group and not application.spoken:
            self._retries.start((join.group, host), now + self._settings.hold_time)
            self._builder.touch([join.group])

    def _end(self, application: _Application, verdict: Verdict) -> None:
        del self._pending[application.name]
        self._of_lan -= Counter([(application.forwarder.address, application.relayed.lan)])
        self._timers.stop(application.name)
        if application.spoken:
            application.forwarder.send(verdict)

    def _remember(self, group: bytes, host: bytes, refusal: Refusal) -> None:
        self.refusals.pop((group, host), None)
        self.refusals[group, host] = refusal
        if len(self.refusals) > MOST_REMEMBERED:
            del self.refusals[next(iter(self.refusals))]

    def _pool_in_words(self) -> str:
        ranges = ", ".join(map(str, self._settings.pool[:8]))
        return f"groups are created in {ranges}" if ranges else "the gateway has no cm.pool"
