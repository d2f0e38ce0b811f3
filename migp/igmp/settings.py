"""The [igmp] section of a node's configuration. The defaults are those of RFC 3376 8."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mcastlib.settings import Count, Number, Section

_LONGEST_V2_RESPONSE = 25.5
_LONGEST_MLD_V1_RESPONSE = 65.5


class IgmpSettings(Section):
    version: Annotated[Count, Field(ge=1, le=3)] = 3
    """The version of our queries. Lower it to match an older router on the LAN."""
    mld_version: Annotated[Count, Field(ge=1, le=2)] = 2
    """The same for MLD."""
    robustness: Annotated[Count, Field(ge=1, le=7)] = 2
    """How many lost messages to allow for, plus one. Also the number of start-up and last-member
    queries."""
    query_interval: Annotated[Number, Field(ge=1, le=31744)] = 125.0
    """Between general queries."""
    response_interval: Annotated[Number, Field(ge=0.1, le=3174)] = 10.0
    """The time that hosts have to answer one. The very first allows 1 s at most."""
    last_member_interval: Annotated[Number, Field(ge=0.1, le=_LONGEST_V2_RESPONSE)] = 1.0
    """Between the queries that follow a leave."""
    max_groups: Annotated[Count, Field(ge=1, le=1 << 20)] = 131_072
    """Per LAN and family."""
    max_groups_per_host: Annotated[Count, Field(ge=1, le=1 << 20)] = 100_000
    """The groups on a LAN that one address may have been the first to join."""
    max_sources: Annotated[Count, Field(ge=1, le=1 << 20)] = 65_536
    """Per LAN and family, over all groups."""

    @model_validator(mode="after")
    def _hosts_have_time_to_answer(self) -> Self:
        if self.response_interval >= self.query_interval:
            raise ValueError("response_interval must be shorter than query_interval")
        if self.version == 1 and self.response_interval != 10:
            raise ValueError(
                "version 1 hosts take up to 10 s to answer; set response_interval = 10"
            )
        if self.version == 2 and self.response_interval > _LONGEST_V2_RESPONSE:
            raise ValueError(
                f"version 2 carries a response_interval of {_LONGEST_V2_RESPONSE} at most"
            )
        if self.mld_version == 1 and self.response_interval > _LONGEST_MLD_V1_RESPONSE:
            raise ValueError(
                f"MLDv1 carries a response_interval of {_LONGEST_MLD_V1_RESPONSE} at most"
            )
        return self
