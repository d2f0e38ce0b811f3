/* Making the copies of a packet: finding each one's way, then rewriting and cloning.
 *
 * All ways are found before the first copy leaves. A packet that we cannot finish must reach the
 * socket engine whole and unsent.
 */
#pragma once

#include "layouts.h"

#define OUTER_TTL 64
#define LOOPBACK_IFINDEX 1
#define EEXIST 17
#define EALREADY 114

/* A copy whose next hop has no known MAC address comes round to us again with this mark, and the
 * interface in its low bits. bpf_redirect_neigh can then have it resolved, which a clone cannot. */
#define UNRESOLVED_MARK 0xe7000000
#define MARK_IFINDEX 0x00ffffff

struct way {
    __u32 ifindex; /* 0 if there is no route */
    __be32 address;
    __be16 port;
    __u8 macs[12];
    __u8 unresolved;
    __u8 leaf;
};

/* Too large for the stack, and of no concern to the verifier's search while it is in a map. */
struct work {
    struct outer outer;
    union {
        struct ipv4 inner;
        __u8 inner_bytes[MAX_IP_HEADER];
    };
    __u32 inner_size;
    __u32 room; /* bytes now in front of the inner packet, Ethernet aside */
    __u32 way_count;
    __u32 off_path;
    __u32 give_up;
    __u32 tree_size, tree_ones, hash_count;
    __u64 tree_sum;
    __u32 plan, first_hop;
    struct sender sender;
    struct lan_set lans;
    struct way ways[MAX_COPIES];
};

MAP(work, PERCPU_ARRAY, __u32, struct work, 1, 0);

/* One packet's passage. */
struct job {
    struct __sk_buff *skb;
    struct node *node;
    struct work *work;
    struct counters *counters;
};

enum { CONTINUE, STOP }; /* for bpf_loop */

INLINE void *element(void *array, __u32 index)
{
    return bpf_map_lookup_elem(array, &index);
}

INLINE struct address mapped(__be32 ipv4)
{
    return (struct address){{0, 0, htonl(0xffff), ipv4}};
}

INLINE struct way *way_at(struct work *work, __u64 index)
{
    OPAQUE(index);
    return index < MAX_COPIES ? &work->ways[index] : NULL;
}

/* Note the way of a copy with a shim of this size, or give up. */
INLINE int add_way(struct job *job, const struct endpoint *to, __u32 shim_size, bool leaf)
{
    struct work *work = job->work;
    struct way *way = way_at(work, work->way_count++);
    __u32 size = OUTER_SIZE + shim_size + work->inner_size;

    if (!way || size > job->node->mtu || to->address.words[2] != htonl(0xffff))
        goto give_up;

    /* From loopback, as for a packet of our own: real interfaces need not forward. */
    struct bpf_fib_lookup query = {
        .family = AF_INET,
        .l4_protocol = PROTOCOL_UDP,
        .sport = job->node->endpoint.port,
        .dport = to->port,
        .tot_len = size,
        .ifindex = LOOPBACK_IFINDEX,
        .ipv4_src = job->node->endpoint.address.words[3],
        .ipv4_dst = to->address.words[3],
    };
    long found = bpf_fib_lookup(job->skb, &query, sizeof(query), 0);

    way->address = to->address.words[3];
    way->port = to->port;
    way->leaf = leaf;
    way->ifindex = query.ifindex;
    way->unresolved = found == BPF_FIB_LKUP_RET_NO_NEIGH;
    memcpy(way->macs, query.dmac, 6);
    memcpy(way->macs + 6, query.smac, 6);
    switch (found) {
    case BPF_FIB_LKUP_RET_SUCCESS:
    case BPF_FIB_LKUP_RET_NO_NEIGH:
        return CONTINUE;
    case BPF_FIB_LKUP_RET_BLACKHOLE:
    case BPF_FIB_LKUP_RET_UNREACHABLE:
    case BPF_FIB_LKUP_RET_PROHIBIT:
    case BPF_FIB_LKUP_RET_NOT_FWDED:
        way->ifindex = 0;
        return CONTINUE;
    }
give_up:
    work->give_up = true;
    return STOP;
}

