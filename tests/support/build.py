"""Small inputs for tests. Packets come from scapy, which shares no code with the product."""

from ipaddress import ip_address, ip_network

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from exacast_bgp.routes import CarrierRoute
from frmd.frm.advertiser import Advertiser
from frmd.frm.settings import FrmSettings
from mcastlib.addresses import ANY_SOURCE, Channel


def packed(address):
    return ip_address(address).packed


def channel(group, source=None):
    return Channel(packed(source) if source else ANY_SOURCE, packed(group))


def nth_group(number):
    return str(ip_address("239.0.0.0") + number)


def datagram(source, group, payload=b"data", ttl=16, **fields):
    if ":" in group:
        network = IPv6(src=source, dst=group, hlim=ttl, **fields)
    else:
        network = IP(src=source, dst=group, ttl=ttl, **fields)
    return bytes(network / UDP(sport=4000, dport=5004) / payload)


def forwarder_of(asn):
    return ip_address("198.19.0.0") + asn


def carrier_of(asn):
    return ip_network(forwarder_of(asn))


def frm_settings(asn, **tuning):
    return FrmSettings(**{"carrier": carrier_of(asn), **tuning})


def carrier_route(hops, groups=(), epoch=1, customers_only=False, **tuning):
    """The route of the domain at the end of `hops`, which wants `groups`."""
    settings = frm_settings(hops[-1], **tuning)
    advertiser = Advertiser(hops[-1], settings, epoch)
    for group in groups:
        advertiser.join(channel(group) if isinstance(group, str) else group)
    return CarrierRoute(
        settings.carrier, tuple(hops), advertiser.advance(0)[settings.carrier], customers_only
    )
