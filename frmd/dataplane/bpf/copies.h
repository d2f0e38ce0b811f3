/* Making the copies of a packet: finding each one's way, then rewriting and cloning.
 *
 * All ways are found before the first copy leaves. A packet that we cannot finish must reach the
 * socket engine whole and unsent.
 */
#pragma once

#include "job.h"

#define OUTER_TTL 64
#define LOOPBACK_IFINDEX 1

/* A copy whose next hop has no known MAC address comes round to us again with this mark, and the
 * interface in its low bits. bpf_redirect_neigh can then have it resolved, which a clone cannot. */
#define UNRESOLVED_MARK 0xe7000000
#define MARK_IFINDEX 0x00ffffff

INLINE struct way *way_at(struct work *work, __u64 index)
{
    OPAQUE(index);
    return index < MAX_COPIES ? &work->ways[index] : NULL;
}

INLINE int give_up(struct job *job)
{
    job->work->give_up = true;
    return STOP;
}

/* Note the way of a copy with a shim of this size, or give up. */
INLINE int add_way(struct job *job, const struct endpoint *to, __u32 shim_size, __u16 source)
{
    struct work *work = job->work;
    struct way *way = way_at(work, work->way_count++);
    bool v6 = is_v6(&to->address);
    const struct address *from = v6 ? &job->node->sends_from[1] : &job->node->sends_from[0];
    __u32 size = ip_size(v6) + sizeof(struct udp) + shim_size + work->inner_size;

    if (!way || size > job->node->mtu || is_zero(from))
        return give_up(job);

    /* From loopback, as for a packet of our own: real interfaces need not forward. */
    struct bpf_fib_lookup query = {
        .family = v6 ? AF_INET6 : AF_INET,
        .l4_protocol = PROTOCOL_UDP,
        .sport = job->node->port,
        .dport = to->port,
        .tot_len = size,
        .ifindex = LOOPBACK_IFINDEX,
    };
    if (v6) {
        memcpy(query.ipv6_src, from, sizeof(*from));
        memcpy(query.ipv6_dst, &to->address, sizeof(to->address));
    } else {
        query.ipv4_src = from->words[3];
        query.ipv4_dst = to->address.words[3];
    }
    long found = bpf_fib_lookup(job->skb, &query, sizeof(query), 0);

    way->source = source;
    way->leaf = shim_size == SHIM_FIXED;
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
    return give_up(job);
}

INLINE long resize(struct job *job, __u32 room, __u64 flags)
{
    __s32 change = room - job->work->room;
    long error = change ? bpf_skb_adjust_room(job->skb, change, BPF_ADJ_ROOM_MAC, flags) : 0;

    if (!error)
        job->work->room = room;
    return error;
}

/* Leave `room` bytes in front of the inner packet, and write an Ethernet header before them. */
INLINE long reframe(struct job *job, __u32 room, bool v6, const __u8 macs[12])
{
    struct work *work = job->work;
    struct ethernet frame = {.type = ethertype(v6)};
    long error = 0;

    if (!work->room && room) {
        /* Naming the encapsulation tells a card's checksum offload where the inner packet is. */
        __u64 family = v6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4;

        error = resize(job, room, family | BPF_F_ADJ_ROOM_ENCAP_L4_UDP);
        if (!error)
            work->front_v6 = v6;
        else if (error == -EALREADY)
            error = resize(job, room, 0);
    }
    if (!error && work->front_v6 != v6) {
        /* This adds or takes 20 bytes at the front, which we are about to overwrite. */
        error = bpf_skb_change_proto(job->skb, ethertype(v6), 0);
        if (!error) {
            work->room += ip_size(v6) - ip_size(!v6);
            work->front_v6 = v6;
        }
    }
    memcpy(&frame, macs, 12);
    return error || resize(job, room, 0) ||
           bpf_skb_store_bytes(job->skb, 0, &frame, sizeof(frame), 0);
}

