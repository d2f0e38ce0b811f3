"""Having ExaBGP read its file again.

It drops a request to reload, without a word, while it has routes to send. So each
neighbour's description holds the file's edition, and we ask until ExaBGP shows the one we want.
"""

import asyncio
from collections.abc import Callable

from exacast_bgp import commands

_PAUSE = 0.3


class Reloader:
    def __init__(self, send: Callable[[str], None], idle: Callable[[], bool]) -> None:
        self.shown = ""
        """The edition in ExaBGP's last answer; empty if it has no neighbours."""
        self.wanted: str | None = None
        """None if there is nothing to do."""
        self._send = send
        self._idle = idle
        self._news = asyncio.Event()

    def want(self, edition: str, then: Callable[[], None]) -> None:
        self.wanted, self._then = edition, then
        self._news.set()

    async def run(self) -> None:
        while await self._news.wait():
            self.shown = ""
            await self._ask(commands.SHOW_CONFIGURATION)
            if self.shown == self.wanted:
                self.wanted = None
                self._news.clear()
                self._then()
            else:
                await self._ask(commands.RELOAD)
                await asyncio.sleep(_PAUSE)

    async def _ask(self, command: str) -> None:
        self._send(command)
        while not self._idle():
            await asyncio.sleep(_PAUSE / 30)
