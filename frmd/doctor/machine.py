"""Checks of this machine."""

import asyncio
import re
from collections.abc import Iterator
from pathlib import Path

from pyroute2 import AsyncIPRoute

from frmd.doctor.findings import Finding, Patient
from frmd.interior.lan import LanService

_CAPABILITIES = {
    "NET_BIND_SERVICE": 10,
    "NET_ADMIN": 12,
    "NET_RAW": 13,
    "SYS_ADMIN": 21,
    "PERFMON": 38,
    "BPF": 39,
}
_STRICT = 1


async def examine(patient: Patient) -> list[Finding]:
    findings = [*_capabilities(patient), *_reverse_path_filter(patient)]
    if lans := patient.lans:
        findings += (
            Finding(
                "lan_missing",
                f"We are not on the LAN {name}: {why}",
                "Bring it up, or mend [[lans]].",
            )
            for name, why in lans.missing.items()
        )
        for lan in lans.interior.lans.values():
            findings += await _querier(patient, lan)
    return findings


def _capabilities(patient: Patient) -> Iterator[Finding]:
    config = patient.config
    found = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    mask = int(found[1], 16) if found else 0
    held = {name for name, bit in _CAPABILITIES.items() if mask >> bit & 1}
    held |= {"BPF", "PERFMON"} if "SYS_ADMIN" in held else set()
    on_sockets = patient.multicast and patient.multicast.frm.engine.name == "socket"
    listens = not config.bgp.is_sidecar and config.bgp.sessions
    lowest_free = int(Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").read_text())
    needs = {
        "to forward in the kernel, and not on the much slower sockets": {
            "BPF",
            "PERFMON",
            "NET_ADMIN",
        }
        if on_sockets and config.dataplane.engine == "auto"
        else set(),
        "to install routes": {"NET_ADMIN"} if config.bgp.kernel_routes else set(),
        "to listen for BGP": {"NET_BIND_SERVICE"}
        if listens and config.bgp.listen_port < lowest_free
        else set(),
        "to use its LANs": {"NET_RAW"} if config.lans else set(),
    }
    for purpose, needed in needs.items():
        if missing := " ".join(f"CAP_{name}" for name in sorted(needed - held)):
            yield Finding(
                "capabilities",
                f"frmd lacks {missing} {purpose}.",
                "Add that to AmbientCapabilities in its unit, or to cap_add in its container.",
            )


def _reverse_path_filter(patient: Patient) -> Iterator[Finding]:
    def setting(name: str) -> int:
        path = Path("/proc/sys/net/ipv4/conf", name, "rp_filter")
        return int(path.read_text()) if path.exists() else 0

    # With one way out, every route leads back the way that a packet came.
    holders = (patient.interfaces.holder_of(s.local_address) for s in patient.config.bgp.sessions)
    uplinks = sorted({each.name for each in holders if each})
    strict = [name for name in uplinks if max(setting("all"), setting(name)) == _STRICT]
    if strict and len(uplinks) > 1:
        yield Finding(
            "rp_filter",
            f"rp_filter is strict on {', '.join(strict)}, so the kernel drops what comes by "
            "another link than our route back. Between ASes that is common.",
            "Run: sysctl net.ipv4.conf.all.rp_filter=2",
        )


async def _querier(patient: Patient, service: LanService) -> list[Finding]:
    """A switch elsewhere may snoop too, but that is said only once a query is overdue."""
    lan, igmp, watch = service.attachment.lan, patient.config.igmp, service.watch
    if watch is None or not any(prefix.version == 4 for prefix in lan.sources):
        return []
    quiet = asyncio.get_running_loop().time() - watch.quiet_since
    overdue = quiet > igmp.robustness * igmp.query_interval + igmp.response_interval
    bridge = await _snooping_bridge(patient, lan.name)
    if not (overdue or (bridge and not watch.ever_heard)):
        return []
    culprit = f"The bridge {bridge} snoops, and" if bridge else "A switch that snoops"
    on_bridge = f", or run: ip link set {bridge} type bridge mcast_querier 1" * bool(bridge)
    return [
        Finding(
            "no_querier",
            f"We send no IGMP queries on {lan.name}, and have heard none for {quiet:.0f} s. "
            f"{culprit} forgets its members without a querier.",
            f"Set igmp = true for that LAN, or give it a querier{on_bridge}",
        )
    ]


async def _snooping_bridge(patient: Patient, name: str) -> str | None:
    """The bridge that this interface is, or is a port of, if it snoops and sends no queries."""
    interface = patient.interfaces.by_name[name]
    async with AsyncIPRoute() as netlink:
        (link,) = await netlink.link("get", index=interface.master or interface.index)
    if link.get(("linkinfo", "kind")) != "bridge":
        return None
    data = link.get(("linkinfo", "data"))
    deaf = data.get("IFLA_BR_MCAST_SNOOPING") and not data.get("IFLA_BR_MCAST_QUERIER")
    return str(link.get("ifname")) if deaf else None
