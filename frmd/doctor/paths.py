"""Checks of the way to other forwarders and back, with real packets."""

import asyncio
import contextlib
from enum import Enum, auto

from frmd.doctor.findings import Finding, Patient
from frmd.forwarder_link import read_message
from frmd.frm import messages
from frmd.frm.directory import one_per_domain
from frmd.frm.messages import Fetch, Reason, Refused
from frmd.multicast import Multicast
from mcastlib import tcp_md5
from mcastlib.addresses import text
from mcastlib.forwarding import Endpoint, sending_endpoints

MOST_TRIED = 32

_WAIT = 1.0
_COMMON_MTUS = (9000, 1500, 1492, 1476, 1450, 1420, 1400, 1280, 576)


class _Reception(Enum):
    KNOWN = auto()
    STRANGER = auto()
    SILENCE = auto()


async def examine(patient: Patient) -> list[Finding]:
    """Of our BGMP peers, our next hops and then the nearest other domains."""
    if (multicast := patient.multicast) is None:
        return []
    border = multicast.frm.border
    carriers = sorted(one_per_domain(border.directory.carriers.values()), key=lambda c: len(c.hops))
    next_hops = {hop.asn for hop in border.transit.current.next_hops}
    carriers.sort(key=lambda carrier: carrier.origin not in next_hops)
    ways = multicast.bgmp.router.ways if multicast.bgmp else None
    targets = {at: ways.neighbors[at].asn for at in ways.identifiers} if ways else {}
    targets |= {border.directory.forwarder(each.origin): each.origin for each in carriers}
    tried = list(targets.items())[:MOST_TRIED]
    findings = await asyncio.gather(*(_try(multicast, asn, to) for to, asn in tried))
    found = [each for each in findings if each]
    # Without a route to our carrier, those further on are bound to be silent.
    return [each for each in found if each.check == "carrier"] or found


async def _try(multicast: Multicast, asn: int, to: Endpoint) -> Finding | None:
    wiring, them = multicast.frm.engine.wiring, f"AS{asn} at {text(to.address)}"
    sizes = [0, wiring.mtu, *(size for size in _COMMON_MTUS if size < wiring.mtu)]
    answered: list[int] = []
    for _ in range(2):  # one lost packet is no finding
        answered += await multicast.prober.echo(to, sizes, _WAIT)
        if wiring.mtu in answered:
            return None
    if answered:
        largest = max(answered)
        return Finding(
            "mtu",
            f"Packets of frm.mtu, {wiring.mtu} bytes, do not reach {them} whole"
            + (f"; those of {largest} do." if largest else "."),
            f"Set frm.mtu to {largest or 'less'}, or raise the MTU on the way. Until then, larger "
            "packets travel in fragments or are lost.",
        )
    ours = next(
        (e for e in sending_endpoints(wiring.endpoints) if len(e.address) == len(to.address)), None
    )
    as_forwarder, as_anyone = await asyncio.gather(
        _knock(multicast, to, ours), _knock(multicast, to, None)
    )
    if as_forwarder is _Reception.STRANGER:
        return Finding(
            "carrier",
            f"{them} can reach us, but does not know us as a forwarder: our carrier route gets "
            "there without FRM attributes that it can use.",
            "Each standalone node on the way needs frm = true toward us, and all need the same "
            "bgp.attribute_codes. Its bgp and frm counters say if it refuses them.",
        )
    if as_forwarder is _Reception.SILENCE and as_anyone is not _Reception.SILENCE:
        return Finding(
            "carrier",
            f"{them} answers our link address but not our forwarder: it has no route to our "
            "carrier.",
            "Look for a prefix filter, a community filter or an accept list on the way there.",
        )
    by_tcp = "though it answers by TCP" if as_forwarder is _Reception.KNOWN else "nor by TCP"
    return Finding(
        "tunnel_port",
        f"{them} does not answer on UDP port {to.port}, {by_tcp}.",
        f"Let UDP and TCP pass to its port {to.port} and to our {wiring.endpoints[0].port}, at "
        "both ends and on the way."
        + " It may also be down, or have no route to us."
        * (as_forwarder is _Reception.SILENCE),
    )


async def _knock(multicast: Multicast, to: Endpoint, ours: Endpoint | None) -> _Reception:
    """Ask for a filter that nobody has. How it refuses says whether it knows us."""
    question = Fetch(multicast.frm.carrier, 32, (bytes(16),), ())
    source = ours.address if ours else bytes(len(to.address))
    with contextlib.suppress(OSError, EOFError, messages.MalformedMessage):
        async with asyncio.timeout(_WAIT):
            reader, writer = await tcp_md5.connect(to, source, multicast.frm.link.key)
            with contextlib.closing(writer):
                writer.write(messages.encode(question))
                answer = await read_message(reader)
        return (
            _Reception.STRANGER if answer == Refused(Reason.UNKNOWN_FORWARDER) else _Reception.KNOWN
        )
    return _Reception.SILENCE
