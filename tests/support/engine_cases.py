"""A border's tables, and random frames for it, sound and malformed."""

import itertools
import random
from ipaddress import ip_address, ip_network

from scapy.layers.inet import IP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6

from frmd.dataplane.area_shim import AreaShim, Leg, encode_list
from frmd.dataplane.settings import TreeWiring
from frmd.dcm.tables import flow_of
from frmd.frm import shim
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.frm.shim import Shim
from frmd.frm.tree import Branch, Encoder
from mcastlib.forwarding import (
    AREAS,
    DISCARD,
    FIRST_TUNNEL,
    OUTSIDE,
    AreaChanges,
    Endpoint,
    Flow,
    Lan,
    NeighborChannel,
    NextHop,
    Rootward,
    Sender,
    SourceEntry,
    SwitchChanges,
    SwitchEntry,
    Transit,
    TreeChanges,
    TreePeer,
    Tunnel,
)
from mcastlib.packets import header_size, multicast_mac
from migp.dcm.flows import Spread
from migp.dcm.tunnels import Listed, number_of
from tests.support.build import channel, datagram, forwarder_of, packed

US, UNROUTED = 1, 200
NEXT_HOPS = [*range(2, 12), UNROUTED]
OUR_MAC, THEIR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
OURS = [Endpoint(packed(each), 6244) for each in ("198.19.0.1", "fd00::1", "198.19.1.1")]
ETHERTYPES = {4: b"\x08\x00", 16: b"\x86\xdd"}
PORTS = {"lan1": 11, "lan2": 12, "wan": 13}
LANS = tuple(
    Lan(
        10 + n,
        f"lan{n}",
        OUR_MAC,
        1500,
        (ip_network(f"10.{n}.0.0/24"), ip_network(f"fd00:{n}::/64")),
    )
    for n in (1, 2)
)
POLICY = GroupPolicy(
    FrmTuning(
        boundaries=["239.0.0.8/32", "ff0e::8/128"],
        policies=[
            {
                "asn": 2,
                "deny_in": ["239.0.0.4/31"],
                "allow_in": ["239.0.0.0/24", "239.0.0.5/32", "ff0e::/16"],
            },
            {"asn": 6, "allow_out": ["239.0.0.0/30"]},
        ],
    )
)


def group(number, v6):
    return f"ff{'15' if number == 7 else '0e'}::{number}" if v6 else f"239.0.0.{number}"


def host(lan, number, v6):
    return f"fd00:{lan}::{number}" if v6 else f"10.{lan}.0.{number}"


def endpoint(asn):
    """Odd domains are reached over IPv6."""
    return Endpoint(
        packed(f"fd00::{asn:x}") if asn % 2 else forwarder_of(asn).packed, 6244 + asn % 3
    )


SIBLINGS = (Endpoint(forwarder_of(60).packed, 6244), Endpoint(packed("fd00::61"), 6244))


# The fillers put the peers in several words of a set.
PEERS = (
    *(TreePeer(n, endpoint(n)) for n in (2, 3, 6)),
    *(TreePeer(n, Endpoint(packed(f"198.20.0.{n - 1000}"), 1)) for n in range(1000, 1248)),
    *(TreePeer(n, endpoint(n)) for n in (4, 77, UNROUTED)),
    *(TreePeer(US, each) for each in SIBLINGS),
)
PINS = {"232.0.0.0/8": True, "234.0.0.0/8": True, "ff30::/12": True, "239.0.0.3/32": False}
TREES = TreeWiring(PEERS, {ip_network(prefix): pin for prefix, pin in PINS.items()})
PINNED = {
    False: ["232.0.0.1", "234.10.1.0", "234.10.2.0", "234.11.0.0"],
    True: ["ff3e::1", "ff3e:20:fd00:1:ffff::1", "ff3e:40:fd00:2::1", "ff3e:41:fd00:1::1"],
}


