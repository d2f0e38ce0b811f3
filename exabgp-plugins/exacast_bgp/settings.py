"""The [bgp] section of a node's configuration."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from mcastlib.settings import AddressValue, AnyCase, Asn, Count, Port, PrefixValue, Section

Relation = Literal["customer", "peer", "provider"]

_PREFERENCES: dict[Relation, int] = {"customer": 300, "peer": 200, "provider": 100}
_LONGEST_MD5_KEY = 80


def _refuse_assigned(code: int) -> int:
    if not 244 <= code <= 253:
        raise ValueError(
            f"attribute code {code} is assigned or used by routers, which would drop the route "
            "or reset the session; choose from 244 to 253"
        )
    return code


_Code = Annotated[Count, AfterValidator(_refuse_assigned)]


class AttributeCodes(Section):
    bfval: _Code = 244
    update: _Code = 245
    param: _Code = 246

    @property
    def all(self) -> tuple[int, int, int]:
        return self.bfval, self.update, self.param

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.all)) < len(self.all):
            raise ValueError("bfval, update and param need three different codes")
        return self


class Neighbor(Section):
    address: AddressValue
    local_address: AddressValue
    asn: Asn
    relation: Annotated[Relation, AnyCase]
    frm: bool = False
    password: SecretStr | None = None
    passive: bool = False
    port: Port = 179
    preference: Annotated[Count, Field(ge=0)] | None = None
    prepend: Annotated[Count, Field(ge=0, le=16)] = 0
    accept: tuple[PrefixValue, ...] | None = None
    max_prefixes: Annotated[Count, Field(ge=1)] = 100_000

    @property
    def rank(self) -> int:
        """The local preference of this neighbour's routes."""
        return _PREFERENCES[self.relation] if self.preference is None else self.preference

    @field_validator("password")
    @classmethod
    def _fits_tcp_md5(cls, password: SecretStr | None) -> SecretStr | None:
        size = 1 if password is None else len(password.get_secret_value().encode())
        if not 1 <= size <= _LONGEST_MD5_KEY:
            raise ValueError(f"a TCP MD5 password has 1 to {_LONGEST_MD5_KEY} bytes")
        return password

    @model_validator(mode="after")
    def _two_ends_of_one_session(self) -> Self:
        if self.address.version != self.local_address.version:
            raise ValueError("address and local_address must be of one IP family")
        if self.address == self.local_address:
            raise ValueError("address is the neighbour's and local_address is ours; they are equal")
        return self


class BgpSettings(Section):
    neighbors: tuple[Neighbor, ...] = ()
    announce: tuple[PrefixValue, ...] = ()
    router_id: AddressValue | None = None
    hold_time: Annotated[Count, Field(ge=3, le=0xFFFF)] = 90
    listen_port: Port = 179
    kernel_routes: bool = False
    attribute_codes: AttributeCodes = AttributeCodes()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for address, times in Counter(neighbor.address for neighbor in self.neighbors).items():
            if times > 1:
                raise ValueError(f"neighbour {address} is listed {times} times; keep one")
        if self.router_id is not None and self.router_id.version != 4:
            raise ValueError("router_id is written as an IPv4 address, also in IPv6 networks")
        for prefix in self.announce:
            if prefix.is_multicast:
                raise ValueError(f"announce takes unicast prefixes, and {prefix} is multicast")
        return self
