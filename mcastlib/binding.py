"""Binding to an address that the machine has only just been given.

Linux refuses to bind a new IPv6 address until it has checked that no neighbour has it. That takes a
second or two on a link, and a moment even on `lo`. A daemon started at boot must not fail for it.
"""

import contextlib
import errno
import socket
from ipaddress import ip_address
from pathlib import Path
from typing import Any

IP_FREEBIND = 15

_IFA_F_DADFAILED = 0x08
_IPV6_ADDRESSES = Path("/proc/thread-self/net/if_inet6")


def bind(sock: socket.socket, where: tuple[Any, ...]) -> None:
    """As `sock.bind`. An address that the machine lacks is still an error."""
    try:
        sock.bind(where)
    except OSError as error:
        if error.errno != errno.EADDRNOTAVAIL or not (flags := _flags_of(where[0])):
            raise
        if all(each & _IFA_F_DADFAILED for each in flags):
            raise OSError(errno.ENOTUNIQ, "another machine on the link has that address") from None
        sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
        sock.bind(where)


def _flags_of(host: str) -> list[int]:
    """One for each interface that has this IPv6 address."""
    with contextlib.suppress(OSError):  # a kernel without IPv6
        wanted = ip_address(host).packed.hex()
        rows = (line.split() for line in _IPV6_ADDRESSES.read_text().splitlines())
        return [int(flags, 16) for address, _, _, _, flags, _ in rows if address == wanted]
    return []
