/* The eBPF engine, at tc ingress. It makes the decisions of ../model.py, in the same order. */

#include "copies.h"

/* On to other filters and the stack, where the socket engine is listening. */
#define NOT_OURS TC_ACT_UNSPEC

/* A packet from a LAN goes on to the stack even when we have routed it, since a program on this
 * machine may have joined its group. This mark tells the socket engine to leave it alone. */
#define ROUTED_MARK 0xe6000000

INLINE int pass_up(struct job *job)
{
    job->counters->of[PASSED_UP]++;
    return NOT_OURS;
}

INLINE int finish(struct job *job, enum counter arrival)
{
    job->counters->of[arrival]++;
    if (arrival == TUNNEL_IN)
        return TC_ACT_STOLEN;
    job->skb->mark = ROUTED_MARK;
    return NOT_OURS;
}

INLINE int drop(struct job *job, enum counter arrival, enum counter reason)
{
    job->counters->of[reason]++;
    return finish(job, arrival);
}

INLINE __u64 dial(enum dial which)
{
    __u64 *value = element(&dials, which);

    return value ? *value : 0;
}

/* Read and check the IPv4 header at `offset`, options included. */
INLINE bool read_inner(struct job *job, __u32 offset)
{
    struct work *work = job->work;

    if (bpf_skb_load_bytes(job->skb, offset, &work->inner, sizeof(work->inner)))
        return false;

    __u8 version_and_size = work->inner.version_and_size;
    __u64 size = (version_and_size & 0x0f) * 4;
    work->inner_size = ntohs(work->inner.total);
    if (work->inner_size < size || offset + work->inner_size > job->skb->len)
        return false;
    if (version_and_size == PLAIN_IPV4)
        return fold(sum_20(&work->inner)) == 0xffff;

    OPAQUE(size);
    if (version_and_size >> 4 != 4 || size < sizeof(work->inner) || size > MAX_IP_HEADER ||
        bpf_skb_load_bytes(job->skb, offset, work->inner_bytes, size))
        return false;
    return fold(bpf_csum_diff(NULL, 0, work->inner_bytes, size, 0)) == 0xffff;
}

/* From a host on one of our LANs */

INLINE struct tunnel *tunnel_at(struct job *job, __u32 index)
{
    struct tunnel_key key = {job->work->plan, index};

    return bpf_map_lookup_elem(&tunnels, &key);
}

static long plan_tunnel(__u32 index, struct job *job)
{
    struct tunnel *tunnel = tunnel_at(job, index);

    if (tunnel)
        return add_way(job, &tunnel->to, tunnel->shim_size, false);
    job->work->give_up = true;
    return STOP;
}

static long send_from_source(__u32 index, struct job *job)
{
    struct tunnel *tunnel = tunnel_at(job, index);
    struct way *way = way_at(job->work, index);
    struct shim *shim = &job->work->outer.shim;

    if (!tunnel || !way) {
        job->counters->of[SEND_FAILED]++;
        return CONTINUE;
    }
    memcpy(shim, &tunnel->shim, offsetof(struct shim, sequence));
    for (__u32 word = 0; word < MAX_TREE / 4 && SHIM_FIXED + 4 * word < tunnel->shim_size; word++)
        shim->tree_words[word] = tunnel->shim.tree_words[word];
    seal_shim(shim, tunnel->tree_sum);
    send_tunnel(job, way, tunnel->shim_size);
    return CONTINUE;
}

INLINE long decrement_ttl(struct job *job)
{
    struct ipv4 *ip = &job->work->inner;

    /* RFC 1624: the TTL is the first byte of its word. */
    ip->checksum = ~fold((__u16)~ip->checksum + (__u16)~htons(0x0100));
    ip->ttl--;
    return bpf_skb_store_bytes(job->skb, ETHERNET_SIZE, ip, sizeof(*ip), 0);
}

INLINE int from_lan(struct job *job, __u32 slot)
{
    struct __sk_buff *skb = job->skb;
    struct work *work = job->work;

    if (skb->gso_size)
        return pass_up(job);
    if (!read_inner(job, ETHERNET_SIZE))
        return drop(job, LAN_IN, MALFORMED_PACKET);
    if (work->inner.ttl <= 1)
        return drop(job, LAN_IN, TTL_EXPIRED);

    struct channel channel = {mapped(work->inner.source), mapped(work->inner.destination)};
    struct lan_source source = {8 * (sizeof(source) - 4), skb->ifindex, channel.source};
    if (!bpf_map_lookup_elem(&lan_sources, &source))
        return drop(job, LAN_IN, FOREIGN_SOURCE);

    struct flow *flow = bpf_map_lookup_elem(&flows, &channel);
    if (!flow || work->inner_size > flow->fits)
        return pass_up(job);
    work->plan = flow->plan;
    bpf_loop(flow->tunnel_count, plan_tunnel, job, 0);
    find_lans(work);
    work->lans.slots[slot / 64 % (MAX_LANS / 64)] &= ~(1ULL << slot % 64);
    if (work->give_up || (has_lans(work) && work->inner_size > job->node->lan_mtu))
        return pass_up(job);

    __sync_fetch_and_add(&flow->packets, 1);
    if (!work->way_count && !has_lans(work))
        return drop(job, LAN_IN, NO_MEMBERS);

    __u64 *next = element(&dials, SEQUENCE);
    __u32 unpadded = ETHERNET_SIZE + work->inner_size;
    __u8 macs[12];
    if (!next || (skb->len > unpadded && bpf_skb_change_tail(skb, unpadded, 0)) ||
        bpf_skb_load_bytes(skb, 0, macs, sizeof(macs)) || decrement_ttl(job))
        return drop(job, LAN_IN, SEND_FAILED);

    __u64 sequence = __sync_fetch_and_add(next, 1);
    work->outer.shim.sequence[0] = htonl(sequence >> 32);
    work->outer.shim.sequence[1] = htonl(sequence);
    work->room = 0;
    send_on_lans(job);
    bpf_loop(work->way_count, send_from_source, job, 0);
    make_room(job, 0);
    bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0);
    return finish(job, LAN_IN);
}

