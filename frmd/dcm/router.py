"""All the multicast of a node that runs DCM and is not the border."""

from contextlib import AsyncExitStack
from dataclasses import replace

from frmd.config import NodeConfig
from frmd.dataplane.engines import start_engine
from frmd.dataplane.settings import Wiring
from frmd.dcm.service import DcmService
from frmd.dcm.tables import wiring_of
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.interfaces import Interfaces
from frmd.interior import Interior
from frmd.lans import Lans
from frmd.multicast import Job
from frmd.reports import Reporter
from frmd.reports.dataplane import DataplaneReporter
from frmd.reports.dcm import DcmReporter
from frmd.reports.interior import InteriorReporter
from mcastlib.addresses import Channel
from mcastlib.forwarding import Lan, Targets
from migp.dcm.settings import DcmSettings
from migp.members import Members


class AreaRouter:
    """To its LANs it is the `BorderSide` of mcastlib.interior."""

    def __init__(self, config: NodeConfig, settings: DcmSettings, parts: AsyncExitStack) -> None:
        areas = wiring_of(settings, border=False)
        wiring = Wiring(
            asn=config.asn,
            endpoints=(areas.ours,),
            mtu=settings.mtu,
            lans=(),
            uplinks=(),
            flow_source=lambda key, size: self.dcm.flow(key, size),
            policy=GroupPolicy(FrmTuning()),
            relays=False,
            areas=areas,
        )
        self.engine, reason = start_engine(config.dataplane.engine, wiring)
        parts.callback(self.engine.close)
        members, ours = Members(self), areas.ours.address
        self.dcm: DcmService = DcmService(config.asn, settings, self.engine, members)
        parts.callback(self.dcm.close)
        interior = Interior(members, config.domain, ours, (), lambda: True)
        parts.callback(interior.close)
        self.lans = Lans(interior, self.dcm)
        self.reporters: list[Reporter] = [
            DataplaneReporter(self.engine, reason),
            InteriorReporter(interior, ours, self.lans.missing),
            DcmReporter(config.asn, self.dcm.router),
        ]

    async def apply(self, config: NodeConfig, interfaces: Interfaces) -> None:
        def rewire(lans: list[Lan]) -> None:
            uplinks = interfaces.uplinks(config.dataplane.uplinks)
            self.engine.rewire(replace(self.engine.wiring, lans=tuple(lans), uplinks=uplinks))

        self.lans.apply(config, interfaces, rewire)

    def jobs(self) -> list[Job]:
        return [self.dcm.follow_routes(), self.dcm.retire_idle_flows()]

    def members_here(self, channel: Channel, present: bool) -> None:
        """DCM joins whole groups, and hears of those from `Members.on_change`."""

    def deliver(self, channel: Channel, targets: Targets | None) -> None:
        self.engine.set_delivery(channel, targets)

    def accept_from(self, lan: int, until: float) -> None:
        self.engine.set_forwarder(lan, until)
