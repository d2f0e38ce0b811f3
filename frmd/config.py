"""A node's configuration file. Each package defines its own section; docs/config.md lists all."""

from collections import Counter
from collections.abc import Iterator
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from bgmp.settings import MAX_PEERS, BgmpPeer, BgmpSettings
from exacast_bgp.link import Configure
from exacast_bgp.settings import BgpSettings
from frmd.dataplane.settings import MAX_LANS, DataplaneSettings
from frmd.frm.settings import FrmSettings
from frmd.interior.settings import LanSettings
from frmd.paths import DEFAULT_RUN_DIR, LONGEST_RUN_DIR
from frmd.web.settings import HttpSettings
from masc.settings import MascSettings
from mcastlib import logs
from mcastlib.addresses import Address, Prefix
from mcastlib.forwarding import Endpoint
from mcastlib.settings import AnyCase, Asn, Section
from migp.borders.settings import DomainSettings
from migp.cm.settings import CmSettings
from migp.dcm.settings import DcmSettings
from migp.igmp.settings import IgmpSettings


class NodeConfig(Section):
    version: Literal[1] = 1
    """The version of this format."""
    asn: Asn
    """Our AS."""
    run_dir: Path = DEFAULT_RUN_DIR
    """Holds the sockets, the lock and ExaBGP's generated configuration."""
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"
    """`debug`, `info`, `warning` or `error`. The log goes to standard error."""
    log_format: Annotated[logs.Format, AnyCase] = "text"
    """`text`, or `json` for one object a line."""
    http: HttpSettings = HttpSettings()
    frm: FrmSettings | None = None
    masc: MascSettings | None = None
    bgmp: BgmpSettings | None = None
    dcm: DcmSettings | None = None
    cm: CmSettings | None = None
    bgp: BgpSettings = BgpSettings()
    lans: Annotated[tuple[LanSettings, ...], Field(max_length=MAX_LANS)] = ()
    igmp: IgmpSettings = IgmpSettings()
    domain: DomainSettings = DomainSettings()
    dataplane: DataplaneSettings = DataplaneSettings()

    @property
    def router_id(self) -> Address:
        """The configured one, or else the first IPv4 address that the file gives us."""
        return next(self._router_ids())

    @property
    def cm_forwarder(self) -> CmSettings | None:
        """The section, if it makes this node a forwarder."""
        return self.cm if self.cm and self.cm.forwarder else None

    @property
    def pool(self) -> tuple[Prefix, ...]:
        """With MASC, the only ranges for which we take group routes."""
        by_hand = (*self.bgmp.ranges, *self.bgmp.always) if self.bgmp else ()
        return (*self.masc.pool, *by_hand) if self.masc else ()

    @property
    def bgmp_peers(self) -> dict[Endpoint, BgmpPeer]:
        """By forwarder. Our other borders are peers without being listed."""
        if self.bgmp is None or self.frm is None:
            return {}
        ours: dict[str, object] = {
            "local_address": self.frm.address,
            "asn": self.asn,
            "port": self.bgmp.listen_port,
        }
        ours["password"] = self.domain.password
        borders = (
            BgmpPeer.model_validate({"address": a, **ours}) for a in self.domain.other_borders
        )
        return {
            Endpoint(peer.data_address.packed, peer.forwarder_port or self.frm.port): peer
            for peer in (*borders, *self.bgmp.peers)
        }

    @property
    def other_borders(self) -> tuple[Endpoint, ...]:
        port = self.frm.port if self.frm else 0
        return tuple(Endpoint(address.packed, port) for address in self.domain.other_borders)

    @property
    def for_bgp_process(self) -> Configure:
        neighbors = tuple(
            each.model_copy(update={"group_ranges": self.pool or None})
            if each.group_ranges is None
            else each
            for each in self.bgp.neighbors
        )
        bgp = self.bgp.model_copy(update={"neighbors": neighbors})
        carriers = tuple(self.frm.endpoints if self.frm else ())
        # With another border to stand in, a silent frmd should be routed around at once.
        patience = self.domain.dead_interval if self.other_borders else Configure.patience
        logging = self.log_level, self.log_format
        return Configure(self.asn, bgp, carriers, patience, bool(self.bgmp), *logging)

    @property
    def frm_customers(self) -> dict[int, bool]:
        """For each AS that we exchange FRM attributes with, whether it is our customer."""
        neighbors = [neighbor for neighbor in self.bgp.neighbors if neighbor.frm]
        customers = {neighbor.asn for neighbor in neighbors if neighbor.relation == "customer"}
        return {neighbor.asn: neighbor.asn in customers for neighbor in neighbors}

    def warnings(self) -> list[str]:
        """What is allowed, but is more likely an oversight."""
        if self.frm is None and not (self.masc or self.dcm or self.cm):
            return ["there is no [frm] section, so this node only routes unicast"]
        doubts = {
            "no neighbour has frm = true, so no multicast enters or leaves this domain": (
                self.frm and self.bgp.neighbors and not self.frm_customers and not self.bgp.borders
            ),
            "with igmp.robustness = 1, one lost report drops a member": self.igmp.robustness == 1,
            "bgmp lists no peers, so FRM alone carries groups between domains": (
                self.bgmp and not self.bgmp_peers
            ),
            "other domains that run MASC take no route for bgmp.ranges outside masc.pool, "
            "unless their group_ranges list them": self._roots_outside_pool,
            "dcm.peers is empty, so no packet enters or leaves this area": (
                self.dcm and (self.dcm.candidate or self.frm) and not self.dcm.other_peers
            ),
            "cm.pool is empty, so no group can be created": (
                self.cm and (self.cm.gateway or self.cm.root) and not self.cm.pool
            ),
        }
        return [warning for warning, applies in doubts.items() if applies]

    @property
    def _roots_outside_pool(self) -> bool:
        if not (self.masc and self.bgmp):
            return False
        pool = self.masc.pool
        return any(not any(r.overlaps(p) for p in pool) for r in self.bgmp.ranges)

    def _router_ids(self) -> Iterator[Address]:
        forwarders = (
            [each.address for each in (self.frm, *self.frm.other_carriers)] if self.frm else []
        )
        peers = self.masc.peers if self.masc else ()
        local = (session.local_address for session in (*self.bgp.sessions, *peers))
        # A router inside a domain speaks no BGP, so any will do.
        inner = (self.dcm or self.cm) and not (self.bgp.sessions or self.masc)
        unused = [ip_address(1)] if inner else []
        choices = self.bgp.router_id, *forwarders, *local, *unused
        return (each for each in choices if each and each.version == 4)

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
        routes = self.bgp.sessions and not self.bgp.is_sidecar
        serves_lans = self.dcm or self.cm_forwarder
        has_work = self.masc or self.dcm or self.cm or routes
        if self.frm is None and ((self.lans and not serves_lans) or self.bgmp or not has_work):
            raise ValueError(
                "frm: this section is required, unless the node only routes unicast or runs MASC, "
                "DCM or CM; and [[lans]] need it, [dcm] or [cm.forwarder]"
            )
        self._check_dcm()
        self._check_cm()
        self._check_masc()
        if not any(self._router_ids()):
            raise ValueError('bgp.router_id: with no IPv4 address, one is required, like "0.0.0.1"')
        sees_all_customers = not self.bgp.is_sidecar and not self.bgp.borders
        for asn in self.frm.aggregate if self.frm and sees_all_customers else ():
            if not self.frm_customers.get(asn):
                raise ValueError(f"frm.aggregate: AS{asn} is not a customer with frm = true")
        self._check_borders()
        self._check_bgmp()
        for name, times in Counter(lan.name for lan in self.lans).items():
            if times > 1:
                raise ValueError(f"lans: {name} is listed {times} times; keep one")
        for neighbor in self.bgp.neighbors:
            if neighbor.asn == self.asn:
                raise ValueError(
                    f"bgp.neighbors: {neighbor.address} is in our own AS{self.asn}; "
                    "list it under bgp.routers or bgp.borders"
                )
        return self

    def _check_dcm(self) -> None:
        if (dcm := self.dcm) is None:
            return
        if self.domain.other_borders:
            raise ValueError("domain.other_borders: a domain that runs DCM has one border")
        if self.frm is None:
            if dcm.peers and not dcm.candidate:
                raise ValueError("dcm.peers: these are for the border, or with candidate = true")
            return
        if dcm.candidate:
            raise ValueError("dcm.candidate: the border cannot be a DCR; choose a router beside it")
        if (dcm.address, dcm.tunnel_port) != (self.frm.address, self.frm.port):
            raise ValueError(
                f"dcm.address: on the border, it and tunnel_port must be the forwarder's, "
                f"{self.frm.address} and {self.frm.port}"
            )

    def _check_cm(self) -> None:
        if (cm := self.cm_forwarder) is None:
            return
        if self.dcm:
            raise ValueError("cm.forwarder: a router runs this or [dcm], not both")
        if self.domain.other_borders:
            raise ValueError("domain.other_borders: a domain that runs CM has one border")
        if self.frm and (cm.address, cm.tunnel_port) != (self.frm.address, self.frm.port):
            raise ValueError(
                f"cm.address: on the border, it and tunnel_port must be the forwarder's, "
                f"{self.frm.address} and {self.frm.port}"
            )

    def _check_masc(self) -> None:
        if self.masc and self.asn in self.masc.all_parents:
            raise ValueError(f"masc: our own AS{self.asn} cannot be our parent")
        for peer in self.masc.peers if self.masc else ():
            if (peer.asn == self.asn) != (peer.role == "internal"):
                raise ValueError(
                    f"masc.peers: {peer.address} is in AS{peer.asn} with the role {peer.role}; "
                    f"internal is for the nodes of our own AS{self.asn}, and only for them"
                )

    def _check_bgmp(self) -> None:
        families = {prefix.version for prefix in self.frm.endpoints} if self.frm else set()
        for peer in self.bgmp.peers if self.bgmp else ():
            forwarder, internal = peer.data_address, peer.asn == self.asn
            if internal != (forwarder in self.domain.other_borders):
                raise ValueError(
                    f"bgmp.peers: {peer.address} must be in our own AS{self.asn} if its forwarder "
                    "is in domain.other_borders, and only then"
                )
            if internal and (peer.link or peer.forwarder_port):
                raise ValueError(
                    f"bgmp.peers: {peer.address} is a border of ours; drop link and forwarder_port"
                )
            if forwarder.version not in families:
                raise ValueError(
                    f"bgmp.peers: we have no IPv{forwarder.version} carrier to reach {forwarder} "
                    "from; give that peer a forwarder of the other family"
                )
        if len(self.bgmp_peers) > MAX_PEERS:
            raise ValueError(f"bgmp.peers: with our other borders, there is room for {MAX_PEERS}")

    def _check_borders(self) -> None:
        others = self.domain.other_borders
        if self.frm is None:
            return
        if self.bgp.borders and not others:
            raise ValueError(
                "domain.other_borders: list the forwarders of the borders in bgp.borders"
            )
        ours = self.frm.address
        for other in others:
            if other == ours or other.version != ours.version or others.count(other) > 1:
                raise ValueError(
                    f"domain.other_borders: {other} must be another border's first forwarder, "
                    f"listed once, and of the same family as ours, {ours}"
                )
