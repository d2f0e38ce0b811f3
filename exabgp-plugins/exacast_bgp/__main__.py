"""`exacast-bgp SOCKET`: what ExaBGP's `process` block runs."""

import argparse
import asyncio
from pathlib import Path

from mcastlib import logs, startup


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="exacast-bgp", description="The process that ExaBGP runs for frmd."
    )
    parser.add_argument("socket", type=Path, help="bgp.sock in frmd's run directory")
    arguments = parser.parse_args()
    logs.configure("bgp")
    with startup.loading():
        from exacast_bgp.process import Process

    asyncio.run(Process(arguments.socket).run())


if __name__ == "__main__":
    main()
