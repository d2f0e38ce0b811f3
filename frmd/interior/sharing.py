"""Members, exchanged with the domain's other borders.

Each border connects to every other and only listens. It is told every group, then `Complete`,
then each change. So each direction has a connection of its own, and there is nothing to negotiate.
"""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from ipaddress import ip_address
from typing import NamedTuple

from frmd.streams import until_shutdown
from mcastlib import tcp_md5
from mcastlib.addresses import text
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint
from migp.borders import messages
from migp.borders.messages import Complete, GroupMembers
from migp.borders.settings import DomainSettings
from migp.members import Members, Place

COUNTERS = {
    "malformed_message": "a message from another border that breaks its format",
    "unknown_border": "a hello or a connection from an address not in other_borders",
    "too_many_groups": "a group beyond what we keep for another border",
    "border_lost": "another border fell silent",
}

MAX_GROUPS = 1 << 20

_GROUPS_PER_TURN = 256

log = logging.getLogger(__name__)


class _Topic(NamedTuple):
    group: bytes
    of_tree: bool


class _Audience:
    """Another border that is listening to us."""

    def __init__(self, members: Members) -> None:
        self.untold = {_Topic(group, False) for group in members.groups}
        self.untold |= {_Topic(group, True) for group in members.tree_joins}
        self.news = asyncio.Event()
        self.replaced = False


class Sharing:
    def __init__(
        self,
        ours: bytes,
        others: Sequence[Endpoint],
        settings: DomainSettings,
        members: Members,
        counters: Counter[str],
    ) -> None:
        self.in_step = dict.fromkeys(others, False)
        """For each other border, whether we hold its members."""
        self._ours = Endpoint(ours, settings.port)
        self._settings = settings
        self._members = members
        self._counters = counters
        self._audiences: dict[bytes, _Audience] = {}
        self._server: asyncio.Server | None = None
        self._followers: list[asyncio.Task[None]] = []
        members.on_news = self._group_changed

    async def start(self) -> None:
        try:
            sock = tcp_md5.bound(self._ours, self._settings.md5_key)
            self._server = await asyncio.start_server(until_shutdown(self._serve), sock=sock)
        except OSError as error:
            raise Failure(f"domain.port: cannot listen on {self._ours}: {error.strerror}") from None
        self._followers = [asyncio.create_task(self._follow(other)) for other in self.in_step]

    def close(self) -> None:
        for follower in self._followers:
            follower.cancel()
        if self._server:
            self._server.close()

    # Telling

    def _group_changed(self, group: bytes, of_tree: bool) -> None:
        for audience in self._audiences.values():
            audience.untold.add(_Topic(group, of_tree))
            audience.news.set()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        address = ip_address(peer[0]).packed if peer else b""
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if all(other.address != address for other in self.in_step):
                self._counters["unknown_border"] += 1
                return
            if earlier := self._audiences.get(address):
                earlier.replaced = True
            audience = self._audiences[address] = _Audience(self._members)
            try:
                await self._tell(audience, writer)
            finally:
                if not audience.replaced:
                    del self._audiences[address]

    async def _tell(self, audience: _Audience, writer: asyncio.StreamWriter) -> None:
        while not audience.replaced:
            audience.news.clear()
            turn = range(min(len(audience.untold), _GROUPS_PER_TURN))
            told: list[messages.Message] = [self._news_of(*audience.untold.pop()) for _ in turn]
            writer.write(
                b"".join(map(messages.encode, told if audience.untold else [*told, Complete()]))
            )
            await asyncio.wait_for(writer.drain(), self._settings.dead_interval)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(
                    audience.news.wait(), 0 if audience.untold else self._settings.hello_interval
                )

    def _news_of(self, group: bytes, of_tree: bool) -> GroupMembers:
        interest = self._members.tree_joins.get(group) if of_tree else self._members.served(group)
        return GroupMembers(group, interest, of_tree)

    # Listening

    async def _follow(self, other: Endpoint) -> None:
        """What it has told us outlasts a broken connection by the dead interval."""
        held = set[_Topic]()
        loop = asyncio.get_running_loop()
        last_heard = loop.time()
        while True:
            unconfirmed = set(held)
            with contextlib.suppress(OSError, EOFError):
                async for message in self._messages_from(other):
                    last_heard = loop.time()
                    if isinstance(message, Complete):
                        self._forget(other, held, unconfirmed)
                        self.in_step[other] = True
                    elif isinstance(message, GroupMembers):
                        unconfirmed.discard(_Topic(message.group, message.of_tree))
                        self._note(other, held, message)
            if loop.time() > last_heard + self._settings.dead_interval:
                if self.in_step[other]:
                    self._counters["border_lost"] += 1
                    log.warning("the border at %s has fallen silent", text(other.address))
                self.in_step[other] = False
                self._forget(other, held, set(held))
            await asyncio.sleep(self._settings.hello_interval / 2)

    async def _messages_from(self, other: Endpoint) -> AsyncIterator[messages.Message | None]:
        patience = self._settings.dead_interval
        theirs = other._replace(port=self._settings.port)
        connecting = tcp_md5.connect(theirs, self._ours.address, self._settings.md5_key)
        reader, writer = await asyncio.wait_for(connecting, self._settings.hello_interval)
        with contextlib.closing(writer):
            while True:
                async with asyncio.timeout(patience):
                    header = await reader.readexactly(messages.HEADER.size)
                    body = await reader.readexactly(messages.HEADER.unpack(header)[-1])
                try:
                    yield messages.decode(header + body)
                except messages.MalformedMessage as error:
                    self._counters["malformed_message"] += 1
                    log.warning(
                        "cannot understand the border at %s: %s", text(other.address), error
                    )
                    return

    def _note(self, other: Endpoint, held: set[_Topic], message: GroupMembers) -> None:
        topic = _Topic(message.group, message.of_tree)
        if message.interest is None:
            held.discard(topic)
        elif topic in held or len(held) < MAX_GROUPS:
            held.add(topic)
        else:
            self._counters["too_many_groups"] += 1
            return
        if message.of_tree:
            self._members.joined_inside(other, message.group, message.interest)
        else:
            self._members.update(Place(other, "border"), message.group, message.interest)

    def _forget(self, other: Endpoint, held: set[_Topic], topics: set[_Topic]) -> None:
        while topics:
            group, of_tree = topics.pop()
            self._note(other, held, GroupMembers(group, None, of_tree))
