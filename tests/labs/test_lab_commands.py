"""Labs and daemons as a person uses them: through the commands."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from exacast.lab.running import Lab, lab_names
from tests.support import ROOT
from tests.support.labs import exacast, wait_for

TRIANGLE = ROOT / "conf/labs/triangle.toml"
NAME = f"commands-{os.getpid()}"


def report(*arguments):
    result = exacast(*arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def on(node, *command):
    return ("lab", "exec", NAME, node, "--", *command)


def start(*arguments):
    # A shell's background jobs ignore SIGINT, and so would our children.
    command = ["env", "--default-signal=INT", sys.executable, "-m", "exacast", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def machine_links():
    return sorted(os.listdir("/sys/class/net"))  # noqa: PTH208


def has_ended(pid):
    return not Path(f"/proc/{pid}/ns/net").exists()


@pytest.fixture(scope="module")
def status():
    links = machine_links()
    yield report("lab", "up", TRIANGLE, "--name", NAME)
    assert machine_links() == links
    lab = Lab(NAME)
    pids = lab.processes(lab.record.inodes)
    assert len(pids) >= 10
    assert exacast("lab", "down", NAME).returncode == 0
    assert all(map(has_ended, pids))
    assert not lab.directory.exists()


def test_status(status):
    assert status["hosts"] == ["core-h1", "west-h1", "east-h1", "east-h2"]
    assert status["converged"]
    assert report("lab", "status", NAME)["group"] == "239.1.1.1"
    assert "198.18.3.12" in exacast("lab", "status", NAME).stdout


def test_a_second_lab_of_that_name_is_refused(status):
    result = exacast("lab", "up", TRIANGLE, "--name", NAME)
    assert (result.returncode, "already up" in result.stderr) == (1, True)
    assert report("lab", "status", NAME)["converged"]


def test_exec_passes_stdio_and_status_and_shows_the_nodes_network(status):
    result = exacast(
        *on("west-h1", "sh", "-c", "cat; ls /sys/class/net >&2; exit 7"), input="hello"
    )
    assert (result.returncode, result.stdout, result.stderr.split()) == (7, "hello", ["eth0", "lo"])
    assert "has no node 'north'" in exacast(*on("north", "true")).stderr
    assert "cannot run absent" in exacast(*on("west", "absent")).stderr


def test_send_recv_and_every_show(status):
    group = status["group"]
    receiver = start(
        *on("east-h2", "exacast", "recv", group, "--count", 50, "--duration", 60, "--json")
    )
    wait_for(lambda: report(*on("west", "exacast", "show", "members", group))["domains"])
    for topic, words in {
        "status": "198.19.0.2:6244",
        "stops": "none",
        "neighbors": "established",
        "routes": "198.18.3.0/24",
        "carriers": "198.19.0.3/32",
        "groups": "198.18.2.1",
        f"members {group}": "65003",
        f"tree {group}": "AS65003 (member)",
    }.items():
        assert words in exacast(*on("west", "exacast", "show", *topic.split())).stdout, topic
    assert report(*on("west-h1", "exacast", "send", group, "--count", 50))["sent"] == 50
    result = json.loads(receiver.communicate()[0])
    assert (result["received"], result["missed"], result["duplicates"]) == (50, 0, 0)
    assert report(*on("west", "exacast", "show", "flows"))["flows"][0]["packets"] == 50
    assert "packets.tunnel_out" in exacast(*on("west", "exacast", "show", "counters")).stdout


def test_recv_fails_when_nothing_comes(status):
    result = exacast(*on("east-h1", "exacast", "recv", "239.9.9.9", "--duration", 0.2))
    assert (result.returncode, "nothing arrived" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("neighbours", "did you mean 'neighbors'?"),
        ("tree", "needs a group"),
        ("tree 224.0.0.1", "link-local"),
    ],
)
def test_show_explains_a_bad_request(status, words, message):
    result = exacast(*on("west", "exacast", "show", *words.split()))
    assert (result.returncode, message in result.stderr) == (2, True)


@pytest.mark.parametrize("junk", [b"\xff\n", b"[" * 4000 + b"\n", b"x" * 9000, b'{"version": 2}\n'])
def test_the_control_socket_answers_junk_with_an_error(status, junk):
    path = Lab(NAME).node_dir("west") / "control.sock"
    assert path.stat().st_mode & 0o777 == 0o600
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(path))
        connection.sendall(junk)
        assert json.loads(connection.recv(4096))["status"] == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("", "", "another frmd is using"),
        ('/west"', '/other"', "Address already in use; stop what is using it"),
        ("198.19.0.2/32", "198.19.0.99/32", "ip address add 198.19.0.99 dev lo"),
    ],
)
def test_frmd_says_why_it_cannot_start(status, tmp_path, old, new, message):
    config = (Lab(NAME).node_dir("west") / "frmd.toml").read_text().replace(old, new)
    (tmp_path / "frmd.toml").write_text(config.replace('/west"', '/other"') if old else config)
    result = exacast(*on("west", "frmd", "-c", tmp_path / "frmd.toml"))
    assert (result.returncode, message in result.stderr) == (1, True), result.stderr
    assert (
        "forward" in exacast(*on("west", "tc", "filter", "show", "dev", "lan1", "ingress")).stdout
    )


def test_link_and_node(status):
    def converged():
        return report("lab", "status", NAME)["converged"]

    for fault, mend in (
        ("link west east down", "link east west up"),
        ("node core kill", "node core start"),
    ):
        for words, expected in ((fault, False), (mend, True)):
            verb, *rest = words.split()
            assert exacast("lab", verb, NAME, *rest).returncode == 0
            wait_for(lambda expected=expected: converged() == expected)
    assert "no link between" in exacast("lab", "link", NAME, "west", "east-h1", "down").stderr
    for state, carrier in (("down", "0\n"), ("up", "1\n")):
        exacast("lab", "link", NAME, "east", "east-h1", state)
        assert exacast(*on("east-h1", "cat", "/sys/class/net/eth0/carrier")).stdout == carrier


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_lab_leaves_nothing(how):
    name = f"{NAME}-cut"
    process = start("lab", "up", TRIANGLE, "--name", name)
    wait_for(lambda: name in lab_names())
    lab = Lab(name)
    pids = wait_for(lambda: len(found := lab.processes(lab.record.inodes)) > 4 and found)
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[1]
    wait_for(lambda: all(map(has_ended, pids)) and not lab.directory.exists())


def test_down_cleans_up_after_a_killed_holder():
    name = f"{NAME}-orphan"
    report("lab", "up", TRIANGLE, "--name", name)
    lab = Lab(name)
    pids = lab.processes(lab.record.inodes)
    os.kill(lab.record.holder, signal.SIGKILL)
    wait_for(lambda: not lab.alive)
    assert "lost its namespaces" in exacast("lab", "exec", name, "west", "--", "true").stderr
    assert exacast("lab", "down", name).returncode == 0
    assert all(map(has_ended, pids))
