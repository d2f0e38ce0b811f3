"""`exacast lab compose`, short of running what it writes."""

import yaml

from exacast.lab import compose
from exacast.lab.spec import LabSpec
from mcastlib.settings import load
from tests.support import ROOT
from tests.support.labs import exacast

DOCKER = ROOT / "docker"


def test_the_shipped_project_is_current():
    made = compose.files(load(LabSpec, DOCKER / "lab.toml"), "socket", "..")
    present = [DOCKER / compose.FILE, *DOCKER.glob("nodes/*/*")]
    assert {p.relative_to(DOCKER): p.read_text() for p in present} == made, "run: make generated"


def test_containers_are_sealed_and_watched():
    project = yaml.safe_load((DOCKER / compose.FILE).read_text())
    assert all(network["internal"] for network in project["networks"].values())
    for name, service in project["services"].items():
        assert (service["cap_drop"], "ports" in service, "healthcheck" in service) == (
            ["ALL"],
            False,
            True,
        )
        assert ("SYS_ADMIN" in service["cap_add"]) == (name == "core")


def test_what_cannot_be_written_is_refused(tmp_path):
    result = exacast("lab", "compose", ROOT / "conf/labs/routers.toml", "--out", tmp_path)
    assert (result.returncode, "use frr or bird" in result.stderr) == (2, True)
    (tmp_path / compose.FILE).write_text("theirs")
    result = exacast("lab", "compose", DOCKER / "lab.toml", "--out", tmp_path)
    assert (result.returncode, "was not made by this command" in result.stderr) == (1, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]
