"""Cache misses and updates at a border with the FRM paper's table: 117,519 filters of 2 KB.

The baseline is the paper's way, a scan of the filters, in the same run. Paths are those of a
generated topology with one AS for each prefix.
"""

import gc
import itertools
import json
import random
import statistics
import sys
import time
from ipaddress import ip_address, ip_network

from bitarray import bitarray

from exacast.sim.graph import Graph
from exacast.sim.policy import PolicyNetwork
from exacast_bgp.attributes import FrmValues, Param, Segment, digest_of
from exacast_bgp.routes import CarrierRoute
from frmd.dataplane.model import Forwarder
from frmd.frm.border import Border
from frmd.frm.hashing import group_positions
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import Channel
from mcastlib.forwarding import Endpoint, FlowKey

PREFIXES, FILTER, HASHES, PACKET = 117_519, 2048, 6, 512
PAPER_MS = {0: 65.8, 459: 68.3, 1836: 74.5, 7345: 89.1, 29380: 124.8, 117_519: 303.2}
PAPER_UPDATE_US = 18.67
TARGET_SPEED_UP = 200
TARGET_STALL = 0.1
"""What others may have to wait, as a share of the whole miss on the largest group."""

_FEW, _MIDDLING = 10, 1836
_OTHER_GROUPS = 100
_CACHED_FLOWS = 1024


def group(number):
    return (ip_address("239.0.0.0") + number).packed


def flow(number, sender=1):
    return FlowKey(Channel(bytes((10, 0, 0, sender)), group(number)))


def route(hops, bits, generation=1):
    address = ip_address("11.0.0.0") + hops[-1]
    param = Param(
        HASHES, hops[-1], FILTER, 1, generation, digest_of(bits), Endpoint(address.packed, 1)
    )
    values = FrmValues(param.encode(), Segment(FILTER, 0, bits.tobytes()).encode())
    return CarrierRoute(ip_network(address), hops, values)


def positions(number):
    return group_positions(group(number), HASHES, 8 * FILTER)


def fill(rng):
    """Group n has n members. Each domain also wants some groups that nobody sends to."""
    graph = Graph.generate(PREFIXES + 1, rng)
    paths = list(PolicyNetwork(graph, graph.asns[-1], set(graph.asns)).paths.values())
    rng.shuffle(paths)
    border = Border(graph.asns[-1], FrmSettings(carrier="192.0.2.0/24"), {}, epoch=1)
    others = [positions(200_000 + number) for number in range(20_000)]
    measured = {members: positions(members) for members in (*PAPER_MS, _FEW)}
    for place, hops in enumerate(paths):
        bits = bitarray(8 * FILTER)
        bits[[each for item in rng.choices(others, k=_OTHER_GROUPS) for each in item]] = 1
        bits[[each for members, item in measured.items() if place < members for each in item]] = 1
        announced = route(hops, bits)
        border.route_changed(announced.prefix, announced, 0)
    border.advance(0)
    return border, paths


def timed(work, times=1):
    """The median, in seconds."""
    seconds = []
    for _ in range(times):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def lookup(border):
    """The scan is a quick one: it tests one position, and the others only if that is set."""
    filters = [(carrier.bits, carrier) for carrier in border.directory.carriers.values()]
    channel, (first, *rest) = flow(_FEW).channel.any_source, positions(_FEW)

    def scan():
        return [carrier for bits, carrier in filters if bits[first] and bits[rest].all()]

    assert set(scan()) == set(border.directory.matching(channel))
    assert len(scan()) >= _FEW
    slow, quick = timed(scan, 9), timed(lambda: border.directory.matching(channel), 201)
    return {
        "scan_ms": round(1e3 * slow, 1),
        "index_us": round(1e6 * quick),
        "speed_up": round(slow / quick),
    }


def miss(border, members):
    """From the first packet to its copies, ready to send. Other groups miss meanwhile."""
    key, model = flow(members), Forwarder(0, border.flow, border.policy, False, 0)
    copies, small = [], []

    def turn():
        for changed, headers in border.advance(0).flows.items():
            model.set_flow(changed, headers)
        copies.extend(itertools.chain(*model.overdue()))

    turns = [timed(lambda: copies.extend(model.originate(key.channel, bytes(PACKET))))]
    while not (built := model.flows[key]).ready:
        small.append(timed(lambda: border.flow(flow(_FEW), PACKET)))
        turns.append(timed(turn))
    assert (built.domains >= members, len(copies)) == (True, len(built.tunnels))
    border.retire([key])
    border.advance(0)
    return {
        "members": built.domains,
        "headers": len(built.tunnels),
        "ms": round(1e3 * sum(turns), 1),
        "paper_ms": PAPER_MS[members],
        "longest_turn_ms": round(1e3 * max(turns), 1),
        "other_miss_ms": round(1e3 * max(small), 1) if small else None,
    }


def behind_huge_misses(border):
    """Eight senders have just begun to the largest group."""
    huge, key = [flow(PREFIXES, sender) for sender in range(8)], flow(_MIDDLING)
    for each in huge:
        border.flow(each, PACKET)

    def build():
        border.flow(key, PACKET)
        while not border.caches[False].plans[key.channel].flow.ready:
            border.advance(0)

    seconds = timed(build)
    border.retire([key, *huge])
    return {"members": _MIDDLING, "behind_8_huge_ms": round(1e3 * seconds, 1)}


def update(border, paths):
    """One domain joins one group, of which the cache has a flow among 1,024."""
    numbers = range(300_000, 300_000 + _CACHED_FLOWS)
    for number in numbers:
        border.flow(flow(number), PACKET)
    heard, rebuilt = [], []
    for number, hops in zip(numbers[:200], paths, strict=False):
        bits = border.directory.carriers[route(hops, bitarray(8)).prefix].bits.copy()
        bits[positions(number)] = 1
        changed = route(hops, bits, generation=2)
        heard.append(
            timed(lambda changed=changed: border.route_changed(changed.prefix, changed, 0))
        )
        rebuilt.append(timed(lambda: border.advance(0)))
        assert hops in border.caches[False].plans[flow(number).channel].paths
    return {
        "verify_and_invalidate_us": round(1e6 * statistics.median(heard)),
        "paper_us": PAPER_UPDATE_US,
        "rebuild_us": round(1e6 * statistics.median(rebuilt)),
    }


def main():
    gc.disable()
    border, paths = fill(random.Random(1))
    gc.enable()
    gc.collect()
    print(json.dumps(found := lookup(border)))
    for members in PAPER_MS:
        print(json.dumps(largest := miss(border, members)))
    print(json.dumps(behind := behind_huge_misses(border)))
    print(json.dumps(update(border, paths)))
    stalls = (
        max(largest["longest_turn_ms"], behind["behind_8_huge_ms"]) > TARGET_STALL * largest["ms"]
    )
    return int(found["speed_up"] < TARGET_SPEED_UP or stalls)


if __name__ == "__main__":
    sys.exit(main())
