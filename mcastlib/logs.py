"""A daemon's log on standard error: text or JSON lines, and never a flood."""

import json
import logging
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

Format = Literal["text", "json"]

BURST = 50
PERIOD = 10.0

_OUR_LOGGERS = ("frmd", "bgmp", "masc", "migp", "umcast", "mcastlib", "exacast_bgp")


@dataclass(slots=True)
class _Quota:
    ends: float
    left: int = BURST
    left_out: int = 0


class RateLimit(logging.Filter):
    """Each line of code may log `BURST` times in a `PERIOD`. Its next message counts the rest."""

    def __init__(self) -> None:
        super().__init__()
        self._quotas: dict[tuple[str, int], _Quota] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        quota = self._quotas.setdefault((record.pathname, record.lineno), _Quota(0))
        if not quota.ends - PERIOD <= record.created < quota.ends:
            quota.ends, quota.left = record.created + PERIOD, BURST
        if not quota.left:
            quota.left_out += 1
            return False
        record.left_out, quota.left_out = quota.left_out, 0
        quota.left -= 1
        return True


class _Formatter(logging.Formatter):
    def __init__(self, form: Format, process: str) -> None:
        super().__init__()
        self._form = form
        self._process = process

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message, left_out = super().format(record), getattr(record, "left_out", 0)
        if self._form == "text":
            skipped = f" ({left_out} like this were left out)" * bool(left_out)
            return f"{time} {record.levelname} {self._process}: {message}{skipped}"
        fields = {"time": time, "level": record.levelname.lower(), "process": self._process}
        return json.dumps(fields | {"message": message, "left_out": left_out})


def configure(process: str, level: str = "info", form: Format = "text") -> None:
    """It may be called again, to change the level or the format."""
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    handler.setFormatter(_Formatter(form, process))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in _OUR_LOGGERS:
        logging.getLogger(name).setLevel(level.upper())
