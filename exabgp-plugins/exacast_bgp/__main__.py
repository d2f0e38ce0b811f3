"""`exacast-bgp SOCKET`: what ExaBGP's `process` block runs."""

import argparse
import asyncio
import logging
from pathlib import Path

from exacast_bgp.process import Process


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="exacast-bgp", description="The process that ExaBGP runs for frmd."
    )
    parser.add_argument("socket", type=Path, help="bgp.sock in frmd's run directory")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s bgp: %(message)s")
    logging.getLogger("exacast_bgp").setLevel(logging.INFO)
    asyncio.run(Process(arguments.socket).run())


if __name__ == "__main__":
    main()
