"""What CM's nodes tell each other. docs/wire-formats.md lists the same messages.

A `Record` is state: it holds until it is replaced or withdrawn, or its sender falls silent. The
rest are requests and their answers. All are JSON, and a field that we do not know is ignored.
"""

from collections.abc import Hashable, Sequence
from ipaddress import ip_address, ip_network
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)

from mcastlib.addresses import is_link_local, is_multicast, is_routable_group, text
from mcastlib.forwarding import Endpoint
from mcastlib.interest import Interest
from mcastlib.settings import PrefixValue
from migp.cm.settings import MAX_ALLOWED, MOST_BITS, TreeKind

MOST_HOSTS = 16
MOST_SOURCES = 256
MOST_INTERFACES = 512
MOST_DOMAINS = 1024
NO_GROUP = b""
HOST_VERSION = 1

Refusal = Literal[
    "no_such_group",
    "address_in_use",
    "outside_pool",
    "pool_exhausted",
    "not_on_list",
    "password_needed",
    "wrong_password",
    "no_capacity",
    "not_a_member",
    "unreachable",
    "at_limit",
    "bad_request",
]


class MalformedMessage(Exception):
    pass


def _pack(value: object) -> bytes:
    if not isinstance(value, str | bytes):
        raise ValueError("an address is a string")
    return ip_address(value).packed


def _group(address: bytes) -> bytes:
    if not is_routable_group(address):
        raise ValueError(f"{text(address)} is not a group that can be routed")
    return address


def _unicast(address: bytes) -> bytes:
    if is_multicast(address):
        raise ValueError(f"{text(address)} is a group")
    return address


def _subnet(written: str) -> str:
    return str(ip_network(written, strict=False))


Packed = Annotated[bytes, PlainValidator(_pack), PlainSerializer(text, return_type=str)]
GroupAddress = Annotated[Packed, AfterValidator(_group)]
Unicast = Annotated[Packed, AfterValidator(_unicast)]
Id = Annotated[str, Field(pattern=r"^[!-~]{1,128}$")]
Index = Annotated[int, Field(ge=2, lt=1 << 31)]
Asn = Annotated[int, Field(ge=0, lt=1 << 32)]
Bits = Annotated[int, Field(ge=0, le=MOST_BITS)]
Token = Annotated[bytes, Field(max_length=64)]


Seat = tuple[bytes, int]
"""A forwarder, and one of its interfaces."""


class Host(NamedTuple):
    """What tells one host from another."""

    address: bytes
    zone: Seat | None
    """Its LAN, if a host on another may have the same address."""

    @classmethod
    def at(cls, lan: Seat, address: bytes) -> Self:
        return cls(address, lan if is_link_local(address) or not any(address) else None)


class _Model(BaseModel):
    model_config = ConfigDict(
        frozen=True, defer_build=True, ser_json_bytes="hex", val_json_bytes="hex"
    )


class _Record(_Model):
    @property
    def about(self) -> bytes:
        return bytes(getattr(self, "group", NO_GROUP))

    @property
    def key(self) -> Hashable:
        """Among the records about one group."""
        return type(self)


class TunnelEnd(_Model):
    address: Unicast
    port: Annotated[int, Field(ge=1, le=0xFFFF)]

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.address, self.port)


# From a host


class Rules(_Model):
    """Who may join. They never leave the creator's domain."""

    allow: Annotated[tuple[PrefixValue, ...], Field(max_length=MAX_ALLOWED)] = ()
    verifier: Token = b""
    salt: Token = b""
    local: bool = False

    @property
    def closed(self) -> bool:
        return bool(self.allow or self.verifier)


class Join(_Model):
    type: Literal["join"] = "join"
    id: Id
    group: GroupAddress | None = None
    """None asks for an address, in `family`."""
    family: Literal[4, 6] = 4
    creator: bool = False
    urgent: bool = False
    rules: Rules = Rules()
    tree: TreeKind | None = None
    rate: Bits | None = None
    """The creator's traffic; or what another host reserves, if not that."""
    proof: Token = b""


class Leave(_Model):
    type: Literal["leave"] = "leave"
    id: Id
    group: GroupAddress


class Challenge(_Model):
    version: int
    nonce: Token


class Verdict(_Model):
    type: Literal["verdict"] = "verdict"
    id: Id
    host: Packed
    lan: Index | None = None
    group: GroupAddress | None = None
    refusal: Refusal | None = None
    detail: Annotated[str, Field(max_length=512)] = ""
    salt: Token = b""
    available: Bits | None = None
    reserved: Bits = 0
    reserved_links: int = 0
    lifetime: int = 0


# From a forwarder to the gateways


class Interface(_Model):
    index: Index
    name: Annotated[str, Field(max_length=15)]
    subnets: Annotated[
        tuple[Annotated[str, AfterValidator(_subnet)], ...], Field(max_length=8)
    ] = ()
    addresses: Annotated[tuple[Packed, ...], Field(max_length=8)] = ()
    capacity: Bits = 0


class Ports(_Record):
    type: Literal["ports"] = "ports"
    interfaces: Annotated[tuple[Interface, ...], Field(max_length=MOST_INTERFACES)] = ()
    border: bool = False


