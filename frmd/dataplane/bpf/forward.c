/* The eBPF engine, at tc ingress. It makes the decisions of ../model.py, in the same order. */

#include "areas.h"
#include "trees.h"

/* In place of a sender, for the sighting of a packet on a BGMP tree. */
#define ANY_PEER 0xffffffff
#define ANY_BORDER 0xfffffffe

/* Find the ways of a packet of our own domain toward others. Returns its account, if FRM carries it. */
INLINE struct usage *plan_outward(struct job *job)
{
    struct work *work = job->work;

    work->sender.asn = 0;
    find_root(job);
    if (work->on_trees) {
        work->course = UP;
        work->sender_slot = NO_PEER;
        work->shim.hop_limit = TREE_HOP_LIMIT;
        find_entry(work);
        plan_peers(job);
    }
    return !work->on_trees || work->root.also_frm ? plan_flow(job, false) : NULL;
}

/* CM: see ../switch.py */

/* Find the ways of a packet that its entry takes. Returns its account, if FRM carries it too. */
INLINE struct usage *plan_switching(struct job *job, bool ours, __u32 hop_limit)
{
    struct work *work = job->work;
    bool leaves = ours && work->switched.outgoing.lans.borders >> AREAS_SLOT;
    struct usage *account = leaves ? plan_outward(job) : NULL;

    plan_ports(job, hop_limit);
    return account;
}

INLINE int carry_on_switch(struct job *job)
{
    struct work *work = job->work;
    __u32 word = work->sender_slot / 64 % PEER_WORDS;
    __u64 bit = 1ULL << work->sender_slot % 64;

    if (!find_switch_entry(work, true) || !(work->switched.incoming.tunnels.words[word] & bit))
        return drop(job, TUNNEL_IN, OFF_TREE);
    if (work->switched.discards)
        return drop(job, TUNNEL_IN, NOT_ADMITTED);
    work->switched.outgoing.tunnels.words[word] &= ~bit;

    __u32 hops_left = work->shim.hop_limit ? work->shim.hop_limit - 1 : 0;
    struct usage *account = plan_switching(job, ntohl(work->shim.origin) == job->node->asn, hops_left);
    if (cannot_finish(job))
        return pass_up(job);
    if (!admit(&work->shim, 0, 0, 0))
        return drop(job, TUNNEL_IN, DUPLICATE);
    count_refusals(job);
    if (account)
        charge(account, work);
    if (!work->way_count && !work->named && !has_lans(work))
        return drop(job, TUNNEL_IN, NO_MEMBERS);
    work->shim.hop_limit = TREE_HOP_LIMIT - 1;
    bpf_loop(work->onward_count, send_to_peer, job, 0);
    deliver(job);
    return finish(job, TUNNEL_IN);
}

/* From a host on one of our LANs */

INLINE long decrement_ttl(struct job *job)
{
    union ip *ip = &job->work->inner;

    if (job->work->inner_v6) {
        ip->v6.hop_limit--;
    } else {
        /* RFC 1624: the TTL is the first byte of its word. */
        ip->v4.checksum = ~fold((__u16)~ip->v4.checksum + (__u16)~htons(0x0100));
        ip->v4.ttl--;
    }
    return bpf_skb_store_bytes(job->skb, ETHERNET_SIZE, ip, sizeof(ip->v4), BPF_F_RECOMPUTE_CSUM);
}

