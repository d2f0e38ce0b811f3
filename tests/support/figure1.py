"""The exactly-once check, on figure 1 of the paper with a few things added."""

import random
from contextlib import ExitStack

from tests.support.labs import PORT, collect, drain, fresh_group, read_ip

DOMAINS = {
    "as1": {"asn": 65001, "providers": ["as2"]},
    "as2": {"asn": 65002},
    "as3": {"asn": 4200000003, "providers": ["as1"]},
    "as4": {"asn": 65004, "providers": ["as2"], "hosts": 2},
    "as5": {"asn": 65005, "providers": ["as2"], "peers": ["as7"]},
    "as6": {"asn": 65006, "providers": ["as2", "as3"]},
    "as7": {"asn": 65007, "providers": ["as3"], "hosts": 2, "lans": 2},
}
MEMBERS = ("as3-h1", "as4-h1", "as4-h2", "as6-h1", "as7-h1", "as7-h2")  # as3 is a transit domain


def every_host_sends(bed, size, family=4, member_hosts=MEMBERS):
    """Every member gets each packet once, and no LAN without a member gets any."""
    group, rng = fresh_group(family), random.Random(size)
    lans = [{host.node for host in segment.hosts} for segment in bed.topology.segments]
    with ExitStack() as stack:
        members = {host: stack.enter_context(bed.member(host, group)) for host in member_hosts}
        taps = [
            (lan, stack.enter_context(bed.tap(min(lan), "eth0")))
            for lan in lans
            if not lan & members.keys()
        ]
        bed.await_members(group, {host.rpartition("-")[0] for host in members})
        bed.await_served(group, members)
        for number, host in enumerate(bed.topology.hosts):
            payloads = [(bytes([number * 8 + n]) + rng.randbytes(size))[:size] for n in range(8)]
            with bed.sender(host, dont_fragment=size <= 1472, family=family) as sender:
                # Two rounds: the first meets an empty cache, and the second a filled one.
                for part in (payloads[:4], payloads[4:]):
                    for payload in part:
                        sender.sendto(payload, (group, PORT))
                    for name, member in members.items():
                        assert sorted(collect(member, 4)) == part, f"from {host} at {name}"
        assert drain(*members.values()) == []
        for lan, tap in taps:
            seen = filter(None, map(read_ip, drain(tap, quiet=0)))
            assert {source for source, to in seen if to == group} == {
                bed.address(h, family) for h in lan
            }
    return group
