"""What `exacast um status` is told. It holds no secret, so any user of this host may ask.

Each process listens on an abstract socket, which is its network namespace's and leaves no file.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any

from umcast import agent, island, links, rendezvous, routes, sealing
from umcast.agent import Agent
from umcast.links import Link
from umcast.messages import Wish

VERSION = 1
_SOCKETS = {
    "too_big": "a program's packet that leaves no room for our 61 bytes in one datagram",
    "send_failed": "a datagram that the kernel would not take",
    "queue_overflow": "datagrams lost because the agent fell behind",
}
OF_AN_AGENT = (
    agent.COUNTERS
    | _SOCKETS
    | sealing.COUNTERS
    | links.COUNTERS
    | island.COUNTERS
    | routes.COUNTERS
)
OF_A_RENDEZVOUS = sealing.COUNTERS | rendezvous.COUNTERS
OF_A_RENDEZVOUS |= {name: OF_AN_AGENT[name] for name in ("stray", "send_failed", "queue_overflow")}

_PREFIX = "exacast-um/"
_PATIENCE = 5.0
_LONGEST = 8 << 20

Report = dict[str, Any]


@contextlib.asynccontextmanager
async def serving(name: int, report: Callable[[], Report]) -> AsyncIterator[None]:
    async def tell(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError):
            about = {"version": VERSION, "pid": os.getpid(), "uid": os.geteuid()}
            writer.transport.set_write_buffer_limits(0)
            writer.write(json.dumps(about | report()).encode())
            await asyncio.wait_for(writer.drain(), _PATIENCE)
        writer.transport.abort()

    server = await asyncio.start_unix_server(tell, f"\0{_PREFIX}{name:016x}")
    try:
        yield
    finally:
        server.close()


def gather() -> Report:
    """Of all agents and rendezvous in this thread's network namespace."""
    rows = Path("/proc/thread-self/net/unix").read_text(errors="replace").split()
    reports = []
    for name in sorted({each[1:] for each in rows if each.startswith(f"@{_PREFIX}")}):
        with contextlib.suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_PATIENCE)
            sock.connect(f"\0{name}")
            with sock.makefile("rb") as answer:
                reports.append(json.loads(answer.read(_LONGEST)))
    ours = [each for each in reports if isinstance(each, dict) and each.get("version") == VERSION]
    return {
        "agents": [each for each in ours if each.get("kind") == "agent"],
        "rendezvous": [each for each in ours if each.get("kind") == "rendezvous"],
    }


def counted(meanings: Mapping[str, str], counters: Counter[str]) -> Report:
    return {"counters": {name: counters[name] for name in meanings}}


def of_agent(core: Agent, now: float) -> Report:
    ours, overlay = core.island, core.overlay
    is_calling = ours.state is island.State.DM
    return {
        "agent": f"{core.id:016x}",
        "address": str(core.at),
        "state": ours.state.value,
        "head": ours.is_head,
        "priority": core.options.priority,
        "scope": core.options.scope,
        "leaf": ours.leaf,
        "island": ours.number or None,
        "routing": ("source" if ours.by_source else "shared") if ours.number else None,
        "rendezvous_answers": core.hears_rendezvous(now) if is_calling else None,
        "path": list(overlay.path),
        "other_dms": [
            {
                "agent": f"{other:016x}",
                "address": str(each.said.at),
                "priority": each.said.priority,
                "hops": each.hops,
                "head": each.said.head,
                "quitting": each.said.quitting,
            }
            for other, each in ours.siblings.items()
        ],
        "tunnels": list(map(_tunnel, core.links)),
        "routes": [
            {
                "island": far,
                "cost": route.cost,
                "path": list(route.path),
                "here": far in core.router.feeds,
            }
            for far, route in (core.router.best.items() if ours.by_source and ours.forwards else ())
        ],
    }


def _tunnel(link: Link) -> Report:
    return {
        "agent": f"{link.contact.agent:016x}",
        "address": str(link.contact.at),
        "island": link.contact.island,
        "kind": "mesh" if link.wish is Wish.MESH else "parent" if link.ours else "child",
        "cost": link.cost,
        "ending": link.ending,
    }