INLINE int from_lan(struct job *job, __u32 slot)
{
    struct __sk_buff *skb = job->skb;
    struct work *work = job->work;

    if (!is_forwarder(work, slot))
        return drop(job, LAN_IN, NOT_FORWARDER);
    if (skb->gso_size || dial(OVERFLOWED))
        return pass_up(job);
    if (!read_inner(job, ETHERNET_SIZE) || work->inner_v6 != work->front_v6)
        return drop(job, LAN_IN, MALFORMED_PACKET);
    if ((work->inner_v6 ? work->inner.v6.hop_limit : work->inner.v4.ttl) <= 1) {
        note_stream(&expired, 0, &work->channel);
        return drop(job, LAN_IN, TTL_EXPIRED);
    }

    struct lan_source source = {8 * (sizeof(source) - 4), skb->ifindex, work->channel.source};
    if (!bpf_map_lookup_elem(&lan_sources, &source))
        return drop(job, LAN_IN, FOREIGN_SOURCE);

    bool within_areas = has_areas && !job->node->is_border;
    work->sender.asn = work->room = 0;
    struct usage *account;
    if (has_switch) {
        if (!find_switch_entry(work, false) ||
            !(work->switched.incoming.lans.lans[slot / 64 % (MAX_LANS / 64)] >> slot % 64 & 1))
            return pass_up(job);
        note_stream(&active_senders, skb->ifindex, &work->channel);
        if (work->switched.discards)
            return drop(job, LAN_IN, NOT_ADMITTED);
        account = plan_switching(job, true, TREE_HOP_LIMIT);
    } else {
        account = within_areas ? plan_from_host(job) : plan_outward(job);
        plan_inside(job, account != NULL);
    }
    work->inside.lans[slot / 64 % (MAX_LANS / 64)] &= ~(1ULL << slot % 64);
    if (cannot_finish(job))
        return pass_up(job);

    count_refusals(job);
    bool wanted = work->way_count || work->named || has_lans(work);
    if (account && (wanted || !within_areas))
        charge(account, work);
    if (!wanted)
        return drop(job, LAN_IN, NO_MEMBERS);

    __u64 *next = element(&dials, SEQUENCE);
    __u32 unpadded = ETHERNET_SIZE + work->inner_size;
    __u8 macs[12];
    if (!next || (skb->len > unpadded && bpf_skb_change_tail(skb, unpadded, 0)) ||
        bpf_skb_load_bytes(skb, 0, macs, sizeof(macs)) || decrement_ttl(job))
        return drop(job, LAN_IN, SEND_FAILED);

    __u64 sequence = __sync_fetch_and_add(next, 1);
    work->shim.origin = htonl(job->node->asn);
    work->shim.sequence[0] = htonl(sequence >> 32);
    work->shim.sequence[1] = htonl(sequence);
    work->shim.hop_limit = TREE_HOP_LIMIT - 1;
    if (within_areas || (has_areas && work->to_areas) || has_switch)
        admit(&work->shim, 0, 0, 0); /* it may come back down a tree */
    if (within_areas)
        bpf_loop(work->onward_count, send_in_areas, job, 0);
    else
        bpf_loop(work->onward_count, send_to_peer, job, 0);
    deliver(job);
    unwrap(job, macs);
    return finish(job, LAN_IN);
}

/* From another forwarder */

static long weigh_word(__u32 index, struct job *job)
{
    __u32 word = job->work->shim.tree_words[index % (MAX_TREE / 4)];

    job->work->tree_sum += word;
    job->work->tree_ones += __builtin_popcount(word);
    return CONTINUE;
}

/* Read the rest of the shim at `offset`. Returns the reason to drop it, TUNNEL_IN or PASSED_UP. */
INLINE enum counter read_shim(struct job *job, __u32 offset)
{
    struct work *work = job->work;
    struct shim *shim = &work->shim;

    bool for_dcm = shim->version_and_type == SHIM_FOR_DCM && has_areas;
    bool for_cm = shim->version_and_type == SHIM_FOR_CM && has_switch;
    if (shim->version_and_type != SHIM_FOR_FRM && shim->version_and_type != SHIM_FOR_BGMP && !for_dcm && !for_cm)
        return UNKNOWN_VERSION;

    __u64 size = 4 * (shim->length_high << 4 | (shim->hashes_and_length & 0x0f));
    work->tree_size = size;
    work->hash_count = shim->hashes_and_length >> 4;
    work->tree_sum = work->tree_ones = 0;
    OPAQUE(size);
    if (size && (shim->version_and_type == SHIM_FOR_BGMP || for_cm))
        return MALFORMED_SHIM;
    if (size > MAX_TREE)
        return PASSED_UP;
    if (size > 0 && bpf_skb_load_bytes(job->skb, offset + SHIM_FIXED, shim->tree, size))
        return MALFORMED_SHIM;
    bpf_loop(size / 4, weigh_word, job, 0);

    __u8 claimed[2] = {shim->checksum[0], shim->checksum[1]};
    seal_shim(shim, work->tree_sum);
    if (claimed[0] != shim->checksum[0] || claimed[1] != shim->checksum[1])
        return BAD_CHECKSUM;
    if (for_dcm) {
        __u32 leg = ntohs(shim->number) >> 8;
        bool sound = leg >= REGISTER && leg <= OUTBOUND && !(size % sizeof(struct listed));

        return sound && (!size || leg == ACROSS) ? TUNNEL_IN : MALFORMED_SHIM;
    }
    if (size && work->hash_count < MIN_HASHES)
        return TOO_FEW_HASHES;
    if (work->tree_ones > size * MOST_ONES_PER_BYTE)
        return OVERFULL_FILTER;
    if (ntohl(shim->origin) == job->node->asn && work->sender.asn != job->node->asn)
        return OWN_ORIGIN;
    return TUNNEL_IN;
}

