"""200 SIGKILLs of an allocation server under load. CI runs a few; this is the long run."""

import json
import tempfile
from pathlib import Path

from tests.support.crashes import crash_and_check

KILLS = 200


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        acknowledged = crash_and_check(Path(directory), KILLS)
    print(json.dumps({"kills": KILLS, "acknowledged_and_kept": acknowledged}, indent=2))


if __name__ == "__main__":
    main()
