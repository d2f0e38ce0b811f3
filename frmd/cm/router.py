"""All the multicast of a forwarder of CM that is not the border."""

from contextlib import AsyncExitStack
from dataclasses import replace

from frmd.cm.forwarding import ForwarderService
from frmd.config import NodeConfig
from frmd.dataplane.engines import start_engine
from frmd.dataplane.settings import Wiring
from frmd.frm.policy import GroupPolicy
from frmd.frm.settings import FrmTuning
from frmd.interfaces import Interfaces
from frmd.interior import Interior
from frmd.lans import Lans
from frmd.multicast import Job
from frmd.reports import Reporter
from frmd.reports.dataplane import DataplaneReporter
from frmd.reports.interior import InteriorReporter
from mcastlib.forwarding import Endpoint, Flow, Lan


class PlainForwarder:
    def __init__(
        self, config: NodeConfig, service: ForwarderService, parts: AsyncExitStack
    ) -> None:
        ours = Endpoint(service.settings.address.packed, service.settings.tunnel_port)
        wiring = Wiring(
            asn=config.asn,
            endpoints=(ours,),
            mtu=service.tuning.mtu,
            lans=(),
            uplinks=(),
            flow_source=lambda key, size: Flow(),
            policy=GroupPolicy(FrmTuning()),
            relays=False,
            on_sender=service.host_sent,
        )
        self._service = service
        self._engine, reason = start_engine(config.dataplane.engine, wiring)
        parts.callback(self._engine.close)
        interior = Interior(
            service.attach(self._engine), config.domain, ours.address, (), lambda: True
        )
        parts.callback(interior.close)
        self.lans = Lans(interior, None)
        self.reporters: list[Reporter] = [
            DataplaneReporter(self._engine, reason),
            InteriorReporter(interior, ours.address, self.lans.missing),
        ]

    async def apply(self, config: NodeConfig, interfaces: Interfaces) -> None:
        def rewire(lans: list[Lan]) -> None:
            uplinks = interfaces.uplinks(config.dataplane.uplinks)
            self._engine.rewire(replace(self._engine.wiring, lans=tuple(lans), uplinks=uplinks))

        self._service.apply(interfaces, self.lans.apply(config, interfaces, rewire))

    def jobs(self) -> list[Job]:
        return []
