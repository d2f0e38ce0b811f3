"""Builds a node's parts from its configuration, wires them together, and runs them."""

import asyncio
import fcntl
import logging
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import IO, Any

from exacast_bgp import link
from frmd import control, paths
from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.dataplane.engines import start_engine
from frmd.dataplane.settings import Wiring
from frmd.exabgp import Supervisor
from frmd.frm_service import FrmService
from frmd.interfaces import Interfaces
from frmd.interior import Interior
from frmd.reports import Reports
from mcastlib.errors import Failure

log = logging.getLogger(__name__)

_Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


async def run(config: NodeConfig) -> None:
    """Until SIGTERM or SIGINT. Whatever was set up is taken down, last first."""
    stop = asyncio.Event()
    for how in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(how, stop.set)

    async with AsyncExitStack() as parts:
        parts.enter_context(_claim(config.run_dir))
        interfaces = await Interfaces.read()
        lans = [interfaces.lan(settings) for settings in config.lans]

        frm = FrmService(config)
        wiring = Wiring(
            asn=config.asn,
            endpoint=config.frm.endpoint,
            mtu=config.frm.mtu,
            lans=tuple(lan for lan, _ in lans),
            uplinks=interfaces.uplinks(config.dataplane.uplinks),
            flow_source=frm.flow,
        )
        engine, reason = start_engine(config.dataplane.engine, wiring)
        parts.callback(engine.close)
        bgp = BgpLink(link.Configure(config.asn, config.bgp), frm.route_changed)
        frm.start(engine, bgp.announce)
        parts.callback(frm.close)
        interior = Interior(lans, config.igmp, frm.members_changed)
        parts.callback(interior.close)

        exabgp = Supervisor(config)
        reports = Reports(config, frm.border, interior, engine, reason, bgp, exabgp)
        for name, handler, longest in (
            (paths.BGP_SOCKET, bgp.serve, link.LONGEST_LINE),
            (
                paths.CONTROL_SOCKET,
                control.ControlServer(reports.show).serve,
                control.LONGEST_REQUEST,
            ),
        ):
            await parts.enter_async_context(_listening(config.run_dir / name, handler, longest))

        log.info("AS%d is running, with its forwarder at %s", config.asn, config.frm.endpoint)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in (exabgp.run(), frm.retire_idle_flows())]
            await stop.wait()
            for task in tasks:
                task.cancel()
        # Only on request: after a crash, ExaBGP keeps the sessions for our successor.
        log.info("stopping")
        await exabgp.stop()


def _claim(run_dir: Path) -> IO[Any]:
    """The run directory's lock, held as long as the returned file is open."""
    try:
        run_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (run_dir / paths.LOCK).open("w")
    except OSError as error:
        raise Failure(
            f"cannot use {run_dir}: {error.strerror}; set run_dir to a place you own"
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise Failure(f"another frmd is using {run_dir}; stop it, or set another run_dir") from None
    return lock


@asynccontextmanager
async def _listening(path: Path, handler: _Handler, longest_line: int) -> AsyncIterator[None]:
    """A Unix socket that only our own user can open."""
    umask = os.umask(0o177)
    try:
        server = await asyncio.start_unix_server(handler, path, limit=longest_line)
    finally:
        os.umask(umask)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
