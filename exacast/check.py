"""Validating a node or lab file."""

from pathlib import Path

from exacast.lab.configs import FRM_TIMERS, IGMP_TIMERS, given, node_config
from exacast.lab.hierarchy import MASC_TIMERS
from exacast.lab.spec import LabSpec
from exacast.lab.topology import Topology
from frmd.config import NodeConfig
from frmd.control import Report
from frmd.paths import DEFAULT_RUN_DIR
from mcastlib.settings import read_toml, validate


def check(path: Path) -> Report:
    """The file's kind, its effective settings with secrets masked, and any warnings."""
    table = read_toml(path)
    return (
        _check_lab(path, table) if table.keys() & {"domains", "name"} else _check_node(path, table)
    )


def _check_node(path: Path, table: Report) -> Report:
    config = validate(NodeConfig, table, path)
    settings = config.model_dump(mode="json", exclude_none=True)
    if config.frm:
        settings["frm"]["forwarder"] = str(config.frm.address)
    settings["bgp"]["router_id"] = str(config.router_id)
    for shown, neighbor in zip(settings["bgp"]["neighbors"], config.bgp.neighbors, strict=True):
        shown["preference"] = neighbor.rank
    return {"kind": "node", "settings": settings, "warnings": config.warnings()}


def _check_lab(path: Path, table: Report) -> Report:
    spec = validate(LabSpec, table, path)
    topology = Topology(spec)
    settings = spec.model_dump(mode="json", exclude_none=True)
    for section, timers in (("frm", FRM_TIMERS), ("igmp", IGMP_TIMERS)):
        settings[section] |= timers | given(getattr(spec, section))
    for name, domain in spec.domains.items():
        settings["domains"][name] |= {"frm": given(domain.frm), "masc": given(domain.masc)}
    if spec.masc:
        settings["masc"] |= MASC_TIMERS | given(spec.masc)
    for name in topology.daemons:
        validate(
            NodeConfig, node_config(topology, name, DEFAULT_RUN_DIR, "auto"), f"{path}: {name}"
        )
    warnings = [
        f"policy gives {name} no route to {', '.join(sorted(cut_off))}"
        for name in spec.domains
        if (cut_off := spec.domains.keys() - topology.reachable_from(name) - {name})
    ]
    return {"kind": "lab", "settings": settings, "warnings": warnings}
