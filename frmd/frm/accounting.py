"""What our trees have carried, by group.

The paper's case for FRM's charging rests here: the source's border knows every domain that a
packet is sent to. Transit borders keep nothing per group, and so count nothing per group.
"""

from mcastlib.forwarding import Usage

MAX_GROUPS = 65_536
OTHERS = b""


class Ledger:
    """The totals of flows that have ended. Past `MAX_GROUPS`, new groups go under `OTHERS`."""

    def __init__(self) -> None:
        self.totals: dict[bytes, Usage] = {}

    def add(self, group: bytes, usage: Usage) -> None:
        if usage.copies:
            entry = group if group in self.totals or len(self.totals) < MAX_GROUPS else OTHERS
            self.totals[entry] = self.totals.get(entry, Usage()) + usage
