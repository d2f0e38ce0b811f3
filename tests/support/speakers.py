"""A standalone speaker in AS1, with two neighbours of each relation."""

from ipaddress import ip_address, ip_network

from exacast_bgp.routes import AsPath, PathAttributes, PathSegment, RawAttribute, Route
from exacast_bgp.settings import BgpSettings
from exacast_bgp.standalone import StandaloneSpeaker

P = ip_network("192.0.2.0/24")
PARAM = RawAttribute(246, 0xC0, b"param")
RELATIONS = {2: "customer", 3: "customer", 4: "peer", 5: "peer", 6: "provider", 7: "provider"}


def address(number):
    return ip_address(f"10.0.0.{number}")


def sequence(*asns):
    return PathSegment(True, asns)


def speaker_with(**overrides):
    neighbors = [
        {"address": address(n), "local_address": address(1), "asn": n, "relation": relation}
        | {"frm": True}
        | overrides.get(f"n{n}", {})
        for n, relation in RELATIONS.items()
    ]
    speaker = StandaloneSpeaker(1, BgpSettings(neighbors=neighbors))
    for number in RELATIONS:
        speaker.session_up(address(number))
    return speaker


def hear(speaker, peer, *path, prefix=P, **attributes):
    attributes = PathAttributes(AsPath((sequence(*path or [peer, 9]),)), **attributes)
    speaker.announce(Route(prefix, address(peer), attributes))
