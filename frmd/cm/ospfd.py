"""Asks FRR's ospfd for its database, on the socket that vtysh uses."""

import asyncio
import contextlib
from pathlib import Path

from migp.cm import ospf

_END = bytes(3)
"""Of a reply, before its status."""
_LONGEST_REPLY = 32 << 20


async def database(socket: Path) -> bytes:
    """Raises OSError or EOFError."""
    reader, writer = await asyncio.open_unix_connection(socket, limit=_LONGEST_REPLY)
    with contextlib.closing(writer):
        writer.write(ospf.QUERY.encode() + b"\0")
        try:
            return (await reader.readuntil(_END)).removesuffix(_END)
        except asyncio.LimitOverrunError:
            raise EOFError(f"its database is over {_LONGEST_REPLY >> 20} MiB") from None
