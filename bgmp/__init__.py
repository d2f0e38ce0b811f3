"""BGMP (RFC 3913): trees whose nodes are whole domains.

A group has one root domain, and one shared tree that joins build toward it. Packets enter the tree
anywhere and spread both ways. A source may also have a branch, which carries its packets one way.

Nothing is updated step by step. When anything that bears on a group changes, its whole plan is
made again, and the difference goes to the peers and the data plane. So repair after a lost peer or
a moved route is the ordinary case, in whatever order the news comes.

On the wire:
    faults       the NOTIFICATIONs
    opening      OPEN, and BGMP's dialect of the peer state machine
    attributes   an UPDATE's nested attributes, as bytes
    updates      what they mean, and those that we send

Where to join:
    rib          the best route to each range of groups and each unicast prefix
    ways         the peer that each route leads to, after the forwarder elections

What to join:
    wishes       what each peer has joined
    restarts     what a restarting peer had joined
    streams      the running streams that a branch could bring by a shorter way
    plan         one group's target lists and our own joins, from all the above
    reliance     which plans to make again when a way changes
    blocks       (*,G) entries that agree, merged into (*,G-prefix)

`router.Router` is the face of all this. It does no I/O and reads no clock. `settings` is the [bgmp]
section of a node's configuration.
"""

__all__: list[str] = []
