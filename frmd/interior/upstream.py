"""Joining groups as a host, so that a PIM router on a LAN sends them to us."""

import contextlib
import socket
from collections.abc import Iterable, Iterator

from frmd.interior.settings import Membership
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan
from mcastlib.host import family_of, join


@contextlib.contextmanager
def join_as_host(lan: Lan, memberships: Iterable[Membership]) -> Iterator[None]:
    """The kernel reports them, and answers queries, until the block ends."""
    with contextlib.ExitStack() as sockets:
        for each in memberships:
            try:  # one socket each, because the kernel limits the groups of a socket
                sock = sockets.enter_context(
                    socket.socket(family_of(each.group), socket.SOCK_DGRAM)
                )
                join(sock, each.group, each.source, lan.index)
            except OSError as error:
                raise Failure(
                    f"lans: cannot join {each.group} on {lan.name}: {error.strerror}"
                ) from None
        yield
