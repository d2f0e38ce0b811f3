"""Fuzzes each parser with atheris, and fails on a crash, a hang or a swollen process.

    python -m bench.fuzz [SECONDS [PARSER...]]

An input that fails is left in fuzz-findings/. tests/support/parsers.py has the targets.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

SECONDS = 600
HANG_SECONDS = 10
MOST_MEGABYTES = 1024
FINDINGS = Path("fuzz-findings")
OURS = ["bgmp", "exacast_bgp", "frmd", "masc", "mcastlib", "migp"]

with atheris.instrument_imports(include=OURS):
    from tests.support.parsers import TARGETS


def work(name: str, corpus: str, seconds: str) -> None:
    parse, seeds = TARGETS[name]
    for number, seed in enumerate(seeds()):
        Path(corpus, f"seed-{number}").write_bytes(seed)
        parse(seed)
    limits = (
        f"-max_total_time={seconds}",
        f"-timeout={HANG_SECONDS}",
        f"-rss_limit_mb={MOST_MEGABYTES}",
    )
    flags = "-seed=1", "-max_len=4096", f"-artifact_prefix={FINDINGS}/{name}-"
    atheris.Setup([name, corpus, *limits, *flags], parse)
    atheris.Fuzz()


def fuzz(name: str, seconds: int) -> bool:
    """In a process of its own, since libFuzzer ends the one that it runs in."""
    before = sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as corpus:
        command = [sys.executable, "-m", "bench.fuzz", "--work", name, corpus, str(seconds)]
        done = subprocess.run(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
        )
    if found := re.search(r"#(\d+)\s+DONE\s+cov: (\d+)", done.stdout):
        result = {
            "parser": name,
            "seconds": seconds,
            "inputs": int(found[1]),
            "edges": int(found[2]),
        }
        result["cpu_seconds"] = round(sum(os.times()[2:4]) - before)
        print(json.dumps(result), flush=True)
    else:
        print(f"{name} has failed:", done.stdout[-3000:], sep="\n", flush=True)
    return found is not None


def main() -> int:
    if sys.argv[1:2] == ["--work"]:
        work(*sys.argv[2:])
    FINDINGS.mkdir(exist_ok=True)
    seconds = int(sys.argv[1]) if sys.argv[1:] else SECONDS
    passed = [fuzz(name, seconds) for name in sys.argv[2:] or TARGETS]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
