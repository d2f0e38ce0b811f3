"""A lab, a stream through it, and what came of it."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from exacast.lab import convergence, lifecycle
from exacast.lab.running import Lab, python
from exacast.lab.spec import LabSpec
from exacast.lab.topology import GROUP
from exacast.leases import Client
from frmd import paths
from frmd.control import Report
from frmd.dataplane.settings import EngineChoice
from mcastlib.errors import Failure
from mcastlib.settings import load

_RATE = 200
_STRAGGLER_PATIENCE = 3.0

Narrator = Callable[[str], None]


class Scene(Protocol):
    """What one protocol's demo is made of. Its lab file lies beside this module."""

    lab_file: str
    source: str
    members: tuple[str, ...]
    """These and the source are nodes with a host."""

    def choose_group(self, lab: Lab, narrate: Narrator) -> str: ...

    def obstacle(self, lab: Lab, group: str) -> str | None:
        """What keeps the members from being reached, if anything."""

    def tree(self, lab: Lab, group: str) -> Report:
        """With the AS at its `root`, and the `paths` from there to the members."""


class _Frm:
    lab_file, source = "figure1.toml", "as1"
    members: tuple[str, ...] = ("as4", "as6", "as7")

    def choose_group(self, lab: Lab, narrate: Narrator) -> str:
        return GROUP

    def obstacle(self, lab: Lab, group: str) -> str | None:
        heard = len(lab.ask(self.source, "members", group)["domains"])
        return f"{self.source} knows of {heard} members" if heard < len(self.members) else None

    def tree(self, lab: Lab, group: str) -> Report:
        report = lab.ask(self.source, "tree", group)
        (tree,) = report["trees"]
        return {"root": report["asn"], **tree}


class _Bgmp:
    """The sender is no member, and is not on the tree."""

    lab_file, source, _root = "masc.toml", "e", "b"
    members: tuple[str, ...] = ("d", "f", "g")

    def choose_group(self, lab: Lab, narrate: Narrator) -> str:
        group = Client(lab.node_dir(self._root) / paths.CONTROL_SOCKET).alloc().address
        narrate(f"{self._root} has leased {group} from the space that it won by MASC.")
        return str(group)

    def obstacle(self, lab: Lab, group: str) -> str | None:
        on_tree = {path[-1] for path in self.tree(lab, group)["paths"]}
        missing = [m for m in self.members if lab.ask(m, "tree", group)["asn"] not in on_tree]
        return f"{missing[0]} is not on the tree" if missing else None

    def tree(self, lab: Lab, group: str) -> Report:
        borders = lifecycle.topology_of(lab).borders
        reports = {border.asn: lab.ask(name, "tree", group) for name, border in borders.items()}

        def paths_below(asn: int) -> Iterator[list[int]]:
            shared = (entry for entry in reports[asn]["entries"] if entry["source"] is None)
            for child in (child for entry in shared for child in entry["children"]):
                if below := reports[asn]["domains"].get(child):
                    yield from ([below, *path] for path in paths_below(below))
                else:
                    yield []

        root = borders[self._root].asn
        return {"root": root, "paths": list(paths_below(root))}


class _Dcm:
    """The sender is in one area, and the members in the other three and in another AS."""

    lab_file, source = "dcm.toml", "a3"
    members: tuple[str, ...] = ("b2", "c1", "d2", "far")

    def choose_group(self, lab: Lab, narrate: Narrator) -> str:
        return GROUP

    def obstacle(self, lab: Lab, group: str) -> str | None:
        labels = max(len(lab.ask(each, "dcm", group)["labelled"]) for each in ("a1", "a2"))
        if labels < len(self.members) - 1:
            return f"the sender's DCR knows of {labels} areas"
        return None if lab.ask("campus", "members", group)["domains"] else "far has not joined"

    def tree(self, lab: Lab, group: str) -> Report:
        return {
            "root": lab.ask("campus", "tree", group)["asn"],
            **lab.ask("campus", "tree", group)["trees"][0],
        }


_SCENES: dict[str, Scene] = {"frm": _Frm(), "bgmp": _Bgmp(), "dcm": _Dcm()}


def run(protocol: str, engine: EngineChoice, count: int, narrate: Narrator) -> Report:
    started, scene = time.monotonic(), _SCENES[protocol]
    spec = load(LabSpec, Path(__file__).with_name(scene.lab_file))
    spec = spec.model_copy(update={"name": f"demo-{os.getpid()}"})
    inside = sum(len(domain.routers) for domain in spec.domains.values())
    inner = f", and {inside} routers inside" * bool(inside)
    narrate(f"Building {len(spec.domains)} ASes, each with frmd, ExaBGP and a host{inner} ...")
    with lifecycle.running(spec, engine) as lab:
        group = scene.choose_group(lab, narrate)
        narrate(f"Routing has converged. Hosts in {', '.join(scene.members)} join {group} ...")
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
        status = lab.ask(scene.source, "status")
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
                "packets": counters[name]["packets"],
                "copies_by_kernel": _copies(counters[name]["engines"].get("ebpf", {})),
            }
            for name, domain in spec.domains.items()
        ],
        "routers": routers,
        "tree": tree,
        "receivers": receivers,
        "seconds": round(time.monotonic() - started, 1),
    }


def _routers(lab: Lab, scene: Scene, group: str) -> Iterator[Report]:
    for name, router in lifecycle.topology_of(lab).inner.items():
        report: Report = {"name": name, "area": router.area}
        if router.area:
            counters, entry = lab.ask(name, "counters"), lab.ask(name, "dcm", group)
            roles = {"sender": name == scene.source, "DCR": entry["via"] == "here"}
            roles["member"] = name in scene.members
            report |= {
                "role": ", ".join(role for role, applies in roles.items() if applies),
                "packets": counters["packets"],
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
