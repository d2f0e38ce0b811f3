"""`frmd -c FILE`: run a node."""

import argparse
import asyncio
import logging
import signal
import sys
from importlib.metadata import version
from pathlib import Path

from mcastlib import logs, startup
from mcastlib.errors import Failure

log = logging.getLogger("frmd")


def main() -> None:
    parser = argparse.ArgumentParser(prog="frmd", description="Run an exacast node.")
    parser.add_argument(
        "-c", "--config", type=Path, required=True, metavar="FILE", help="its TOML file"
    )
    parser.add_argument("--version", action="version", version=f"frmd {version('exacast')}")
    path = parser.parse_args().config.absolute()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    logs.configure("frmd")
    with startup.loading():
        from frmd.config import NodeConfig
        from frmd.node import Node
        from mcastlib.settings import load

    async def run(config: NodeConfig) -> None:
        await Node(path, config).run()

    try:
        config = load(NodeConfig, path)
        logs.configure("frmd", config.log_level, config.log_format)
        for warning in config.warnings():
            log.warning("%s", warning)
        asyncio.run(run(config))
    except Failure as error:
        log.error("%s", error)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
