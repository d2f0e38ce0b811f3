"""The inside of the domain, driven by asyncio. It talks to the border through mcastlib.interior.

settings    a [[lans]] table
lan         all that runs on one LAN:
listeners     IGMP or MLD
upstream      joining groups as a host, toward a PIM router
hellos        the election of its forwarder
sharing     members, exchanged with the domain's other borders
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from frmd.interior.hellos import LanElection
from frmd.interior.lan import Attachment, LanService
from frmd.interior.listeners import Listener
from frmd.interior.sharing import Sharing
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint
from migp.borders.settings import DomainSettings
from migp.igmp.settings import IgmpSettings
from migp.members import Members


class Interior:
    def __init__(
        self,
        members: Members,
        domain: DomainSettings,
        ours: bytes,
        others: Sequence[Endpoint],
        connected: Callable[[], bool],
    ) -> None:
        """`ours` is the address by which the `others` know us."""
        self.members = members
        self.lans: dict[int, LanService] = {}
        self.border_counters: Counter[str] = Counter()
        self.sharing = (
            Sharing(ours, others, domain, members, self.border_counters) if others else None
        )
        self._past_counts = {"igmp": Counter[str](), "mld": Counter[str]()}
        self._domain = domain
        self._ours = ours
        self._connected = connected

    @property
    def in_step(self) -> bool:
        """We hold the members of every other border."""
        return self.sharing is None or all(self.sharing.in_step.values())

    @property
    def listeners(self) -> list[Listener]:
        return [each for lan in self.lans.values() for each in lan.listeners.values()]

    def counters(self) -> dict[str, Counter[str]]:
        counts = {"borders": self.border_counters, **self._past_counts}
        for each in self.listeners:
            counts[each.protocol] = counts[each.protocol] + each.counters()
        return counts

    async def start(self) -> None:
        if self.sharing:
            await self.sharing.start()

    def close(self) -> None:
        """The members stay with the border, which is ending too."""
        self.members.fall_silent()
        self.keep_only(())
        if self.sharing:
            self.sharing.close()

    def keep_only(self, indexes: Collection[int]) -> None:
        """Leave the other LANs, and forget their members."""
        for index in self.lans.keys() - indexes:
            self.lans.pop(index).close()

    def attach(self, on: Attachment, igmp: IgmpSettings) -> None:
        """If this fails, we are not on that LAN."""
        index = on.lan.index
        if index not in self.lans:
            elect = self._elect if self.sharing else None
            self.lans[index] = LanService(on, self.members, elect, self._past_counts)
        try:
            self.lans[index].update(on, igmp)
        except (Failure, OSError):
            self.lans.pop(index).close()
            raise

    def _elect(self, on: Attachment) -> LanElection:
        about_us = on.addresses[0], self._ours, self._domain, self._connected
        return LanElection(on.lan, *about_us, self.members, self.border_counters)
