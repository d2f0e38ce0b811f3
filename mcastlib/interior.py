"""The one interface between a border and the inside of its domain.

The inside finds out who wants what: IGMP and MLD on the border's LANs, configuration, and the
domain's other borders. The border carries packets between domains, and neither knows more of the
other than this. Packets themselves never pass through here: the calls program the data plane.
"""

from collections.abc import Iterable
from typing import Protocol

from mcastlib.addresses import Channel
from mcastlib.forwarding import Endpoint, Targets
from mcastlib.interest import Interest


class BorderSide(Protocol):
    """What the inside tells its border."""

    def members_here(self, channel: Channel, present: bool) -> None:
        """The domain has gained its first member of `channel`, or lost its last."""

    def deliver(self, channel: Channel, targets: Targets | None) -> None:
        """Where its packets go. (S,G) overrides (*,G), even when empty; None removes an entry."""

    def accept_from(self, lan: int, until: float) -> None:
        """Take packets from inside on this LAN, and deliver there, until this monotonic time.

        The right runs out by itself, so that a border that hangs stops before another starts.
        """


class TreeSide(Protocol):
    """What the inside tells a border that is on shared trees."""

    def lans_want(self, group: bytes, interest: Interest | None) -> None:
        """What the LANs that this border serves want."""

    def border_wants(self, border: Endpoint, group: bytes, interest: Interest | None) -> None:
        """What another border has asked for with `join_inside`."""


class InsideSide(Protocol):
    """What a border asks of the inside."""

    def wants(self, channel: Channel) -> bool:
        """Whether any host in the domain wants this sender's packets."""

    def channels(self) -> Iterable[Channel]:
        """All for which `members_here` now holds."""

    def join_inside(self, group: bytes, interest: Interest | None) -> None:
        """Have the other borders pass us these packets of the group's shared tree.

        This is how a tree crosses the domain: a border with children joins as a member would.
        """
