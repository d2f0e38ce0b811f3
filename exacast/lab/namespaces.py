"""The system calls for Linux namespaces, which Python has only from 3.12 on."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

from mcastlib.errors import Failure

_NEW_MOUNTS = 0x00020000
_NEW_USER = 0x10000000
_NEW_NETWORK = 0x40000000
_MS_REC = 0x4000
_MS_SLAVE = 0x80000

_OWN_NETWORK = "/proc/thread-self/ns/net"

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def leave_the_machines_network() -> bool:
    """Move into an empty network namespace. Says whether that took a user namespace too."""
    with contextlib.suppress(PermissionError):
        _check(_libc.unshare(_NEW_NETWORK))
        return False
    user, group = os.geteuid(), os.getegid()
    try:
        _check(_libc.unshare(_NEW_USER | _NEW_NETWORK))
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")
    except OSError as error:
        raise Failure(
            f"cannot make a user namespace: {error.strerror}; run as root, or allow them (sysctl "
            "user.max_user_namespaces, kernel.apparmor_restrict_unprivileged_userns)"
        ) from None
    return True


def current_network() -> int:
    return os.open(_OWN_NETWORK, os.O_RDONLY)


def new_network() -> int:
    """An empty network namespace, which lives as long as the returned descriptor."""
    with _returning():
        _check(_libc.unshare(_NEW_NETWORK))
        return current_network()


@contextlib.contextmanager
def visiting(network: int) -> Iterator[None]:
    """Run this thread in another network namespace. Sockets opened there stay there."""
    with _returning():
        _check(_libc.setns(network, _NEW_NETWORK))
        yield


def move_into(network: Path, user: Path | None) -> None:
    """Move this process for good, with mounts of its own and a /sys that shows that network."""
    if user is not None and not user.samefile("/proc/self/ns/user"):
        with user.open() as file:
            _check(_libc.setns(file.fileno(), _NEW_USER))
    with network.open() as file:
        _check(_libc.setns(file.fileno(), _NEW_NETWORK))
    _check(_libc.unshare(_NEW_MOUNTS))
    _check(_libc.mount(None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_SLAVE), None))
    with contextlib.suppress(OSError):  # a container may forbid it, and little needs it
        _check(_libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None))


@contextlib.contextmanager
def _returning() -> Iterator[None]:
    home = current_network()
    try:
        yield
    finally:
        _check(_libc.setns(home, _NEW_NETWORK))
        os.close(home)
