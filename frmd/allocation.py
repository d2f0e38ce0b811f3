"""`alloc`, `renew` and `release`, and the loans between a child's server and its parent's."""

import asyncio
import contextlib
import itertools
import secrets
from dataclasses import replace
from ipaddress import ip_network
from typing import Annotated, Literal

from pydantic import Field

from frmd.control import Handler, Report
from frmd.masc_service import MascService
from masc import server
from masc.blocks import Block, round_up
from masc.leases import Lease
from masc.records import Errand, Loan, Neighbor, Role
from mcastlib.addresses import parse_group
from mcastlib.errors import Failure
from mcastlib.settings import Count, Duration, Section, validate

COUNTERS = {
    "lease_refused": "a request for addresses that we could neither meet nor borrow for",
    "loan_refused": "a child's request to borrow or renew that we refused",
}

_PATIENCE = 2.0

_Lifetime = Annotated[Duration, Field(le=0xFFFFFFFF)]


class _Alloc(Section):
    count: Annotated[Count, Field(ge=1)] = 1
    family: Literal[4, 6] | None = None
    long: bool = False
    lifetime: _Lifetime | None = None
    exact: bool = False


class _Release(Section):
    group: str


class _Renew(_Release):
    lifetime: _Lifetime | None = None
    exact: bool = False


async def _refuse(_: Report) -> Report:
    raise Failure("this node does not run MASC; give it a [masc] section, or ask one that has")


WITHOUT_MASC: dict[str, Handler] = dict.fromkeys(("alloc", "renew", "release"), _refuse)


