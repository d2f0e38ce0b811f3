"""The control socket: one JSON request on a line, one JSON reply, and the connection ends."""

import asyncio
import contextlib
import json
import socket
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

from mcastlib.errors import BadInput, Failure

VERSION = 1
LONGEST_REQUEST = 4096
MAX_CLIENTS = 32

_PATIENCE = 30.0

Report = dict[str, Any]
Show = Callable[[str, str | None], Awaitable[Report]]
Handler = Callable[[Report], Awaitable[Report]]


class ControlServer:
    def __init__(self, show: Show, commands: Mapping[str, Handler]) -> None:
        self._show = show
        self._commands = commands
        self._clients = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            with contextlib.suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(_PATIENCE):
                    writer.write(json.dumps(await self._reply(reader)).encode() + b"\n")
                    await writer.drain()
        finally:
            self._clients -= 1
            writer.close()

    async def _reply(self, reader: asyncio.StreamReader) -> Report:
        try:
            if self._clients > MAX_CLIENTS:
                raise Failure(f"frmd is already serving {MAX_CLIENTS} requests; try again")
            return {"version": VERSION, "result": await self._carry_out(await _read(reader))}
        except Failure as error:
            failed = {"version": VERSION, "error": str(error), "status": error.exit_status}
            return {**failed, **error.details}

    async def _carry_out(self, request: object) -> Report:
        match request:
            case {"version": 1, "show": str(topic), **rest} if isinstance(
                group := rest.get("group"), str | None
            ):
                return await self._show(topic, group)
            case {"version": 1, **rest} if len(rest) == 1:
                ((command, fields),) = rest.items()
                if command in self._commands and isinstance(fields, dict):
                    return await self._commands[str(command)](fields)
        raise BadInput(f'a request looks like {{"version": {VERSION}, "show": "status"}}')


async def _read(reader: asyncio.StreamReader) -> object:
    try:
        return json.loads(await reader.readline())
    except (ValueError, RecursionError):
        raise BadInput(
            f"a request is one line of JSON, of at most {LONGEST_REQUEST} bytes"
        ) from None


def ask(path: Path, topic: str, group: str | None = None) -> Report:
    """One report from the daemon whose control socket is at `path`."""
    return request(path, {"show": topic, "group": group})


def request(path: Path, fields: Report) -> Report:
    line = json.dumps({"version": VERSION, **fields}).encode() + b"\n"
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_PATIENCE)
            connection.connect(str(path))
            connection.sendall(line)
            with connection.makefile("rb") as replies:
                reply = json.loads(replies.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise Failure(
            f"no frmd listens on {path}; start one, or name its socket with --socket"
        ) from None
    except PermissionError:
        raise Failure(f"you may not open {path}; run this as the user that frmd runs as") from None
    except (OSError, ValueError) as error:
        raise Failure(f"no answer from frmd on {path}: {error}") from None
    if "error" in reply:
        failure = (BadInput if reply["status"] == BadInput.exit_status else Failure)(reply["error"])
        failure.details = reply
        raise failure
    result: Report = reply["result"]
    return result
