"""A [[lans]] table of a node's configuration."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from mcastlib.addresses import is_routable_group, is_source_specific
from mcastlib.interest import Interest, union
from mcastlib.settings import AddressValue, PrefixValue, Section


class Membership(Section):
    group: AddressValue
    """The group."""
    source: AddressValue | None = None
    """The one sender that is wanted, if not all."""

    @property
    def interest(self) -> Interest:
        return Interest(False, frozenset([self.source.packed])) if self.source else Interest(True)

    @model_validator(mode="after")
    def _can_be_joined(self) -> Self:
        if not is_routable_group(self.group.packed):
            raise ValueError(f"{self.group} is not a group that can be routed")
        if self.source is None and is_source_specific(self.group.packed):
            raise ValueError(
                f'it is source-specific; write {{group = "{self.group}", source = "..."}}'
            )
        if self.source and (self.source.version != self.group.version or self.source.is_multicast):
            raise ValueError(f"{self.source} cannot be a source of {self.group}")
        return self


def _group_alone(value: object) -> object:
    return {"group": value} if isinstance(value, str) else value


_Memberships = Annotated[
    tuple[
        Annotated[
            Membership, BeforeValidator(_group_alone, json_schema_input_type=str | Membership)
        ],
        ...,
    ],
    Field(max_length=512),
]


class LanSettings(Section):
    interface: Annotated[str, Field(min_length=1, max_length=15)] | None = None
    """An Ethernet interface with hosts on it. IGMP runs if it has an IPv4 address, and MLD if it
    has a link-local IPv6 one."""
    address: AddressValue | None = None
    """Instead of `interface`: the LAN is on whichever interface has this address."""
    sources: tuple[PrefixValue, ...] = ()
    """Prefixes of senders behind it, besides its own subnets. Packets from other addresses are
    dropped."""
    igmp: bool = True
    """If false, we run neither IGMP nor MLD there."""
    static_members: _Memberships = ()
    """Groups that are always wanted there: each a `group`, or a table with a `source` too."""
    join_upstream: _Memberships = ()
    """Groups, written the same way, that we [join as a host](borders.md#an-existing-pim-network)
    there. It needs `igmp = false`."""

    @property
    def name(self) -> str:
        return self.interface or str(self.address)

    @property
    def static_interests(self) -> dict[bytes, Interest | None]:
        groups = {each.group for each in self.static_members}
        return {
            group.packed: union(
                each.interest for each in self.static_members if each.group == group
            )
            for group in groups
        }

    @model_validator(mode="after")
    def _host_or_router(self) -> Self:
        if (self.interface is None) == (self.address is None):
            raise ValueError("give the LAN's interface, or else our address on it")
        if self.join_upstream and self.igmp:
            # Our own host never hears our queries, so as querier we would let its joins lapse.
            raise ValueError(
                "join_upstream needs igmp = false, so that the PIM router is the querier"
            )
        return self