INLINE long make_room(struct job *job, __u32 room)
{
    __s32 change = room - job->work->room;
    long error = -EALREADY;

    if (!change)
        return 0;
    /* Naming the encapsulation tells a card's checksum offload where the inner packet is. */
    if (!job->work->room)
        error = bpf_skb_adjust_room(job->skb, change, BPF_ADJ_ROOM_MAC,
                                    BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 | BPF_F_ADJ_ROOM_ENCAP_L4_UDP);
    if (error == -EALREADY)
        error = bpf_skb_adjust_room(job->skb, change, BPF_ADJ_ROOM_MAC, 0);
    if (!error)
        job->work->room = room;
    return error;
}

/* Send the inner packet down `way`, behind the first `shim_size` bytes of work->outer.shim. */
INLINE void send_tunnel(struct job *job, const struct way *way, __u64 shim_size)
{
    struct __sk_buff *skb = job->skb;
    struct outer *outer = &job->work->outer;
    __u64 room = OUTER_SIZE + shim_size;
    __u32 total = room + job->work->inner_size;

    if (!way->ifindex) {
        job->counters->of[NO_ROUTE]++;
        return;
    }
    outer->ip = (struct ipv4){
        .version_and_size = PLAIN_IPV4,
        .total = htons(total),
        .id = bpf_get_prandom_u32(), /* DF is clear, so a router further on may fragment */
        .ttl = OUTER_TTL,
        .protocol = PROTOCOL_UDP,
        .source = job->node->endpoint.address.words[3],
        .destination = way->address,
    };
    outer->ip.checksum = ~fold(sum_20(&outer->ip));
    outer->udp = (struct udp){
        .source = job->node->endpoint.port,
        .destination = way->port,
        .length = htons(total - sizeof(struct ipv4)),
    };

    long error = make_room(job, room);
    OPAQUE(room);
    if (error || room < OUTER_SIZE || room > sizeof(*outer) ||
        bpf_skb_store_bytes(skb, ETHERNET_SIZE, outer, room, BPF_F_RECOMPUTE_CSUM) ||
        bpf_skb_store_bytes(skb, 0, way->macs, sizeof(way->macs), 0)) {
        error = -1;
    } else if (way->unresolved) {
        __u32 mark = skb->mark;

        skb->mark = UNRESOLVED_MARK | way->ifindex;
        error = bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
        skb->mark = mark;
    } else {
        error = bpf_clone_redirect(skb, way->ifindex, 0);
    }
    job->counters->of[error ? SEND_FAILED : TUNNEL_OUT]++;
}

static long send_on_lan(__u32 slot, struct job *job)
{
    if (!(job->work->lans.slots[slot / 64 % (MAX_LANS / 64)] >> slot % 64 & 1))
        return CONTINUE;

    struct lan *lan = element(&lans, slot);
    if (!lan)
        return STOP;

    __u32 group = ntohl(job->work->inner.destination);
    __u8 macs[12] = {0x01, 0x00, 0x5e, group >> 16 & 0x7f, group >> 8, group};
    memcpy(macs + 6, lan->mac, 6);

    bool failed = make_room(job, 0) || bpf_skb_store_bytes(job->skb, 0, macs, sizeof(macs), 0) ||
                  bpf_clone_redirect(job->skb, lan->ifindex, 0);
    job->counters->of[failed ? SEND_FAILED : LAN_OUT]++;
    return CONTINUE;
}

INLINE void send_on_lans(struct job *job)
{
    bpf_loop(job->node->lan_count, send_on_lan, job, 0);
}

INLINE bool has_lans(const struct work *work)
{
    return work->lans.slots[0] | work->lans.slots[1];
}

/* Look up the LANs that want the inner packet. */
INLINE void find_lans(struct work *work)
{
    struct channel channel = {mapped(work->inner.source), mapped(work->inner.destination)};
    struct lan_set *set = bpf_map_lookup_elem(&deliveries, &channel);

    if (!set) {
        channel.source = (struct address){};
        set = bpf_map_lookup_elem(&deliveries, &channel);
    }
    work->lans = set ? *set : (struct lan_set){};
}
