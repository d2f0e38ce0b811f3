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
_CHUNK = 1 << 20

log = logging.getLogger(__name__)


class Process:
    """Runs until ExaBGP closes its input. It speaks only once it knows frmd's configuration."""

    def __init__(self, daemon_socket: Path) -> None:
        self._daemon_socket = daemon_socket
        self._router: Router | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        events = asyncio.StreamReader(limit=_CHUNK)
        await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(events), sys.stdin)
        self._commands, _ = await loop.connect_write_pipe(asyncio.Protocol, sys.stdout)
        async with asyncio.TaskGroup() as self._tasks:
            with contextlib.suppress(OSError, BadMessage):
                saved = self._daemon_socket.with_name(link.SAVED_CONFIGURE)
                self._configure(saved.read_bytes())
            self._tasks.create_task(self._serve_daemon())
            unfinished = b""
            while chunk := await events.read(_CHUNK):
                *lines, unfinished = (unfinished + chunk).split(b"\n")
                if self._router is not None:
                    self._router.read(lines)
            raise SystemExit

    async def _serve_daemon(self) -> None:
        refused = False
        while True:
            try:
                reader, writer = await asyncio.open_unix_connection(
                    self._daemon_socket, limit=link.LONGEST_LINE
                )
                with contextlib.closing(writer):
                    if line := await reader.readline():
                        await self._configure(line).serve(reader, writer)
                        log.warning("frmd has gone; routing goes on without it")
            except BadMessage as error:
                log.error("frmd and this process are of different versions? %s", error)
                await asyncio.sleep(5)
            except PermissionError:
                if not refused:
                    log.error(
                        "may not open %s; check bgp.existing_exabgp_user", self._daemon_socket
                    )
                refused = True
            except OSError:
                pass
            await asyncio.sleep(_RECONNECT)

    def _configure(self, line: bytes) -> Router:
        configure = link.TO_PROCESS.decode(line)
        if not isinstance(configure, link.Configure):
            raise BadMessage(f"expected configure, got {configure.kind}")
        if self._router is None:
            self._router = Router(configure, self._commands)
            self._tasks.create_task(self._router.run())
        elif self._router.configured != configure:
            log.warning("the configuration has changed; restarting to take it up")
            raise SystemExit
        return self._router
