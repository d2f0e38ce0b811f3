"""A node's configuration file. Each package defines its own section; docs/config.md lists all."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from exacast_bgp.link import Configure
from exacast_bgp.settings import BgpSettings
from frmd.dataplane.settings import MAX_LANS, DataplaneSettings
from frmd.frm.settings import FrmSettings
from frmd.paths import DEFAULT_RUN_DIR, LONGEST_RUN_DIR
from mcastlib.addresses import Address
from mcastlib.settings import AnyCase, Asn, PrefixValue, Section
from migp.igmp.settings import IgmpSettings


class LanSettings(Section):
    interface: Annotated[str, Field(min_length=1, max_length=15)]
    sources: tuple[PrefixValue, ...] = ()


class NodeConfig(Section):
    version: Literal[1] = 1
    asn: Asn
    run_dir: Path = DEFAULT_RUN_DIR
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"
    frm: FrmSettings | None = None
    bgp: BgpSettings = BgpSettings()
    lans: Annotated[tuple[LanSettings, ...], Field(max_length=MAX_LANS)] = ()
    igmp: IgmpSettings = IgmpSettings()
    dataplane: DataplaneSettings = DataplaneSettings()

    @property
    def router_id(self) -> Address:
        """The configured one, or else the first IPv4 address that the file gives us."""
        return next(self._router_ids())

    @property
    def for_bgp_process(self) -> Configure:
        if self.frm is None:
            return Configure(self.asn, self.bgp)
        return Configure(self.asn, self.bgp, tuple(self.frm.endpoints), self.frm.aggregate)

    @property
    def frm_customers(self) -> dict[int, bool]:
        """For each AS that we exchange FRM attributes with, whether it is our customer."""
        neighbors = [neighbor for neighbor in self.bgp.neighbors if neighbor.frm]
        customers = {neighbor.asn for neighbor in neighbors if neighbor.relation == "customer"}
        return {neighbor.asn: neighbor.asn in customers for neighbor in neighbors}

    def warnings(self) -> list[str]:
        """What is allowed, but is more likely an oversight."""
        if self.frm is None:
            return ["there is no [frm] section, so this node only routes unicast"]
        if self.bgp.neighbors and not self.frm_customers:
            return ["no neighbour has frm = true, so no multicast enters or leaves this domain"]
        return []

    def _router_ids(self) -> Iterator[Address]:
        forwarders = (
            [each.address for each in (self.frm, *self.frm.other_carriers)] if self.frm else []
        )
        local = (session.local_address for session in self.bgp.sessions)
        return (
            each for each in (self.bgp.router_id, *forwarders, *local) if each and each.version == 4
        )

    @field_validator("run_dir")
    @classmethod
    def _can_hold_sockets(cls, run_dir: Path) -> Path:
        if not run_dir.is_absolute():
            raise ValueError(f"{run_dir} is relative; give an absolute path")
        if len(bytes(run_dir)) > LONGEST_RUN_DIR:
            raise ValueError(f"too long for Unix sockets; keep it to {LONGEST_RUN_DIR} bytes")
        return run_dir

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.frm is None and (self.lans or not self.bgp.neighbors):
            raise ValueError("frm: this section is required, unless the node only routes unicast")
        if not any(self._router_ids()):
            raise ValueError('bgp.router_id: with no IPv4 address, one is required, like "0.0.0.1"')
        for asn in self.frm.aggregate if self.frm and not self.bgp.is_sidecar else ():
            if not self.frm_customers.get(asn):
                raise ValueError(f"frm.aggregate: AS{asn} is not a customer with frm = true")
        for name, times in Counter(lan.interface for lan in self.lans).items():
            if times > 1:
                raise ValueError(f"lans: {name} is listed {times} times; keep one")
        for neighbor in self.bgp.neighbors:
            if neighbor.asn == self.asn:
                raise ValueError(
                    f"bgp.neighbors: {neighbor.address} is in our own AS{self.asn}; "
                    "list it under bgp.routers to be its sidecar"
                )
        return self