/* From another forwarder */

static long weigh_word(__u32 index, struct job *job)
{
    __u32 word = job->work->outer.shim.tree_words[index % (MAX_TREE / 4)];

    job->work->tree_sum += word;
    job->work->tree_ones += __builtin_popcount(word);
    return CONTINUE;
}

/* Read the shim into work->outer. Returns the reason to drop it, or TUNNEL_IN, or PASSED_UP. */
INLINE enum counter read_shim(struct job *job)
{
    struct work *work = job->work;
    struct shim *shim = &work->outer.shim;
    __u32 offset = ETHERNET_SIZE + OUTER_SIZE;

    if (bpf_skb_load_bytes(job->skb, offset, shim, SHIM_FIXED))
        return MALFORMED_SHIM;
    if (shim->version_and_type != SHIM_VERSION_AND_TYPE)
        return UNKNOWN_VERSION;

    __u64 size = 4 * (shim->length_high << 4 | (shim->hashes_and_length & 0x0f));
    work->tree_size = size;
    work->hash_count = shim->hashes_and_length >> 4;
    work->tree_sum = work->tree_ones = 0;
    OPAQUE(size);
    if (size > MAX_TREE)
        return PASSED_UP;
    if (size > 0 && bpf_skb_load_bytes(job->skb, offset + SHIM_FIXED, shim->tree, size))
        return MALFORMED_SHIM;
    bpf_loop(size / 4, weigh_word, job, 0);

    __u8 claimed[2] = {shim->checksum[0], shim->checksum[1]};
    seal_shim(shim, work->tree_sum);
    if (claimed[0] != shim->checksum[0] || claimed[1] != shim->checksum[1])
        return BAD_CHECKSUM;
    if (size && work->hash_count < MIN_HASHES)
        return TOO_FEW_HASHES;
    if (work->tree_ones > size * MOST_ONES_PER_BYTE)
        return OVERFULL_FILTER;
    return ntohl(shim->origin) == job->node->asn ? OWN_ORIGIN : TUNNEL_IN;
}

