"""The demo from installations outside the checkout, as root and as an ordinary user."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import ROOT

SYSTEM_PYTHON = "/usr/bin/python3"  # one that an ordinary user may run
NOBODY = 65534


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def place():
    """A directory open to all, with an environment and a git repository of the working tree."""
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)
        place.chmod(0o1777)
        listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
        for file in filter(lambda file: (ROOT / file).exists(), listed.splitlines()):
            (place / "source" / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / file, place / "source" / file, follow_symlinks=False)
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (("init",), ("add", "."), (*identity, "commit", "-m", "The working tree")):
            run("git", *step, cwd=place / "source")
        run(SYSTEM_PYTHON, "-m", "venv", place / "env")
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
    run(place / "env/bin/pip", "wheel", "--no-deps", "--wheel-dir", place, place / "source")
    install(place, *place.glob("exacast-*.whl"))
    assert demo(place)["dataplane"] == "ebpf"

    rootless = demo(place, user=NOBODY, group=NOBODY, extra_groups=[])
    assert rootless["dataplane"] == "socket"
    assert "eBPF takes root" in rootless["dataplane_reason"]
    assert list((place / f"exacast-labs-{NOBODY}").glob("[!.]*")) == []


def test_from_a_git_url(place):
    install(place, f"git+file://{place}/source")
    assert demo(place)["dataplane"] == "ebpf"
