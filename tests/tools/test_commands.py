import json
import os
import struct

import pytest

from exacast.stream import Tally
from tests.support import ROOT
from tests.support.labs import exacast


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["check", "absent.toml"], 2, "cannot read absent.toml"),
        (["send", "10.0.0.1"], 2, "not a multicast group"),
        (["recv", "news"], 2, "not an IP address"),
        (["recv", "232.1.1.1"], 2, "name its sender with --source"),
        (["send", "239.1.1.1", "--size", "3"], 2, "--size"),
        (["show", "status", "--socket", "absent.sock"], 1, "no frmd listens on absent.sock"),
        (["lab", "down", "absent"], 2, "there is no lab 'absent'; none is up"),
        (["lab", "down", ".."], 2, "there is no lab"),
        (["lab", "up", ROOT / "conf/labs/chain.toml", "--name", "a/b"], 2, "cannot be a name"),
        (["lab", "graph", ROOT / "conf/labs/chain.toml", "--out", "x.png"], 2, "name it x.svg"),
        (["lab", "graph", ROOT / "conf/labs/chain.toml", "--out", "."], 2, "name it chain.svg"),
    ],
)
def test_errors_have_a_cause_a_status_and_no_traceback(tmp_path, arguments, status, message):
    result = exacast(*arguments, cwd=tmp_path, env=os.environ | {"EXACAST_LAB_DIR": str(tmp_path)})
    assert (result.returncode, result.stdout) == (status, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_lab_status_with_no_labs(tmp_path):
    result = exacast("lab", "status", "--json", env=os.environ | {"EXACAST_LAB_DIR": str(tmp_path)})
    assert json.loads(result.stdout) == {"labs": []}


def test_the_receivers_tally():
    tally = Tally()
    for number in (3, 4, 4, 8, 6):
        tally.add("10.0.0.1", struct.pack("!4sIQQ", b"XCS\1", 1, number, 0), number * 1_000_000)
    tally.add("10.0.0.1", b"someone else's packet, long enough", 0)
    assert tally.report(expected=0) == {
        "received": 4,
        "missed": 2,
        "duplicates": 1,
        "reordered": 1,
        "foreign": 1,
        "senders": ["10.0.0.1"],
        "delay_ms": {"min": 3, "mean": 5.25, "max": 8},
    }
    assert tally.report(expected=10)["missed"] == 6
