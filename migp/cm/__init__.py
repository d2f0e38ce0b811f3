"""Centralized Multicast: gateways and root controllers program plain forwarders. See docs/cm.md.

Each role is a core with `Peer`s. A peer holds the records that its other end has published, so the
cores compare state and seldom track events. A gateway plans one group at a time: who is admitted,
which tree joins them, and which cells of which forwarder's tables make that tree.

settings      the [cm] section
messages      the wire format
channel       how a connection is authenticated and encrypted
peer          the records told to one peer, and heard from it
passwords     proving a group's password without sending it
tables        a forwarder's tables, and their names in the MIB
trees         grafting, pruning and shortest paths, for routers and domains alike

forwarder     relays hosts' wishes, and turns its tables into the data plane's entries

gateway       joins these:
standby         which of a domain's gateways is active
network         the forwarders, and the ways between them; `ospf` reads those from FRR
registry        the groups that were created, and the hosts that were admitted
admission       requests, from arrival to verdict
uplink          the dealings with root controllers
plans           a group's trees, as cells
reservations    the capacity of links, and who holds it
programmer      what to write next, so that a new tree is made before the old one is broken

root          creation, referral and replicas
backbone        the tunnels of one group, between domains
"""

__all__: list[str] = []
