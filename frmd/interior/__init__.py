"""The inside of the domain, driven by asyncio. It talks to the border through mcastlib.interior.

settings    a [[lans]] table
listeners   IGMP or MLD on one LAN
upstream    joining groups as a host, toward a PIM router
hellos      the election of one LAN's forwarder
sharing     members, exchanged with the domain's other borders
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass

from frmd.interior.hellos import LanElection
from frmd.interior.listeners import Listener
from frmd.interior.settings import LanSettings
from frmd.interior.sharing import Sharing
from frmd.interior.upstream import REPORT_GROUPS, join_as_host
from mcastlib.forwarding import Endpoint, Lan
from mcastlib.interior import BorderSide, TreeSide
from migp.borders.settings import DomainSettings
from migp.igmp.settings import IgmpSettings
from migp.members import Members, Place


@dataclass(frozen=True, slots=True)
class Attachment:
    """How we stand on one LAN."""

    lan: Lan
    settings: LanSettings
    addresses: tuple[bytes, ...]
    """Ours, to send from: IPv4 and link-local IPv6, as far as we have them."""


class Interior:
    def __init__(
        self, border: BorderSide, trees: TreeSide | None, lans: Sequence[Attachment]
    ) -> None:
        self.members = Members(border, trees)
        self.lans = {each.lan.index: each for each in lans}
        self.listeners: list[Listener] = []
        self.elections: dict[int, LanElection] = {}
        self.sharing: Sharing | None = None
        self.border_counters: Counter[str] = Counter()

    @property
    def in_step(self) -> bool:
        """We hold the members of every other border."""
        return self.sharing is None or all(self.sharing.in_step.values())

    async def start(
        self,
        igmp: IgmpSettings,
        domain: DomainSettings,
        ours: bytes,
        others: Sequence[Endpoint],
        connected: Callable[[], bool],
        parts: AsyncExitStack,
    ) -> None:
        """`ours` is the address by which the `others` know us. `parts` takes it all down again."""
        for index, each in self.lans.items():
            for group, interest in each.settings.static_interests.items():
                self.members.update(Place(index, "config"), group, interest)
            joins = [(join.group, join.source) for join in each.settings.join_upstream]
            for address in each.addresses if each.settings.igmp else ():
                self.listeners.append(listener := Listener(each.lan, address, igmp, self.members))
                parts.callback(listener.close)
                joins += [(group, None) for group in REPORT_GROUPS[len(address)]]
            parts.enter_context(join_as_host(each.lan, joins))
            if not others:
                self.members.set_forwarder(index, math.inf)
                continue
            self.elections[index] = election = LanElection(
                each.lan,
                each.addresses[0],
                ours,
                domain,
                connected,
                self.members,
                self.border_counters,
            )
            parts.callback(election.close)
        if others:
            self.sharing = Sharing(ours, others, domain, self.members, self.border_counters)
            parts.callback(self.sharing.close)
            await self.sharing.start()
