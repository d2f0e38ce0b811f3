"""Peak memory under a flood that goes four times past a host's limit, and for longer. The
baseline, in the same run, is one that just reaches the limit."""

import json
import re
import sys
import time
from pathlib import Path

from tests.support.floods import GROUPS_PER_HOST, flooded

TARGET_RATIO = 1.2


def peak_megabytes(joins, seconds):
    with flooded(joins) as bed:
        time.sleep(seconds)
        status = Path(f"/proc/{bed.ask('hub', 'status')['pid']}/status").read_text()
    return round(int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024)


def main():
    at, past = peak_megabytes(GROUPS_PER_HOST, 5), peak_megabytes(4 * GROUPS_PER_HOST, 30)
    print(json.dumps({"at_limit_mb": at, "past_limit_mb": past, "ratio": round(past / at, 2)}))
    return int(past / at > TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
