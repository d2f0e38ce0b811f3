"""An frmd that runs MASC alone, with no peers and so no network."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w

from frmd import paths


@contextlib.contextmanager
def lone_node(directory, database, wrapper=()):
    """Yields the process and its control socket, and ends it with SIGKILL."""
    masc = {"pool": "239.192.0.0/14", "wait": 1, "claim_delay": 0.1, "min_space": 1 << 16}
    masc |= {"database": str(database), "max_leases": 1 << 18}
    with tempfile.TemporaryDirectory() as run_dir, (directory / "log").open("a") as log:
        config = {"asn": 65001, "run_dir": run_dir, "bgp": {"router_id": "192.0.2.1"}, "masc": masc}
        (directory / "frmd.toml").write_text(tomli_w.dumps(config))
        command = [*wrapper, sys.executable, "-m", "frmd", "-c", directory / "frmd.toml"]
        with subprocess.Popen(command, stderr=log) as process:
            try:
                yield process, Path(run_dir, paths.CONTROL_SOCKET)
            finally:
                process.kill()
