"""Checks of what the control plane has seen."""

from collections.abc import Iterator
from ipaddress import ip_address, ip_network

from exacast_bgp.link import Inspection
from exacast_bgp.settings import Neighbor
from frmd.doctor.findings import Finding, Patient
from frmd.frm_service import EXPIRED_MEMORY, FrmService
from mcastlib.addresses import text

_KEPT_AT_HOME = ip_network("239.255.0.0/16")
"""SSDP and its like send here with a small TTL on purpose."""
_MOST_STREAMS = 5


async def examine(patient: Patient) -> list[Finding]:
    findings = []
    for protocol, peers in (await patient.show("peers", None)).items():
        findings += [
            Finding(
                "session_down",
                f"The {protocol.upper()} session with {peer['address']} (AS{peer['asn']}) is not up"
                + (f": {peer['last_error']}." if peer.get("last_error") else "."),
                "Check the link and the firewall, and that both ends agree on addresses, AS "
                "numbers and password.",
            )
            for peer in peers
            if peer["state"] != "established"
        ]
    if patient.multicast:
        findings += _short_lived_streams(patient.multicast.frm)
        if inspection := await patient.bgp.inspect():
            findings += _attributes(patient, inspection)
    return findings


def _short_lived_streams(frm: FrmService) -> Iterator[Finding]:
    meant_to_leave = [
        channel
        for channel in frm.expired
        if frm.border.policy.crosses_boundary(channel.group)
        and ip_address(channel.group) not in _KEPT_AT_HOME
    ]
    for source, group in meant_to_leave[:_MOST_STREAMS]:
        yield Finding(
            "ttl",
            f"In the last {EXPIRED_MEMORY:.0f} s, {text(source)} has sent to {text(group)} with "
            "TTL 1, so its packets stay on its LAN.",
            "Have that program set IP_MULTICAST_TTL or IPV6_MULTICAST_HOPS to 2 or more.",
        )


def _attributes(patient: Patient, inspection: Inspection) -> Iterator[Finding]:
    config = patient.config
    for asn, code in sorted(inspection.stray_params.items()):
        yield Finding(
            "attribute_codes",
            f"AS{asn} sends FRM's PARAM as attribute {code}, and we use "
            f"{config.bgp.attribute_codes.param}.",
            "Agree on bgp.attribute_codes, and restart the frmd that changes.",
        )
    up = inspection.established
    alone = patient.multicast and not patient.multicast.frm.border.directory.carriers
    if up and inspection.settled and not any(session.has_carrier for session in up):
        plain = [s for s in config.bgp.sessions if isinstance(s, Neighbor) and not s.frm]
        yield Finding(
            "carrier",
            "No session that is up has our carrier prefix with its FRM attributes.",
            "Set frm = true for the neighbours that have agreed to it."
            if plain
            else "A carrier needs a session of its own IP family.",
        )
    elif up and inspection.settled and alone and not inspection.stray_params:
        yield Finding(
            "carrier",
            "We announce our carrier, but have no other domain's. Ours may not get through either.",
            "Have the neighbour set frm = true for us, or pass carrier routes both ways.",
        )
