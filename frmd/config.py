"""A node's configuration file. Each package defines its own section; docs/config.md lists all."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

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
    frm: FrmSettings
    bgp: BgpSettings = BgpSettings()
    lans: Annotated[tuple[LanSettings, ...], Field(max_length=MAX_LANS)] = ()
    igmp: IgmpSettings = IgmpSettings()
    dataplane: DataplaneSettings = DataplaneSettings()

    @property
    def router_id(self) -> Address:
        return self.bgp.router_id or self.frm.address

    @property
    def frm_customers(self) -> dict[int, bool]:
        """For each AS that we exchange FRM attributes with, whether it is our customer."""
        neighbors = [neighbor for neighbor in self.bgp.neighbors if neighbor.frm]
        customers = {neighbor.asn for neighbor in neighbors if neighbor.relation == "customer"}
        return {neighbor.asn: neighbor.asn in customers for neighbor in neighbors}

    def warnings(self) -> list[str]:
        """What is allowed, but is more likely an oversight."""
        if self.bgp.neighbors and not self.frm_customers:
            return ["no neighbour has frm = true, so no multicast enters or leaves this domain"]
        return []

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
        if self.frm.carrier.version != 4:
            raise ValueError("frm.carrier: the data plane carries IPv4 only; give an IPv4 prefix")
        for name, times in Counter(lan.interface for lan in self.lans).items():
            if times > 1:
                raise ValueError(f"lans: {name} is listed {times} times; keep one")
        for neighbor in self.bgp.neighbors:
            if neighbor.asn == self.asn:
                raise ValueError(
                    f"bgp.neighbors: {neighbor.address} is in our own AS{self.asn}; "
                    "sessions must be external"
                )
        return self
