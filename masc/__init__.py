"""MASC (RFC 2909): group addresses that no other domain has, with no central registry.

A domain announces a claim inside its parent's space and waits. If no better claim turns up, the
prefix is its own for a time. All that a node knows is a cache of records, flooded between
neighbours; what it holds, what is free and what it should do next are read from that cache.

There are two levels. A domain claims from its parents. One with children, or with several nodes,
also claims from itself for its own leases, as one more of its children.

blocks      aligned ranges of addresses, and their arithmetic
records     claims and their kin; `codec` puts them on the wire, and `opening` checks an OPEN
settings    the [masc] section of a node's configuration
cache       the records that stand
flooding    which records to take, and whom to tell
level       one level of the hierarchy, as the cache shows it
planner     the paper's claim algorithm: what to claim, renew and give up
thrift      our refinement of it
claimant    claims under way: sending, losing, winning; and clashes
leases      the allocation server's table; `demand` looks ahead
node        all the above, joined. It does no I/O and reads no clock
server      what the allocation server answers
store       the cache and the leases in SQLite
"""

__all__: list[str] = []
