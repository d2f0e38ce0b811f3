/* Making the copies of a packet, by rewriting it and cloning it for each. */
#pragma once

#include "ways.h"

#define OUTER_TTL 64
#define TREE_HOP_LIMIT 64
#define AREAS_SLOT 63 /* among the other borders */

/* A copy whose next hop has no known MAC address comes round to us again with this mark, and the
 * interface in its low bits. bpf_redirect_neigh can then have it resolved, which a clone cannot. */
#define UNRESOLVED_MARK 0xe7000000
#define MARK_IFINDEX 0x00ffffff

INLINE long resize(struct job *job, __u32 room, __u64 flags)
{
    __s32 change = room - job->work->room;
    long error = change ? bpf_skb_adjust_room(job->skb, change, BPF_ADJ_ROOM_MAC, flags) : 0;

    if (!error)
        job->work->room = room;
    return error;
}

/* Leave `room` bytes between the Ethernet header and the inner packet. */
INLINE long make_room(struct job *job, __u32 room, bool v6)
{
    struct work *work = job->work;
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
    return error || resize(job, room, 0);
}

/* Make the frame hold the inner packet alone. */
INLINE long unwrap(struct job *job, const __u8 macs[12])
{
    struct ethernet frame = {.type = ethertype(job->work->inner_v6)};

    memcpy(&frame, macs, 12);
    return make_room(job, 0, job->work->inner_v6) ||
           bpf_skb_store_bytes(job->skb, 0, &frame, sizeof(frame), 0);
}

/* Write the `size` bytes of headers that start at `frame` in the work area. */
INLINE long store_headers(struct job *job, struct ethernet *frame, const struct exit *exit, bool v6, __u64 size)
{
    memcpy(frame, __builtin_assume_aligned(exit->macs, 2), 12);
    frame->type = ethertype(v6);
    OPAQUE(size);
    if (size <= ETHERNET_SIZE || size > ETHERNET_SIZE + ip_size(v6) + sizeof(struct udp) + sizeof(struct shim))
        return -1;
    if (!job->work->summed)
        return bpf_skb_store_bytes(job->skb, 0, frame, size, 0);
    return bpf_skb_store_bytes(job->skb, 0, frame, ETHERNET_SIZE, 0) ||
           bpf_skb_store_bytes(job->skb, ETHERNET_SIZE, frame + 1, size - ETHERNET_SIZE, BPF_F_RECOMPUTE_CSUM);
}

INLINE long wrap(struct job *job, const struct exit *exit, const struct endpoint *to, __u32 shim_size)
{
    struct work *work = job->work;
    bool v6 = is_v6(&to->address);
    __u32 udp_size = sizeof(work->udp) + shim_size + work->inner_size;
    __u32 room = ip_size(v6) + sizeof(work->udp) + shim_size;

    if (make_room(job, room, v6))
        return -1;
    work->udp = (struct udp){job->node->port, to->port, htons(udp_size), 0};
    if (v6) {
        work->front.v6.ip = (struct ipv6){
            .version_and_flow = htonl(6 << 28),
            .payload_size = htons(udp_size),
            .next_header = PROTOCOL_UDP,
            .hop_limit = OUTER_TTL,
            .source = job->node->sends_from[1],
            .destination = to->address,
        };
        return store_headers(job, &work->front.v6.frame, exit, true, ETHERNET_SIZE + room);
    }
    struct ipv4 ip = {
        .version_and_size = PLAIN_IPV4,
        .total = htons(sizeof(ip) + udp_size),
        .id = work->next_id++, /* DF is clear, so a router further on may fragment */
        .ttl = OUTER_TTL,
        .protocol = PROTOCOL_UDP,
        .source = job->node->sends_from[0].words[3],
        .destination = to->address.words[3],
    };
    /* From the values: reading back words that were written in parts would stall the processor. */
    ip.checksum = ~fold((__u64)PLAIN_IPV4 + ip.total + ip.id + (OUTER_TTL | PROTOCOL_UDP << 8) +
                        ip.source + ip.destination);
    work->front.v4.ip = ip;
    return store_headers(job, &work->front.v4.frame, exit, false, ETHERNET_SIZE + room);
}

