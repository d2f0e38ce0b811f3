"""Reports on the data plane."""

from collections import Counter
from collections.abc import Callable

from frmd.control import Report
from frmd.dataplane import counters
from frmd.dataplane.sockets import SocketEngine
from frmd.reports import counter_sections

MEANINGS = {"packets": counters.TRAFFIC, "drops": counters.DROPS}


class DataplaneReporter:
    def __init__(self, engine: SocketEngine, reason: str) -> None:
        self.topics = {"status": self._status, "counters": self._counters}
        self.group_topics: dict[str, Callable[[bytes], Report]] = {}
        self._engine = engine
        self._reason = reason

    async def _status(self) -> Report:
        return {
            "forwarder": str(self._engine.wiring.endpoints[0]),
            "dataplane": self._engine.name,
            "dataplane_reason": self._reason,
        }

    async def _counters(self) -> Report:
        engines = self._engine.counters()
        total = sum(engines.values(), Counter[str]())
        by_engine = {
            engine: {n: count[n] for n in counters.NAMES} for engine, count in engines.items()
        }
        return counter_sections(MEANINGS, dict.fromkeys(MEANINGS, total)) | {"engines": by_engine}