INLINE bool tree_names(const struct work *work, const struct next_hop *hop)
{
    for (__u32 i = 0; i < MAX_HASHES && i < work->hash_count; i++) {
        __u32 position = (__u64)hop->hashes[i] * (work->tree_size * 8) >> 32;

        if (!(work->outer.shim.tree[position / 8 % MAX_TREE] & 0x80 >> position % 8))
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
    if (hop->customers_only && !work->sender.customer_routes) {
        work->off_path++;
        return CONTINUE;
    }
    return add_way(job, &hop->to, SHIM_FIXED + (hop->leaf ? 0 : work->tree_size), hop->leaf);
}

static long send_onward(__u32 index, struct job *job)
{
    struct work *work = job->work;
    struct shim *shim = &work->outer.shim;
    struct way *way = way_at(work, index);

    if (!way)
        return STOP;

    __u32 size = way->leaf ? 0 : work->tree_size;
    shim->hashes_and_length = size ? work->hash_count << 4 | (size / 4 & 0x0f) : 0;
    shim->length_high = size / 4 >> 4;
    seal_shim(shim, size ? work->tree_sum : 0);
    send_tunnel(job, way, SHIM_FIXED + size);
    return CONTINUE;
}

/* Note a sighting, and say whether it is new or can travel further than before. */
INLINE bool admit(const struct shim *shim, __u32 sender, __u32 header, __u32 hop_limit)
{
    struct sighting sighting = {
        .sequence = (__u64)ntohl(shim->sequence[0]) << 32 | ntohl(shim->sequence[1]),
        .origin = ntohl(shim->origin),
        .sender = sender,
        .header = header,
    };

    /* Look first: an insertion that fails still ages the LRU list. */
    __u32 *before = bpf_map_lookup_elem(&seen, &sighting);
    if (!before)
        return bpf_map_update_elem(&seen, &sighting, &hop_limit, BPF_NOEXIST) != -EEXIST;
    if (hop_limit <= *before)
        return false;
    *before = hop_limit;
    return true;
}

INLINE int from_tunnel(struct job *job, __be32 from)
{
    struct work *work = job->work;
    struct shim *shim = &work->outer.shim;
    struct address address = mapped(from);
    struct sender *sender = bpf_map_lookup_elem(&senders, &address);
    __u64 half = dial(NEXT_HOPS_HALF);

    if (half >> 32 > MAX_COPIES) /* frmd could not fit the transit tables in */
        return pass_up(job);
    if (!sender)
        return drop(job, TUNNEL_IN, UNKNOWN_SENDER);
    work->sender = *sender;

    enum counter verdict = read_shim(job);
    if (verdict == PASSED_UP)
        return pass_up(job);
    if (verdict != TUNNEL_IN)
        return drop(job, TUNNEL_IN, verdict);

    work->room = OUTER_SIZE + SHIM_FIXED + work->tree_size;
    work->inner.version_and_size = 0;
    bool sound = read_inner(job, ETHERNET_SIZE + work->room);
    if (work->inner.version_and_size >> 4 == 6)
        return pass_up(job);
    if (!sound || ETHERNET_SIZE + work->room + work->inner_size != job->skb->len)
        return drop(job, TUNNEL_IN, MALFORMED_PACKET);
    if (!is_routable(&work->inner))
        return drop(job, TUNNEL_IN, UNROUTABLE_INNER);

    work->off_path = 0;
    work->first_hop = (half & 1) * MAX_COPIES;
    if (work->tree_size)
        bpf_loop(half >> 32, match_edge, job, 0);
    find_lans(work);
    if (work->give_up || (has_lans(work) && work->inner_size > job->node->lan_mtu))
        return pass_up(job);

    job->counters->of[OFF_PATH] += work->off_path;
    if (shim->hop_limit <= 1) {
        job->counters->of[HOP_LIMIT] += work->way_count;
        work->way_count = 0;
    }
    if (!work->way_count && !has_lans(work))
        return drop(job, TUNNEL_IN, UNWANTED);
    if (work->way_count && !admit(shim, work->sender.asn, ntohs(shim->number), shim->hop_limit))
        return drop(job, TUNNEL_IN, REPEATED_HEADER);

    shim->hop_limit--;
    bpf_loop(work->way_count, send_onward, job, 0);
    if (has_lans(work) && admit(shim, 0, 0, 0))
        send_on_lans(job);
    else if (has_lans(work))
        job->counters->of[DUPLICATE]++;
    return finish(job, TUNNEL_IN);
}

/* The stack reassembles fragments, and checks options and UDP checksums; we take the rest. */
INLINE bool is_plain_udp(const struct __sk_buff *skb, const struct ipv4 *ip, const struct udp *udp)
{
    __u32 total = ntohs(ip->total);

    return ip->version_and_size == PLAIN_IPV4 && !(ip->fragment & htons(IP_FRAGMENT_BITS)) &&
           fold(sum_20(ip)) == 0xffff && ETHERNET_SIZE + total == skb->len &&
           sizeof(*ip) + ntohs(udp->length) == total && !udp->checksum && !skb->gso_size;
}

SEC("tc")
int forward(struct __sk_buff *skb)
{
    struct job job = {skb, element(&node, 0), element(&work, 0), element(&counters, 0)};
    struct ipv4 ip;
    struct udp udp;

    if (skb->protocol != htons(ETH_P_IP) || skb->vlan_present || !job.node || !job.work ||
        !job.counters || bpf_skb_load_bytes(skb, ETHERNET_SIZE, &ip, sizeof(ip)))
        return NOT_OURS;

    const struct endpoint *us = &job.node->endpoint;
    if ((skb->mark & ~MARK_IFINDEX) == UNRESOLVED_MARK && ip.source == us->address.words[3]) {
        __u32 ifindex = skb->mark & MARK_IFINDEX;

        skb->mark = 0;
        return bpf_redirect_neigh(ifindex, NULL, 0, 0);
    }
    if (bpf_ktime_get_coarse_ns() > dial(ALIVE_UNTIL))
        return NOT_OURS;

    job.work->way_count = job.work->give_up = 0;
    if (skb->pkt_type == PACKET_MULTICAST && is_routable(&ip)) {
        __u32 *slot = element(&lan_slots, skb->ifindex);

        return slot ? from_lan(&job, *slot) : NOT_OURS;
    }
    if (skb->pkt_type != PACKET_HOST || ip.destination != us->address.words[3] ||
        ip.protocol != PROTOCOL_UDP ||
        bpf_skb_load_bytes(skb, ETHERNET_SIZE + sizeof(ip), &udp, sizeof(udp)) ||
        udp.destination != us->port)
        return NOT_OURS;
    return is_plain_udp(skb, &ip, &udp) ? from_tunnel(&job, ip.source) : pass_up(&job);
}

/* bpf_fib_lookup is offered only to programs that declare a GPL-compatible licence. */
char LICENSE[] SEC("license") = "Dual MIT/GPL";
