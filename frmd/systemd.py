"""Telling systemd how we are (sd_notify)."""

import contextlib
import os
import socket

# Taken out of the environment, so that ExaBGP does not inherit it.
_ADDRESS = os.environ.pop("NOTIFY_SOCKET", "")


def notify(state: str) -> None:
    if _ADDRESS:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state.encode(), "\0" + _ADDRESS[1:] if _ADDRESS[0] == "@" else _ADDRESS)
