"""The configuration and environment of the ExaBGP that frmd starts."""

import base64
import hashlib
from collections.abc import Collection, Sequence
from pathlib import Path

from exacast_bgp.settings import BgpSettings, Neighbor, Session
from mcastlib.addresses import Address


def environment(user: str, log: Path) -> str:
    """ExaBGP's environment file."""
    lines = [
        "[exabgp.daemon]",
        "# The process must be able to change routes after a respawn too, so nothing is dropped.",
        f"user = {user}",
        "[exabgp.api]",
        "cli = false",
        "# Otherwise an ExaBGP that has lost its process stops every session and idles for good.",
        "terminate = true",
        "[exabgp.log]",
        "level = WARNING",
        "network = false",
        "short = false",
        f"destination = {log}",
    ]
    return "\n".join(lines) + "\n"


def render(blocks: Collection[str], process: Sequence[str]) -> tuple[str, str]:
    """ExaBGP's configuration file, from `neighbor` blocks, and its edition."""
    run = " ".join(f'"{word}"' for word in process)
    edition = hashlib.sha256("".join(blocks).encode()).hexdigest()[:16] if blocks else ""
    marked = (block.replace("{\n", f'{{\n    description "{edition}";\n', 1) for block in blocks)
    return "\n".join(
        [f"process exacast {{\n    run {run};\n    encoder json;\n}}\n", *marked]
    ), edition


def neighbor_block(asn: int, router_id: Address, settings: BgpSettings, neighbor: Session) -> str:
    """It holds the session's password."""
    standalone = not settings.is_sidecar
    lines = [
        f"router-id {router_id};",
        f"local-address {neighbor.local_address};",
        f"local-as {asn};",
        f"peer-as {neighbor.asn if isinstance(neighbor, Neighbor) else asn};",
        f"hold-time {settings.hold_time};",
        f"connect {neighbor.port};",
        f"passive {str(neighbor.passive).lower()};",
        "adj-rib-in false;",
    ]
    if settings.restart_time:  # its own would go before our routes
        lines.append("manual-eor true;")
    if listens(settings, neighbor):
        lines.append(f"listen {settings.listen_port};")
    if neighbor.md5_key:
        # Base64 spares us ExaBGP's quoting, and its guessing at what a hex-like password means.
        key = base64.b64encode(neighbor.md5_key).decode()
        lines += [f'md5-password "{key}";', "md5-base64 true;"]
    lines += [
        f"family {{ {_families(neighbor)} }}",
        # FRR answers a refresh only after its End-of-RIB, which it sends only with this second one.
        f"capability {{ route-refresh enable; graceful-restart {settings.restart_time or 1}; }}",
        "api {",
        "    processes [ exacast ];",
        "    neighbor-changes;",
        # Only routes that are passed on need their bytes.
        f"    receive {{ parsed; {'packets; consolidate; ' * standalone}open; update; refresh; }}",
        "}",
    ]
    body = "".join(f"    {line}\n" for line in lines)
    return f"neighbor {neighbor.address} {{\n{body}}}\n"


def listens(settings: BgpSettings, session: Session) -> bool:
    """A sidecar may share a machine, and port 179, with its router."""
    return session.passive or not settings.is_sidecar


def _families(session: Session) -> str:
    version = session.address.version
    if not session.group_routes:
        return f"ipv{version} unicast;"
    # ExaBGP speaks IPv6 multicast, but its configuration has no word for that alone.
    return "ipv4 unicast; ipv4 multicast;" if version == 4 else "all;"
