"""What runs on a lab's nodes: frmd, and a stock router where one is asked for."""

import os
import shlex
import subprocess
from pathlib import Path

import tomli_w

from exacast.lab import configs
from exacast.lab.routers import ROUTERS
from exacast.lab.running import TOOLS, Lab, labs_dir, python
from exacast.lab.topology import Topology
from frmd.config import NodeConfig
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import Failure
from mcastlib.settings import validate

CONFIG = "frmd.toml"
LOG = "frmd.log"
ROUTER_LOG = "router.log"

_ROUTER_SCRIPT = "start.sh"

Files = dict[Path, str]


def derive_files(topology: Topology, engine: EngineChoice) -> Files:
    """Every node's files. Whatever is wrong or missing shows here, before anything is built."""
    directory, files = labs_dir() / topology.spec.name, Files()
    for name in (*topology.daemons, *topology.area_routers):
        derive = configs.area_router_config if name in topology.inner else configs.node_config
        config = derive(topology, name, directory / name, engine)
        validate(NodeConfig, config, f"the configuration derived for {name}")
        files[directory / name / CONFIG] = tomli_w.dumps(config)
    for name, kind in topology.routers.items():
        router, plan, place = ROUTERS[kind], configs.router_plan(topology, name), directory / name
        router.locate(router.program)
        if router.needs_root and os.geteuid() != 0:
            raise Failure(f"{kind} runs only as root; use sudo, or another router for {name}")
        tool, options = router.tool
        copier = [f"{shlex.join(map(str, python('exacast.lab.routers.fib', kind)))} &"]
        files[place / router.config_file] = router.config(plan)
        files[place / _ROUTER_SCRIPT] = _script(
            place, copier * bool(router.routes_query) + router.start(plan)
        )
        files[place / TOOLS / tool] = _script(place, [f'exec {router.locate(tool)} {options} "$@"'])
    return files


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
    with _log_of(lab, node).open("a") as log:
        options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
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
    return lab.node_dir(node) / (LOG if (lab.node_dir(node) / CONFIG).exists() else ROUTER_LOG)


def _script(directory: Path, lines: list[str]) -> str:
    # Outside a node, its mounts would be the machine's.
    guard = ': "${EXACAST_LAB_TOKEN:?run this through exacast lab}"'
    return "\n".join(
        ["#!/bin/sh", "set -e", guard, f"DIR={shlex.quote(str(directory))}", *lines, ""]
    )