INLINE bool tree_names(const struct work *work, const struct next_hop *hop)
{
    for (__u32 i = 0; i < MAX_HASHES && i < work->hash_count; i++) {
        __u32 position = (__u64)hop->hashes[i] * (work->tree_size * 8) >> 32;

        if (!(work->shim.tree[position / 8 % MAX_TREE] & 0x80 >> position % 8))
            return false;
    }
    return true;
}

static long match_edge(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct next_hop *hop = element(&next_hops, work->first_hop + index);

    if (!hop || hop->asn == work->sender.asn || !tree_names(work, hop))
        return CONTINUE;

    struct neighbor_channel stream = {hop->asn, work->channel};
    work->named++;
    if (work->shim.hop_limit <= 1)
        work->refused[HOP_LIMIT]++;
    else if (hop->customers_only && !work->sender.customer_routes)
        work->refused[OFF_PATH]++;
    else if (!policy_allows(job, hop->asn, true))
        work->refused[BLOCKED_OUT]++;
    else if (work->any_stops && bpf_map_lookup_elem(&stops, &stream))
        work->refused[STOPPED]++;
    else
        return add_way(job, &hop->to, SHIM_FIXED + (hop->leaf ? 0 : work->tree_size), index);
    return CONTINUE;
}

/* Find the ways along the header. */
INLINE void plan_onward(struct job *job)
{
    struct work *work = job->work;
    __u64 half = dial(NEXT_HOPS_HALF);

    work->first_hop = (half & 1) * MAX_COPIES;
    work->any_stops = dial(STOP_COUNT) != 0;
    if (work->tree_size)
        bpf_loop(half >> 32, match_edge, job, 0);
    work->onward_count = work->way_count;
}

static long send_onward(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct shim *shim = &work->shim;
    struct way *way = way_at(work, index);

    if (!way)
        return STOP;

    __u32 size = way->leaf ? 0 : work->tree_size;
    shim->hashes_and_length = size ? work->hash_count << 4 | (size / 4 & 0x0f) : 0;
    shim->length_high = size / 4 >> 4;
    seal_shim(shim, size ? work->tree_sum : 0);

    struct next_hop *hop = element(&next_hops, work->first_hop + way->source);
    if (hop)
        send_tunnel(job, way, &hop->to, SHIM_FIXED + size);
    return CONTINUE;
}

INLINE int carry(struct job *job)
{
    struct work *work = job->work;
    struct shim *shim = &work->shim;

    plan_onward(job);
    /* Another border of ours has served the other borders and the aggregated customers itself. */
    bool from_outside = work->sender.asn != job->node->asn;
    struct usage *account = job->node->relays && from_outside ? plan_flow(job, true) : NULL;
    plan_inside(job, from_outside);
    if (cannot_finish(job))
        return pass_up(job);
    count_refusals(job);

    bool wanted = work->way_count > work->onward_count || has_lans(work);
    if (!work->named && !wanted) {
        note_stream(&unwanted, work->sender.asn, &work->channel);
        return drop(job, TUNNEL_IN, UNWANTED);
    }
    if (work->onward_count && !admit(shim, work->sender.asn, ntohs(shim->number), shim->hop_limit))
        return drop(job, TUNNEL_IN, REPEATED_HEADER);

    shim->hop_limit--;
    bpf_loop(work->onward_count, send_onward, job, 0);
    if (!wanted)
        return finish(job, TUNNEL_IN);
    if (!admit(shim, 0, 0, 0))
        return drop(job, TUNNEL_IN, DUPLICATE);
    if (work->tree_count && account)
        charge(account, work);
    deliver(job);
    return finish(job, TUNNEL_IN);
}

