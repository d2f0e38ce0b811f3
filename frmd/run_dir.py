"""Claiming the run directory, and the sockets in it."""

import asyncio
import fcntl
import os
import pwd
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import IO, Any

from frmd import paths
from frmd.streams import Handler, until_shutdown
from mcastlib.errors import Failure


def claim(run_dir: Path) -> IO[Any]:
    """The directory's lock, held as long as the returned file is open."""
    try:
        # Others may pass through, to a socket that is theirs. Each file has its own mode.
        run_dir.mkdir(mode=0o711, parents=True, exist_ok=True)
        (run_dir / paths.LOCK).touch(mode=0o600)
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


def write_private(path: Path, content: bytes, user: str | None = None) -> None:
    """A file that only we can read, or only `user`. A reader never sees half of it."""
    draft = path.with_name(f"{path.name}.new")
    draft.touch(mode=0o600)
    draft.write_bytes(content)
    _hand_over(draft, user)
    draft.rename(path)


@asynccontextmanager
async def listening(
    path: Path, handler: Handler, longest_line: int, user: str | None = None
) -> AsyncIterator[None]:
    """A Unix socket that only we can open, or only `user`."""
    umask = os.umask(0o177)
    try:
        server = await asyncio.start_unix_server(until_shutdown(handler), path, limit=longest_line)
    finally:
        os.umask(umask)
    try:
        _hand_over(path, user)
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


def _hand_over(path: Path, user: str | None) -> None:
    try:
        if user is not None:
            os.chown(path, pwd.getpwnam(user).pw_uid, -1)
    except KeyError:
        raise Failure(f"bgp.existing_exabgp_user: there is no user {user!r}") from None
    except OSError as error:
        raise Failure(f"cannot give {path} to {user}: {error.strerror}; run frmd as root") from None
