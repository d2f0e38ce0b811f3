"""The files of a running node, all in its run directory."""

from pathlib import Path

DEFAULT_RUN_DIR = Path("/run/exacast")

CONTROL_SOCKET = "control.sock"
BGP_SOCKET = "bgp.sock"
LOCK = "frmd.lock"
EXABGP_CONFIG = "exabgp.conf"
EXABGP_ENVIRONMENT = "exabgp.env"
EXABGP_LOG = "exabgp.log"
EXABGP_PID = "exabgp.pid"

LONGEST_RUN_DIR = 107 - len(f"/{CONTROL_SOCKET}")
