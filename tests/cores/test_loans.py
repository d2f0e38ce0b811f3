"""The borrower's side of a loan, with a parent that answers when it is told to."""

import asyncio
from dataclasses import replace

import pytest

from frmd import allocation
from masc import server
from masc.records import Errand
from mcastlib.errors import Failure
from tests.support.hierarchy import DAY, Hierarchy


class Service:
    """Stands for the child's sockets, clock and disk."""

    def __init__(self):
        self.world = Hierarchy([("b", "parent", "a")])
        self.world.run(12 * DAY)
        self.world.alloc("b", 256)
        self.node, self.parent = self.world["b"], self.world.neighbor("b", "a")
        self.node_ids = {self.parent: self.world["a"].node}
        self.sent = []

    def now(self):
        return self.world.now

    def advance(self):
        self.node.advance(self.now())

    def commit(self, key, lease):
        self.node.leases.put(lease) if lease else self.node.leases.remove(key)

    def send(self, _, loan):
        self.sent.append(loan)

    def grant(self, loan):
        lease = server.lend(self.world["a"], self.world.neighbor("a", "b"), loan, self.now())
        self.world["a"].leases.put(lease)
        self.on_loan(self.parent, replace(loan, errand=Errand.GRANTED, block=lease.block))
        return lease


def test_a_late_loan_is_returned_and_a_late_renewal_is_not(monkeypatch):
    monkeypatch.setattr(allocation, "_PATIENCE", 0.01)
    service = Service()
    borrower = allocation.Allocation(service)

    async def scenario():
        with pytest.raises(Failure, match="no address is free"):
            await borrower.alloc({})
        late = service.grant(service.sent[-1])
        assert (service.sent[-1].errand, service.sent[-1].block) == (Errand.RETURN, late.block)

        asyncio.get_running_loop().call_soon(lambda: service.grant(service.sent[-1]))
        group = {"group": (await borrower.alloc({}))["address"]}
        with pytest.raises(Failure, match="has not renewed it"):
            await borrower.renew(group)
        renewal = service.sent[-1]
        await borrower.release(group)
        # By now the parent may have lent it to us again, and a second RETURN would end that loan.
        service.grant(renewal)
        assert [loan.errand for loan in service.sent[-2:]] == [Errand.RENEW, Errand.RETURN]

    asyncio.run(scenario())
