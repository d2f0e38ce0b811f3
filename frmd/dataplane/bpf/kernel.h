/* The little of libbpf's headers that we need, so that the build takes only the kernel's. */
#pragma once

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>
#include <stddef.h>

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

/* Hides a value from the compiler, so that the verifier sees the bounds check that follows. */
#define OPAQUE(value) asm volatile("" : "+r"(value))

#define MAP(name, kind, key_type, value_type, entries, flags) \
    struct {                                                  \
        int (*type)[BPF_MAP_TYPE_##kind];                     \
        int (*key_size)[sizeof(key_type)];                    \
        int (*value_size)[sizeof(value_type)];                \
        int (*max_entries)[entries];                          \
        int (*map_flags)[flags];                              \
    } name SEC(".maps")

/* We build for little-endian machines only. */
#define htons(x) ((__u16)__builtin_bswap16(x))
#define htonl(x) ((__u32)__builtin_bswap32(x))
#define htonll(x) ((__u64)__builtin_bswap64(x))
#define ntohs htons
#define ntohl htonl

#define memcpy __builtin_memcpy

#define HELPER(result, name, ...) \
    static result (*const bpf_##name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, map_update_elem, void *map, const void *key, const void *value, __u64 flags);
HELPER(long, loop, __u32 times, void *step, void *context, __u64 flags);
HELPER(__u64, ktime_get_ns, void);
HELPER(__s64, csum_update, void *skb, __u32 sum);
HELPER(__u32, get_prandom_u32, void);
HELPER(__s64, csum_diff, void *from, __u32 from_size, void *to, __u32 to_size, __u32 seed);
HELPER(long, skb_load_bytes, const void *skb, __u32 offset, void *to, __u32 size);
HELPER(long, skb_store_bytes, void *skb, __u32 offset, const void *from, __u32 size, __u64 flags);
HELPER(long, skb_adjust_room, void *skb, __s32 change, __u32 mode, __u64 flags);
HELPER(long, skb_change_tail, void *skb, __u32 size, __u64 flags);
HELPER(long, skb_change_proto, void *skb, __be16 protocol, __u64 flags);
HELPER(long, skb_change_type, void *skb, __u32 type);
HELPER(long, fib_lookup, void *skb, struct bpf_fib_lookup *query, int size, __u32 flags);
HELPER(long, clone_redirect, void *skb, __u32 ifindex, __u64 flags);
HELPER(long, redirect_neigh, __u32 ifindex, void *next_hop, int size, __u64 flags);
