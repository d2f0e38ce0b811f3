"""`frmd -c FILE`: run a node."""

import argparse
import asyncio
import logging
import sys
from importlib.metadata import version
from pathlib import Path

from frmd import node
from frmd.config import NodeConfig
from mcastlib.errors import Failure
from mcastlib.settings import load

_OUR_LOGGERS = ("frmd", "bgmp", "masc", "migp", "mcastlib", "exacast_bgp")


def main() -> None:
    parser = argparse.ArgumentParser(prog="frmd", description="Run an exacast node.")
    parser.add_argument(
        "-c", "--config", type=Path, required=True, metavar="FILE", help="its TOML file"
    )
    parser.add_argument("--version", action="version", version=f"frmd {version('exacast')}")
    arguments = parser.parse_args()
    try:
        config = load(NodeConfig, arguments.config)
        logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
        for name in _OUR_LOGGERS:
            logging.getLogger(name).setLevel(config.log_level.upper())
        for warning in config.warnings():
            logging.getLogger("frmd").warning("%s", warning)
        asyncio.run(node.run(config))
    except Failure as error:
        print(f"frmd: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
