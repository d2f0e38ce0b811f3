"""Which groups may cross to and from which neighbours."""

from collections.abc import Iterator
from ipaddress import ip_network
from typing import NamedTuple

from frmd.frm.settings import FrmTuning
from mcastlib.addresses import Prefix, PrefixTable, scope_of

BOUNDARY = 0
"""In place of a neighbour's AS: the rule holds for all of them, both ways."""

_ALL_GROUPS = (ip_network("224.0.0.0/4"), ip_network("ff00::/8"))


class GroupRule(NamedTuple):
    asn: int
    outbound: bool
    groups: Prefix
    allow: bool


class GroupPolicy:
    """The longest matching range decides, and denial wins a tie. An allow list denies the rest."""

    def __init__(self, settings: FrmTuning) -> None:
        self.rules = tuple({rule[:3]: rule for rule in _rules_of(settings)}.values())
        self.home_scope = settings.ipv6_home_scope
        self._tables: dict[tuple[int, bool], PrefixTable[bool]] = {}
        for asn, outbound, groups, allow in self.rules:
            self._tables.setdefault((asn, outbound), PrefixTable())[groups] = allow

    def crosses_boundary(self, group: bytes) -> bool:
        return scope_of(group) > self.home_scope and self.allows(BOUNDARY, False, group)

    def admits(self, asn: int, group: bytes) -> bool:
        return self.crosses_boundary(group) and self.allows(asn, False, group)

    def allows(self, asn: int, outbound: bool, group: bytes) -> bool:
        """By the neighbour's rules alone."""
        table = self._tables.get((asn, outbound))
        return table is None or table.longest_match(group) is not False


def _rules_of(settings: FrmTuning) -> Iterator[GroupRule]:
    yield from (GroupRule(BOUNDARY, False, groups, False) for groups in settings.boundaries)
    for policy in settings.policies:
        ways = ((False, policy.allow_in, policy.deny_in), (True, policy.allow_out, policy.deny_out))
        for outbound, allowed, denied in ways:
            rest = () if allowed is None else _ALL_GROUPS
            for ranges, allow in ((rest, False), (allowed or (), True), (denied, False)):
                yield from (GroupRule(policy.asn, outbound, groups, allow) for groups in ranges)
