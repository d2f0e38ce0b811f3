"""All that runs on one LAN, kept in step with its settings and its interface."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from frmd.interior.hellos import LanElection
from frmd.interior.listeners import Listener, QuerierWatch
from frmd.interior.settings import LanSettings
from frmd.interior.upstream import REPORT_GROUPS, join_as_host
from mcastlib.addresses import Address
from mcastlib.forwarding import Lan
from migp.igmp.settings import IgmpSettings
from migp.members import Members, Place

_Join = tuple[Address, Address | None]


@dataclass(frozen=True, slots=True)
class Attachment:
    """How we stand on one LAN."""

    lan: Lan
    settings: LanSettings
    addresses: tuple[bytes, ...]
    """Ours, to send from: IPv4 and link-local IPv6, as far as we have them."""
    running: bool


class LanService:
    def __init__(
        self,
        attachment: Attachment,
        members: Members,
        elect: Callable[[Attachment], LanElection] | None,
        past_counts: dict[str, Counter[str]],
    ) -> None:
        """Call `update` next. What a listener has counted goes to `past_counts` when it ends."""
        self.attachment = attachment
        self.listeners: dict[bytes, Listener] = {}
        self.watch: QuerierWatch | None = None
        self.election = elect(attachment) if elect else None
        self._members = members
        self._past_counts = past_counts
        self._static: set[bytes] = set()
        self._joins: dict[_Join, ExitStack] = {}
        if not elect:
            members.set_forwarder(attachment.lan.index, math.inf)

    def update(self, attachment: Attachment, igmp: IgmpSettings) -> None:
        came_up = attachment.running and not self.attachment.running
        self.attachment, lan, settings = attachment, attachment.lan, attachment.settings
        self._set_static(settings)
        addresses = attachment.addresses if settings.igmp else ()
        self._end_listeners(self.listeners.keys() - addresses)
        for address in addresses:
            if address in self.listeners:
                self.listeners[address].update(lan, igmp, came_up)
            else:
                self.listeners[address] = Listener(lan, address, igmp, self._members)
        self._set_watch(None if any(len(each) == 4 for each in addresses) else lan)
        if self.election:
            self.election.port.lan = lan
        joins = {(join.group, join.source) for join in settings.join_upstream}
        self._set_joins(joins | {(g, None) for a in addresses for g in REPORT_GROUPS[len(a)]})

    def close(self) -> None:
        if self.election:
            self.election.close()
        self._end_listeners(set(self.listeners))
        self._set_static(None)
        self._set_watch(None)
        self._set_joins(set())
        self._members.set_forwarder(self.attachment.lan.index, -math.inf)

    def _set_static(self, settings: LanSettings | None) -> None:
        interests = settings.static_interests if settings else {}
        for group in self._static | interests.keys():
            place = Place(self.attachment.lan.index, "config")
            self._members.update(place, group, interests.get(group))
        self._static = set(interests)

    def _end_listeners(self, addresses: set[bytes]) -> None:
        for listener in map(self.listeners.pop, addresses):
            self._past_counts[listener.protocol] += listener.counters()
            listener.close()

    def _set_watch(self, lan: Lan | None) -> None:
        if self.watch and not lan:
            self.watch.close()
        self.watch = (self.watch or QuerierWatch(lan)) if lan else None

    def _set_joins(self, joins: set[_Join]) -> None:
        for join in self._joins.keys() - joins:
            self._joins.pop(join).close()
        for join in joins - self._joins.keys():
            held = ExitStack()
            held.enter_context(join_as_host(self.attachment.lan, [join]))
            self._joins[join] = held
