"""A lab file states intent. Addresses, links and configurations are derived from it."""

import graphlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bgmp.settings import BgmpTuning
from exacast_bgp.settings import Relation
from frmd.dataplane.settings import MAX_LANS
from frmd.frm.settings import FrmTuning
from masc.settings import MascTuning, Ranges
from mcastlib.settings import (
    AddressValue,
    AnyCase,
    Asn,
    Count,
    Duration,
    GroupList,
    Number,
    Section,
    suggest,
)
from migp.borders.settings import DomainTuning
from migp.cm.settings import Capacity, CmTuning, RootTuning, TreeKind
from migp.dcm.settings import Area, DcmTuning
from migp.igmp.settings import IgmpSettings
from umcast import sap

_MAX_BORDERS = 254
_MAX_ALL_LANS = 255
_MAX_LINKS = 7000
_HOSTS_PER_LAN = 240
_DERIVED = re.compile(r"(.*)-([hb]\d+|router)")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}", name):
        raise ValueError(f"{name!r} cannot be a name; use up to 32 letters, digits, '-' and '_'")
    return name


def _check_names(key: str, named: Sequence[str], known: Sequence[str]) -> None:
    for node in (node for node in named if node not in known or named.count(node) > 1):
        hint = "it is listed twice" if node in known else suggest(node, known)
        raise ValueError(f"{key}: {node!r} cannot be one; {hint}")


def _name_alone(value: object) -> object:
    return {"domain": value} if isinstance(value, str) else value


_Name = Annotated[str, AfterValidator(_check_name)]
_Seat = Annotated[Count, Field(ge=1, le=8)]


class LinkTo(Section):
    """With neither border named, every border of both domains gets a link."""

    domain: str
    border: _Seat | None = None
    their_border: _Seat | None = None
    multicast: bool = True


_Links = tuple[
    Annotated[LinkTo, BeforeValidator(_name_alone, json_schema_input_type=str | LinkTo)], ...
]


class Cable(NamedTuple):
    """A link between two domains. Each end is a domain and the number of one of its borders."""

    a: tuple[str, int]
    b: tuple[str, int]
    a_is: Relation
    multicast: bool


class DomainMasc(MascTuning):
    parents: tuple[str, ...] | None = None


class LabMasc(MascTuning):
    pool: Annotated[Ranges, Field(min_length=1)]


class LabCm(CmTuning, RootTuning):
    roots: tuple[str, ...] = ()
    """The borders or routers that are root controllers."""
    open_groups: GroupList = ()
    """The gateways' `open_groups`."""


class DomainCm(Section):
    gateways: Annotated[tuple[str, ...], Field(max_length=4)] = ()
    """Its gateways, the primary first; by default the border."""
    topology: Annotated[Literal["links", "ospf", "unknown"], AnyCase] = "links"
    """What they know: the `links`, nothing (`unknown`), or the database of `ospf`. With that,
    every router runs FRR's ospfd in place of static routes."""
    tunnel_ends: tuple[str, ...] = ()
    """The routers that may end tunnels to other domains; by default any."""
    tree: Annotated[TreeKind, AnyCase] = "shared"
    """`shared` or `shortest`."""
    join_lifetime: Duration = 600
    """As in `[cm.gateway]`."""


class LabUm(Section):
    rendezvous: str
    """The host that runs it."""
    agents: Annotated[tuple[str, ...], Field(min_length=1)]
    """The hosts that run one, as the user `nobody` if the lab is root's."""
    routing: Annotated[Literal["shared", "source"], AnyCase] = "shared"
    """`shared` or `source`."""
    group: AddressValue | None = None
    """The data group of every island, on port 5004; by default 239.1.1.1."""
    scope: Annotated[Count, Field(ge=1, le=255)] = 32
    """The agents' `--scope`."""
    interval: Annotated[Number, Field(ge=0.1, le=20)] = 0.6
    """The agents' `--interval`."""

    @model_validator(mode="after")
    def _can_be_carried(self) -> Self:
        if objection := self.group and sap.objection(sap.Mapping(self.group.packed, (5004,))):
            raise ValueError(f"group: {objection}")
        return self


class InnerRouter(Section):
    links: tuple[str, ...] = ()
    """The routers that it has a link to, named on either side. The border has the domain's name."""
    hosts: Annotated[Count, Field(ge=0, le=_HOSTS_PER_LAN)] = 0
    """Nodes `a3-h1`, `a3-h2` and so on, on its one LAN."""
    area: Area | None = None
    """DCM: its area. Without one it is in the backbone, and routes only unicast."""
    candidate: bool = False
    """DCM: it may be its area's DCR."""
    cells: tuple[str, ...] = ()
    """DCM: the routers that its mobile hosts can move to, named on either side."""
    forwarder: bool = True
    """CM: if false, it routes only unicast, though it may be a gateway or root controller."""
    capacity: dict[str, Capacity] = Field(default_factory=dict)
    """CM: the rates of its `links` to these routers, each way: `{ m2 = "10M" }`."""


