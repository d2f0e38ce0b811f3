"""A lab file states intent. Addresses, links and configurations are derived from it."""

import graphlib
import re
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from frmd.dataplane.settings import MAX_LANS
from frmd.frm.settings import FrmTuning
from mcastlib.settings import AnyCase, Asn, Count, Section, suggest
from migp.igmp.settings import IgmpSettings

MAX_DOMAINS = 254
MAX_ALL_LANS = 255
MAX_LINKS = 7000
_HOSTS_PER_LAN = 240


def check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}", name):
        raise ValueError(f"{name!r} cannot be a name; use up to 32 letters, digits, '-' and '_'")
    return name


Name = Annotated[str, AfterValidator(check_name)]


class Domain(Section):
    asn: Asn
    providers: tuple[str, ...] = ()
    peers: tuple[str, ...] = ()
    bgp: Annotated[Literal["exabgp", "frr", "bird", "gobgp", "openbgpd"], AnyCase] = "exabgp"
    multicast: bool = True
    hosts: Annotated[Count, Field(ge=0, le=_HOSTS_PER_LAN)] = Field(
        default_factory=lambda given: int(given.get("multicast", True))
    )
    lans: Annotated[Count, Field(ge=1, le=MAX_LANS)] = 1
    frm: FrmTuning = FrmTuning()

    @property
    def lan_count(self) -> int:
        return self.lans if self.hosts else 0

    @model_validator(mode="after")
    def _no_empty_lan(self) -> Self:
        if self.lans > max(1, self.hosts):
            raise ValueError(
                f"{self.lans} LANs need at least as many hosts; set hosts = {self.lans}"
            )
        return self


class LabSpec(Section):
    version: Literal[1] = 1
    name: Name
    domains: Annotated[dict[Name, Domain], Field(min_length=1, max_length=MAX_DOMAINS)]
    frm: FrmTuning = FrmTuning()
    igmp: IgmpSettings = IgmpSettings()

    @property
    def transits(self) -> list[tuple[str, str]]:
        """Each (provider, customer)."""
        pairs = ((up, name) for name, domain in self.domains.items() for up in domain.providers)
        return list(dict.fromkeys(pairs))

    @property
    def peerings(self) -> list[tuple[str, str]]:
        """Each pair once, whichever side named the other."""
        pairs = ((name, other) for name, domain in self.domains.items() for other in domain.peers)
        return list({frozenset(pair): pair for pair in pairs}.values())

    @model_validator(mode="after")
    def _is_a_possible_internet(self) -> Self:
        self._check_references()
        for asn, times in Counter(domain.asn for domain in self.domains.values()).items():
            if times > 1:
                sharing = " and ".join(n for n, domain in self.domains.items() if domain.asn == asn)
                raise ValueError(f"domains {sharing} share AS{asn}; give each its own")
        try:
            graphlib.TopologicalSorter({n: d.providers for n, d in self.domains.items()}).prepare()
        except graphlib.CycleError as error:
            raise ValueError(f"providers form a circle: {' > '.join(error.args[1])}") from None
        transits = set(map(frozenset, self.transits))
        for a, b in self.peerings:
            if frozenset((a, b)) in transits:
                raise ValueError(
                    f"{a} and {b} are both peers and provider and customer; choose one"
                )
        if sum(domain.lan_count for domain in self.domains.values()) > MAX_ALL_LANS:
            raise ValueError(
                f"a lab has addresses for {MAX_ALL_LANS} LANs; set hosts = 0 somewhere"
            )
        if len(transits) + len(self.peerings) > MAX_LINKS:
            raise ValueError(f"a lab has addresses for {MAX_LINKS} links")
        return self

    def _check_references(self) -> None:
        for name, domain in self.domains.items():
            for key, others in (("providers", domain.providers), ("peers", domain.peers)):
                for other in others:
                    if other == name:
                        raise ValueError(f"domains.{name}.{key}: a domain cannot list itself")
                    if other not in self.domains:
                        hint = suggest(other, (each for each in self.domains if each != name))
                        raise ValueError(
                            f"domains.{name}.{key}: there is no domain {other!r}; {hint}"
                        )
            derived = re.fullmatch(r"(.*)-(h\d+|router)", name)
            if derived and derived[1] in self.domains:
                raise ValueError(f"domains.{name}: that name is kept for a node of {derived[1]}")
