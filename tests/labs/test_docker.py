"""The shipped compose lab, and another, under a real engine."""

import json
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import ROOT, docker
from tests.support.labs import exacast, thorough, wait_for
from tests.support.manual import blocks


@pytest.fixture(scope="module")
def engine():
    with tempfile.TemporaryDirectory() as name, docker.engine(Path(name)) as environment:
        yield docker.build_image(Path(name), environment), environment


class Project:
    def __init__(self, directory, environment):
        self._name = directory.name
        self._options = {"cwd": directory, "env": environment}

    @contextmanager
    def up(self):
        try:
            docker.run("docker-compose", "up", "-d", **self._options)
            wait_for(self._is_healthy, 90)
            yield
        finally:
            print(docker.run("docker-compose", "logs", "--tail", "20", **self._options))
            docker.run("docker-compose", "down", **self._options)

    def start(self, node, *arguments):
        command = ["docker", "exec", f"{self._name}_{node}_1", "exacast", *arguments, "--json"]
        return subprocess.Popen(command, stdout=subprocess.PIPE, **self._options)

    def ask(self, node, *arguments):
        return json.loads(self.start(node, *arguments).communicate(timeout=60)[0] or "{}")

    def assert_delivers(self, group, sender, member, protocol):
        receiver = self.start(f"{member}-h1", "recv", group, "--count", "50", "--duration", "50")
        wait_for(
            lambda: (
                self.ask(sender, "show", "tree", group)["protocols"] == [protocol]
                and self.ask(sender, "ping", group, "--count", "1", "--wait", "0.2")["domains"]
            ),
            40,
        )
        self.ask(f"{sender}-h1", "send", group, "--count", "50")
        got = json.loads(receiver.communicate(timeout=60)[0])
        assert (got["received"], got["duplicates"]) == (50, 0)

    def _is_healthy(self):
        states = docker.run(
            "sh", "-c", "sleep 0.5; docker ps -a --format '{{.Status}}'", **self._options
        )
        assert "Exited" not in states
        return all("(healthy)" in state for state in states.splitlines())


@pytest.mark.parametrize("boots", [1, thorough(3)])
def test_the_shipped_lab_delivers_by_frm_and_bgmp_at_every_boot(engine, boots):
    checkout, environment = engine
    lab = Project(checkout / "docker", environment)
    for _ in range(boots):
        with lab.up():
            lab.assert_delivers("239.1.1.1", "west", "east", "frm")
            leased = wait_for(lambda: lab.ask("west", "alloc").get("address"))
            lab.assert_delivers(leased, "east", "west", "bgmp")


@pytest.mark.thorough
def test_the_manuals_commands(engine):
    checkout, environment = engine
    docker.run("docker", "tag", docker.BASE, "debian:bookworm-slim", env=environment)
    for script in blocks("docs/deployment.md")[2:4]:
        script = script.replace("\nwait\n", "\nwait $!\n")
        docker.run("sh", "-ec", script, cwd=checkout, env=environment)


@pytest.mark.thorough
def test_a_dual_stack_lab_on_ebpf(engine, tmp_path):
    file = tmp_path / "lab.toml"
    file.write_text("ipv6 = true\n" + (ROOT / "conf/labs/triangle.toml").read_text())
    assert (
        exacast(
            "lab", "compose", file, "--out", tmp_path / "both", "--dataplane", "ebpf"
        ).returncode
        == 0
    )
    lab = Project(tmp_path / "both", engine[1])
    with lab.up():
        for group in ("239.1.1.1", "ff0e::1:1"):
            lab.assert_delivers(group, "west", "east", "frm")
        assert lab.ask("east", "show", "counters")["engines"]["ebpf"]["lan_out"] > 90
