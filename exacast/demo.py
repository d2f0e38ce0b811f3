"""A lab, a stream through it, and what came of it."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from exacast.lab import convergence, lifecycle
from exacast.lab.running import Lab, python
from exacast.lab.spec import LabSpec
from exacast.scenes import SCENES, Narrator, Scene
from frmd.control import Report
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import Failure
from mcastlib.settings import load

_RATE = 200
_STRAGGLER_PATIENCE = 3.0


def run(protocol: str, engine: EngineChoice, count: int, narrate: Narrator) -> Report:
    started, scene = time.monotonic(), SCENES[protocol]
    spec = load(LabSpec, Path(__file__).with_name(scene.lab_file))
    spec = scene.adapt(spec, narrate).model_copy(update={"name": f"demo-{os.getpid()}"})
    inside = sum(len(domain.routers) for domain in spec.domains.values())
    inner = f", and {inside} routers inside" * bool(inside)
    narrate(f"Building {len(spec.domains)} ASes, each with frmd and ExaBGP{inner} ...")
    with lifecycle.running(spec, engine) as lab:
        group = scene.choose_group(lab, narrate)
        narrate(f"Hosts in {', '.join(scene.members)} join {group} ...")
        hosts = [f"{name}-h1" for name in scene.members]
        listeners = {host: _start(lab, host, "recv", group, count) for host in hosts}
        convergence.until(lambda: scene.obstacle(lab, group), 20)
        tree = scene.tree(lab, group)
        narrate(f"{scene.source}-h1 sends {count} packets ...")
        sender = _start(lab, f"{scene.source}-h1", "send", group, count, "--rate", str(_RATE))
        sent = _result(sender, None)["sent"]
        receivers = [
            {"host": host, **_result(listener, _STRAGGLER_PATIENCE)}
            for host, listener in listeners.items()
        ]
        counters = {name: lab.ask(name, "counters") for name in spec.domains}
        routers = list(_routers(lab, scene, group))
        status = lab.ask(scene.source, "status") | (more := scene.more(lab))
    return {
        "protocol": protocol,
        "group": group,
        "source": scene.source,
        "sent": sent,
        "missed": sum(receiver["missed"] for receiver in receivers),
        "duplicates": sum(receiver["duplicates"] for receiver in receivers),
        "dataplane": status["dataplane"],
        "dataplane_reason": status["dataplane_reason"],
        "domains": [
            {
                "name": name,
                "asn": domain.asn,
                "providers": domain.provider_names,
                "member": name in scene.members,
                "packets": counters[name].get("packets"),
                "copies_by_kernel": _copies(counters[name]["engines"].get("ebpf", {})),
            }
            for name, domain in spec.domains.items()
        ],
        "routers": routers,
        **more,
        "tree": tree,
        "receivers": receivers,
        "seconds": round(time.monotonic() - started, 1),
    }


def _routers(lab: Lab, scene: Scene, group: str) -> Iterator[Report]:
    for name, router in lifecycle.topology_of(lab).inner.items():
        report: Report = {"name": name, "area": router.area}
        if router.runs_frmd:
            counters = lab.ask(name, "counters")
            roles = ["sender"] * (name == scene.source) + scene.roles(lab, group, name)
            roles += ["member"] * (name in scene.members)
            report |= {
                "role": ", ".join(roles),
                "packets": counters.get("packets"),
                "copies_by_kernel": _copies(counters["engines"].get("ebpf", {})),
            }
        yield report


def _start(
    lab: Lab, host: str, verb: str, group: str, count: int, *more: str
) -> subprocess.Popen[bytes]:
    command = python("exacast", verb, group, "--count", str(count), "--json", *more)
    return lab.spawn(
        host, command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    )


def _result(process: subprocess.Popen[bytes], patience: float | None) -> Report:
    try:
        output, errors = process.communicate(timeout=patience)
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGINT)  # it then reports what it has
        output, errors = process.communicate()
    if not output:
        raise Failure(f"a host in the demo failed: {errors.decode().strip()}")
    report: Report = json.loads(output)
    return report


def _copies(counters: dict[str, int]) -> int:
    return counters.get("lan_out", 0) + counters.get("tunnel_out", 0)