INLINE long store_outer_ip(struct job *job, const struct address *to, bool v6, __u32 payload_size)
{
    union ip *ip = &job->work->outer;

    if (v6) {
        ip->v6 = (struct ipv6){
            .version_and_flow = htonl(6 << 28),
            .payload_size = htons(payload_size),
            .next_header = PROTOCOL_UDP,
            .hop_limit = OUTER_TTL,
            .source = job->node->sends_from[1],
            .destination = *to,
        };
        return bpf_skb_store_bytes(job->skb, ETHERNET_SIZE, ip, sizeof(ip->v6), BPF_F_RECOMPUTE_CSUM);
    }
    ip->v4 = (struct ipv4){
        .version_and_size = PLAIN_IPV4,
        .total = htons(sizeof(ip->v4) + payload_size),
        .id = bpf_get_prandom_u32(), /* DF is clear, so a router further on may fragment */
        .ttl = OUTER_TTL,
        .protocol = PROTOCOL_UDP,
        .source = job->node->sends_from[0].words[3],
        .destination = to->words[3],
    };
    ip->v4.checksum = ~fold(sum_20(ip));
    return bpf_skb_store_bytes(job->skb, ETHERNET_SIZE, ip, sizeof(ip->v4), BPF_F_RECOMPUTE_CSUM);
}

