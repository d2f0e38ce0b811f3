"""A lab that is up: its record on disk, and running things in its nodes."""

import contextlib
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from exacast.lab import namespaces
from frmd import control, paths
from mcastlib.errors import BadInput, Failure

SWITCHES = ".switches"
"""The namespace of the LANs' bridges, under a name that no node can have."""

RECORD = "lab.json"
SPEC = "lab.toml"
TOOLS = "bin"
"""In a node's directory: commands that come first in its PATH."""

_RECORD_VERSION = 1
_COMMAND_PATIENCE = 10.0
_TOKEN_VARIABLE = "EXACAST_LAB_TOKEN"

_Result = TypeVar("_Result")


def labs_dir() -> Path:
    """Where this user's labs keep their files."""
    if chosen := os.environ.get("EXACAST_LAB_DIR"):
        directory = Path(chosen).absolute()
    elif os.geteuid() == 0 and os.access("/run", os.W_OK):
        directory = Path("/run/exacast-labs")
    else:
        directory = Path(tempfile.gettempdir(), f"exacast-labs-{os.geteuid()}")
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise Failure(f"cannot make {directory}: {error.strerror}; set EXACAST_LAB_DIR") from None
    if directory.lstat().st_uid != os.geteuid():
        raise Failure(
            f"{directory} belongs to another user; set EXACAST_LAB_DIR to a place you own"
        )
    return directory


def lab_names() -> list[str]:
    return sorted(record.parent.name for record in labs_dir().glob(f"*/{RECORD}"))


@dataclass(frozen=True)
class Record:
    holder: int
    """The pid of the process that holds the namespaces open."""
    token: str
    """In the environment of all that we start, so that it is found even if the holder is killed."""
    rootless: bool
    descriptors: dict[str, int]
    """Each node's network namespace, as the holder's file descriptor."""
    inodes: dict[str, int]
    version: int = _RECORD_VERSION

    def write(self, directory: Path) -> None:
        draft = directory / f"{RECORD}.new"
        draft.write_text(json.dumps(asdict(self)))
        draft.rename(directory / RECORD)


