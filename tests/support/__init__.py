"""What tests and benchmarks share."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]

DATA = Path(os.environ.get("EXACAST_DATA", ROOT.parent / "shared" / "data"))
"""Public data that may not be redistributed. Without it, inputs are generated."""