def tree_tables():
    rng, tables = random.Random(1), TreeChanges()
    real = [peer.forwarder for peer in PEERS if peer.asn < 1000]

    def some():
        return frozenset(rng.sample(real, rng.randrange(6)))

    for prefix, parent, also_frm in [
        ("239.0.0.0/30", endpoint(2), False),
        ("239.0.0.2/32", SIBLINGS[0], True),
        ("239.0.0.4/31", endpoint(6), False),
        ("239.0.0.8/32", endpoint(2), False),
        ("232.0.0.0/8", endpoint(2), True),
        ("ff0e::/126", endpoint(3), True),
        ("ff0e::4/128", None, False),
        ("ff15::/16", endpoint(3), False),
        ("10.0.0.0/8", endpoint(4), True),
        ("10.1.0.0/24", SIBLINGS[1], False),
        ("fd00:1::/48", endpoint(77), False),
        ("::/0", endpoint(3), False),
    ]:
        tables.roots[ip_network(prefix)] = Rootward(parent, also_frm)
    for prefix in ("239.0.0.0/31", "239.0.0.2/31", "239.0.0.4/32", "ff0e::/125", "234.10.2.0/32"):
        tables.shared[ip_network(prefix)] = some() | {endpoint(4)}
    for v6 in (False, True):
        for to in (*(group(n, v6) for n in (1, 2, 4, 6)), *PINNED[v6][:2]):
            parent = rng.choice([None, *real[:2], SIBLINGS[0]])
            entry = SourceEntry(some(), some(), parent, rng.random() < 0.5)
            tables.sources[channel(to, host(1, 5, v6))] = entry
    return tables


ROUTERS = tuple(map(endpoint, (20, 21, 22, 23, UNROUTED)))


def area_tables(border):
    """Of four ranges, one has no DCR; and one is ours, unless we are the border."""
    cores = {0: ROUTERS[0], 1: ROUTERS[1], 2: ROUTERS[2] if border else OURS[0]}
    below = {
        packed(group(n, v6)): frozenset(ROUTERS[n % 3 : n])
        for n in (1, 2, 5)
        for v6 in (False, True)
    }
    return AreaChanges(cores, frozenset(each.address for each in ROUTERS), below)


def join_areas(target, border):
    target.change_areas(area_tables(border))
    for number, v6 in itertools.product(range(1, 5), (False, True)):
        lans = [[11], [11, 12], [], [12]][number - 1] + [AREAS] * border
        target.set_delivery(channel(group(number, v6)), frozenset(lans))
        target.set_delivery(channel(PINNED[v6][0], host(1, 5, v6)), frozenset([AREAS] * border))


def switch_tables(border):
    """Hosts 5 may send to most groups, and hosts 6 to some. Other senders have no row."""
    rng, ports = random.Random(2), [FIRST_TUNNEL + n for n in (0, 70, 130, 200, 255)]
    changes = SwitchChanges(dict(zip(ports, ROUTERS, strict=True)))
    outside = [OUTSIDE] * border

    def some(choices):
        return frozenset(each for each in choices if rng.random() < 0.65)

    for v6 in (False, True):
        for to in (*(group(n, v6) for n in (1, 2, 3, 4, 6, 7, 8)), *PINNED[v6][:3]):
            io_set = some([*ports, *outside, 11, 12])
            changes.entries[channel(to)] = SwitchEntry(
                io_set - {11, 12}, io_set, rng.choice([0, 16])
            )
            for lan, number in ((1, 5), (1, 6), (2, 5)):
                outgoing = rng.choice(
                    [*[some([*ports, *outside, 11, 12])] * 6, {DISCARD}, (), outside]
                )
                incoming = some(ports) | {10 + lan, *outside * (number == 5)}
                if rng.random() < 0.9:
                    changes.entries[channel(to, host(lan, number, v6))] = SwitchEntry(
                        incoming, frozenset(outgoing)
                    )
    return changes