INLINE int carry_on_tree(struct job *job)
{
    struct work *work = job->work;
    struct shim *shim = &work->shim;

    find_entry(work);
    work->course = ntohs(shim->number) & (work->entry.parent == work->sender_slot ? SHARED | BRANCH : SHARED);
    if (!work->course)
        return drop(job, TUNNEL_IN, OFF_BRANCH);
    find_root(job);
    if (work->on_trees)
        plan_peers(job);
    plan_inside(job, false);
    if (cannot_finish(job))
        return pass_up(job);
    count_refusals(job);
    bool wanted = has_lans(work) || work->to_areas;
    if (!work->named && !wanted)
        return drop(job, TUNNEL_IN, UNWANTED);

    __u32 side = work->sender.asn == job->node->asn ? ANY_BORDER : ANY_PEER;
    if (work->onward_count && !admit(shim, side, work->course, 0))
        return drop(job, TUNNEL_IN, REPEATED_HEADER);

    shim->hop_limit--;
    bpf_loop(work->onward_count, send_to_peer, job, 0);
    if (!wanted)
        return finish(job, TUNNEL_IN);
    if (work->course != UP && !is_source_specific(work))
        note_stream(&arrivals, work->sender_slot << 1 | !!(work->course & BRANCH), &work->channel);
    if (!admit(shim, 0, 0, 0))
        return drop(job, TUNNEL_IN, DUPLICATE);
    deliver(job);
    return finish(job, TUNNEL_IN);
}

/* On the border, from a DCR. */
INLINE int leave_areas(struct job *job)
{
    struct work *work = job->work;

    if (ntohl(work->shim.origin) != job->node->asn)
        return drop(job, TUNNEL_IN, FOREIGN_SOURCE);

    struct usage *account = plan_outward(job);
    if (work->give_up)
        return pass_up(job);
    if (!admit(&work->shim, ANY_ROUTER, OUTBOUND, 0))
        return drop(job, TUNNEL_IN, REPEATED_HEADER);
    count_refusals(job);
    if (account)
        charge(account, work);
    if (!work->way_count && !work->named)
        return drop(job, TUNNEL_IN, NO_MEMBERS);
    work->shim.hop_limit = TREE_HOP_LIMIT - 1;
    bpf_loop(work->onward_count, send_to_peer, job, 0);
    bpf_loop(work->tree_count, start_tree, job, 0);
    return finish(job, TUNNEL_IN);
}

/* A shim for BGMP must come from a peer, one for DCM or CM from a router, and any other from a known forwarder. */
INLINE bool identify(struct job *job, const struct address *from, __u8 type)
{
    struct work *work = job->work;

    if (type == SHIM_FOR_DCM && has_areas) {
        work->sender.asn = job->node->asn;
        return bpf_map_lookup_elem(&area_routers, from);
    }
    if (type == SHIM_FOR_CM && has_switch) {
        __u32 *slot = bpf_map_lookup_elem(&area_routers, from);

        work->sender.asn = job->node->asn;
        if (slot)
            work->sender_slot = *slot;
        return slot;
    }
    if (type == SHIM_FOR_BGMP) {
        __u32 *slot = bpf_map_lookup_elem(&peer_slots, from);
        struct tree_peer *peer = slot ? element(&tree_peers, *slot) : NULL;

        if (!slot || !peer)
            return false;
        work->sender_slot = *slot;
        work->sender.asn = peer->asn;
        return true;
    }
    struct sender *sender = bpf_map_lookup_elem(&senders, from);

    if (sender)
        work->sender = *sender;
    return sender;
}

INLINE int from_tunnel(struct job *job, const struct address *from)
{
    struct work *work = job->work;

    work->room = ip_size(work->front_v6) + sizeof(struct udp);
    bool cut_short = bpf_skb_load_bytes(job->skb, ETHERNET_SIZE + work->room, &work->shim, SHIM_FIXED);
    if (!cut_short && work->shim.version_and_type >= FIRST_PROBING && work->shim.version_and_type <= LAST_PROBING)
        return pass_up(job);
    if (!identify(job, from, cut_short ? 0 : work->shim.version_and_type))
        return drop(job, TUNNEL_IN, UNKNOWN_SENDER);

    enum counter verdict = cut_short ? MALFORMED_SHIM : read_shim(job, ETHERNET_SIZE + work->room);
    if (verdict == PASSED_UP)
        return pass_up(job);
    if (verdict != TUNNEL_IN)
        return drop(job, TUNNEL_IN, verdict);

    work->room += SHIM_FIXED + work->tree_size;
    if (!read_inner(job, ETHERNET_SIZE + work->room) ||
        ETHERNET_SIZE + work->room + work->inner_size != job->skb->len)
        return drop(job, TUNNEL_IN, MALFORMED_PACKET);
    if (!is_routable(&work->inner, work->inner_v6))
        return drop(job, TUNNEL_IN, UNROUTABLE_INNER);
    if (work->sender.asn != job->node->asn && !policy_admits(job))
        return drop(job, TUNNEL_IN, BLOCKED_IN);
    if (has_switch && work->shim.version_and_type == SHIM_FOR_CM)
        return carry_on_switch(job);
    if (!has_areas || work->shim.version_and_type != SHIM_FOR_DCM)
        return work->shim.version_and_type == SHIM_FOR_BGMP ? carry_on_tree(job) : carry(job);

    enum leg leg = ntohs(work->shim.number) >> 8;
    if (leg != DOWN_THE_AREA && !job->node->is_border == (leg == OUTBOUND))
        return drop(job, TUNNEL_IN, WRONG_ROUTER);
    return leg == OUTBOUND ? leave_areas(job) : carry_in_areas(job, leg);
}

