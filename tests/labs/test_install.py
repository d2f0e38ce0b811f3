"""Installations outside the checkout: the demo, and frmd as its systemd unit runs it."""

import configparser
import json
import os
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import tomli_w

from exacast.lab import lifecycle, nodes
from frmd import control
from mcastlib.settings import read_toml
from tests.support import ROOT
from tests.support.docker import copy_of_checkout, run
from tests.support.labs import PORT, collect, fresh_group, lab_up, wait_for

SYSTEM_PYTHON = "/usr/bin/python3"  # one that an ordinary user may run
NOBODY = 65534


@pytest.fixture(scope="module")
def place():
    """A directory open to all, with an environment and a git repository of the working tree."""
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)
        place.chmod(0o1777)
        copy_of_checkout(place / "source")
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (("init",), ("add", "."), (*identity, "commit", "-m", "The working tree")):
            run("git", *step, cwd=place / "source")
        run(SYSTEM_PYTHON, "-m", "venv", place / "env")
        run(place / "env/bin/pip", "wheel", "--no-deps", "--wheel-dir", place, place / "source")
        install(place, *place.glob("exacast-*.whl"))
        yield place


def install(place, requirement):
    run(place / "env/bin/pip", "uninstall", "--yes", "exacast")
    run(place / "env/bin/pip", "install", requirement, umask=0o022)


def demo(place, **options):
    environment = {"PATH": os.defpath, "TMPDIR": str(place)}
    result = json.loads(
        run(place / "env/bin/exacast", "demo", "--json", cwd="/", env=environment, **options)
    )
    assert (result["sent"], result["missed"], result["duplicates"]) == (400, 0, 0)
    assert len({result["source"], *(asn for path in result["tree"]["paths"] for asn in path)}) == 6
    return result


def test_from_a_wheel(place):
    rootless = demo(place, user=NOBODY, group=NOBODY, extra_groups=[])
    assert rootless["dataplane"] == "socket"
    assert "eBPF takes root" in rootless["dataplane_reason"]
    assert list((place / f"exacast-labs-{NOBODY}").glob("[!.]*")) == []


@pytest.mark.thorough
@pytest.mark.parametrize("protocol", ["frm", "bgmp", "dcm", "cm", "um"])
def test_every_demo_from_a_wheel(place, protocol):
    command = [place / "env/bin/exacast", "demo", protocol, "--json"]
    options = {"cwd": "/", "env": {"PATH": os.defpath, "TMPDIR": str(place)}}
    if protocol == "cm":
        lacking = subprocess.run(command, capture_output=True, text=True, **options)
        assert (lacking.returncode, "pip install '.[cm]'" in lacking.stderr) == (1, True)
        run(
            place / "env/bin/pip",
            "install",
            f"{next(place.glob('exacast-*.whl'))}[cm]",
            umask=0o022,
        )
    result = json.loads(run(*command, user=NOBODY, group=NOBODY, extra_groups=[], **options))
    assert (result["sent"], result["missed"], result["duplicates"]) == (400, 0, 0)


@pytest.mark.thorough
def test_from_a_git_url(place):
    install(place, f"git+file://{place}/source")
    assert demo(place)["dataplane"] == "ebpf"


UNIT = ROOT / "deploy/exacast.service"


def test_the_unit_passes_systemd_analyze(place):
    unit = place / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/exacast", str(place / "env")))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


@contextmanager
def as_a_service(place, bed, capabilities):
    """In west's place. Yields its control socket, once it has said that it is ready."""
    config = read_toml(bed.lab.node_dir("west") / nodes.CONFIG) | {"run_dir": str(place / "run")}
    (place / "frmd.toml").write_text(tomli_w.dumps(config))
    granted = ",".join(f"+{name.removeprefix('CAP_').lower()}" for name in capabilities)
    command = [
        "setpriv",
        f"--reuid={NOBODY}",
        f"--regid={NOBODY}",
        "--clear-groups",
        "--no-new-privs",
    ]
    command += [
        f"--inh-caps={granted}",
        f"--ambient-caps={granted}",
        f"--bounding-set=-all,{granted}",
    ]
    command += ["env", "NOTIFY_SOCKET=@manager", place / "env/bin/frmd", "-c", place / "frmd.toml"]
    with bed.inside("west"), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0manager")
        manager.settimeout(30)
        process = bed.lab.spawn("west", command, cwd="/")
        assert manager.recv(99) == b"READY=1"
        path = place / "run/control.sock"
        wait_for(lambda: (status := control.ask(path, "status"))["settled"] and status["carriers"])
        yield path
        process.terminate()
        assert (manager.recv(99), process.wait(20)) == (b"STOPPING=1", 0)
    assert bed.lab.processes(["west"]) == []
    assert "proto 244" not in bed.run("west", "ip", "route")
    assert bed.run("west", "tc", "filter", "show", "dev", "lan1", "ingress") == ""


def test_the_units_capabilities_are_enough_and_doctor_names_one_that_is_missing(place):
    unit = configparser.ConfigParser()
    unit.read(UNIT)
    capabilities = unit["Service"]["AmbientCapabilities"].split()
    domains, group = (
        {"core": {"asn": 65001}, "west": {"asn": 65002, "providers": ["core"]}},
        fresh_group(),
    )
    with lab_up(domains) as bed, bed.member("core-h1", group) as member:
        lifecycle.set_node(bed.lab, "west", "stop")
        bed.run("west", "sh", "-c", "echo 0 > /proc/sys/net/ipv4/conf/lo/forwarding")
        with as_a_service(place, bed, capabilities) as path, bed.sender("west-h1") as sender:
            wait_for(lambda: control.ask(path, "members", group)["domains"])

            def kernel_has_forwarded():  # the first packets of a flow take the socket engine
                sender.sendto(b"hello", (group, PORT))
                assert collect(member, 1) == [b"hello"]
                return control.ask(path, "counters")["engines"]["ebpf"]["tunnel_out"]

            wait_for(kernel_has_forwarded)
            assert control.request(path, {"doctor": {}})["findings"] == []
            other = subprocess.run(
                [place / "env/bin/exacast", "show", "--socket", path],
                user=1,
                cwd="/",
                capture_output=True,
                text=True,
            )
            assert "you may not open" in other.stderr
        with as_a_service(place, bed, set(capabilities) - {"CAP_BPF"}) as path:
            (finding,) = control.request(path, {"doctor": {}})["findings"]
            assert (finding["check"], "lacks CAP_BPF to" in finding["problem"]) == (
                "capabilities",
                True,
            )
