"""What the SNMP agent and manager share: SHA-256 and AES, on a socket of our own."""

import socket
from collections import Counter
from typing import Any

from pysnmp.carrier.asyncio.dgram import udp, udp6
from pysnmp.entity import config
from pysnmp.entity.engine import SnmpEngine
from pysnmp.proto import rfc1902

from frmd.cm.links import mark_as_control
from mcastlib.addresses import text
from mcastlib.binding import bind
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint

WRITER, READER = "gateway", "monitor"

_FAULTS = {
    "__SNMPv2-MIB": ("snmpInASNParseErrs", "snmpInBadVersions", "snmpInBadCommunityNames"),
    "__SNMP-MPD-MIB": ("snmpInvalidMsgs", "snmpUnknownSecurityModels"),
    "__SNMP-USER-BASED-SM-MIB": (
        "usmStatsUnsupportedSecLevels",
        "usmStatsUnknownUserNames",
        "usmStatsWrongDigests",
        "usmStatsDecryptionErrors",
    ),
}
"""pysnmp's own counters. Those that rise while a manager learns our identity and clock are not."""


def add_user(engine: SnmpEngine, name: str, password: bytes) -> None:
    auth, privacy = config.USM_AUTH_HMAC192_SHA256, config.USM_PRIV_CFB128_AES
    config.add_v3_user(engine, name, auth, password, privacy, password)


def attach(engine: SnmpEngine, at: Endpoint, counters: Counter[str]) -> tuple[int, ...]:
    """Returns the transport's domain."""
    is_ipv4 = len(at.address) == 4
    sock = socket.socket(socket.AF_INET if is_ipv4 else socket.AF_INET6, socket.SOCK_DGRAM)
    try:
        bind(sock, (text(at.address), at.port))
    except OSError as error:
        sock.close()
        raise Failure(f"cm.snmp_port: cannot use {at}: {error.strerror}") from None
    mark_as_control(sock)
    domain = udp.DOMAIN_NAME if is_ipv4 else udp6.DOMAIN_NAME
    transport = udp.UdpAsyncioTransport() if is_ipv4 else udp6.Udp6AsyncioTransport()
    config.add_transport(engine, domain, transport.open_server_mode(sock=sock))
    receive = engine.message_dispatcher.receive_message

    load = engine.get_mib_builder().import_symbols
    faults = [each for module, names in _FAULTS.items() for each in load(module, *names)]

    def guarded(*arguments: Any) -> None:
        before = [int(each.syntax) for each in faults]
        try:
            receive(*arguments)
            counters["snmp_refused"] += before != [int(each.syntax) for each in faults]
        except Exception:  # pyasn1 raises all kinds for bytes that are not SNMP
            counters["snmp_refused"] += 1

    engine.message_dispatcher.receive_message = guarded
    return tuple(domain)


def to_snmp(raw: bytes | int) -> Any:
    return rfc1902.OctetString(raw) if isinstance(raw, bytes) else rfc1902.Unsigned32(raw)


def from_snmp(value: Any) -> bytes | int | None:
    """None for a type that none of our objects has."""
    if value.tagSet == rfc1902.OctetString.tagSet:
        return bytes(value)
    return int(value) if value.tagSet == rfc1902.Unsigned32.tagSet else None
