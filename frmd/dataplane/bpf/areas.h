/* DCM: a packet's ways inside a domain of areas. See ../areas.py. */
#pragma once

#include "copies.h"
#include "seen.h"

#define ANY_ROUTER 0xfffffffd
#define MOST_LISTED 64
#define RELAYED 0x8000 /* in a way's source, above a place in the list and a session's slot */

struct listed {
    __be32 number;
    __u8 parent, leaf;
    __u16 unused;
};

static long plan_branch(__u32 index, struct job *job)
{
    __u32 slot = next_candidate(job->work);

    if (slot == NO_PEER)
        return STOP;

    struct endpoint *to = element(&area_sessions, slot);
    return to ? add_way(job, to, SHIM_FIXED, slot) : CONTINUE;
}

/* Find the ways down our area's tree. */
INLINE void plan_down(struct job *job)
{
    struct work *work = job->work;
    struct range key = {8 * (sizeof(key) - 4), AREA_TREES, work->channel.group};
    struct peer_set *children = bpf_map_lookup_elem(&shared_entries, &key);

    if (!children)
        return;
    work->candidates = *children;
    work->named++;
    bpf_loop(MAX_PEERS, plan_branch, job, 0);
}

static long plan_relay(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct listed *entry = (struct listed *)work->shim.tree + index % MOST_LISTED;
    __u32 ours = ntohs(work->shim.number) & 0xff, place = index + 1;

    if (entry->parent != ours || place <= ours)
        return CONTINUE;

    __u32 number = ntohl(entry->number), *found = bpf_map_lookup_elem(&area_slots, &number);
    __u32 slot = found ? *found : NO_PEER;
    struct endpoint *to = element(&area_sessions, slot);
    work->named++;
    if (to)
        return add_way(job, to, SHIM_FIXED + (entry->leaf ? 0 : work->tree_size), RELAYED | place << 8 | slot);
    work->refused[NO_ROUTE]++;
    return CONTINUE;
}

/* work->shim already holds the packet's origin, sequence number, hop limit and list. */
static long send_in_areas(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct way *way = way_at(work, index);
    struct endpoint *to = way ? element(&area_sessions, way->source & 0xff) : NULL;
    struct shim *shim = &work->shim;

    if (!way || !to)
        return STOP;

    __u32 size = way->leaf ? 0 : work->tree_size;
    shim->hashes_and_length = size / 4 & 0x0f;
    shim->length_high = size / 4 >> 4;
    shim->version_and_type = SHIM_FOR_DCM;
    shim->number = htons(way->source & RELAYED ? ACROSS << 8 | (way->source & ~RELAYED) >> 8 : DOWN_THE_AREA << 8);
    seal_shim(shim, size ? work->tree_sum : 0);
    send_tunnel(job, way, to, SHIM_FIXED + size);
    return CONTINUE;
}

/* For a host's packet on a router that is not the border. Returns the flow's account if we are its DCR. */
INLINE struct usage *plan_from_host(struct job *job)
{
    struct endpoint *core = core_of(job);

    job->work->to_areas = !core || core->port;
    if (job->work->to_areas)
        return NULL;
    plan_down(job);
    job->work->onward_count = job->work->way_count;
    return plan_flow(job, false);
}

INLINE int carry_in_areas(struct job *job, enum leg leg)
{
    struct work *work = job->work;
    struct shim *shim = &work->shim;

    work->refused[NO_ROUTE] = 0;
    bpf_loop(work->tree_size / sizeof(struct listed), plan_relay, job, 0);
    plan_down(job);
    work->onward_count = work->way_count;
    struct usage *account = leg < ACROSS ? plan_flow(job, leg == INBOUND) : NULL;
    find_inside(work);
    if (cannot_finish(job))
        return pass_up(job);

    bool named = work->named || work->tree_count;
    if (!named && !has_lans(work))
        return drop(job, TUNNEL_IN, leg < ACROSS ? NO_MEMBERS : UNWANTED);
    if (named && shim->hop_limit <= 1) {
        job->counters->of[HOP_LIMIT]++;
    } else if (named) {
        if (!admit(shim, ANY_ROUTER, leg == DOWN_THE_AREA ? DOWN_THE_AREA : ACROSS, 0))
            return drop(job, TUNNEL_IN, REPEATED_HEADER);
        job->counters->of[NO_ROUTE] += work->refused[NO_ROUTE];
        if (account)
            charge(account, work);
        shim->hop_limit--;
        bpf_loop(work->onward_count, send_in_areas, job, 0);
        bpf_loop(work->tree_count, start_tree, job, 0);
    }
    if (!has_lans(work))
        return finish(job, TUNNEL_IN);
    if (!admit(shim, 0, 0, 0))
        return drop(job, TUNNEL_IN, DUPLICATE);
    bpf_loop(job->node->lan_count, send_on_lan, job, 0);
    return finish(job, TUNNEL_IN);
}
