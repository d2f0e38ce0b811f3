"""What runs on a lab's nodes: frmd, and a stock router where one is asked for."""

import os
import shlex
import subprocess
from pathlib import Path

import tomli_w

from exacast.lab import configs, ospf, universal
from exacast.lab.routers import ROUTERS
from exacast.lab.routers.common import Router
from exacast.lab.running import TOOLS, Lab, labs_dir, python
from exacast.lab.topology import Topology
from frmd.cm.service import check_installed
from frmd.config import NodeConfig
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import Failure
from mcastlib.settings import validate

CONFIG = "frmd.toml"
LOG = "frmd.log"
ROUTER_LOG = "router.log"

_ROUTER_SCRIPT = "start.sh"
_IGP_SCRIPT = "igp.sh"

Files = dict[Path, str]


def derive_files(topology: Topology, engine: EngineChoice) -> Files:
    """Every node's files. Whatever is wrong or missing shows here, before anything is built."""
    directory, files = labs_dir() / topology.spec.name, Files()
    if any(domain.cm for domain in topology.spec.domains.values()):
        check_installed()
    for name in (*topology.daemons, *topology.inner_daemons):
        derive = configs.inner_config if name in topology.inner else configs.node_config
        config = derive(topology, name, directory / name, engine)
        validate(NodeConfig, config, f"the configuration derived for {name}")
        files[directory / name / CONFIG] = tomli_w.dumps(config)
    for name, kind in topology.routers.items():
        router, plan, place = ROUTERS[kind], configs.router_plan(topology, name), directory / name
        router.locate(router.program)
        if router.needs_root and os.geteuid() != 0:
            raise Failure(f"{kind} runs only as root; use sudo, or another router for {name}")
        copier = [f"{shlex.join(map(str, python('exacast.lab.routers.fib', kind)))} &"]
        files[place / router.config_file] = router.config(plan)
        files[place / _ROUTER_SCRIPT] = _script(
            place, copier * bool(router.routes_query) + router.start(plan)
        )
        files[place / TOOLS / router.tool[0]] = _tool(place, router)
    for name in topology.ospf_routers:
        place = directory / name
        files[place / ospf.CONFIG] = ospf.config(topology, name)
        files[place / _IGP_SCRIPT] = _script(place, ospf.start())
        files[place / TOOLS / "vtysh"] = _tool(place, ROUTERS["frr"])
    return files | universal.files(topology, directory)


def write(files: Files) -> None:
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
        if content.startswith("#!"):
            path.chmod(0o755)


def start(lab: Lab, node: str) -> subprocess.Popen[bytes]:
    directory = lab.node_dir(node)
    command: list[str | Path] = ["sh", directory / _ROUTER_SCRIPT]
    if (directory / CONFIG).exists():
        command = python("frmd", "-c", directory / CONFIG)
    return _spawn(lab, node, command, _log_of(lab, node))


def start_igp(lab: Lab, node: str) -> subprocess.Popen[bytes]:
    """It ends at once if OSPF is already running there."""
    return _spawn(
        lab, node, ["sh", lab.node_dir(node) / _IGP_SCRIPT], lab.node_dir(node) / ROUTER_LOG
    )


def start_um(lab: Lab, topology: Topology, node: str) -> subprocess.Popen[bytes]:
    return _spawn(lab, node, universal.command(lab, topology, node), _log_of(lab, node))


def _spawn(lab: Lab, node: str, command: list[str | Path], log: Path) -> subprocess.Popen[bytes]:
    with log.open("a") as file:
        options = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        return lab.spawn(node, command, cwd="/", start_new_session=True, **options)


def sessions_up(lab: Lab, topology: Topology, node: str) -> int | None:
    """None if the node's daemon or router does not answer."""
    try:
        if node not in topology.routers:
            return int(lab.ask(node, "status")["sessions_up"])
        router = ROUTERS[topology.routers[node]]
        status, answer = lab.run(node, [router.tool[0], *router.sessions_query])
        return None if status else router.established(answer)
    except (Failure, ValueError):
        return None


def check_alive(lab: Lab, started: dict[str, subprocess.Popen[bytes]]) -> None:
    for node, process in started.items():
        if process.poll() is not None:
            last_words = _log_of(lab, node).read_text(errors="replace").strip().splitlines()[-5:]
            raise Failure("\n".join([f"the daemon on {node} has ended:", *last_words]))


def _log_of(lab: Lab, node: str) -> Path:
    if (of_um := lab.node_dir(node) / universal.LOG).exists():
        return of_um
    return lab.node_dir(node) / (LOG if (lab.node_dir(node) / CONFIG).exists() else ROUTER_LOG)


def _tool(directory: Path, router: Router) -> str:
    tool, options = router.tool
    return _script(directory, [f'exec {router.locate(tool)} {options} "$@"'])


def _script(directory: Path, lines: list[str]) -> str:
    # Outside a node, its mounts would be the machine's.
    guard = ': "${EXACAST_LAB_TOKEN:?run this through exacast lab}"'
    return "\n".join(
        ["#!/bin/sh", "set -e", guard, f"DIR={shlex.quote(str(directory))}", *lines, ""]
    )
