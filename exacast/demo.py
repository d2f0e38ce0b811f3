"""A lab, a stream through it, and what came of it."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from exacast.lab import convergence, lifecycle
from exacast.lab.running import Lab, python
from exacast.lab.spec import LabSpec
from exacast.lab.topology import GROUP
from frmd.control import Report
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import Failure
from mcastlib.settings import load

_LAB = Path(__file__).with_name("figure1.toml")
_SOURCE = "as1"
_MEMBERS = ("as4", "as6", "as7")
_RATE = 200
_STRAGGLER_PATIENCE = 3.0


def run(engine: EngineChoice, count: int, narrate: Callable[[str], None]) -> Report:
    started = time.monotonic()
    spec = load(LabSpec, _LAB).model_copy(update={"name": f"demo-{os.getpid()}"})
    narrate(f"Building {len(spec.domains)} ASes, each with frmd, ExaBGP and a host ...")
    with lifecycle.running(spec, engine) as lab:
        narrate(f"BGP has converged. Hosts in {', '.join(_MEMBERS)} join {GROUP} ...")
        listeners = {f"{name}-h1": _start(lab, f"{name}-h1", "recv", count) for name in _MEMBERS}
        convergence.until(lambda: _unheard_members(lab), 20)
        narrate(f"{_SOURCE}-h1 sends {count} packets ...")
        sent = _result(_start(lab, f"{_SOURCE}-h1", "send", count, "--rate", str(_RATE)), None)[
            "sent"
        ]
        receivers = [
            {"host": host, **_result(listener, _STRAGGLER_PATIENCE)}
            for host, listener in listeners.items()
        ]
        (tree,) = lab.ask(_SOURCE, "tree", GROUP)["trees"]
        counters = {name: lab.ask(name, "counters") for name in spec.domains}
        status = lab.ask(_SOURCE, "status")
    return {
        "group": GROUP,
        "source": _SOURCE,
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
                "member": name in _MEMBERS,
                "packets": counters[name]["packets"],
                "copies_by_kernel": _copies(counters[name]["engines"].get("ebpf", {})),
            }
            for name, domain in spec.domains.items()
        ],
        "tree": tree,
        "receivers": receivers,
        "seconds": round(time.monotonic() - started, 1),
    }


def _start(lab: Lab, host: str, verb: str, count: int, *more: str) -> subprocess.Popen[bytes]:
    command = python("exacast", verb, GROUP, "--count", str(count), "--json", *more)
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


def _unheard_members(lab: Lab) -> str | None:
    heard = len(lab.ask(_SOURCE, "members", GROUP)["domains"])
    return f"{_SOURCE} knows of {heard} member domains" if heard < len(_MEMBERS) else None


def _copies(counters: dict[str, int]) -> int:
    return counters.get("lan_out", 0) + counters.get("tunnel_out", 0)
