"""A group's identifier, and an agent's choices."""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mcastlib.errors import BadInput

RENDEZVOUS_PORT = 6250
CONTROL_PORT = 6251
"""Of the data group, for all that an island's agents tell each other. They also deliver from it."""

MISSED = 4
"""Intervals of silence after which an agent counts as dead."""
HANDOVER = 6
"""Intervals for which a DM that quits goes on forwarding."""
OVERLAP = 2
"""Intervals for which a tunnel or a route stays after its replacement has come."""

MOST_HOST_PRIORITY = 3
Role = Literal["host", "backup", "server"]
_PRIORITIES: dict[Role, int] = {"backup": MOST_HOST_PRIORITY + 1, "server": MOST_HOST_PRIORITY + 2}
MOST_PRIORITY = _PRIORITIES["server"]


class Gid(NamedTuple):
    host: str
    port: int
    number: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}{f':{self.port}' * (self.port != RENDEZVOUS_PORT)}/{self.number}"

    @classmethod
    def parse(cls, written: str) -> "Gid":
        pattern = r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?/(\d{1,10})"
        parts = re.fullmatch(pattern, written.strip().lower(), re.ASCII)
        if parts is None:
            raise BadInput(
                f"{written!r} is not a GID; write the rendezvous and a number, like "
                "192.0.2.1/7, um.example.org:6250/7 or [2001:db8::1]/7"
            )
        gid = cls(parts[1] or parts[2], int(parts[3] or RENDEZVOUS_PORT), int(parts[4]))
        if not 0 < gid.port <= 0xFFFF or gid.number >> 32:
            raise BadInput(f"{written}: a port is 1 to 65535, and a number 0 to 4294967295")
        return gid


@dataclass(frozen=True, slots=True)
class Options:
    interval: float = 1.0
    ttl: int = 32
    scope: int = 32
    """A DM stands for the hosts that are fewer routers away than this."""
    role: Role = "host"
    host_priority: int = 1
    degree: int = 6
    """Islands that may take this agent as their parent; and as many that may add a mesh link."""
    leaf: bool | None = None
    """Nobody can call us. With None, that is so if the rendezvous sees us behind a NAT."""
    ports: tuple[int, ...] = ()
    """Those that we pick up as DM."""

    @property
    def priority(self) -> int:
        return _PRIORITIES.get(self.role, self.host_priority)
