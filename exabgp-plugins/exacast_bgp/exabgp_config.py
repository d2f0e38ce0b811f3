"""The configuration and environment of the ExaBGP that frmd starts."""

import base64
from collections.abc import Sequence

from exacast_bgp.settings import BgpSettings, Neighbor
from mcastlib.addresses import Address


def environment(user: str) -> dict[str, str]:
    return {
        # The process must be able to change routes after a respawn too, so nothing is dropped.
        "exabgp_daemon_user": user,
        "exabgp_api_cli": "false",
        # Otherwise an ExaBGP that has lost its process stops every session and idles for good.
        "exabgp_api_terminate": "true",
        "exabgp_log_level": "WARNING",
    }


def render(asn: int, router_id: Address, settings: BgpSettings, process: Sequence[str]) -> str:
    """ExaBGP's configuration file. It holds the sessions' passwords."""
    run = " ".join(f'"{word}"' for word in process)
    blocks = [f"process exacast {{\n    run {run};\n    encoder json;\n}}\n"]
    blocks += [_neighbor(asn, router_id, settings, neighbor) for neighbor in settings.neighbors]
    return "\n".join(blocks)


def _neighbor(asn: int, router_id: Address, settings: BgpSettings, neighbor: Neighbor) -> str:
    lines = [
        f"router-id {router_id};",
        f"local-address {neighbor.local_address};",
        f"local-as {asn};",
        f"peer-as {neighbor.asn};",
        f"hold-time {settings.hold_time};",
        f"connect {neighbor.port};",
        f"listen {settings.listen_port};",
        f"passive {str(neighbor.passive).lower()};",
        "adj-rib-in false;",
    ]
    if neighbor.password is not None:
        # Base64 spares us ExaBGP's quoting, and its guessing at what a hex-like password means.
        key = base64.b64encode(neighbor.password.get_secret_value().encode()).decode()
        lines += [f'md5-password "{key}";', "md5-base64 true;"]
    lines += [
        f"family {{ ipv{neighbor.address.version} unicast; }}",
        "capability { route-refresh enable; }",
        "api {",
        "    processes [ exacast ];",
        "    neighbor-changes;",
        "    receive { parsed; packets; consolidate; update; }",
        "}",
    ]
    body = "".join(f"    {line}\n" for line in lines)
    return f"neighbor {neighbor.address} {{\n{body}}}\n"
