/* The memory of packets and headers, against duplicates and loops. */
#pragma once

#include "job.h"

struct sighting {
    __u64 sequence;
    __u32 origin, sender, header, hop_limit;
};

/* Inserting costs as much as a copy, so consecutive packets of an origin share an entry. */
#define RUN 16

struct run {
    __u32 reach[RUN]; /* 0 if not seen; or else 1 more than the highest hop limit */
};

MAP(seen, LRU_HASH, struct sighting, struct run, SEEN_CAPACITY, 0);

/* Note a sighting, and say whether it is new or can travel further than before. */
INLINE bool is_news(struct sighting sighting)
{
    __u32 place = sighting.sequence % RUN, reach = sighting.hop_limit + 1;

    sighting.sequence /= RUN;
    sighting.hop_limit = 0;
    /* Look first: an insertion that fails still ages the LRU list. */
    struct run *run = bpf_map_lookup_elem(&seen, &sighting);
    if (!run) {
        bpf_map_update_elem(&seen, &sighting, &(struct run){}, BPF_NOEXIST);
        if (!(run = bpf_map_lookup_elem(&seen, &sighting)))
            return true;
    }
    __u32 before = run->reach[place];
    return before < reach && __sync_val_compare_and_swap(&run->reach[place], before, reach) < reach;
}

INLINE bool admit(const struct shim *shim, __u32 sender, __u32 header, __u32 hop_limit)
{
    __u64 sequence = (__u64)ntohl(shim->sequence[0]) << 32 | ntohl(shim->sequence[1]);

    return is_news((struct sighting){sequence, ntohl(shim->origin), sender, header, hop_limit});
}

/* Attached nowhere. The socket engine runs it on a frame that holds a sighting. */
SEC("tc")
int seen_before(struct __sk_buff *skb)
{
    struct sighting sighting;

    return !bpf_skb_load_bytes(skb, ETHERNET_SIZE, &sighting, sizeof(sighting)) && !is_news(sighting);
}
