"""A node's roles in CM, started and stopped together."""

import importlib.util
from collections import Counter
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING, Any

from frmd.cm.forwarding import ForwarderService
from frmd.cm.links import Links
from mcastlib.alarm import Alarm
from mcastlib.errors import Failure
from migp.cm.root import Root
from migp.cm.settings import CmSettings

if TYPE_CHECKING:
    from frmd.cm.gateway import GatewayService

COUNTERS = {
    "snmp_refused": "an SNMP message that was malformed, or lacked the key or the right",
    "snmp_failed": "a gateway's request that its forwarder did not answer, or refused",
    "tables_reread": "a forwarder whose tables were read again, as someone else had written",
}


def check_installed() -> None:
    if importlib.util.find_spec("pysnmp") is None:
        raise Failure("CM needs pysnmp; install exacast with its extra: pip install '.[cm]'")


class CmService:
    """The modules that need pysnmp are imported only by the roles that use them."""

    def __init__(self, asn: int, settings: CmSettings) -> None:
        if settings.forwarder or settings.gateway:
            check_installed()
        self.settings = settings
        self.counters: Counter[str] = Counter()
        self._asn = asn
        self._links = links = Links(asn, settings, self.counters)
        self._alarm = Alarm(self._advance_root)
        self.forwarder = (
            ForwarderService(asn, settings, links, self.counters) if settings.forwarder else None
        )
        self.gateway: GatewayService | None = None
        self.root = Root(settings, self.counters, self._alarm.now()) if settings.root else None

    async def start(self, parts: AsyncExitStack) -> None:
        """Once the forwarder has its data plane."""
        if forwarder := self.forwarder:
            from frmd.cm.agent import Agent

            parts.callback(forwarder.close)
            parts.push_async_callback(forwarder.shaper.close)
            agent = Agent(self.settings, forwarder.core, forwarder.written, self.counters)
            parts.callback(agent.close)
            await forwarder.hosts.start()
        if self.settings.gateway:
            from frmd.cm.gateway import GatewayService

            self.gateway = GatewayService(self._asn, self.settings, self._links, self.counters)
            parts.callback(self.gateway.close)
        if self.root:
            self._links.add(self.root, lambda: self._alarm.set(0))
            self._alarm.set(0)
            parts.callback(self._alarm.cancel)
        parts.callback(self._links.close)
        await self._links.start()

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [job for role in (self.forwarder, self.gateway) if role for job in role.jobs()]

    def _advance_root(self, now: float) -> None:
        assert self.root is not None
        self.root.advance(now)
        self._links.rouse(self.root)
        self._alarm.set(self.root.deadline)
