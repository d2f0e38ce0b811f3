/* Finding the way of each tunnelled copy.
 *
 * All ways are found before the first copy leaves. A packet that we cannot finish must reach the
 * socket engine whole and unsent.
 */
#pragma once

#include "job.h"

#define LOOPBACK_IFINDEX 1

/* A lookup costs a tenth of a copy, so a fast stream uses each answer for a moment. */
#define RECENT_ROUTES 256
#define ROUTE_LIFETIME_NS 500000

struct recent_route {
    __u64 until;
    struct address to;
    __be16 port;
    __u16 size; /* the largest packet that is known to fit */
    struct exit exit;
};

MAP(recent_routes, PERCPU_ARRAY, __u32, struct recent_route, RECENT_ROUTES, 0);

INLINE struct way *way_at(struct work *work, __u64 index)
{
    if (index >= MAX_COPIES)
        return NULL;
    OPAQUE(index);
    return &work->ways[index % MAX_COPIES];
}

INLINE int give_up(struct job *job)
{
    job->work->give_up = true;
    return STOP;
}

INLINE long look_up(struct job *job, const struct endpoint *to, bool v6, __u32 size, struct exit *exit)
{
    /* From loopback, as for a packet of our own: real interfaces need not forward. */
    struct bpf_fib_lookup query = {
        .family = v6 ? AF_INET6 : AF_INET,
        .l4_protocol = PROTOCOL_UDP,
        .sport = job->node->port,
        .dport = to->port,
        .tot_len = size,
        .ifindex = LOOPBACK_IFINDEX,
    };
    const struct address *from = v6 ? &job->node->sends_from[1] : &job->node->sends_from[0];

    if (is_zero(from))
        return BPF_FIB_LKUP_RET_UNSUPP_LWT;
    if (v6) {
        memcpy(query.ipv6_src, from, sizeof(*from));
        memcpy(query.ipv6_dst, &to->address, sizeof(to->address));
    } else {
        query.ipv4_src = from->words[3];
        query.ipv4_dst = to->address.words[3];
    }
    long found = bpf_fib_lookup(job->skb, &query, sizeof(query), 0);

    exit->ifindex = query.ifindex;
    memcpy(exit->macs, query.dmac, 6);
    memcpy(exit->macs + 6, query.smac, 6);
    return found;
}

/* Note the way of a copy with a shim of this size, or give up. */
INLINE int add_way(struct job *job, const struct endpoint *to, __u32 shim_size, __u16 source)
{
    struct work *work = job->work;
    struct way *way = way_at(work, work->way_count++);
    bool v6 = is_v6(&to->address);
    __u32 size = ip_size(v6) + sizeof(struct udp) + shim_size + work->inner_size;
    __u32 mixed = (ntohl(to->address.words[3]) ^ to->address.words[1]) * 0x9e3779b1;
    struct recent_route *recent = element(&recent_routes, mixed / ((1ULL << 32) / RECENT_ROUTES));

    if (!way || !recent || size > job->node->mtu)
        return give_up(job);
    work->kept.until = 0;
    way->source = source;
    way->leaf = shim_size == SHIM_FIXED;
    way->unresolved = false;
    if (work->now < recent->until && size <= recent->size && recent->port == to->port &&
        same_address(&recent->to, &to->address)) {
        way->exit = recent->exit;
        return CONTINUE;
    }

    switch (look_up(job, to, v6, size, &way->exit)) {
    case BPF_FIB_LKUP_RET_SUCCESS:
        *recent = (struct recent_route){work->now + ROUTE_LIFETIME_NS, to->address, to->port, size, way->exit};
        return CONTINUE;
    case BPF_FIB_LKUP_RET_NO_NEIGH:
        way->unresolved = true;
        return CONTINUE;
    case BPF_FIB_LKUP_RET_BLACKHOLE:
    case BPF_FIB_LKUP_RET_UNREACHABLE:
    case BPF_FIB_LKUP_RET_PROHIBIT:
    case BPF_FIB_LKUP_RET_NOT_FWDED:
        way->exit.ifindex = 0;
        return CONTINUE;
    }
    return give_up(job);
}
