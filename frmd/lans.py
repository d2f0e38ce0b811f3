"""The configured LANs: those that we are on, and why not the others."""

import logging
from collections.abc import Callable

from frmd.config import NodeConfig
from frmd.dcm.service import DcmService
from frmd.interfaces import Interfaces
from frmd.interior import Interior
from frmd.interior.lan import Attachment
from mcastlib.errors import Failure
from mcastlib.forwarding import Lan

log = logging.getLogger(__name__)


class Lans:
    def __init__(self, interior: Interior, dcm: DcmService | None) -> None:
        self.interior = interior
        self.missing: dict[str, str] = {}
        """Each configured LAN that we are not on, with the reason."""
        self._dcm = dcm

    def apply(
        self, config: NodeConfig, interfaces: Interfaces, rewire: Callable[[list[Lan]], None]
    ) -> list[Lan]:
        """`rewire` tells the data plane, which must know each LAN that it is to deliver on."""
        found, missing = _find(config, interfaces)
        self.interior.keep_only({each.lan.index for each in found})
        self._tell_dcm(interfaces)
        rewire(lans := [each.lan for each in found])
        for each in found:
            try:
                self.interior.attach(each, config.igmp)
            except (Failure, OSError) as error:
                missing[each.settings.name] = str(error)
        self._tell_dcm(interfaces)
        for name, reason in missing.items() - self.missing.items():
            log.warning("waiting for the LAN %s: %s", name, reason)
        for name in {each.settings.name for each in found} & self.missing.keys() - missing.keys():
            log.info("the LAN %s is there", name)
        self.missing.clear()
        self.missing |= missing
        return lans

    def _tell_dcm(self, interfaces: Interfaces) -> None:
        if self._dcm:
            self._dcm.apply(interfaces, set(self.interior.lans))


def _find(config: NodeConfig, interfaces: Interfaces) -> tuple[list[Attachment], dict[str, str]]:
    lans: dict[int, Attachment] = {}
    missing = {}
    for settings in config.lans:
        if isinstance(found := interfaces.lan(settings), str):
            missing[settings.name] = found
        elif found.lan.index in lans:
            missing[settings.name] = f"{found.lan.name} is listed already"
        else:
            lans[found.lan.index] = found
    return list(lans.values()), missing
