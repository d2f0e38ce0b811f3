"""A domain with very many groups behind stock routers, and a source for all of them."""

import socket
import struct
import time

from mcastlib.packets import checksum
from tests.support.labs import PORT, collect, wait_for


def behind(kind):
    return {
        "transit": {"asn": 65001, "bgp": kind, "multicast": False},
        "many": {"asn": 65002, "bgp": kind, "providers": ["transit"]},
        "source": {"asn": 65003, "providers": ["transit"]},
    }


def join_all(bed, stack, groups):
    """With real sockets. The first is bound, so it receives all that its host has joined."""
    with bed.inside("many-h1"):
        sockets = [
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            for _ in range(0, len(groups), 200)
        ]
    sockets[0].bind(("", PORT + 1))
    for number, group in enumerate(groups):
        request = socket.inet_aton(group) + bytes(4)
        sockets[number // 200].setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return sockets[0]


def in_step(bed):
    (held,) = bed.ask("source", "carriers")["carriers"]
    return held["filter_digest"] == bed.ask("many", "status")["filter_digest"]


def await_groups(bed, count):
    wait_for(lambda: bed.ask("many", "status")["groups"] == count, 120)
    wait_for(lambda: bed.ask("many", "status")["filter_bytes"] >= 2 * count and in_step(bed), 60)


def assert_deliverable(bed, receiver, groups):
    with bed.sender("source-h1") as sender:
        for start in range(0, len(groups), 50):
            payloads = sorted(group.encode() for group in groups[start : start + 50])
            for payload in payloads:
                sender.sendto(payload, (payload.decode(), PORT + 1))
            assert sorted(collect(receiver, len(payloads))) == payloads


def report_all(bed, groups, host="many-h1"):
    """A host's kernel takes minutes to join this many, so we write its reports ourselves."""
    with bed.inside(host):
        raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP)
    with raw:
        for start in range(0, len(groups), 180):
            records = [
                b"\4\0\0\0" + socket.inet_aton(group) for group in groups[start : start + 180]
            ]
            report = struct.pack("!B5xH", 0x22, len(records)) + b"".join(records)
            raw.sendto(report[:2] + checksum(report).to_bytes(2) + report[4:], ("224.0.0.22", 0))
            time.sleep(0.002)
