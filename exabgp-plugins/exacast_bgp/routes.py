"""AS paths, routes and their attributes."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from exacast_bgp.attributes import FrmValues
from mcastlib.addresses import Address, Prefix

OPTIONAL = 0x80
TRANSITIVE = 0x40
PARTIAL = 0x20
EXTENDED_LENGTH = 0x10

COMMUNITIES = 8
LARGE_COMMUNITIES = 32

Origin = Literal["igp", "egp", "incomplete"]


class PathSegment(NamedTuple):
    ordered: bool
    """True for an AS_SEQUENCE, false for an AS_SET."""
    asns: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class AsPath:
    segments: tuple[PathSegment, ...] = ()

    def __contains__(self, asn: int) -> bool:
        return any(asn in segment.asns for segment in self.segments)

    def __str__(self) -> str:
        return " ".join(
            " ".join(map(str, asns)) if ordered else "{" + ",".join(map(str, asns)) + "}"
            for ordered, asns in self.segments
        )

    @property
    def length(self) -> int:
        """As route selection counts it: prepending counts, and a set counts once."""
        return sum(len(asns) if ordered else 1 for ordered, asns in self.segments)

    @property
    def hops(self) -> tuple[int, ...]:
        """The ASes that a packet crosses, nearest first.

        A set lists what lies behind an aggregate, in no order, so it adds no hop. An AS that
        appears again has prepended itself or poisoned its path: what stands between is dropped.
        """
        hops: list[int] = []
        for ordered, asns in self.segments:
            for asn in asns if ordered else ():
                if asn in hops:
                    del hops[hops.index(asn) :]
                hops.append(asn)
        return tuple(hops)

    def prepend(self, asn: int, times: int = 1) -> "AsPath":
        head, rest = (asn,) * times, self.segments
        if rest and rest[0].ordered:
            head, rest = head + rest[0].asns, rest[1:]
        return AsPath((PathSegment(True, head), *rest))


class RawAttribute(NamedTuple):
    code: int
    flags: int
    value: bytes


@dataclass(frozen=True, slots=True)
class PathAttributes:
    path: AsPath = AsPath()
    origin: Origin = "igp"
    med: int = 0
    preference: int = 100
    """LOCAL_PREF, which only an internal peer sends."""
    aggregator: str | None = None
    """As ExaBGP writes it, because its encoding depends on the session."""
    others: tuple[RawAttribute, ...] = ()
    """Every other transitive attribute, byte for byte. The FRM attributes are among them."""

    def value_of(self, code: int) -> bytes | None:
        return next((other.value for other in self.others if other.code == code), None)

    def with_value(self, code: int, value: bytes | None) -> "PathAttributes":
        """With this optional transitive attribute set or, with None, taken out."""
        others = [other for other in self.others if other.code != code]
        others += [] if value is None else [RawAttribute(code, OPTIONAL | TRANSITIVE, value)]
        return replace(self, others=tuple(others))

    @property
    def communities(self) -> set[int]:
        value = self.value_of(COMMUNITIES) or b""
        return {int.from_bytes(value[at : at + 4]) for at in range(0, len(value), 4)}


@dataclass(frozen=True, slots=True)
class Route:
    prefix: Prefix
    peer: Address
    """Also its next hop. What the UPDATE names instead could point anywhere."""
    attributes: PathAttributes


@dataclass(frozen=True, slots=True)
class CarrierRoute:
    """A route with FRM attributes on it: all that multicast needs to know of BGP."""

    prefix: Prefix
    hops: tuple[int, ...]
    values: FrmValues
    customers_only: bool = False
    """Our export policy offers this route to customers alone."""
    other_hops: tuple[tuple[int, ...], ...] = ()
    """The paths that our other borders or routers have chosen."""
    best: bool = True
    """If not, our best route has lost the attributes. The domain's packets may still come."""


@dataclass(frozen=True, slots=True)
class GroupRoute:
    prefix: Prefix
    hops: tuple[int, ...]
    """The last is the root domain. There are none for a range of our own."""
    peer: Address | None
    source: Literal["local", "nlri", "attribute"]
    internal: bool = False
    """It leaves by another border of ours."""
    detour: tuple[int, ...] = ()
    """If so, the path of the best route that leaves by us."""


@dataclass(frozen=True, slots=True)
class SourceRoute:
    """A best route to a unicast prefix."""

    hops: tuple[int, ...]
    peer: Address
    internal: bool
    detour: tuple[int, ...]
