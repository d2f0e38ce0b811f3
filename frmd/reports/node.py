"""Reports on the daemon itself."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

from frmd.control import Report
from frmd.reports import counter_sections
from frmd.web import server

MEANINGS = {
    "node": {
        "reloads": "a reload that was taken up",
        "reload_failed": "a reload that left the old configuration in force",
    }
    | server.COUNTERS
}


class NodeReporter:
    def __init__(self, path: Path, counters: Counter[str]) -> None:
        self.reload_error: str | None = None
        self.topics = {"status": self._status, "counters": self._counters}
        self.group_topics: dict[str, Callable[[bytes], Report]] = {}
        self._path = path
        self._counts = counters

    async def _status(self) -> Report:
        return {"config": str(self._path), "reload_error": self.reload_error}

    async def _counters(self) -> Report:
        return counter_sections(MEANINGS, {"node": self._counts}) | {"engines": {}}