/* The stack reassembles fragments, and checks options and UDP checksums; we take the rest. */
INLINE bool is_plain_udp(const struct job *job, bool v6)
{
    const union ip *ip = &job->work->outer;
    __u32 length = ntohs(job->work->udp.length);

    if (job->work->udp.checksum || job->skb->gso_size ||
        ETHERNET_SIZE + ip_size(v6) + length != job->skb->len)
        return false;
    if (v6)
        return ip->bytes[0] >> 4 == 6 && ntohs(ip->v6.payload_size) == length &&
               is_v6(&ip->v6.source);
    return ip->v4.version_and_size == PLAIN_IPV4 && !(ip->v4.fragment & htons(IP_FRAGMENT_BITS)) &&
           fold(sum_20(ip)) == 0xffff && ntohs(ip->v4.total) == sizeof(ip->v4) + length;
}

/* False once frmd has been gone for too long. */
INLINE bool begin(struct job *job, bool v6)
{
    struct work *work = job->work;

    work->now = bpf_ktime_get_ns();
    work->way_count = work->onward_count = work->tree_count = work->give_up = work->named = work->to_areas = 0;
    work->refused[HOP_LIMIT] = work->refused[OFF_PATH] = 0;
    work->refused[BLOCKED_OUT] = work->refused[STOPPED] = 0;
    work->front_v6 = v6;
    work->summed = bpf_csum_update(job->skb, 0) >= 0;
    work->next_id = bpf_get_prandom_u32();
    return work->now <= dial(ALIVE_UNTIL);
}

SEC("tc")
int forward(struct __sk_buff *skb)
{
    struct job job = {skb, element(&node, 0), element(&work, 0), element(&counters, 0)};
    bool v6 = skb->protocol == htons(ETH_P_IPV6);

    if ((!v6 && skb->protocol != htons(ETH_P_IP)) || skb->vlan_present || !job.node || !job.work ||
        !job.counters)
        return NOT_OURS;

    union ip *ip = &job.work->outer;
    if (v6 ? bpf_skb_load_bytes(skb, ETHERNET_SIZE, ip, sizeof(ip->v6))
           : bpf_skb_load_bytes(skb, ETHERNET_SIZE, ip, sizeof(ip->v4)))
        return NOT_OURS;

    struct channel ends = addresses_of(ip, v6);
    if ((skb->mark & ~MARK_IFINDEX) == UNRESOLVED_MARK &&
        bpf_map_lookup_elem(&own_addresses, &ends.source)) {
        __u32 ifindex = skb->mark & MARK_IFINDEX;

        skb->mark = 0;
        return bpf_redirect_neigh(ifindex, NULL, 0, 0);
    }
    if (skb->pkt_type == PACKET_MULTICAST && is_routable(ip, v6)) {
        __u32 *slot = element(&lan_slots, skb->ifindex);

        return slot && begin(&job, v6) ? from_lan(&job, *slot) : NOT_OURS;
    }

    struct udp *udp = &job.work->udp;
    if (skb->pkt_type != PACKET_HOST || (v6 ? ip->v6.next_header : ip->v4.protocol) != PROTOCOL_UDP ||
        bpf_skb_load_bytes(skb, ETHERNET_SIZE + ip_size(v6), udp, sizeof(*udp)) ||
        udp->destination != job.node->port || !bpf_map_lookup_elem(&own_addresses, &ends.group) ||
        !begin(&job, v6))
        return NOT_OURS;
    if (!is_plain_udp(&job, v6) || dial(OVERFLOWED))
        return pass_up(&job);
    return from_tunnel(&job, &ends.source);
}

/* bpf_fib_lookup is offered only to programs that declare a GPL-compatible licence. */
char LICENSE[] SEC("license") = "Dual MIT/GPL";
