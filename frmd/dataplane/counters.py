"""What the data plane counts. bpf/layouts.h lists the same names in the same order."""

TRAFFIC = {
    "lan_in": "packets taken from a LAN",
    "tunnel_in": "packets taken from a tunnel",
    "lan_out": "copies delivered on a LAN",
    "tunnel_out": "copies sent to another forwarder",
    "outer_fragmented": "copies larger than the tunnel MTU, sent in fragments",
    "passed_up": "packets that the eBPF engine left to the socket engine",
}

DROPS = {
    "malformed_packet": "an IP packet that is cut short or fails its header checksum",
    "not_forwarder": "a packet from a LAN, or a copy for one, on which another border forwards",
    "ttl_expired": "a packet sent with TTL 1; the sender must set its multicast TTL to 2 or more",
    "foreign_source": "a packet whose source is not among its LAN's addresses",
    "no_members": "a packet for a group that no other LAN or domain wants and may have",
    "unknown_sender": "a tunnelled packet from no known forwarder, BGMP peer or inner router",
    "malformed_shim": "a shim that is cut short, or has a filter or list that it may not",
    "unknown_version": "a shim of a version or type that we do not speak",
    "bad_checksum": "a shim that fails its checksum",
    "too_few_hashes": "a shim whose filter uses fewer than 4 hashes",
    "overfull_filter": "a shim whose filter has more than 5 bits in 8 set",
    "own_origin": "a packet of our own domain that came back",
    "unroutable_inner": "a tunnelled packet that is IGMP, link-local or not multicast",
    "blocked_in": "a tunnelled packet refused by a boundary or its sender's policy",
    "blocked_out": "a copy not made, because of the next hop's policy",
    "stopped": "a copy not made, because the next hop asked us to stop that stream",
    "hop_limit": "onward copies not made, because the header's hop limit was reached",
    "off_path": "a copy not made, because the sender was never offered that route",
    "off_branch": "a packet on a source's branch from a peer that is not our parent there",
    "repeated_header": "a header already passed on for this packet: for FRM, from that neighbour",
    "duplicate": "a copy not delivered, because our LANs already had the packet",
    "unwanted": "a tunnelled packet with no member here and no edge onward",
    "no_route": "a copy for a forwarder to which the kernel has no route",
    "too_big_for_lan": "a copy larger than its LAN's MTU that may not be fragmented",
    "send_failed": "a copy that the kernel would not take, as on a full queue or a dead link",
    "too_many_misses": "a new flow's packet that FRM or a DCR did not carry, at max_misses",
    "queue_overflow": "packets lost because the socket engine, or building headers, fell behind",
    "no_core": "a packet not sent into the areas, as ours has no candidate DCR",
    "wrong_router": "a DCM packet for the border on another router, or for a DCR on the border",
    "not_admitted": "a packet from a sender that CM's gateway has refused",
    "off_tree": "a packet that came by a port that its entry in CM's tables does not take",
    "no_entry": "a new sender's packet for which CM's gateway wrote no row in time",
}

NAMES = (*TRAFFIC, *DROPS)
