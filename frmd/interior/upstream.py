"""Joining groups as a host, for a PIM router to send them, or a switch their reports."""

import contextlib
import socket
from collections.abc import Iterable, Iterator
from ipaddress import ip_address

from mcastlib.addresses import Address
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan
from mcastlib.host import family_of, join

REPORT_GROUPS = {
    4: (ip_address("224.0.0.22"), ip_address("224.0.0.2")),
    16: (ip_address("ff02::16"), ip_address("ff02::2")),
}
"""Where reports and leaves go, by the size of an address. A router is a member of them."""


@contextlib.contextmanager
def join_as_host(lan: Lan, joins: Iterable[tuple[Address, Address | None]]) -> Iterator[None]:
    """The kernel reports them, and answers queries, until the block ends."""
    with contextlib.ExitStack() as sockets:
        for group, source in joins:
            try:  # one socket each, because the kernel limits the groups of a socket
                sock = sockets.enter_context(socket.socket(family_of(group), socket.SOCK_DGRAM))
                join(sock, group, source, lan.index)
            except OSError as error:
                raise Failure(f"cannot join {group} on {lan.name}: {error.strerror}") from None
        yield
