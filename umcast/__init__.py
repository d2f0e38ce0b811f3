"""Universal Multicast: islands of multicast, joined by UDP tunnels between hosts. See docs/um.md.

An island is as far as a packet to its data group travels. Its agents elect Designated Members
(DMs), which alone have tunnels. One of those, the Head, joins the island to a tree of islands.

settings    a group's identifier, and an agent's choices
messages    the wire format
sealing     how each datagram is authenticated and encrypted
sap         the data group, in the island's session directory
rendezvous  numbers islands, and introduces them

agent       joins these:
island        HGMP: who is a DM, and who the Head
links         a DM's tunnels, and its probes
contacts      the other agents that it has heard of
scout         the search for the nearest parent, in the manner of HMTP
overlay       keeps a parent and, for source trees, a mesh
routes        source trees: reverse paths to each island
packets       telling packets apart
deliveries    which of an island's DMs gives a packet to its programs

daemon/     all of that behind sockets
"""

__all__: list[str] = []
