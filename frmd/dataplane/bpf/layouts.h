/* The maps. ../layouts.py writes the same layouts; ../counters.py explains the counters. */
#pragma once

#include "kernel.h"
#include "wire.h"

#define MAX_LANS 128
#define MAX_BORDERS 16
#define MAX_COPIES 1024 /* of one packet, into tunnels; also the most next hops */
#define MAX_PEERS 256
#define PEER_WORDS (MAX_PEERS / 64)
#define NO_PEER 0xffffffff
#define ARRIVALS_CAPACITY 8192
#define EXPIRED_CAPACITY 64
#define SENDERS_CAPACITY 4096
#define SEEN_CAPACITY 65536
#define UNWANTED_CAPACITY 1024
#define UNBOUNDED (1 << 20) /* allocated as it fills; frmd holds the real limit */

enum counter {
    LAN_IN,
    TUNNEL_IN,
    LAN_OUT,
    TUNNEL_OUT,
    OUTER_FRAGMENTED,
    PASSED_UP,
    MALFORMED_PACKET,
    NOT_FORWARDER,
    TTL_EXPIRED,
    FOREIGN_SOURCE,
    NO_MEMBERS,
    UNKNOWN_SENDER,
    MALFORMED_SHIM,
    UNKNOWN_VERSION,
    BAD_CHECKSUM,
    TOO_FEW_HASHES,
    OVERFULL_FILTER,
    OWN_ORIGIN,
    UNROUTABLE_INNER,
    BLOCKED_IN,
    BLOCKED_OUT,
    STOPPED,
    HOP_LIMIT,
    OFF_PATH,
    OFF_BRANCH,
    REPEATED_HEADER,
    DUPLICATE,
    UNWANTED,
    NO_ROUTE,
    TOO_BIG_FOR_LAN,
    SEND_FAILED,
    TOO_MANY_MISSES,
    QUEUE_OVERFLOW,
    NO_CORE,
    WRONG_ROUTER,
    NOT_ADMITTED,
    OFF_TREE,
    NO_ENTRY,
    COUNTER_COUNT,
};

struct endpoint {
    struct address address;
    __be16 port;
    __u16 unused;
};

struct flow_key {
    struct channel channel;
    __u32 relayed;
};

struct neighbor_channel {
    __u32 asn;
    struct channel channel;
};

struct node {
    struct address sends_from[2]; /* IPv4 and IPv6; all zeros if we have none */
    __u32 asn;
    __u32 mtu;
    __u32 lan_count;
    __u32 lan_mtu; /* the smallest */
    __be16 port;
    __u8 has_policy;
    __u8 relays;
    __u32 home_scope; /* IPv6 groups up to this scope stay in the domain */
    __u32 has_trees;
    __u32 range_mask;
    __u32 is_border;
};

/* Single words that frmd changes while we run. */
enum dial {
    ALIVE_UNTIL,    /* CLOCK_MONOTONIC, in ns: without frmd the tables go stale, so we stop */
    NEXT_HOPS_HALF, /* which half of next_hops is in use, and above bit 32 its length */
    SEQUENCE,
    STOP_COUNT,
    OVERFLOWED, /* a table lacks entries, so only the socket engine can decide */
    DIAL_COUNT,
};

struct lan {
    __u32 ifindex;
    __u8 mac[6];
    __u16 unused;
};

struct lan_source {
    __u32 prefix_length;
    __u32 ifindex;
    struct address address;
};

struct target_set {
    __u64 lans[MAX_LANS / 64];
    __u64 borders; /* and in the last bit, the areas */
};

struct group_rule {
    __u32 prefix_length;
    __u32 asn; /* 0 for a boundary */
    __u32 outbound;
    struct address group;
};

struct flow {
    __u32 plan; /* its tunnels are filed under this number, so that all change at once */
    __u32 tunnel_count;
    __u32 fits;
    __u32 domains;
};

struct usage {
    __u64 packets, bytes, copies, domain_packets;
};

struct tunnel_key {
    __u32 plan, index;
};

struct tunnel {
    __u32 asn;
    struct endpoint to;
    __u32 shim_size;
    __u32 tree_sum;
    struct shim shim;
};

struct next_hop {
    __u32 asn;
    struct endpoint to;
    __u8 leaf;
    __u8 customers_only;
    __u16 unused;
    __u32 hashes[MAX_HASHES];
};

struct sender {
    __u32 asn;
    __u32 customer_routes;
};

struct tree_peer {
    __u32 asn; /* 0 if the slot is not in use */
    struct endpoint forwarder;
};

struct peer_set {
    __u64 words[PEER_WORDS];
};