class Lab:
    def __init__(self, name: str) -> None:
        self.name = name
        self.directory = labs_dir() / name
        if name not in (names := lab_names()):
            running = f"these are up: {', '.join(names)}" if names else "none is up"
            raise BadInput(f"there is no lab {name!r}; {running}")
        try:
            self.record = Record(**json.loads((self.directory / RECORD).read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise Failure(f"cannot read {self.directory / RECORD}: {error}") from None

    @property
    def alive(self) -> bool:
        try:
            return self.network(SWITCHES).stat().st_ino == self.record.inodes[SWITCHES]
        except OSError:
            return False

    def network(self, node: str) -> Path:
        """The file of a node's network namespace."""
        if node not in self.record.descriptors:
            nodes = ", ".join(name for name in self.record.descriptors if name != SWITCHES)
            raise BadInput(f"lab {self.name} has no node {node!r}; it has {nodes}")
        return Path(f"/proc/{self.record.holder}/fd/{self.record.descriptors[node]}")

    def check(self, node: str) -> None:
        """Raise unless the node can be entered."""
        self.network(node)
        if not self.alive:
            raise Failure(
                f"lab {self.name} has lost its namespaces; run: exacast lab down {self.name}"
            )

    def node_dir(self, node: str) -> Path:
        return self.directory / node

    def ask(self, border: str, topic: str, group: str | None = None) -> control.Report:
        return control.ask(self.node_dir(border) / paths.CONTROL_SOCKET, topic, group)

    def enter(self, node: str) -> None:
        """Move this process into a node."""
        user = Path(f"/proc/{self.record.holder}/ns/user") if self.record.rootless else None
        namespaces.move_into(self.network(node), user)

    def call(self, node: str, function: Callable[[], _Result]) -> _Result:
        """In a process of its own, as there is no way back from a node."""
        self.check(node)
        ours, theirs = multiprocessing.Pipe(duplex=False)

        def work() -> None:
            self.enter(node)
            theirs.send(function())

        worker = multiprocessing.get_context("fork").Process(target=work)
        worker.start()
        theirs.close()
        try:
            result: _Result = ours.recv()
        except EOFError:
            raise Failure(f"that cannot be done on {node}") from None
        finally:
            ours.close()
            worker.join()
        return result

    def spawn(
        self, node: str, command: Sequence[str | Path], **options: Any
    ) -> subprocess.Popen[Any]:
        environment = self._environment(node)
        return subprocess.Popen(
            command, env=environment, preexec_fn=lambda: self.enter(node), **options
        )

    def run(self, node: str, command: Sequence[str]) -> tuple[int, str]:
        """A short command's exit status and output."""
        options = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.DEVNULL,
        }
        with self.spawn(node, command, text=True, **options) as process:
            try:
                output, _ = process.communicate(timeout=_COMMAND_PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()
                raise Failure(f"{command[0]} on {node} does not answer") from None
        return process.returncode, output

    def read_proc(self, node: str, name: str) -> str:
        """A file under /proc as the node's processes see it; empty if there is none."""
        for pid in self.processes([node]):
            with contextlib.suppress(OSError):
                return Path(f"/proc/{pid}", name).read_text()
        return ""

    def execute(self, node: str, command: Sequence[str]) -> NoReturn:
        """Become `command` in a node."""
        environment = self._environment(node)
        self.enter(node)
        for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(ignored_by_python, signal.SIG_DFL)
        try:
            os.execvpe(command[0], list(command), environment)
        except OSError as error:
            raise BadInput(f"cannot run {command[0]}: {error.strerror}") from None
        except ValueError:
            raise BadInput("the command is empty; give one after --") from None

    def processes(self, nodes: Iterable[str]) -> list[int]:
        """The processes in these nodes, apart from the caller."""
        inodes = {self.record.inodes[node] for node in nodes}
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if (inode := (entry / "ns/net").stat().st_ino) in inodes:
                    found[int(entry.name)] = inode
        if not self.alive:
            # An inode number may have gone to someone else's namespace since.
            inodes = {inode for pid, inode in found.items() if self._bears_token(pid)}
        return [pid for pid, inode in found.items() if inode in inodes and pid != os.getpid()]

    def signal(self, nodes: Iterable[str], how: signal.Signals, patience: float = 10.0) -> bool:
        """Signal every process in these nodes, and say whether all then ended in time."""
        nodes, signalled, deadline = list(nodes), set[int](), time.monotonic() + patience
        while (pids := self.processes(nodes)) and time.monotonic() < deadline:
            for pid in set(pids) - signalled:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, how)
                signalled.add(pid)
            time.sleep(0.02)
        return not pids

    def destroy(self) -> None:
        """End every process in the lab. The namespaces go with the last, the holder."""
        self.signal(self.record.inodes.keys() - {SWITCHES}, signal.SIGKILL)
        self.signal([SWITCHES], signal.SIGKILL)
        shutil.rmtree(self.directory, ignore_errors=True)

    def _bears_token(self, pid: int) -> bool:
        try:
            variables = Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
        except OSError:
            return False
        return f"{_TOKEN_VARIABLE}={self.record.token}".encode() in variables

    def _environment(self, node: str) -> dict[str, str]:
        self.check(node)
        search = [
            str(self.node_dir(node) / TOOLS),
            sysconfig.get_path("scripts"),
            os.environ.get("PATH", os.defpath),
            "/usr/sbin",
            "/sbin",
        ]
        return os.environ | {
            "PATH": os.pathsep.join(search),
            "EXACAST_SOCKET": str(self.node_dir(node) / paths.CONTROL_SOCKET),
            "EXACAST_LAB_DIR": str(self.directory.parent),
            _TOKEN_VARIABLE: self.record.token,
        }


def python(module: str, *arguments: str | Path) -> list[str | Path]:
    """The command that runs one of our modules with this very installation."""
    return [sys.executable, "-Pm", module, *arguments]