def flow_of_a_dcr(key, size):
    rng = random.Random(key.channel.group + bytes(key.relayed))
    behind = [(), (Listed(1, 0, True),)]
    lists = {each.address: rng.choice(behind) for each in ROUTERS[: key.channel.group[-1] % 4]}
    flow = flow_of(Spread(lists, None if key.relayed or not lists else ROUTERS[3].address, True), 0)
    ports = {each.address: each for each in ROUTERS}
    return Flow(tuple(each._replace(to=ports[each.to.address]) for each in flow.tunnels))


def header(rng, origin, size=None):
    edges = {(US, asn) for asn in rng.sample(NEXT_HOPS, rng.randrange(5))}
    padding = rng.choice([0, 0, 3, 40, 200]) if size is None else size
    edges |= {(500, 501 + n) for n in range(padding)}
    branch = Branch(US, frozenset(edges), rng.choice([0, 1, 2, 3, 5, 5]))
    return Encoder(rng.choice([1e-4, 0.05])).encode(branch, origin, rng.randrange(2))


def flow_source(key, size):
    rng = random.Random(key.channel.group + bytes(key.relayed))
    hops = rng.sample(NEXT_HOPS, key.channel.group[-1] % 3 * 5)
    heads = [header(rng, 0, 10 * (hop % 4)) if hop % 3 else Shim(0, 1) for hop in hops]
    tunnels = tuple(
        Tunnel(n, endpoint(n), head.encode()) for n, head in zip(hops, heads, strict=True)
    )
    fits = 1452 - max((head.size for head in heads), default=0)
    return Flow(tunnels, fits, fits, domains=2 * len(hops)) if tunnels else Flow()


def program(target, borders=SIBLINGS):
    hops = tuple(NextHop(asn, endpoint(asn), asn % 3 == 0, asn % 4 == 0) for asn in NEXT_HOPS)
    senders = {endpoint(n).address: Sender(n, n < 4) for n in range(2, 6)}
    target.set_transit(
        Transit(hops, senders | {each.address: Sender(US, True) for each in SIBLINGS})
    )
    for v6 in (False, True):
        for number, lans in enumerate(([11], [11, 12, *borders], borders[1:], [11, 12]), 1):
            target.set_delivery(channel(group(number, v6)), frozenset(lans))
        target.set_delivery(channel(group(2, v6), host(1, 6, v6)), frozenset())
        target.set_delivery(channel(group(5, v6), host(1, 5, v6)), frozenset([12]))
        target.set_delivery(channel(PINNED[v6][0], host(1, 5, v6)), frozenset([12, *borders[:1]]))
        for asn, number in itertools.product((7, 9), (1, 3, 6)):
            stream = channel(group(number, v6), host(1, 5, v6))
            target.set_stop(NeighborChannel(asn, stream), True)


def damage(rng, data, reach):
    match rng.randrange(12):
        case 0:
            at = rng.randrange(min(reach, len(data)))
            return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        case 1:
            return data[: rng.randrange(len(data))]
        case 2:
            return data + bytes(rng.randint(1, 18))
    return data


def inner(rng):
    """A sound packet, its group, and whether a border has any business with it."""
    v6, number = rng.random() < 0.4, rng.randint(1, 8)
    source = rng.choice([host(1, 5, v6)] * 3 + [host(1, 6, v6), host(2, 5, v6)])
    fields = (
        {}
        if v6
        else {
            "id": rng.randrange(1 << 16),
            "options": [IPOption_NOP()] * rng.choice([0, 0, 0, 4, 40]),
        }
    )
    to = rng.choice(PINNED[v6]) if rng.random() < 0.2 else group(number, v6)
    routable = rng.random() > 0.08
    if not routable and rng.random() < 0.5:
        to = "ff02::9" if v6 else "224.0.0.9"
    elif not routable:
        source, fields = ("fe80::5", {}) if v6 else (source, {"proto": 2})
    payload = rng.randbytes(rng.choice([0, 1, 33, 600, 1300, 1432]))
    return (
        datagram(source, to, payload, rng.choice([0, 1, 2, 64, 64, 64, 255]), **fields),
        packed(to),
        routable,
    )


