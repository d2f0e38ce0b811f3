"""A GID's data group, as the island's session directory has it (SAP, RFC 2974, with SDP)."""

import hmac
import re
from collections.abc import Collection, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from mcastlib import keys
from mcastlib.addresses import is_routable_group, is_source_specific, text
from umcast.messages import MOST_PORTS
from umcast.settings import CONTROL_PORT, Gid

PORT = 9875
GROUPS = {4: ip_address("239.255.255.255"), 6: ip_address("ff05::2:7ffe")}

_VERSION_1, _IPV6, _DELETION = 0x20, 0x10, 0x04
_TYPE = b"application/sdp\0"
_CONNECTION = re.compile(rb"^c=IN IP[46] ([0-9a-fA-F.:]+)", re.MULTILINE)
_MEDIA = re.compile(rb"^m=\w+ (\d{1,5}) ", re.MULTILINE)
_PROOF = re.compile(rb"^a=x-exacast-um:1 ([0-9a-f]{32})\r?$", re.MULTILINE)
_LOCAL_SCOPE, _FOR_SERVICES = b"\xef\xff", 0xFF


class Mapping(NamedTuple):
    group: bytes
    ports: tuple[int, ...]


class Heard(NamedTuple):
    mapping: Mapping
    is_ours: bool
    """It is for our GID, and was made with our key."""


def announcement(master: bytes, gid: Gid, mapping: Mapping, origin: bytes, ttl: int) -> bytes:
    proof = _proof(master, gid, mapping)
    family = {4: "IP4", 16: "IP6"}
    reach = f"/{ttl}" * (len(mapping.group) == 4)
    lines = [
        "v=0",
        f"o=- {gid.number} {int(proof[:6], 16)} IN {family[len(origin)]} {text(origin)}",
        f"s={gid}",
        f"c=IN {family[len(mapping.group)]} {text(mapping.group)}{reach}",
        "t=0 0",
        f"a=x-exacast-um:1 {proof}",
        *(f"m=application {port} udp octet-stream" for port in mapping.ports),
    ]
    header = (
        bytes([_VERSION_1 | _IPV6 * (len(origin) == 16), 0]) + bytes.fromhex(proof[:4]) + origin
    )
    return header + _TYPE + "".join(f"{line}\r\n" for line in lines).encode()


def read(master: bytes, gid: Gid, packet: bytes) -> Heard | None:
    """Any program's announcement, if it names a group in the clear."""
    if len(packet) < 4 or packet[0] & 0xE0 != _VERSION_1 or packet[0] & _DELETION:
        return None
    description = packet[4 + (16 if packet[0] & _IPV6 else 4) + 4 * packet[1] :].removeprefix(_TYPE)
    connection, proof = _CONNECTION.search(description), _PROOF.search(description)
    try:
        group = ip_address(connection[1].decode() if connection else "").packed
    except ValueError:
        return None
    mapping = Mapping(group, tuple(map(int, _MEDIA.findall(description)[:MOST_PORTS])))
    is_ours = proof and hmac.compare_digest(proof[1].decode(), _proof(master, gid, mapping))
    return Heard(mapping, bool(is_ours) and objection(mapping) is None)


def objection(mapping: Mapping) -> str | None:
    if not is_routable_group(mapping.group) or is_source_specific(mapping.group):
        return (
            f"{text(mapping.group)} is link-local or source-specific; choose a group like 239.1.1.1"
        )
    if not 1 <= len(mapping.ports) <= MOST_PORTS:
        return f"an agent carries 1 to {MOST_PORTS} ports"
    if bad := [port for port in mapping.ports if port == CONTROL_PORT or not 0 < port <= 0xFFFF]:
        return f"port {bad[0]} cannot be carried; use 1 to 65535, but not {CONTROL_PORT}"
    return None


def choose(master: bytes, gid: Gid, taken: Collection[bytes]) -> bytes:
    """In 239.255.0.0/16. Agents that choose at the same moment agree, and so mostly do islands."""
    return next(group for group in _candidates(master, gid) if group not in taken)


def _candidates(master: bytes, gid: Gid) -> Iterator[bytes]:
    seed = keys.derive(master, b"group" + gid.number.to_bytes(4))
    while True:
        if seed[0] not in (0, _FOR_SERVICES):
            yield _LOCAL_SCOPE + seed[:2]
        seed = keys.derive(seed, b"again")


def _proof(master: bytes, gid: Gid, mapping: Mapping) -> str:
    facts = f"sap {gid.number} {text(mapping.group)} {' '.join(map(str, mapping.ports))}"
    return keys.derive(master, facts.encode())[:16].hex()
