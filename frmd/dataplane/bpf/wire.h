/* Packet headers, and their checksums. */
#pragma once

#include "kernel.h"

#define ETH_P_IP 0x0800
#define ETH_P_IPV6 0x86dd
#define AF_INET 2
#define AF_INET6 10
#define PROTOCOL_IGMP 2
#define PROTOCOL_UDP 17
#define PACKET_HOST 0
#define PACKET_BROADCAST 1
#define PACKET_MULTICAST 2

#define PLAIN_IPV4 0x45 /* version 4, no options */
#define IP_FRAGMENT_BITS 0x3fff
#define MAX_IP_HEADER 60

#define SHIM_FOR_FRM 0x10 /* version 1, and the type */
#define SHIM_FOR_BGMP 0x11
#define FIRST_PROBING 0x12 /* probes and their answers */
#define LAST_PROBING 0x14
#define SHIM_FOR_DCM 0x15
#define SHIM_FOR_CM 0x16
#define SHIM_FIXED 20
#define MAX_TREE 512 /* bytes of filter that we handle here */
#define MIN_HASHES 4
#define MAX_HASHES 15
#define MOST_ONES_PER_BYTE 5

/* Of either family: an IPv4 address is mapped, as ::ffff:a.b.c.d. All zeros is "any". */
struct address {
    __be32 words[4];
};

struct channel {
    struct address source, group;
};

struct ethernet {
    __u8 destination[6], source[6];
    __be16 type;
};

struct ipv4 {
    __u8 version_and_size, tos;
    __be16 total, id, fragment;
    __u8 ttl, protocol;
    __u16 checksum;
    __be32 source, destination;
};

struct ipv6 {
    __be32 version_and_flow;
    __be16 payload_size;
    __u8 next_header, hop_limit;
    struct address source, destination;
};

union ip {
    struct ipv4 v4;
    struct ipv6 v6;
    __u8 bytes[MAX_IP_HEADER];
};

struct udp {
    __be16 source, destination, length, checksum;
};

enum course { UP = 1, DOWN = 2, BRANCH = 4 }; /* in the number of a shim for BGMP */

enum leg { REGISTER = 1, INBOUND, ACROSS, DOWN_THE_AREA, OUTBOUND }; /* in that of one for DCM */

struct shim {
    __u8 hashes_and_length; /* 4 bits each; the length's low bits, in words */
    __u8 checksum[2];
    __u8 length_high;
    __u8 version_and_type;
    __u8 hop_limit;
    __be16 number;
    __be32 origin;
    __be32 sequence[2];
    union {
        __u8 tree[MAX_TREE];
        __u32 tree_words[MAX_TREE / 4];
    };
};

#define ETHERNET_SIZE sizeof(struct ethernet)

INLINE __u32 ip_size(bool v6)
{
    return v6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
}

INLINE __be16 ethertype(bool v6)
{
    return v6 ? htons(ETH_P_IPV6) : htons(ETH_P_IP);
}

INLINE struct address mapped(__be32 ipv4)
{
    return (struct address){{0, 0, htonl(0xffff), ipv4}};
}

INLINE bool is_v6(const struct address *address)
{
    return address->words[0] || address->words[1] || address->words[2] != htonl(0xffff);
}

INLINE bool is_zero(const struct address *address)
{
    return !(address->words[0] | address->words[1] | address->words[2] | address->words[3]);
}

INLINE bool same_address(const struct address *a, const struct address *b)
{
    return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]) |
             (a->words[3] ^ b->words[3]));
}

/* A header's source and destination. */
INLINE struct channel addresses_of(const union ip *ip, bool v6)
{
    if (v6)
        return (struct channel){ip->v6.source, ip->v6.destination};
    return (struct channel){mapped(ip->v4.source), mapped(ip->v4.destination)};
}

/* Sums are one's complement over words as they lie in memory, so they need no byte swaps. */
INLINE __u16 fold(__u64 sum)
{
    sum = (sum & 0xffffffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    return (sum & 0xffff) + (sum >> 16);
}

/* The sum of 20 bytes, which is the size of both a plain IPv4 header and a shim's fixed part. */
INLINE __u64 sum_20(const void *start)
{
    __u32 words[5];

    memcpy(words, __builtin_assume_aligned(start, 4), sizeof(words));
    return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

/* Set the shim's checksum, given the sum of its filter. The field is at an odd offset. */
INLINE void seal_shim(struct shim *shim, __u64 tree_sum)
{
    /* As a whole word: reading one that was just written in parts would stall the processor. */
    __u32 words[5];

    memcpy(words, shim, sizeof(words));
    words[0] &= 0xff0000ff;
    words[0] |= (__u16)~fold(sum_20(words) + tree_sum) << 8;
    memcpy(shim, words, sizeof(words[0]));
}

INLINE bool is_routable(const union ip *ip, bool v6)
{
    if (v6) {
        __u32 group = ntohl(ip->v6.destination.words[0]), scope = group >> 16 & 0x0f;
        bool local = ntohl(ip->v6.source.words[0]) >> 22 == 0xfe80 >> 6 || is_zero(&ip->v6.source);

        return group >> 24 == 0xff && scope > 2 && !local;
    }
    __u32 group = ntohl(ip->v4.destination);

    return group >> 28 == 0xe && group >> 8 != 0xe00000 && ip->v4.protocol != PROTOCOL_IGMP;
}