class Allocation:
    def __init__(self, service: MascService) -> None:
        self.handlers: dict[str, Handler] = {
            "alloc": self.alloc,
            "renew": self.renew,
            "release": self.release,
        }
        self._service = service
        self._node = service.node
        self._numbers = itertools.count(secrets.randbits(31))
        self._answers: dict[tuple[Neighbor, int], asyncio.Future[Loan]] = {}
        service.on_loan = self._heard

    async def alloc(self, fields: Report) -> Report:
        asked, node, now = validate(_Alloc, fields, "alloc"), self._node, self._service.now()
        family, size = asked.family or node.settings.families[0], round_up(asked.count)
        seconds = asked.lifetime or self._usual(asked.long)
        long = asked.long or seconds > node.settings.short_lease
        server.check_size(node, family, size)
        if lease := server.grant(node, family, size, seconds, long, now):
            node.forecasts[family].served(size)
        else:
            lease = await self._borrow(Block(family, 0, size), seconds, long)
        if lease is None:
            node.counters["lease_refused"] += 1
            node.forecasts[family].refused(size, long, now)
            self._service.advance()
            raise server.shortage(node, family, size, self._service.now())
        try:
            return self._settle(lease, seconds, asked.exact, now)
        except Failure:
            self._give_back(lease)
            raise

    async def renew(self, fields: Report) -> Report:
        asked, now = validate(_Renew, fields, "renew"), self._service.now()
        lease = self._standing(asked.group)
        seconds = asked.lifetime or self._usual(lease.long)
        if not lease.lender:
            return self._settle(
                server.extend(self._node, lease, seconds, now), seconds, asked.exact, now
            )
        lender = self._lender_of(lease)
        renewed = lender and await self._ask(lender, Errand.RENEW, lease.block, seconds, lease.long)
        if not renewed or self._standing(asked.group) != lease:
            raise Failure(
                f"{asked.group} is borrowed from AS{lease.lender}, which has not renewed it; "
                "the lease stands as it was, so try again or allocate anew"
            )
        return self._settle(replace(lease, expires=renewed.expires), seconds, asked.exact, now)

    async def release(self, fields: Report) -> Report:
        asked, now = validate(_Release, fields, "release"), self._service.now()
        lease = server.lease_of(self._node, group_block(asked.group))
        self._service.commit(lease.key, None)
        self._give_back(lease)
        return describe(replace(lease, expires=int(now))) | {"state": "released"}

    def _usual(self, long: bool) -> int:
        return self._node.settings.long_lease if long else self._node.settings.short_lease

    def _standing(self, group: str) -> Lease:
        lease = server.lease_of(self._node, group_block(group))
        if lease.lost:
            raise Failure(
                f"the lease of {group} is lost: another domain won its range in a clash, "
                "or our parent withdrew it; stop using it, and allocate anew"
            )
        return lease

    def _settle(self, lease: Lease, seconds: int, exact: bool, now: float) -> Report:
        cut_short = lease.expires < int(now) + seconds
        if cut_short and exact:
            raise Failure(
                f"{seconds} s is beyond the lifetime of our prefix, which never outlives its "
                f"parent's; the longest now is {int(lease.expires - now)} s"
            )
        self._service.commit(lease.key, lease)
        return describe(lease) | {"cut_short": cut_short}

    async def _borrow(self, wanted: Block, seconds: int, long: bool) -> Lease | None:
        for parent in [each for each in self._service.node_ids if each.role is Role.PARENT]:
            lease = await self._ask(parent, Errand.BORROW, wanted, seconds, long)
            if lease is None:
                continue
            if self._node.is_lent(lease) and not self._holds_any_of(lease.block):
                return lease
            self._return(parent, lease.block)
        return None

    async def _ask(
        self, parent: Neighbor, errand: Errand, block: Block, seconds: int, long: bool
    ) -> Lease | None:
        node, asked_at = self._service.node_ids.get(parent), self._service.now()
        # Odd to borrow, so that a late answer shows whether it is a new loan.
        number = (2 * next(self._numbers) + (errand is Errand.BORROW)) & 0xFFFFFFFF
        loan = Loan(errand, number, self._node.asn, block, seconds, long)
        future = self._answers[parent, loan.number] = asyncio.Future()
        self._service.send(parent, loan)
        try:
            answer = await asyncio.wait_for(future, _PATIENCE)
        except TimeoutError:
            return None
        finally:
            del self._answers[parent, loan.number]
        fits = (answer.block.family, answer.block.size) == (block.family, block.size)
        if node is None or answer.errand is not Errand.GRANTED or not fits:
            return None
        # Counted from before we asked, so that it ends here first, whatever the clocks say.
        expires = int(asked_at) + min(answer.seconds, seconds)
        return Lease(answer.block, expires, long, lender=parent.asn, lender_node=node)

    def _lender_of(self, lease: Lease) -> Neighbor | None:
        lender = Role.PARENT, lease.lender, lease.lender_node
        ids = self._service.node_ids.items()
        return next((each for each, node in ids if (each.role, each.asn, node) == lender), None)

    def _give_back(self, lease: Lease) -> None:
        if lender := self._lender_of(lease):
            self._return(lender, lease.block)

    def _return(self, lender: Neighbor, block: Block) -> None:
        """If this is not heard, the lender's copy expires."""
        if not self._holds_any_of(block):
            self._service.send(lender, Loan(Errand.RETURN, 0, self._node.asn, block, 0))

    def _holds_any_of(self, block: Block) -> bool:
        return any(lease.block.overlaps(block) for lease in self._node.leases)

    def _heard(self, neighbor: Neighbor, loan: Loan) -> None:
        if loan.errand not in (Errand.GRANTED, Errand.REFUSED):
            self._answer(neighbor, loan)
        elif (future := self._answers.get((neighbor, loan.number))) and not future.done():
            future.set_result(loan)
        elif loan.errand is Errand.GRANTED and loan.number % 2:
            self._return(neighbor, loan.block)

    def _answer(self, neighbor: Neighbor, loan: Loan) -> None:
        now, answer = self._service.now(), replace(loan, errand=Errand.REFUSED, seconds=0)
        with contextlib.suppress(Failure):  # the service has logged it
            if lease := server.lend(self._node, neighbor, loan, now):
                self._service.commit(lease.key, None if loan.errand is Errand.RETURN else lease)
                seconds = max(0, int(lease.expires - now))
                answer = replace(loan, errand=Errand.GRANTED, block=lease.block, seconds=seconds)
        if loan.errand is not Errand.RETURN:
            self._node.counters["loan_refused"] += answer.errand is Errand.REFUSED
            self._service.send(neighbor, answer)


def group_block(group: str) -> Block:
    return Block.of(ip_network(parse_group(group.partition("/")[0])))


def describe(lease: Lease) -> Report:
    return {
        "address": str(lease.block.prefix.network_address),
        "prefix": str(lease.block),
        "count": lease.block.size,
        "expires": lease.expires,
        "long": lease.long,
        "state": "lost" if lease.lost else "held",
        "borrowed_from": lease.lender or None,
        "lent_to": lease.borrower or None,
    }
