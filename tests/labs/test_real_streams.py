"""Television and iperf, three ASes away."""

import random
import re
import subprocess
import time

import pytest

from tests.support import DATA
from tests.support.labs import collect, drain, fresh_group, lab_up, tshark

CHANNEL = "239.81.0.195"
PATH = ["a", "b", "c", "d"]


@pytest.fixture(scope="module")
def bed():
    with lab_up("chain", "ebpf") as bed:
        yield bed


def television():
    """(seconds from the start, port, payload): the real capture, or a stream shaped like it."""
    capture = DATA / "pcap" / "iptv-rtp-fec.pcapng"
    if not capture.exists():
        rng = random.Random(1)
        shapes = [(4055, 1352) if number % 21 == 20 else (4056, 1328) for number in range(1145)]
        return [(n / 800, port, rng.randbytes(size)) for n, (port, size) in enumerate(shapes)]
    fields = ("-eframe.time_relative", "-eudp.dstport", "-eudp.payload")
    rows = map(str.split, tshark(capture, "-Tfields", *fields))
    return [(float(at), int(port), bytes.fromhex(payload)) for at, port, payload in rows]


def test_iptv_arrives_byte_identical_through_the_kernel(bed):
    stream = television()
    with (
        bed.member("d-h1", CHANNEL, 4055) as fec,
        bed.member("d-h1", CHANNEL, 4056) as video,
        bed.sender("a-h1", dont_fragment=True) as sender,
        bed.tap("c", "to-d") as tap,
    ):
        bed.await_members(CHANNEL, ["d"])
        started = time.monotonic()
        for at, port, payload in stream:
            time.sleep(max(0, started + at - time.monotonic()))
            sender.sendto(payload, (CHANNEL, port))
        for member, wanted in ((fec, 4055), (video, 4056)):
            expected = [payload for _, port, payload in stream if port == wanted]
            assert collect(member, len(expected)) + drain(member) == expected
        tunnelled = [
            frame for frame in drain(tap, quiet=0) if frame[12:14] == b"\x08\0" and frame[23] == 17
        ]
    assert len(tunnelled) == len(stream)
    assert all(int.from_bytes(frame[20:22]) & 0x3FFF == 0 for frame in tunnelled)

    assert all(bed.counted(border)["outer_fragmented"] == 0 for border in PATH)
    for border in PATH[1:]:
        assert bed.counted_by(border, "ebpf")["tunnel_in"] == len(stream)
        assert not +bed.counted_by(border, "socket")
    # At the source, sockets carry only what comes while the first header is being built.
    assert bed.counted_by("a", "ebpf")["tunnel_out"] > 0.9 * len(stream)


def test_iperf(bed):
    group = fresh_group()
    command = ["iperf", "-s", "-u", "-B", group, "-w", "4M", "-t", "20"]
    with bed.lab.spawn("f-h1", command, stdout=subprocess.PIPE, text=True) as server:
        bed.await_members(group, ["f"])
        bed.run("a-h1", "iperf", "-c", group, "-u", "-T", "16", "-t", "2", "-b", "5M")
        summary = next(line for line in server.stdout if "%" in line)
        server.kill()
    lost, total = map(int, re.search(r"(\d+)/\s*(\d+) \(", summary).groups())
    assert (lost, total > 800) == (0, True), summary
