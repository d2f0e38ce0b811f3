"""Frames as tshark reads them with our dissector."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from tests.support import ROOT

NOBODY = 65534


@contextlib.contextmanager
def dissected(frames):
    """A function from a display filter and fields to their values."""
    # Wireshark loads no Lua for root.
    with tempfile.TemporaryDirectory() as name:
        (place := Path(name)).chmod(0o755)
        wrpcap(str(place / "lab.pcap"), [Ether(frame) for frame in frames])
        shutil.copy(ROOT / "deploy/exacast.lua", place)

        def decoded(condition, *fields):
            command = [
                "tshark",
                "-X",
                "lua_script:exacast.lua",
                "-r",
                "lab.pcap",
                "-Y",
                condition,
                "-T",
                "fields",
            ]
            options = {"cwd": place, "user": NOBODY, "env": {"PATH": os.defpath, "HOME": name}}
            result = subprocess.run(
                [*command, *(f"-e{f}" for f in fields)],
                capture_output=True,
                text=True,
                check=True,
                **options,
            )
            return {tuple(line.split("\t")) for line in result.stdout.splitlines()}

        yield decoded
