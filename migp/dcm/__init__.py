"""Distributed Core Multicast: very many small groups in a domain of areas. See docs/dcm.md.

Each range of groups has one core router (DCR) in each area. Members join toward it, and senders'
packets are tunnelled to it. It tells the range's other DCRs which groups it is labelled with, and
sends each packet along tunnels to those that are. The backbone between them sees only unicast.

settings    the [dcm] section
ranges      a group's range, and a range's DCR
messages    the wire format
bootstrap   the routers of our area, and which are candidates
feeds       a set of groups, told to a peer and heard from one
session     all that we have heard from one peer, and have yet to tell it
ways        where our joins go
tunnels     the Shortest Tunnel Heuristic
flows       where a DCR sends its senders' packets
router      the core that joins these
"""

__all__: list[str] = []
