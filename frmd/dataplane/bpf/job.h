/* One packet's passage: what we know of it, and how it ends. */
#pragma once

#include "layouts.h"

#define EALREADY 114

/* On to other filters and the stack, where the socket engine is listening. */
#define NOT_OURS TC_ACT_UNSPEC

enum { CONTINUE, STOP }; /* for bpf_loop */

struct exit {
    __u32 ifindex; /* 0 if there is no route */
    __u8 macs[12];
};

/* Where one tunnelled copy goes. */
struct way {
    struct exit exit;
    __u8 unresolved;
    __u8 leaf;
    __u16 source; /* the next hop or tunnel that it is for; or a course above a peer's slot */
};

/* Too large for the stack, and of no concern to the verifier's search while it is in a map. */
struct work {
    union ip inner, outer;
    /* These three follow each other, as in a copy. */
    union {
        struct {
            __u8 unused[22];
            struct ethernet frame;
            struct ipv4 ip;
        } v4;
        struct {
            __u8 unused[2];
            struct ethernet frame;
            struct ipv6 ip;
        } v6;
    } front;
    struct udp udp;
    struct shim shim;
    __u32 summed; /* a card has summed the packet, and the kernel keeps that sum */
    __u32 next_id;
    struct channel channel;
    __u32 inner_size, inner_v6;
    __u32 room, front_v6; /* the bytes now in front of the inner packet, and the first header's family */
    __u32 tree_size, tree_ones, hash_count;
    __u64 tree_sum;
    struct sender sender;
    struct flow flow;
    struct target_set inside;
    __u64 now;
    __u32 first_hop, any_stops;
    __u32 named, refused[COUNTER_COUNT];
    __u32 on_trees, course, sender_slot;
    __u32 to_areas;
    struct endpoint core;
    struct switch_entry switched;
    __u32 switch_hops;
    struct rootward root;
    struct source_entry entry;
    struct peer_set candidates;
    __u32 give_up;
    /* Ways along the header or to BGMP peers come first, then those of `flow`, then those to our other borders. */
    __u32 onward_count, tree_count, way_count;
    struct way ways[MAX_COPIES];
    /* While this lasts, `ways` are still those of a plan, for packets up to this size. */
    struct {
        __u64 until;
        __u32 plan, size;
    } kept;
};

MAP(work, PERCPU_ARRAY, __u32, struct work, 1, 0);

struct job {
    struct __sk_buff *skb;
    struct node *node;
    struct work *work;
    struct counters *counters;
};

INLINE int pass_up(struct job *job)
{
    job->counters->of[PASSED_UP]++;
    return NOT_OURS;
}

/* A packet from a LAN goes on to the stack even when we have routed it, since a program on this
 * machine may have joined its group. The socket engine takes only frames typed as multicast. */
INLINE int finish(struct job *job, enum counter arrival)
{
    job->counters->of[arrival]++;
    if (arrival == TUNNEL_IN)
        return TC_ACT_STOLEN;
    bpf_skb_change_type(job->skb, PACKET_BROADCAST);
    return NOT_OURS;
}

INLINE int drop(struct job *job, enum counter arrival, enum counter reason)
{
    job->counters->of[reason]++;
    return finish(job, arrival);
}

/* Refusals are counted only once the packet is ours to finish. */
INLINE void count_refusals(struct job *job)
{
    job->counters->of[HOP_LIMIT] += job->work->refused[HOP_LIMIT];
    job->counters->of[OFF_PATH] += job->work->refused[OFF_PATH];
    job->counters->of[BLOCKED_OUT] += job->work->refused[BLOCKED_OUT];
    job->counters->of[STOPPED] += job->work->refused[STOPPED];
}

/* Take the lowest of work->candidates, so that the cost follows the copies and not the peers. */
INLINE __u32 next_candidate(struct work *work)
{
#pragma unroll
    for (int at = 0; at < PEER_WORDS; at++) {
        __u64 *word = &work->candidates.words[at], lowest = *word & -*word;

        *word ^= lowest;
        if (lowest)
            return 64 * at + __builtin_popcountll(lowest - 1);
    }
    return NO_PEER;
}

INLINE void note_stream(void *streams, __u32 number, const struct channel *channel)
{
    struct neighbor_channel stream = {number, *channel};

    if (!bpf_map_lookup_elem(streams, &stream))
        bpf_map_update_elem(streams, &stream, &stream.asn, BPF_NOEXIST);
}

INLINE bool ipv4_header_is_sound(struct job *job, __u32 offset)
{
    union ip *ip = &job->work->inner;
    __u64 size = (ip->v4.version_and_size & 0x0f) * 4;

    if (job->work->inner_size < size)
        return false;
    if (size == sizeof(ip->v4))
        return fold(sum_20(ip)) == 0xffff;
    OPAQUE(size);
    if (size < sizeof(ip->v4) || size > MAX_IP_HEADER ||
        bpf_skb_load_bytes(job->skb, offset, ip->bytes, size))
        return false;
    return fold(bpf_csum_diff(NULL, 0, ip->bytes, size, 0)) == 0xffff;
}

/* Read and check the IP header at `offset`. */
INLINE bool read_inner(struct job *job, __u32 offset)
{
    struct work *work = job->work;
    union ip *ip = &work->inner;

    if (bpf_skb_load_bytes(job->skb, offset, &ip->v4, sizeof(ip->v4)))
        return false;

    __u8 version = ip->bytes[0] >> 4;
    if (version == 6) {
        work->inner_size = sizeof(ip->v6) + ntohs(ip->v6.payload_size);
        if (bpf_skb_load_bytes(job->skb, offset, &ip->v6, sizeof(ip->v6)))
            return false;
    } else {
        work->inner_size = ntohs(ip->v4.total);
        if (version != 4 || !ipv4_header_is_sound(job, offset))
            return false;
    }
    work->inner_v6 = version == 6;
    work->channel = addresses_of(ip, work->inner_v6);
    return offset + work->inner_size <= job->skb->len;
}
