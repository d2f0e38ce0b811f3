"""On PYTHONPATH, it gives each network namespace a time of day that a test can step."""

import mmap
import os
import time
from pathlib import Path


def offset_of(namespace):
    """Eight bytes of seconds, shared by all who ask."""
    path = Path(os.environ["EXACAST_TEST_CLOCKS"], str(Path(namespace).stat().st_ino))
    with path.open("a+b") as file:
        file.truncate(8)
        return memoryview(mmap.mmap(file.fileno(), 8)).cast("d")


if __name__ == "sitecustomize":
    _real, _offset = time.time, offset_of("/proc/self/ns/net")
    time.time = lambda: _real() + _offset[0]
