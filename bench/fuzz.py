"""Fuzzes each parser with atheris, and fails on a crash, a hang or a swollen process.

    python -m bench.fuzz [SECONDS [PARSER...]]

SECONDS is of processor time, for each. An input that fails is left in fuzz-findings/.
tests/support/parsers.py has the targets.
"""

import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

SECONDS = 600
HANG_SECONDS = 60
MOST_MEGABYTES = 1024
FINDINGS = Path("fuzz-findings")
OURS = ["bgmp", "exacast_bgp", "frmd", "masc", "mcastlib", "migp", "umcast"]

with atheris.instrument_imports(include=OURS):
    from tests.support.parsers import TARGETS


def work(name: str, corpus: str, seconds: str) -> None:
    parse, seeds = TARGETS[name]
    for number, seed in enumerate(seeds()):
        Path(corpus, f"seed-{number}").write_bytes(seed)
        parse(seed)
    inputs, end = itertools.count(), time.process_time() + float(seconds)

    def try_one(data: bytes) -> None:
        parse(data)
        if (count := next(inputs)) % 100 == 0 and time.process_time() > end:
            print(f"survived {count}", flush=True)
            os._exit(0)

    limits = f"-timeout={HANG_SECONDS}", f"-rss_limit_mb={MOST_MEGABYTES}", "-max_len=4096"
    atheris.Setup(
        [name, corpus, *limits, "-seed=1", f"-artifact_prefix={FINDINGS}/{name}-"], try_one
    )
    atheris.Fuzz()


def fuzz(name: str, seconds: str) -> bool:
    """In a process of its own, since libFuzzer ends the one that it runs in."""
    with tempfile.TemporaryDirectory() as corpus:
        command = [sys.executable, "-m", "bench.fuzz", "--work", name, corpus, seconds]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
        )
    output = done.stdout.decode(errors="replace")
    if survived := re.search(r"survived (\d+)", output):
        edges = int(re.findall(r"cov: (\d+)", output)[-1])
        print(json.dumps({"parser": name, "inputs": int(survived[1]), "edges": edges}), flush=True)
    else:
        print(f"{name} has failed:", output[-3000:], sep="\n", flush=True)
    return survived is not None


def main() -> int:
    if sys.argv[1:2] == ["--work"]:
        work(*sys.argv[2:])
    FINDINGS.mkdir(exist_ok=True)
    seconds, *names = sys.argv[1:] or [str(SECONDS)]
    with ThreadPoolExecutor(len(TARGETS)) as pool:
        passed = list(pool.map(fuzz, names or TARGETS, itertools.repeat(seconds)))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
