/* Which groups may cross to and from which neighbours. See ../../frm/policy.py. */
#pragma once

#include "job.h"

INLINE bool policy_allows(const struct job *job, __u32 asn, bool outbound)
{
    if (!job->node->has_policy)
        return true;

    struct group_rule rule = {8 * (sizeof(rule) - 4), asn, outbound, job->work->channel.group};
    __u32 *allow = bpf_map_lookup_elem(&group_rules, &rule);
    return !allow || *allow;
}

INLINE bool crosses_boundary(const struct job *job)
{
    const struct work *work = job->work;

    if (work->inner_v6 && (ntohl(work->channel.group.words[0]) >> 16 & 0x0f) <= job->node->home_scope)
        return false;
    return policy_allows(job, 0, false);
}

INLINE bool policy_admits(const struct job *job)
{
    return crosses_boundary(job) && policy_allows(job, job->work->sender.asn, false);
}
