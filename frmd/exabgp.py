"""Starting, adopting and restarting ExaBGP.

ExaBGP outlives an frmd that crashes, so that the domain keeps its unicast routes. The next frmd
adopts it if its configuration is still the right one.
"""

import asyncio
import contextlib
import logging
import os
import pwd
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from exacast_bgp import exabgp_config, kernel
from frmd import paths
from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.interfaces import Interfaces
from frmd.run_dir import write_private
from mcastlib.addresses import Address
from mcastlib.errors import Failure

_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 30.0
_HEALTHY_AFTER = 60.0
_STOP_PATIENCE = 3.0

log = logging.getLogger(__name__)


class _Running:
    """A process, ours or not, held by a pidfd so that a reused pid is never signalled."""

    def __init__(self, pid: int, child: subprocess.Popen[bytes] | None = None) -> None:
        self.pid = pid
        self.adopted = child is None
        self._child = child
        self._fd = os.pidfd_open(pid)
        self._ended = asyncio.Event()
        asyncio.get_running_loop().add_reader(self._fd, self._reap)

    async def wait(self) -> None:
        await self._ended.wait()

    async def stop(self) -> None:
        for how in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                if not self._ended.is_set():
                    signal.pidfd_send_signal(self._fd, how)
                await asyncio.wait_for(self.wait(), _STOP_PATIENCE)

    def _reap(self) -> None:
        asyncio.get_running_loop().remove_reader(self._fd)
        os.close(self._fd)
        if self._child:
            self._child.wait()
        self._ended.set()


def _listeners(config: NodeConfig, interfaces: Interfaces) -> set[tuple[Address, int]]:
    sessions = config.bgp.sessions if config.bgp.owns_exabgp else ()
    addresses = {s.local_address for s in sessions if exabgp_config.listens(config.bgp, s)}
    return {(each, config.bgp.listen_port) for each in addresses if interfaces.holder_of(each)}


class Supervisor:
    def __init__(self, config: NodeConfig, bgp: BgpLink) -> None:
        self.restarts = 0
        self.starts_afresh = False
        """We started ExaBGP, so it announces nothing of a predecessor's."""
        self._kernel_routes = config.bgp.kernel_routes
        self._file = config.run_dir / paths.EXABGP_CONFIG
        self._environment = config.run_dir / paths.EXABGP_ENVIRONMENT
        self._pid_file = config.run_dir / paths.EXABGP_PID
        self._log = config.run_dir / paths.EXABGP_LOG
        self._process = [
            sys.executable,
            "-Pm",
            "exacast_bgp",
            str(config.run_dir / paths.BGP_SOCKET),
        ]
        self._bgp, bgp.on_reloaded = bgp, self._reloaded
        self._text = ""
        self._wanted: dict[Address, str] = {}
        self._written: dict[Address, str] = {}
        self._loaded: dict[Address, str] = {}
        """The sessions that we want, that are in the file, and that ExaBGP may have."""
        self._needed = asyncio.Event()
        self._waiting: set[Address] = set()
        self._listening: set[tuple[Address, int]] = set()
        """ExaBGP never closes a listener."""
        self._listeners_wanted: set[tuple[Address, int]] = set()
        self._running: _Running | None = None

    @property
    def pid(self) -> int | None:
        return self._running.pid if self._running else None

    def check_ports(self, config: NodeConfig, interfaces: Interfaces) -> None:
        """On a reload, ExaBGP would say nothing of a port that it cannot have."""
        if self._running and self._running.adopted:  # we cannot tell its listeners from others'
            return
        for address, port in _listeners(config, interfaces) - self._listening:
            family = socket.AF_INET if address.version == 4 else socket.AF_INET6
            try:
                socket.create_server((str(address), port), family=family).close()
            except OSError as error:
                reason = os.strerror(error.errno or 0)
                raise Failure(f"cannot listen for BGP on {address} port {port}: {reason}") from None

    def apply(self, config: NodeConfig, interfaces: Interfaces) -> None:
        """A session waits until our address is on the machine, or ExaBGP would not start."""
        if not config.bgp.owns_exabgp:
            return
        waiting = {
            s.local_address
            for s in config.bgp.sessions
            if not interfaces.holder_of(s.local_address)
        }
        for address in waiting - self._waiting:
            log.warning("BGP sessions from %s wait for an interface to have that address", address)
        self._waiting = waiting
        self._listeners_wanted = _listeners(config, interfaces)
        self._listening |= self._listeners_wanted
        self._wanted = {
            each.address: exabgp_config.neighbor_block(
                config.asn, config.router_id, config.bgp, each
            )
            for each in config.bgp.sessions
            if each.local_address not in waiting
        }
        self._write()
        if self._wanted:
            self._needed.set()

    async def run(self) -> None:
        self._running = await self._adopt()
        self.starts_afresh = self._needed.is_set() and self._running is None
        pause = _FIRST_PAUSE
        while self._running or await self._needed.wait():
            started = time.monotonic()
            self._running = self._running or self._start()
            await self._running.wait()
            self._running = None
            self.restarts += 1
            healthy = time.monotonic() - started > _HEALTHY_AFTER
            pause = _FIRST_PAUSE if healthy else min(_LONGEST_PAUSE, pause * 2)
            log.error("ExaBGP has ended; starting it again in %.1f s. See %s", pause, self._log)
            await asyncio.sleep(pause)

    async def stop(self) -> None:
        if self._running:
            await self._running.stop()
        self._pid_file.unlink(missing_ok=True)
        self._file.unlink(missing_ok=True)
        if self._kernel_routes:
            await kernel.remove_all()

    def _write(self) -> None:
        """A session that changes is taken out first, and put back once ExaBGP has dropped it.
        Otherwise one that is connecting would go on with its old password."""
        loaded = self._loaded if self._running else {}
        self._written = {at: b for at, b in self._wanted.items() if loaded.get(at, b) == b}
        self._loaded = loaded | self._written
        text, edition = exabgp_config.render(self._written.values(), self._process)
        if self._running and text != self._text:
            write_private(self._file, text.encode())
        self._text = text
        self._bgp.reload(edition)

    def _reloaded(self) -> None:
        self._loaded = self._written
        self._write()

    async def _adopt(self) -> _Running | None:
        try:
            pid = int(self._pid_file.read_text())
            if bytes(self._file) not in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0"):
                return None
            survivor = _Running(pid)
        except (OSError, ValueError):
            return None
        if self._file.exists() and self._file.read_text() == self._text:
            log.info("adopted the running ExaBGP, pid %d", pid)
            return survivor
        log.info("stopping ExaBGP, pid %d: its configuration is out of date", pid)
        await survivor.stop()
        return None

    def _start(self) -> _Running:
        self._listening = set(self._listeners_wanted)
        write_private(self._file, self._text.encode())
        try:
            user = pwd.getpwuid(os.getuid()).pw_name
        except KeyError:
            user = "nobody"  # ExaBGP changes user only when it is root, and root has a name
        write_private(self._environment, exabgp_config.environment(user, self._log).encode())
        command: list[str | Path] = [sys.executable, "-Pm", "exacast_bgp.server"]
        command += ["--env-file", self._environment, "server", self._file]
        self._log.touch(mode=0o600)
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        self._pid_file.write_text(f"{child.pid}\n")
        return _Running(child.pid, child)