/* Send the inner packet down `way`, behind the first `shim_size` bytes of work->shim. */
INLINE void send_tunnel(struct job *job, const struct way *way, const struct endpoint *to, __u32 shim_size)
{
    struct __sk_buff *skb = job->skb;

    if (!way->exit.ifindex) {
        job->counters->of[NO_ROUTE]++;
        return;
    }
    long error = wrap(job, &way->exit, to, shim_size);
    if (!error && way->unresolved) {
        __u32 mark = skb->mark;

        skb->mark = UNRESOLVED_MARK | way->exit.ifindex;
        error = bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
        skb->mark = mark;
    } else if (!error) {
        error = bpf_clone_redirect(skb, way->exit.ifindex, 0);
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

/* DCM's core for the packet's group. */
INLINE struct endpoint *core_of(const struct job *job)
{
    return element(&cores, ntohl(job->work->channel.group.words[3]) & job->node->range_mask);
}

INLINE void find_inside(struct work *work)
{
    struct channel any_source = {.group = work->channel.group};
    struct target_set *set = bpf_map_lookup_elem(&deliveries, &work->channel);

    if (!set)
        set = bpf_map_lookup_elem(&deliveries, &any_source);
    work->inside = set ? *set : (struct target_set){};
}

/* CM's entry for the packet: its source's or, if allowed, its group's. */
INLINE bool find_switch_entry(struct work *work, bool any_source)
{
    struct channel of_group = {.group = work->channel.group};
    struct switch_entry *entry = bpf_map_lookup_elem(&switch_entries, &work->channel);

    if (!entry && any_source)
        entry = bpf_map_lookup_elem(&switch_entries, &of_group);
    if (entry)
        work->switched = *entry;
    return entry;
}

static long plan_port(__u32 index, struct job *job)
{
    __u32 slot = next_candidate(job->work);

    if (slot == NO_PEER)
        return STOP;

    struct endpoint *to = element(&area_sessions, slot);
    if (!to || !to->port || job->work->switch_hops == 0)
        return give_up(job);
    return add_way(job, to, SHIM_FIXED, slot);
}

/* Find the ways out of the entry's LANs and tunnels. */
INLINE void plan_ports(struct job *job, __u32 hop_limit)
{
    struct work *work = job->work;

    work->inside = work->switched.outgoing.lans;
    work->candidates = work->switched.outgoing.tunnels;
    work->switch_hops = hop_limit;
    bpf_loop(MAX_PEERS, plan_port, job, 0);
}

/* On CM's border, for a packet from another domain. The socket engine names any reason to drop it. */
INLINE void plan_entering(struct job *job)
{
    struct work *work = job->work;
    __u32 before = work->way_count;

    if (!find_switch_entry(work, true) || !(work->switched.incoming.lans.borders >> AREAS_SLOT) ||
        work->switched.discards) {
        give_up(job);
        return;
    }
    plan_ports(job, TREE_HOP_LIMIT);
    if (work->way_count == before && !has_lans(work))
        give_up(job);
}

/* Find who in the domain wants the packet: our LANs, the areas and, if asked, other borders. */
INLINE void plan_inside(struct job *job, bool borders_too)
{
    struct work *work = job->work;

    find_inside(work);
    if (work->inside.borders << 1 && borders_too)
        bpf_loop(MAX_BORDERS, plan_border, job, 0);
    work->to_areas |= work->inside.borders >> AREAS_SLOT;
    if (has_switch && work->to_areas)
        plan_entering(job);
    if (!has_areas || !work->to_areas)
        return;

    struct endpoint *core = core_of(job);
    if (!core || !core->port) {
        give_up(job);
        return;
    }
    work->core = *core;
    add_way(job, &work->core, SHIM_FIXED, AREAS_SLOT);
}

/* To another border, DCM's core or a tunnel of CM. work->shim already holds the origin and sequence number. */
static long send_inward(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct way *way = way_at(work, work->onward_count + work->tree_count + index);
    struct shim *shim = &work->shim;

    if (!way)
        return STOP;

    bool to_core = !has_switch && way->source == AREAS_SLOT;
    struct endpoint *to = has_switch ? element(&area_sessions, way->source)
                          : to_core  ? &work->core
                                     : element(&other_borders, way->source);
    if (!to)
        return STOP;
    shim->hashes_and_length = shim->length_high = 0;
    shim->number = to_core ? htons((job->node->is_border ? INBOUND : REGISTER) << 8) : 0;
    shim->version_and_type = has_switch ? SHIM_FOR_CM : to_core ? SHIM_FOR_DCM : SHIM_FOR_FRM;
    shim->hop_limit = has_switch ? work->switch_hops : to_core ? TREE_HOP_LIMIT : 1;
    seal_shim(shim, 0);
    send_tunnel(job, way, to, SHIM_FIXED);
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

    bool failed = unwrap(job, macs) || bpf_clone_redirect(job->skb, lan->ifindex, 0);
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
    /* The packets of a burst go the ways of the first. */
    bool alone = !relayed && !work->way_count;
    if (alone && work->now < work->kept.until && work->flow.plan == work->kept.plan &&
        work->inner_size <= work->kept.size) {
        work->way_count = work->flow.tunnel_count;
    } else {
        bpf_loop(work->flow.tunnel_count, plan_tunnel, job, 0);
        work->kept.until = alone && !work->give_up ? work->now + ROUTE_LIFETIME_NS : 0;
        work->kept.plan = work->flow.plan;
        work->kept.size = work->inner_size;
    }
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

/* To our LANs, areas and other borders, and down the flow's trees. */
INLINE void deliver(struct job *job)
{
    struct work *work = job->work;

    if (has_switch)
        job->skb->priority = work->switched.priority;
    if (has_lans(work))
        bpf_loop(job->node->lan_count, send_on_lan, job, 0);
    bpf_loop(work->way_count - work->onward_count - work->tree_count, send_inward, job, 0);
    if (has_switch)
        job->skb->priority = 0;
    bpf_loop(work->tree_count, start_tree, job, 0);
}
