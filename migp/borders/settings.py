"""The [domain] section of a node's configuration."""

from typing import Annotated

from pydantic import Field

from mcastlib.settings import AddressValue, Keyed, Number, Port, Section

MAX_OTHER_BORDERS = 15


class DomainTuning(Section):
    port: Port = 6245
    """For hellos and members."""
    hello_interval: Annotated[Number, Field(ge=0.05, le=60)] = 0.5
    """Take-over comes after five of these."""

    @property
    def lease(self) -> float:
        """How long after its last hello a forwarder stops."""
        return 4 * self.hello_interval

    @property
    def dead_interval(self) -> float:
        """How long after it the others take it for gone."""
        return 5 * self.hello_interval


class DomainSettings(Keyed, DomainTuning):
    other_borders: Annotated[tuple[AddressValue, ...], Field(max_length=MAX_OTHER_BORDERS)] = ()
    """The first forwarder address of each of up to 15 [other borders](borders.md)."""