enum range_table { PINS, GROUPS, UNICAST_4, UNICAST_6, AREA_TREES };

struct range {
    __u32 prefix_length;
    __u32 table;
    struct address address;
};

struct rootward {
    __u32 parent;
    __u32 also_frm; /* in a pin: FRM alone */
};

struct source_entry {
    struct peer_set children, branch;
    __u32 parent, tapped;
};

struct ports {
    struct target_set lans; /* and in its last bit, other domains */
    struct peer_set tunnels;
};

struct switch_entry {
    struct ports incoming, outgoing;
    __u32 priority, discards;
};

struct counters {
    __u64 of[COUNTER_COUNT];
};

/* Set before loading, so that without DCM or CM the verifier need not follow their code. */
const volatile __u32 has_areas SEC(".rodata.areas");
const volatile __u32 has_switch SEC(".rodata.switch");

MAP(node, ARRAY, __u32, struct node, 1, 0);
MAP(dials, ARRAY, __u32, __u64, DIAL_COUNT, 0);
MAP(counters, PERCPU_ARRAY, __u32, struct counters, 1, 0);
MAP(lans, ARRAY, __u32, struct lan, MAX_LANS, 0);
MAP(lan_leases, ARRAY, __u32, __u64, MAX_LANS, 0); /* until when we are the forwarder */
MAP(other_borders, ARRAY, __u32, struct endpoint, MAX_BORDERS, 0);
MAP(lan_slots, HASH, __u32, __u32, 2 * MAX_LANS, 0); /* new ones come before old ones go */
MAP(lan_sources, LPM_TRIE, struct lan_source, __u32, UNBOUNDED, BPF_F_NO_PREALLOC);
MAP(deliveries, HASH, struct channel, struct target_set, 1 << 18, BPF_F_NO_PREALLOC);
MAP(flows, HASH, struct flow_key, struct flow, 1 << 16, BPF_F_NO_PREALLOC);
MAP(usage, HASH, struct flow_key, struct usage, 1 << 16, BPF_F_NO_PREALLOC);
MAP(tunnels, HASH, struct tunnel_key, struct tunnel, 1 << 17, BPF_F_NO_PREALLOC);
MAP(next_hops, ARRAY, __u32, struct next_hop, 2 * MAX_COPIES, 0);
MAP(senders, HASH, struct address, struct sender, 1 << 17, BPF_F_NO_PREALLOC);
MAP(own_addresses, HASH, struct address, __u32, 16, 0);
MAP(group_rules, LPM_TRIE, struct group_rule, __u32, UNBOUNDED, BPF_F_NO_PREALLOC);
MAP(stops, HASH, struct neighbor_channel, __u32, 1 << 17, BPF_F_NO_PREALLOC);
MAP(unwanted, HASH, struct neighbor_channel, __u32, UNWANTED_CAPACITY, 0);
MAP(tree_peers, ARRAY, __u32, struct tree_peer, MAX_PEERS, 0);
MAP(peer_slots, HASH, struct address, __u32, 2 * MAX_PEERS, 0);
MAP(ranges, LPM_TRIE, struct range, struct rootward, UNBOUNDED, BPF_F_NO_PREALLOC);
MAP(shared_entries, LPM_TRIE, struct range, struct peer_set, 4 * UNBOUNDED, BPF_F_NO_PREALLOC);
MAP(source_entries, HASH, struct channel, struct source_entry, 1 << 18, BPF_F_NO_PREALLOC);
MAP(cores, HASH, __u32, struct endpoint, 256, 0); /* all zeros if we serve the range */
MAP(area_sessions, ARRAY, __u32, struct endpoint, MAX_PEERS, 0); /* with CM, its tunnels */
MAP(area_slots, HASH, __u32, __u32, MAX_PEERS, 0); /* by a router's number */
MAP(area_routers, HASH, struct address, __u32, 4096, BPF_F_NO_PREALLOC); /* and their slots */
MAP(switch_entries, HASH, struct channel, struct switch_entry, 1 << 18, BPF_F_NO_PREALLOC);
MAP(active_senders, HASH, struct neighbor_channel, __u32, SENDERS_CAPACITY, BPF_F_NO_PREALLOC);
MAP(arrivals, HASH, struct neighbor_channel, __u32, ARRIVALS_CAPACITY, 0);
MAP(expired, HASH, struct neighbor_channel, __u32, EXPIRED_CAPACITY, 0);

INLINE void *element(void *array, __u32 index)
{
    return bpf_map_lookup_elem(array, &index);
}

INLINE __u64 dial(enum dial which)
{
    __u64 *value = element(&dials, which);

    return value ? *value : 0;
}
