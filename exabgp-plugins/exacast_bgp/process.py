"""The process that ExaBGP runs: events on standard input, commands on standard output.

A write from ExaBGP that blocks stops its keepalives too. So input is read by a task that waits
for nothing else, whether or not frmd is there.
"""

import asyncio
import contextlib
import logging
import sys
from pathlib import Path

from exacast_bgp import link
from exacast_bgp.router import Router
from mcastlib.messages import BadMessage

_RECONNECT = 0.1

log = logging.getLogger(__name__)


class Process:
    """Runs until ExaBGP closes its input. It speaks only once frmd has configured it."""

    def __init__(self, daemon_socket: Path) -> None:
        self._daemon_socket = daemon_socket
        self._router: Router | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        events = asyncio.StreamReader(limit=link.LONGEST_LINE)
        await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(events), sys.stdin)
        self._commands, _ = await loop.connect_write_pipe(asyncio.Protocol, sys.stdout)
        self._first_try_over = asyncio.Event()
        async with asyncio.TaskGroup() as self._tasks:
            self._tasks.create_task(self._serve_daemon())
            # Sessions seen from their start need no recovery, which is worth a short wait.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._first_try_over.wait(), 1)
            while line := await events.readline():
                if self._router is not None:
                    self._router.read(line)
            raise SystemExit

    async def _serve_daemon(self) -> None:
        while True:
            try:
                reader, writer = await asyncio.open_unix_connection(
                    self._daemon_socket, limit=link.LONGEST_LINE
                )
                with contextlib.closing(writer):
                    await self._converse(reader, writer)
                log.warning("frmd has gone; routing goes on without it")
            except BadMessage as error:
                log.error("frmd and this process are of different versions? %s", error)
                await asyncio.sleep(5)
            except OSError:
                pass
            self._first_try_over.set()
            await asyncio.sleep(_RECONNECT)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        line = await reader.readline()
        if not line:
            return
        configure = link.TO_PROCESS.decode(line)
        if not isinstance(configure, link.Configure):
            raise BadMessage(f"expected configure, got {configure.kind}")
        if self._router is None:
            self._router = Router(configure, self._commands)
            self._tasks.create_task(self._router.run())
        elif self._router.configured != configure:
            log.warning("the configuration has changed; restarting to take it up")
            raise SystemExit
        self._first_try_over.set()
        await self._router.serve(reader, writer)