class Listeners(_Record):
    type: Literal["listeners"] = "listeners"
    group: GroupAddress
    lan: Index
    exclude: bool = True
    sources: Annotated[tuple[Packed, ...], Field(max_length=MOST_SOURCES)] = ()
    hosts: Annotated[tuple[Packed, ...], Field(max_length=MOST_HOSTS)] = ()
    """Those that have last reported."""

    @property
    def key(self) -> Hashable:
        return Listeners, self.lan

    @property
    def interest(self) -> Interest:
        alike = (each for each in self.sources if len(each) == len(self.group))
        return Interest(self.exclude, frozenset(alike))


class Sender(_Record):
    type: Literal["sender"] = "sender"
    group: GroupAddress
    lan: Index
    source: Packed

    @property
    def key(self) -> Hashable:
        return Sender, self.source


class Relayed(_Model):
    type: Literal["relayed"] = "relayed"
    host: Packed
    lan: Index
    nonce: Token = b""
    request: Annotated[Join | Leave, Field(discriminator="type")]


# From a gateway, to all


class Standing(_Record):
    type: Literal["standing"] = "standing"
    active: bool
    end: TunnelEnd | None = None


class Definition(_Model):
    serial: Token
    """Secret, and told only to domains that were admitted. So it proves that they were."""
    creator: Asn
    closed: bool = False
    urgent: bool = False
    tree: TreeKind | None = None
    rate: Bits = 0


# Between a domain's gateways


class Group(_Record):
    type: Literal["group"] = "group"
    group: GroupAddress
    definition: Definition
    rules: Rules | None = None
    """None if it was created in another domain."""
    created_by: Id | None = None


class Ticket(_Record):
    """A host's admission."""

    type: Literal["ticket"] = "ticket"
    group: GroupAddress
    host: Packed
    router: Packed
    lan: Index
    creator: bool = False
    rate: Bits = 0
    short: bool = False
    """Its rate no longer fits."""

    @property
    def holder(self) -> Host:
        return Host.at((self.router, self.lan), self.host)

    @property
    def key(self) -> Hashable:
        return Ticket, self.holder


# Between a gateway and root controllers


class Membership(_Record):
    type: Literal["membership"] = "membership"
    group: GroupAddress
    asn: Asn
    definition: Definition | None = None
    """None for a group that needs no creation."""

    @property
    def key(self) -> Hashable:
        return Membership, self.asn


class Order(_Record):
    """The paper's TUNNEL_CREATE and TUNNEL_DELETE: all the tunnels that a domain is to have."""

    type: Literal["order"] = "order"
    group: GroupAddress
    ends: Annotated[tuple[TunnelEnd, ...], Field(max_length=MOST_DOMAINS)] = ()
    ready: bool = False
    """Every domain has built its part."""
    displaced: Token = b""
    """The serial of a definition that has lost its address to another domain's."""


class Built(_Record):
    """The paper's CREATE_DONE."""

    type: Literal["built"] = "built"
    group: GroupAddress
    ends: Annotated[tuple[TunnelEnd, ...], Field(max_length=MOST_DOMAINS)] = ()


class Claim(_Model):
    type: Literal["claim"] = "claim"
    id: Id
    group: GroupAddress | None = None
    family: Literal[4, 6] = 4


class Enquiry(_Model):
    """Whether a host may join. A root controller refers it to the creator's gateway."""

    type: Literal["enquiry"] = "enquiry"
    id: Id
    asn: Asn
    group: GroupAddress
    host: Packed
    nonce: Token = b""
    proof: Token = b""
    urgent: bool = False


class Ruling(_Model):
    type: Literal["ruling"] = "ruling"
    id: Id
    asn: Asn
    group: GroupAddress | None = None
    refusal: Refusal | None = None
    salt: Token = b""
    definition: Definition | None = None


# Between root controllers


class Layout(_Record):
    """A group's tunnels. Whoever publishes it is responsible for them."""

    type: Literal["layout"] = "layout"
    group: GroupAddress
    serial: Token = b""
    tunnels: Annotated[tuple[tuple[Asn, Asn], ...], Field(max_length=MOST_DOMAINS)] = ()
    ready: bool = False
    blind: bool = False
    """Its publisher does not hear all these domains' gateways."""


class Mark(_Model):
    type: Literal["dump_begins", "dump_ends", "exchanged", "send_deltas"]


Record = (
    Ports | Listeners | Sender | Standing | Group | Ticket | Membership | Order | Built | Layout
)


class Withdrawn(_Model):
    type: Literal["withdrawn"] = "withdrawn"
    record: Annotated[Record, Field(discriminator="type")]


Message = Record | Withdrawn | Mark | Relayed | Verdict | Claim | Enquiry | Ruling

_LAZILY = ConfigDict(defer_build=True)
_BATCH: TypeAdapter[list[Message]] = TypeAdapter(
    list[Annotated[Message, Field(discriminator="type")]], config=_LAZILY
)
_REQUEST: TypeAdapter[Join | Leave] = TypeAdapter(
    Annotated[Join | Leave, Field(discriminator="type")], config=_LAZILY
)


def encode(messages: Sequence[Message]) -> bytes:
    return _BATCH.dump_json(list(messages))


def decode(data: bytes) -> list[Message]:
    try:
        return _BATCH.validate_json(data)
    except ValidationError as error:
        raise _malformed(error) from None


def decode_request(line: bytes) -> Join | Leave:
    try:
        return _REQUEST.validate_json(line)
    except ValidationError as error:
        raise _malformed(error) from None


def _malformed(error: ValidationError) -> MalformedMessage:
    first = error.errors(include_input=False)[0]
    return MalformedMessage(f"{'.'.join(map(str, first['loc']))}: {first['msg']}"[:256])