def from_a_lan(rng):
    sound, to, routable = inner(rng)
    # Addresses and protocol stay readable: without them a packet is not the engines' at all.
    packet = damage(rng, sound, reach=6)[:1500]
    packet = packet if routable and len(packet) >= header_size(to) else sound
    port = rng.choice(["lan1", "lan1", "lan1", "lan2"])
    frame = multicast_mac(to) + THEIR_MAC + ETHERTYPES[len(to)] + packet
    mislabelled = packet[0] >> 4 != sound[0] >> 4
    return port, frame, (PORTS[port], b"" if mislabelled else packet)


def from_a_tunnel(rng, bgmp=False):
    head = header(rng, rng.choice([50] * 10 + [US]))._replace(
        sequence=rng.randrange(10) << 29 | rng.randrange(20)
    )
    if bgmp:
        course = rng.choice([*range(8), 1, 1, 2, 2, 4, 0x101])
        head = head._replace(number=course, hash_count=0, tree=b"", bgmp=True)
    twists = [{"hash_count": rng.randrange(4)}, {"tree": b"\xf7" * 12}, {"tree": bytes(600)}]
    head = head._replace(**rng.choice(twists)) if rng.random() < 0.1 else head
    payload = damage(rng, head.encode() + inner(rng)[0], reach=rng.choice([6, head.size + 20]))
    return _tunnelled(rng, [*map(endpoint, [2, 3, 4, 5] * 5 + [76, 77]), *SIBLINGS * 2], payload)


def from_a_router(rng):
    leg, listed = rng.choice([*Leg, *Leg, Leg.ACROSS, Leg.ACROSS, 0, 6]), b""
    if leg == Leg.ACROSS or rng.random() < 0.05:
        numbers = [1, *(number_of(each.address) for each in ROUTERS)]
        count = rng.choice([0, 1, 3, 8, 8, 64, 65])
        entries = (
            Listed(rng.choice(numbers), rng.randrange(2 + count // 4), rng.random() < 0.5)
            for _ in range(count)
        )
        listed = encode_list(entries) + bytes(rng.choice([0] * 20 + [4]))
    origin, sequence = rng.choice([US, US, 50]), rng.randrange(10) << 29 | rng.randrange(20)
    head = AreaShim(
        leg, origin, sequence, rng.choice([0, 1, 2, 9, 64, 64]), rng.randrange(3), listed
    )
    payload = damage(rng, head.encode() + inner(rng)[0], reach=rng.choice([6, 40]))
    return _tunnelled(rng, [*ROUTERS[:4] * 3, endpoint(76)], payload)


def from_a_forwarder(rng):
    origin, sequence = rng.choice([US, US, 50]), rng.randrange(10) << 29 | rng.randrange(50)
    hop_limit, tree = rng.choice([0, 1, 2, 9, *[64] * 9]), bytes(rng.choice([0] * 20 + [4]))
    head = shim.pack(shim.FOR_CM, hop_limit, rng.choice([0, 7]), origin, sequence, 0, tree)
    payload = damage(rng, head + inner(rng)[0], reach=rng.choice([6, 40]))
    return _tunnelled(rng, [*ROUTERS[:4] * 3, endpoint(76)], payload)


def _tunnelled(rng, senders, payload):
    sender = rng.choice(senders).address
    to = rng.choice([each.address for each in OURS if len(each.address) == len(sender)])
    outer = (IP if len(to) == 4 else IPv6)(src=str(ip_address(sender)), dst=str(ip_address(to)))
    outer /= UDP(sport=9, dport=6244, chksum=rng.choice([0] * 9 + [None])) / payload
    return "wan", OUR_MAC + THEIR_MAC + ETHERTYPES[len(to)] + bytes(outer), (sender, payload)


def from_a_peer(rng):
    return from_a_tunnel(rng, bgmp=True)


def cases(seed, count, kinds):
    """(port, frame, what the model is to be given). Some come again."""
    rng, made = random.Random(seed), []
    while len(made) < count:
        again = made and rng.random() < 0.1
        made.append(rng.choice(made) if again else rng.choice(kinds)(rng))
    return made