/* Send the inner packet down `way`, behind the first `shim_size` bytes of work->shim. */
INLINE void send_tunnel(struct job *job, const struct way *way, const struct endpoint *to, __u32 shim_size)
{
    struct __sk_buff *skb = job->skb;
    struct work *work = job->work;
    bool v6 = is_v6(&to->address);
    __u64 size = sizeof(work->udp) + shim_size;

    if (!way->ifindex) {
        job->counters->of[NO_ROUTE]++;
        return;
    }
    work->udp = (struct udp){job->node->port, to->port, htons(size + work->inner_size), 0};

    long error = reframe(job, ip_size(v6) + size, v6, way->macs) ||
                 store_outer_ip(job, &to->address, v6, size + work->inner_size);
    OPAQUE(size);
    if (error || size < sizeof(work->udp) || size > sizeof(work->udp) + sizeof(work->shim) ||
        bpf_skb_store_bytes(skb, ETHERNET_SIZE + ip_size(v6), &work->udp, size, BPF_F_RECOMPUTE_CSUM)) {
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

/* Inside the domain */

INLINE bool has_lans(const struct work *work)
{
    return work->inside.lans[0] | work->inside.lans[1];
}

INLINE bool is_forwarder(const struct work *work, __u32 slot)
{
    __u64 *until = element(&lan_leases, slot);

    return until && work->now < *until;
}

static long plan_border(__u32 slot, struct job *job)
{
    struct endpoint *border = element(&other_borders, slot);

    if (border && job->work->inside.borders >> slot % 64 & 1)
        return add_way(job, border, SHIM_FIXED, slot);
    return CONTINUE;
}

/* Find our LANs that want the packet and, if asked, the ways to other borders that do. */
INLINE void plan_inside(struct job *job, bool borders_too)
{
    struct work *work = job->work;
    struct channel any_source = {.group = work->channel.group};
    struct target_set *set = bpf_map_lookup_elem(&deliveries, &work->channel);

    if (!set)
        set = bpf_map_lookup_elem(&deliveries, &any_source);
    work->inside = set ? *set : (struct target_set){};
    if (work->inside.borders && borders_too)
        bpf_loop(MAX_BORDERS, plan_border, job, 0);
}

/* work->shim already holds the packet's origin and sequence number. */
static long send_to_border(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct way *way = way_at(work, work->onward_count + work->tree_count + index);
    struct endpoint *border = way ? element(&other_borders, way->source) : NULL;
    struct shim *shim = &work->shim;

    if (!way || !border)
        return STOP;
    shim->hashes_and_length = shim->length_high = shim->number = 0;
    shim->version_and_type = SHIM_FOR_FRM;
    shim->hop_limit = 1;
    seal_shim(shim, 0);
    send_tunnel(job, way, border, SHIM_FIXED);
    return CONTINUE;
}

INLINE bool cannot_finish(const struct job *job)
{
    return job->work->give_up || (has_lans(job->work) && job->work->inner_size > job->node->lan_mtu);
}

static long send_on_lan(__u32 slot, struct job *job)
{
    struct work *work = job->work;
    struct lan *lan = element(&lans, slot);

    if (!lan || !(work->inside.lans[slot / 64 % (MAX_LANS / 64)] >> slot % 64 & 1))
        return CONTINUE;
    if (!is_forwarder(work, slot)) {
        job->counters->of[NOT_FORWARDER]++;
        return CONTINUE;
    }

    __u32 low = ntohl(work->channel.group.words[3]);
    __u8 macs[12] = {0x33, 0x33, low >> 24, low >> 16, low >> 8, low};
    if (!work->inner_v6)
        memcpy(macs, ((__u8[]){0x01, 0x00, 0x5e, low >> 16 & 0x7f}), 4);
    memcpy(macs + 6, lan->mac, 6);

    bool failed = reframe(job, 0, work->inner_v6, macs) || bpf_clone_redirect(job->skb, lan->ifindex, 0);
    job->counters->of[failed ? SEND_FAILED : LAN_OUT]++;
    return CONTINUE;
}

/* Down a tree that starts here */

INLINE struct tunnel *tunnel_at(struct job *job, __u32 index)
{
    struct tunnel_key key = {job->work->flow.plan, index};

    return bpf_map_lookup_elem(&tunnels, &key);
}

static long plan_tunnel(__u32 index, struct job *job)
{
    struct tunnel *tunnel = tunnel_at(job, index);

    if (!tunnel)
        return give_up(job);
    /* A customer that has sent us the packet needs it back only for those behind it. */
    if (tunnel->asn == job->work->sender.asn && tunnel->shim_size == SHIM_FIXED)
        return CONTINUE;
    return add_way(job, &tunnel->to, tunnel->shim_size, index);
}

/* Find the ways of the packet's flow. Returns its account, or NULL if we have given up. */
INLINE struct usage *plan_flow(struct job *job, bool relayed)
{
    struct work *work = job->work;
    struct flow_key key = {work->channel, relayed};
    struct flow *flow = bpf_map_lookup_elem(&flows, &key);
    struct usage *account = bpf_map_lookup_elem(&usage, &key);

    if (!flow || !account || work->inner_size > flow->fits) {
        give_up(job);
        return NULL;
    }
    work->flow = *flow;
    bpf_loop(work->flow.tunnel_count, plan_tunnel, job, 0);
    work->tree_count = work->way_count - work->onward_count;
    return account;
}

INLINE void charge(struct usage *account, const struct work *work)
{
    __sync_fetch_and_add(&account->packets, 1);
    __sync_fetch_and_add(&account->bytes, work->inner_size);
    __sync_fetch_and_add(&account->copies, work->tree_count);
    __sync_fetch_and_add(&account->domain_packets, work->flow.domains);
}

/* work->shim already holds the packet's origin and sequence number. */
static long start_tree(__u32 index, struct job *job)
{
    struct shim *shim = &job->work->shim;
    struct way *way = way_at(job->work, job->work->onward_count + index);
    struct tunnel *tunnel = way ? tunnel_at(job, way->source) : NULL;

    if (!way || !tunnel) {
        job->counters->of[SEND_FAILED]++;
        return CONTINUE;
    }
    memcpy(shim, &tunnel->shim, offsetof(struct shim, origin));
    for (__u32 word = 0; word < MAX_TREE / 4 && SHIM_FIXED + 4 * word < tunnel->shim_size; word++)
        shim->tree_words[word] = tunnel->shim.tree_words[word];
    seal_shim(shim, tunnel->tree_sum);
    send_tunnel(job, way, &tunnel->to, tunnel->shim_size);
    return CONTINUE;
}

/* To our LANs and other borders, and down the flow's trees. */
INLINE void deliver(struct job *job)
{
    struct work *work = job->work;

    if (has_lans(work))
        bpf_loop(job->node->lan_count, send_on_lan, job, 0);
    bpf_loop(work->way_count - work->onward_count - work->tree_count, send_to_border, job, 0);
    bpf_loop(work->tree_count, start_tree, job, 0);
}
