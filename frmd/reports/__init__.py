"""What `exacast show` is told. Field names are public: docs/commands.md lists them.

Each running part of the node has a reporter, which adds its topics and its share of `status`
and `counters`.
"""

import os
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Protocol

from frmd.control import Report
from mcastlib.addresses import is_routable_group, parse_group, text
from mcastlib.errors import BadInput
from mcastlib.settings import suggest

MAX_LISTED = 10_000


class Reporter(Protocol):
    @property
    def topics(self) -> Mapping[str, Callable[[], Awaitable[Report]]]: ...

    @property
    def group_topics(self) -> Mapping[str, Callable[[bytes], Report]]: ...


class Reports:
    def __init__(self, asn: int, reporters: Callable[[], Sequence[Reporter]]) -> None:
        self._asn = asn
        self._reporters = reporters
        self._started = time.monotonic()

    async def show(self, topic: str, group: str | None) -> Report:
        reporters = self._reporters()
        whole = [each.topics[topic] for each in reporters if topic in each.topics]
        of_group = [each.group_topics[topic] for each in reporters if topic in each.group_topics]
        if whole and group is None:
            return _merge(
                [self._identity() if topic == "status" else {}, *[await make() for make in whole]]
            )
        if of_group and group is not None:
            packed = parse_group(group).packed
            if not is_routable_group(packed):
                raise BadInput(f"{group} is link-local, so it never leaves its LAN")
            return _merge([{"group": text(packed)}, *(make(packed) for make in of_group)])
        if whole:
            raise BadInput(f"show {topic} takes no group")
        if of_group:
            raise BadInput(f"show {topic} needs a group, as in: exacast show {topic} 239.1.1.1")
        known = {name: None for each in reporters for name in (*each.topics, *each.group_topics)}
        raise BadInput(f"this node has no {topic!r} to show; {suggest(topic, known)}")

    def _identity(self) -> Report:
        uptime = round(time.monotonic() - self._started, 1)
        return {
            "version": version("exacast"),
            "pid": os.getpid(),
            "uptime": uptime,
            "asn": self._asn,
        }


def counter_sections(
    meanings: Mapping[str, Mapping[str, str]], counts: Mapping[str, Mapping[str, int]]
) -> Report:
    listed = {
        name: {key: counts[name].get(key, 0) for key in keys} for name, keys in meanings.items()
    }
    return {**listed, "meanings": meanings}


def _merge(parts: list[Report]) -> Report:
    merged: Report = {}
    for part in parts:
        for key, value in part.items():
            merged[key] = merged[key] | value if key in merged else value
    return merged