class Domain(Section):
    asn: Asn
    """Its AS number."""
    providers: _Links = ()
    """The domains that it buys transit from."""
    peers: _Links = ()
    """Its peers, named on either side."""
    bgp: Annotated[Literal["exabgp", "frr", "bird", "gobgp", "openbgpd"], AnyCase] = "exabgp"
    """`exabgp`, or a stock router: `frr`, `bird`, `gobgp` or `openbgpd`."""
    multicast: bool = True
    """If false, the domain routes unicast only."""
    nat: bool = False
    """Its LANs are hidden behind its border's IPv4 address, by nftables. Only without multicast."""
    borders: _Seat = 1
    """Nodes `east`, `east-b2` and so on, up to 8, each linked to the others. Only with `exabgp`."""
    hosts: Annotated[Count, Field(ge=0, le=_HOSTS_PER_LAN)] = Field(
        default_factory=lambda given: int(given.get("multicast", True))
    )
    """Nodes `east-h1`, `east-h2` and so on, up to 240; by default 1, or 0 without multicast."""
    lans: Annotated[Count, Field(ge=1, le=MAX_LANS)] = 1
    """Its LANs. Hosts are dealt onto them in turn."""
    lan_borders: tuple[Annotated[tuple[_Seat, ...], Field(min_length=1)], ...] = ()
    """For each LAN, the borders on it, if not all: `[[1], [1, 2]]`."""
    frm: FrmTuning = FrmTuning()
    """[Keys of `[frm]`](config.md#frm) for this domain, apart from addresses."""
    masc: DomainMasc = DomainMasc()
    """[Keys of `[masc]`](config.md#masc) for this domain, and `parents`: which of its providers to
    claim from."""
    bgmp: BgmpTuning = BgmpTuning()
    """[Keys of `[bgmp]`](config.md#bgmp) for this domain, such as the `ranges` that it is the root
    of."""
    routers: dict[_Name, InnerRouter] = Field(default_factory=dict)
    """[Routers behind the border](#routers-inside-a-domain), which run DCM or else CM."""
    area: Area | None = None
    """With DCM, the border's area."""
    dcm: DcmTuning = DcmTuning()
    """[Keys of `[dcm]`](config.md#dcm) for all its routers, apart from addresses and roles."""
    cm: DomainCm | None = None
    """[A table](#cm) that has its border and routers run CM."""

    @property
    def lan_count(self) -> int:
        return self.lans if self.hosts else 0

    @property
    def provider_names(self) -> list[str]:
        return list(dict.fromkeys(each.domain for each in self.providers))

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        if self.lans > max(1, self.hosts):
            raise ValueError(
                f"{self.lans} LANs need at least as many hosts; set hosts = {self.lans}"
            )
        if self.borders > 1 and self.bgp != "exabgp":
            raise ValueError('a lab builds several borders only with bgp = "exabgp"')
        if self.nat and (self.multicast or self.borders > 1):
            raise ValueError("nat: this needs one border, and multicast = false")
        is_plain = self.borders == 1 and self.bgp == "exabgp" and self.multicast
        if (self.routers or self.cm) and not is_plain:
            raise ValueError(
                'routers: these and cm need multicast, and one border with bgp = "exabgp"'
            )
        runs_dcm = bool(self.routers) and not self.cm
        if runs_dcm != (self.area is not None) or (self.dcm.model_fields_set and not runs_dcm):
            raise ValueError(
                "area: routers need the border's area or else cm, and area and dcm need routers"
            )
        for name, router in self.routers.items():
            self._check_roles(name, router)
        served = {router.area for router in self.routers.values() if router.candidate}
        for area in (
            {self.area, *(router.area for router in self.routers.values())} - served - {None}
        ):
            raise ValueError(f"routers: area {area} needs a router with candidate = true")
        if self.lan_borders and len(self.lan_borders) != self.lans:
            raise ValueError(f"lan_borders needs a list for each of the {self.lans} LANs")
        if any(seat > self.borders for seats in self.lan_borders for seat in seats):
            raise ValueError(
                f"lan_borders names a border that is not there; borders is {self.borders}"
            )
        return self

    def _check_roles(self, name: str, router: InnerRouter) -> None:
        foreign = ("area", "candidate", "cells") if self.cm else ("forwarder", "capacity")
        for key in router.model_fields_set.intersection(foreign):
            raise ValueError(f"routers.{name}.{key}: this is for {'DCM' if self.cm else 'CM'}")
        if (
            not self.cm
            and router.area is None
            and (router.candidate or router.hosts or router.cells)
        ):
            raise ValueError(
                f"routers.{name}.area: a candidate, or a router with hosts or cells, needs one"
            )
        if router.hosts and not router.forwarder:
            raise ValueError(f"routers.{name}.forwarder: a router with hosts must be one")
        for other in router.capacity.keys() - router.links:
            raise ValueError(f"routers.{name}.capacity: {other!r} is not among its links")


