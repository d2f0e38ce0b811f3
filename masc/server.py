"""The allocation server's answers. They change nothing: a lease counts once it is stored."""

import math
from dataclasses import replace

from masc.blocks import Block
from masc.leases import Lease
from masc.node import Node
from masc.records import Errand, Loan, Neighbor, Role
from mcastlib.errors import BadInput, Failure


class Shortage(Failure):
    def __init__(self, words: str, expected: float | None) -> None:
        super().__init__(words)
        self.details = {"expected": expected and math.ceil(expected)}


def check_size(node: Node, family: int, size: int) -> None:
    sizes = [block.size for block in node.settings.pool_blocks if block.family == family]
    if not sizes:
        raise BadInput(f"the pool has no IPv{family} range; add one to masc.pool")
    if size > max(sizes):
        raise BadInput(f"the whole pool has no block of {size} addresses, only of {max(sizes)}")
    if len(node.leases) >= node.settings.max_leases:
        raise Failure(
            f"there are {len(node.leases)} leases; release some, or raise masc.max_leases"
        )


def grant(node: Node, family: int, size: int, seconds: int, long: bool, now: float) -> Lease | None:
    """From our own space, for as much of the time as that space lasts."""
    found = node.leases.find(family, size, math.ceil(now) + seconds, now, long)
    return Lease(*found, long) if found else None


def extend(node: Node, lease: Lease, seconds: int, now: float) -> Lease:
    expires = min(math.ceil(now) + seconds, node.leases.longest(lease))
    return replace(lease, expires=expires, long=lease.long or seconds > node.settings.short_lease)


def lend(node: Node, child: Neighbor, loan: Loan, now: float) -> Lease | None:
    """The lease that a child's request makes, renews or returns; None to refuse it."""
    family, _, size = loan.block
    if child.role is not Role.CHILD or loan.domain != child.asn:
        return None
    if loan.errand is Errand.BORROW:
        within = node.leases.addresses(family, child.asn) + size <= node.settings.loan_limit
        room = within and len(node.leases) < node.settings.max_leases
        lease = grant(node, family, size, loan.seconds, loan.long, now) if room else None
        return lease and replace(lease, borrower=child.asn)
    lease = node.leases.get((family, loan.block.first))
    if lease is None or lease.borrower != child.asn or lease.lost:
        return None
    # Never shortened: the child may yet take the answer to an earlier renewal.
    return max(lease, extend(node, lease, loan.seconds, now), key=lambda each: each.expires)


def lease_of(node: Node, group: Block) -> Lease:
    """The lease that a client of this domain means by an address."""
    lease = node.leases.around(group)
    address = group.prefix.network_address
    if lease is None:
        raise Failure(f"{address} is not leased here, or its lease has expired; allocate anew")
    if lease.borrower:
        raise Failure(f"{address} is lent to AS{lease.borrower}; renew or release it there")
    return lease


def shortage(node: Node, family: int, size: int, now: float) -> Shortage:
    state, expected = node.outlook(family, size, now)
    pool = ", ".join(str(p) for p in node.settings.exchange or node.settings.pool)
    seconds = f"{max(1, math.ceil((expected or now) - now))} s"
    why = {
        "claiming": f"more is being claimed, and is expected in {seconds}",
        "asking": f"our parent has no room and is asked to get some, in {seconds} at the soonest",
        "cut off": "no session with a parent is up; see: exacast show masc",
        "denied": "our parent has denied us more; release leases, or ask it to raise child_limit",
        "exhausted": f"the pool ({pool}) is exhausted; release leases, or agree on a larger pool",
    }
    what = "no address is free" if size == 1 else f"no block of {size} addresses is free"
    return Shortage(f"{what}: {why[state]}", expected)
