"""A lab's MASC hierarchy: who is whose parent, and so which borders peer."""

from pathlib import Path
from typing import Any

from exacast.lab.spec import LabSpec
from exacast.lab.topology import Border, Topology

# Timers short enough to watch.
MASC_TIMERS = {"wait": 2, "claim_delay": 0.5, "clock_skew": 2, "hold_time": 9, "connect_retry": 1.0}


def wait(spec: LabSpec) -> float:
    """The lab's waiting period, or 0 without MASC."""
    if spec.masc is None:
        return 0
    return spec.masc.wait if "wait" in spec.masc.model_fields_set else MASC_TIMERS["wait"]


def parents(topology: Topology, name: str) -> list[str]:
    """Its first provider. One without multicast stands for its own first provider."""
    domains = topology.spec.domains
    if (chosen := domains[name].masc.parents) is not None:
        return list(chosen)
    for provider in domains[name].provider_names[:1]:
        return [provider] if domains[provider].multicast else parents(topology, provider)
    return []


def section(topology: Topology, border: Border, run_dir: Path) -> dict[str, Any]:
    """The keys of a border's [masc] that follow from the topology."""
    ours = border.forwarders[0]
    return {
        "database": str(run_dir / "masc.db"),
        "peers": [
            {"address": str(other.forwarders[0]), "local_address": str(ours)}
            | {"asn": other.asn, "role": role}
            for other in topology.borders.values()
            if other is not border and (role := _role(topology, border.domain, other.domain))
        ],
    }


def _role(topology: Topology, ours: str, theirs: str) -> str | None:
    above_us, above_them = parents(topology, ours), parents(topology, theirs)
    roles = {
        "internal": theirs == ours,
        "parent": theirs in above_us,
        "child": ours in above_them,
        "sibling": not above_us and not above_them and theirs in topology.reachable_from(ours),
    }
    runs_masc = topology.spec.domains[theirs].multicast
    return next((role for role, applies in roles.items() if applies and runs_masc), None)