class LabBgp(Section):
    hold_time: Annotated[Count, Field(ge=3, le=0xFFFF)] = 9
    restart_time: Annotated[Count, Field(ge=0, le=4095)] = 0


class LabSpec(Section):
    version: Literal[1] = 1
    """The version of this format."""
    name: _Name
    """The lab's name in commands."""
    ipv6: bool = False
    """LANs have IPv6 too."""
    underlay: Annotated[Literal["ipv4", "ipv6", "both"], AnyCase] = Field(
        default_factory=lambda given: "both" if given.get("ipv6") else "ipv4"
    )
    """The families of links, BGP sessions and carriers: `ipv4`, `ipv6` or `both`. By default the
    first, or the last with `ipv6`."""
    domains: Annotated[dict[_Name, Domain], Field(min_length=1)]
    bgp: LabBgp = LabBgp()
    frm: FrmTuning = FrmTuning()
    masc: LabMasc | None = None
    bgmp: BgmpTuning | None = None
    cm: LabCm = LabCm()
    um: LabUm | None = None
    igmp: IgmpSettings = IgmpSettings()
    domain: DomainTuning = DomainTuning()

    @property
    def runs_bgmp(self) -> bool:
        by_domain = any(domain.bgmp.model_fields_set for domain in self.domains.values())
        return by_domain or self.masc is not None or self.bgmp is not None

    @property
    def lan_families(self) -> tuple[int, ...]:
        return (4, 6) if self.ipv6 else (4,)

    @property
    def underlay_families(self) -> tuple[int, ...]:
        return {"ipv4": (4,), "ipv6": (6,), "both": (4, 6)}[self.underlay]

    @property
    def cables(self) -> list[Cable]:
        """Each link once, whichever side named the other."""
        named = [*self._cables("provider"), *self._cables("peer")]
        unicast = {frozenset((c.a, c.b)) for c in named if not c.multicast}
        named = [c._replace(multicast=frozenset((c.a, c.b)) not in unicast) for c in named]
        return list({(frozenset((c.a, c.b)), c.a_is): c for c in named}.values())

    def pairs(self, a_is: Relation) -> list[tuple[str, str]]:
        """Each pair of domains with a link of this kind."""
        pairs = ((cable.a[0], cable.b[0]) for cable in self.cables if cable.a_is == a_is)
        return list({frozenset(pair): pair for pair in pairs}.values())

    def _cables(self, they_are: Relation) -> Iterator[Cable]:
        for name, domain in self.domains.items():
            for other in domain.providers if they_are == "provider" else domain.peers:
                ours = [other.border] if other.border else range(1, domain.borders + 1)
                all_theirs = range(1, self.domains[other.domain].borders + 1)
                theirs = [other.their_border] if other.their_border else all_theirs
                for n in range(max(len(ours), len(theirs))):
                    yield Cable(
                        (other.domain, theirs[n % len(theirs)]),
                        (name, ours[n % len(ours)]),
                        they_are,
                        other.multicast,
                    )

    @model_validator(mode="after")
    def _is_a_possible_internet(self) -> Self:
        if self.bgmp and self.bgmp.ranges:
            raise ValueError("bgmp.ranges: a range has one root; list it under that domain's bgmp")
        for name, domain in self.domains.items():
            self._check_references(name, domain)
            self._check_routers(name, domain)
        self._check_cm()
        self._check_um()
        for asn, times in Counter(domain.asn for domain in self.domains.values()).items():
            if times > 1:
                sharing = " and ".join(n for n, domain in self.domains.items() if domain.asn == asn)
                raise ValueError(f"domains {sharing} share AS{asn}; give each its own")
        try:
            graphlib.TopologicalSorter(
                {n: d.provider_names for n, d in self.domains.items()}
            ).prepare()
        except graphlib.CycleError as error:
            raise ValueError(f"providers form a circle: {' > '.join(error.args[1])}") from None
        transits = set(map(frozenset, self.pairs("provider")))
        for a, b in self.pairs("peer"):
            if frozenset((a, b)) in transits:
                raise ValueError(
                    f"{a} and {b} are both peers and provider and customer; choose one"
                )
        routers = [router for domain in self.domains.values() for router in domain.routers.values()]
        lans = sum(domain.lan_count for domain in self.domains.values())
        for needed, room, things in (
            (sum(domain.borders for domain in self.domains.values()), _MAX_BORDERS, "borders"),
            (len(routers), _MAX_BORDERS, "routers"),
            (lans + sum(bool(router.hosts) for router in routers), _MAX_ALL_LANS, "LANs"),
            (len(self.cables) + sum(len(router.links) for router in routers), _MAX_LINKS, "links"),
        ):
            if needed > room:
                raise ValueError(f"a lab has addresses for {room} {things}, and this has {needed}")
        return self

    def _check_routers(self, name: str, domain: Domain) -> None:
        names = Counter([*self.domains, *(r for d in self.domains.values() for r in d.routers)])
        for own, router in domain.routers.items():
            where, derived = f"domains.{name}.routers.{own}", _DERIVED.fullmatch(own)
            if names[own] > 1 or (derived and derived[1] in names):
                raise ValueError(f"{where}: that name is another node's")
            others = domain.routers.keys() - {own}
            with_hosts = {each for each in others if domain.routers[each].hosts and router.hosts}
            for key, known in (("links", others | {name}), ("cells", with_hosts)):
                for other in set(getattr(router, key)) - known:
                    hint = suggest(other, sorted(known)) if known else "cells need hosts"
                    raise ValueError(f"{where}.{key}: {other!r} cannot be one; {hint}")
        links = [{own, other} for own, router in domain.routers.items() for other in router.links]
        reached = {name}
        while more := {end for link in links if link & reached for end in link} - reached:
            reached |= more
        for own in domain.routers.keys() - reached:
            raise ValueError(f"domains.{name}.routers.{own}: no links lead from it to {name}")

    def _check_cm(self) -> None:
        nodes = {name: [name, *d.routers] for name, d in self.domains.items() if d.cm}
        if self.cm.model_fields_set and not nodes:
            raise ValueError("cm: no domain runs it; give one the table cm, even if it is empty")
        if self.cm.open_groups and not self.cm.roots:
            raise ValueError("cm.open_groups: these need roots")
        lists = [("cm.roots", self.cm.roots, [node for each in nodes.values() for node in each])]
        for name, domain in self.domains.items():
            if cm := domain.cm:
                forwarders = [name, *(n for n, each in domain.routers.items() if each.forwarder)]
                lists += [(f"domains.{name}.cm.gateways", cm.gateways, nodes[name])]
                lists += [(f"domains.{name}.cm.tunnel_ends", cm.tunnel_ends, forwarders)]
                if cm.topology == "ospf" and self.underlay == "ipv6":
                    raise ValueError(f"domains.{name}.cm.topology: OSPF needs IPv4 in the underlay")
        for key, named, known in lists:
            _check_names(key, named, known)

    def _check_um(self) -> None:
        if self.underlay == "ipv6" and (self.um or any(each.nat for each in self.domains.values())):
            raise ValueError("underlay: um and nat need IPv4 in it")
        hosts = {
            f"{name}-h{number + 1}": domain
            for own, domain in self.domains.items()
            for name, count in {
                own: domain.hosts,
                **{n: r.hosts for n, r in domain.routers.items()},
            }.items()
            for number in range(count)
        }
        if self.um:
            public = [host for host, domain in hosts.items() if not domain.nat]
            _check_names("um.rendezvous", [self.um.rendezvous], public)
            _check_names("um.agents", self.um.agents, [h for h in hosts if h != self.um.rendezvous])

    def _check_references(self, name: str, domain: Domain) -> None:
        for key, others in (("providers", domain.providers), ("peers", domain.peers)):
            for other in others:
                where = f"domains.{name}.{key}"
                if other.domain == name:
                    raise ValueError(f"{where}: a domain cannot list itself")
                if other.domain not in self.domains:
                    hint = suggest(other.domain, (each for each in self.domains if each != name))
                    raise ValueError(f"{where}: there is no domain {other.domain!r}; {hint}")
                for owner, seat in ((name, other.border), (other.domain, other.their_border)):
                    if (seat or 1) > self.domains[owner].borders:
                        raise ValueError(f"{where}: {owner} has no border {seat}; set its borders")
        if self.masc is None and domain.masc.model_fields_set:
            raise ValueError(
                f"domains.{name}.masc: the lab has no [masc] table; add one with a pool"
            )
        for parent in domain.masc.parents or ():
            if parent not in domain.provider_names or not self.domains[parent].multicast:
                raise ValueError(
                    f"domains.{name}.masc.parents: {parent!r} is not a provider with multicast"
                )
        derived = _DERIVED.fullmatch(name)
        routers = {router for each in self.domains.values() for router in each.routers}
        if derived and derived[1] in {*self.domains, *routers}:
            raise ValueError(f"domains.{name}: that name is kept for a node of {derived[1]}")
