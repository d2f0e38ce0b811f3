/* BGMP's trees: the peers that a packet is copied to. See ../trees.py. */
#pragma once

#include "copies.h"
#include "policy.h"

#define SHARED (UP | DOWN)

INLINE struct rootward *range_of(enum range_table table, const struct address *address)
{
    struct range key = {8 * (sizeof(key) - 4), table, *address};

    return bpf_map_lookup_elem(&ranges, &key);
}

INLINE bool is_source_specific(const struct work *work)
{
    if (work->inner_v6)
        return (ntohl(work->channel.group.words[0]) & 0x00f0ffff) == 0x00300000;
    return ntohl(work->channel.group.words[3]) >> 24 == 232;
}

/* The route to the unicast prefix in a group of 234/8 or RFC 3306. */
INLINE struct rootward *embedded_root(const struct work *work)
{
    const __be32 *words = work->channel.group.words;

    if (!work->inner_v6) {
        struct address root = mapped(htonl(ntohl(words[3]) << 8));

        return ntohl(words[3]) >> 24 == 234 ? range_of(UNICAST_4, &root) : NULL;
    }
    __u32 length = ntohl(words[0]) & 0xffff;
    if ((ntohl(words[0]) >> 20 & 0x0f) != 3 || length < 1 || length > 64)
        return NULL;

    __u64 prefix = ((__u64)ntohl(words[1]) << 32 | ntohl(words[2])) >> (64 - length) << (64 - length);
    struct address root = {{htonl(prefix >> 32), htonl(prefix)}};
    return range_of(UNICAST_6, &root);
}

/* Note whether the packet's group is BGMP's, and its way toward the root. */
INLINE void find_root(struct job *job)
{
    struct work *work = job->work;

    work->on_trees = false;
    if (!job->node->has_trees || !crosses_boundary(job))
        return;

    struct rootward *pin = range_of(PINS, &work->channel.group), *found = NULL;
    if (pin && pin->also_frm)
        return;
    if (!is_source_specific(work)) {
        found = range_of(GROUPS, &work->channel.group);
        if (!found && pin)
            found = embedded_root(work);
    }
    work->root = found ? *found : (struct rootward){NO_PEER};
    if (pin)
        work->root.also_frm = false;
    work->on_trees = found || pin;
}

/* Copy the packet's (S,G) entry, or else make one from its (*,G). */
INLINE void find_entry(struct work *work)
{
    struct source_entry *entry = bpf_map_lookup_elem(&source_entries, &work->channel);

    if (entry) {
        work->entry = *entry;
        return;
    }
    struct range key = {8 * (sizeof(key) - 4), GROUPS, work->channel.group};
    struct peer_set *children = bpf_map_lookup_elem(&shared_entries, &key);

    work->entry = (struct source_entry){.parent = NO_PEER};
    if (children)
        work->entry.children = *children;
}

INLINE bool has_peer(const struct peer_set *set, __u32 slot)
{
    return set->words[slot / 64 % PEER_WORDS] >> slot % 64 & 1;
}

/* The course of the copy for a peer, or 0. */
INLINE __u32 course_to(const struct job *job, __u32 slot, const struct tree_peer *peer)
{
    const struct work *work = job->work;
    bool shared = work->course & SHARED, from_inside = work->sender.asn == job->node->asn;
    __u32 course = 0;

    if (shared && slot != work->sender_slot && !(from_inside && peer->asn == job->node->asn)) {
        if (work->course & UP && slot == work->root.parent)
            course = UP;
        else if (has_peer(&work->entry.children, slot))
            course = DOWN;
    }
    if ((work->course & BRANCH || (shared && work->entry.tapped)) && has_peer(&work->entry.branch, slot))
        course |= BRANCH;
    return course;
}

static long plan_peer(__u32 index, struct job *job)
{
    struct work *work = job->work;
    __u32 slot = next_candidate(work);

    if (slot == NO_PEER)
        return STOP;

    struct tree_peer *peer = element(&tree_peers, slot);
    __u32 course = peer && peer->asn ? course_to(job, slot, peer) : 0;
    if (!peer || !course)
        return CONTINUE;

    work->named++;
    if (work->shim.hop_limit <= 1)
        work->refused[HOP_LIMIT]++;
    else if (!policy_allows(job, peer->asn, true))
        work->refused[BLOCKED_OUT]++;
    else
        return add_way(job, &peer->forwarder, SHIM_FIXED, course << 8 | slot);
    return CONTINUE;
}

/* Find the ways for work->course. They stand where those along an FRM header would. */
INLINE void plan_peers(struct job *job)
{
    struct work *work = job->work;
    __u32 parent = work->root.parent;

    for (int at = 0; at < PEER_WORDS; at++)
        work->candidates.words[at] = work->entry.children.words[at] | work->entry.branch.words[at];
    if (parent < MAX_PEERS)
        work->candidates.words[parent / 64 % PEER_WORDS] |= 1ULL << parent % 64;
    bpf_loop(MAX_PEERS, plan_peer, job, 0);
    work->onward_count = work->way_count;
}

/* work->shim already holds the packet's origin, sequence number and hop limit. */
static long send_to_peer(__u32 index, struct job *job)
{
    struct way *way = way_at(job->work, index);
    struct tree_peer *peer = way ? element(&tree_peers, way->source & 0xff) : NULL;
    struct shim *shim = &job->work->shim;

    if (!way || !peer)
        return STOP;
    shim->hashes_and_length = shim->length_high = 0;
    shim->version_and_type = SHIM_FOR_BGMP;
    shim->number = htons(way->source >> 8);
    seal_shim(shim, 0);
    send_tunnel(job, way, &peer->forwarder, SHIM_FIXED);
    return CONTINUE;
}
