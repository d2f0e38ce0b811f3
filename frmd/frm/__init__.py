"""Free Riding Multicast, without I/O.

A domain tells every other which groups it wants, as a Bloom filter on one of its BGP routes.
The border beside a sender looks the group up in those filters, joins the members' AS paths into
a tree, and writes the tree's edges into a second Bloom filter in each packet. Transit borders
test their own edges against it, and so hold nothing per group.

What we want:
    group_filter   the counted filter of our own groups
    advertiser     when and how to announce it: changes batched, leaves damped, large ones in pieces
    versions       a filter at one moment; merging filters; their recent history

What others want:
    mirror         one domain's filter, put together from what BGP brings
    repair         fetching what BGP did not bring
    directory      each carrier route with its verified filter
    index          those filters by bit position, so that a lookup reads k columns

Sending and carrying:
    tree           member paths packed into headers
    planning       a group's members, found and made into headers step by step
    cache          the headers of active flows, rebuilt exactly when they go stale
    misses         how often a new flow may have them built
    transit        the neighbours whose edges we test, and whom we accept packets from
    edges          testing them
    policy         the groups that may cross to and from each neighbour
    stops          asking the previous hop to stop an unwanted stream
    accounting     what our senders have sent, by group

On the wire:
    hashing        the hash functions of both filters
    shim           the header in front of each packet
    messages       repairs and stops, over TCP

`border.Border` is the face of all this: events and `now` in, changes out.
"""
