"""Validating a node or lab file."""

from pathlib import Path

from bgmp.settings import BgmpTuning
from exacast.lab import centralized
from exacast.lab.configs import FRM_TIMERS, IGMP_TIMERS, given, inner_config, node_config
from exacast.lab.hierarchy import MASC_TIMERS
from exacast.lab.peerings import BGMP_TIMERS
from exacast.lab.spec import LabSpec
from exacast.lab.topology import Topology
from frmd.config import NodeConfig
from frmd.control import Report
from frmd.paths import DEFAULT_RUN_DIR
from mcastlib.settings import validate
from mcastlib.toml_file import TomlFile


def check(path: Path) -> Report:
    """The file's kind, its effective settings with secrets masked, and any warnings."""
    file = TomlFile(path)
    return _check_lab(file) if file.table.keys() & {"domains", "name"} else _check_node(file)


def _check_node(file: TomlFile) -> Report:
    config = validate(NodeConfig, file.table, file)
    settings = config.model_dump(mode="json", exclude_none=True)
    if config.frm:
        settings["frm"]["forwarder"] = str(config.frm.address)
    settings["bgp"]["router_id"] = str(config.router_id)
    for shown, neighbor in zip(settings["bgp"]["neighbors"], config.bgp.neighbors, strict=True):
        shown["preference"] = neighbor.rank
    return {"kind": "node", "settings": settings, "warnings": config.warnings()}


def _check_lab(file: TomlFile) -> Report:
    spec = validate(LabSpec, file.table, file)
    topology = Topology(spec)
    settings = spec.model_dump(mode="json", exclude_none=True)
    for section, timers in (("frm", FRM_TIMERS), ("igmp", IGMP_TIMERS)):
        settings[section] |= timers | given(getattr(spec, section))
    for name, domain in spec.domains.items():
        settings["domains"][name] |= {
            key: given(getattr(domain, key)) for key in ("frm", "masc", "bgmp")
        }
    if spec.masc:
        settings["masc"] |= MASC_TIMERS | given(spec.masc)
    if spec.runs_bgmp:
        tuning = spec.bgmp or BgmpTuning()
        settings["bgmp"] = tuning.model_dump(mode="json") | BGMP_TIMERS | given(tuning)
    if centralized.domains(topology):
        settings["cm"] |= centralized.tuning(topology)
    for name in (*topology.daemons, *topology.inner_daemons):
        derive = inner_config if name in topology.inner else node_config
        validate(NodeConfig, derive(topology, name, DEFAULT_RUN_DIR, "auto"), f"{file}: {name}")
    warnings = [
        f"policy gives {name} no route to {', '.join(sorted(cut_off))}"
        for name in spec.domains
        if (cut_off := spec.domains.keys() - topology.reachable_from(name) - {name})
    ]
    return {"kind": "lab", "settings": settings, "warnings": warnings}
