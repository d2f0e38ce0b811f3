"""The manual's commands, as they are written. Other files run those for Docker and WireGuard."""

import os
import subprocess
import sysconfig
from pathlib import Path

import pytest

from exacast.lab.running import Lab, lab_names
from tests.support import ROOT
from tests.support.docker import copy_of_checkout
from tests.support.labs import Stream, collect, lab_up, wait_for
from tests.support.manual import blocks

pytestmark = pytest.mark.thorough

PAGES = ["README.md", *sorted(str(each.relative_to(ROOT)) for each in ROOT.glob("docs/*.md"))]
WITH_LABS = {
    f"{page}:{number}": block
    for page in PAGES
    for number, block in enumerate(blocks(page))
    if block.startswith("exacast lab up")
}


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs a script in a copy of the checkout, and on a lab's node if `within` is given."""
    checkout = copy_of_checkout(tmp_path / "checkout")
    monkeypatch.setenv("EXACAST_LAB_DIR", str(tmp_path.parent / f"labs{os.getpid()}"))
    monkeypatch.setenv("PATH", f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}")

    def run(script, *within):
        # A bare `wait` would hide the failure of a receiver.
        script = script.replace("\nwait\n", "\nwait $!\n")
        prefix = ["exacast", "lab", "exec", *within, "--"] if within else []
        done = subprocess.run(
            [*prefix, "sh", "-ec", script],
            cwd=checkout,
            capture_output=True,
            text=True,
            timeout=500,
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout

    yield run
    for name in lab_names():
        Lab(name).destroy()


@pytest.mark.parametrize("name", WITH_LABS)
def test_a_walk_through_a_lab(shell, name):
    shell(WITH_LABS[name])
    assert lab_names() == []


def test_the_commands_for_a_border(shell):
    with (
        lab_up("triangle", masc={"pool": "239.192.0.0/14"}) as bed,
        bed.member("east-h1", "239.1.1.1"),
    ):
        bed.await_members("239.1.1.1", ["east"])
        for script in (
            *blocks("docs/operations.md"),
            blocks("docs/troubleshooting.md")[0],
            blocks("docs/masc.md")[1],
        ):
            shell(script, bed.lab.name, "west")
        assert "Carriers" in shell(blocks("docs/routers.md")[1], bed.lab.name, "west")


def test_a_capture(shell):
    capture, read = blocks("docs/troubleshooting.md")[1].splitlines()
    file = Path(capture.split()[-1])
    with (
        lab_up("triangle") as bed,
        bed.member("east-h1", "239.1.1.1"),
        Stream(bed.sender("west-h1"), "239.1.1.1", rate=20),
    ):
        shell(capture, bed.lab.name, "west")
    try:
        as_another = "HOME=/ setpriv --reuid=65534 --regid=65534 --clear-groups"
        assert "239.1.1.1" in shell(f"{as_another} {read}")
    finally:
        file.unlink()


def test_the_simulator(shell):
    install, *commands = blocks("docs/simulator.md")[0].splitlines()
    shell("\n".join(["python3 -m venv .venv", ". .venv/bin/activate", install, *commands]))


def test_make_demo(shell):
    assert "off the tree" in shell(blocks("README.md")[0].splitlines()[0])


def test_a_compose_project(shell, tmp_path):
    shell(blocks("docs/deployment.md")[4].replace("/tmp/", f"{tmp_path}/"))
    assert (tmp_path / "triangle/docker-compose.yml").exists()


def test_um_by_hand(shell, tmp_path):
    make_key, *commands = blocks("docs/um.md")[0].splitlines()
    domains = {"net": {"asn": 65000, "multicast": False, "hosts": 1}}
    domains |= {
        n: {"asn": asn, "providers": ["net"], "multicast": False, "hosts": 1}
        for n, asn in (("a", 1), ("b", 2))
    }
    shell(make_key)
    with (
        lab_up(domains) as bed,
        bed.member("b-h1", "239.1.1.1") as member,
        bed.sender("a-h1") as sender,
    ):
        bed.run("net", "ip", "address", "add", "192.0.2.1", "dev", "lo")
        for host, command in zip(("net", "a-h1", "b-h1"), (*commands, commands[1]), strict=True):
            bed.lab.spawn(host, ["sh", "-c", command], cwd=tmp_path / "checkout")
        for island in ("a", "b"):
            (link,) = (each for each in bed.topology.links if each.b.node == island)
            bed.run(island, "ip", "route", "add", "192.0.2.1", "via", str(link.a.address.ip))
        wait_for(lambda: sender.sendto(b"x", ("239.1.1.1", 5004)) and collect(member, 1, 0.2))
