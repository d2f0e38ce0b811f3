"""TOML files read into models, with errors that name the file, the line, the key and the mend."""

import difflib
import os
import re
import typing
from collections.abc import Iterator
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from mcastlib.addresses import Address, Prefix
from mcastlib.errors import BadInput
from mcastlib.toml_file import Fraction, TomlFile

_AS_TRANS = 23456
_MOST_PROBLEMS = 20
_NAMED_KEY = re.compile(r"([a-z_]+(?:\.[\w-]+)*): (.*)", re.DOTALL)
_LONGEST_MD5_KEY = 80
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Section(BaseModel):
    """A table in a settings file. An unknown key is an error, so that a typo is never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


Model = TypeVar("Model", bound=Section)


def _read_asn(value: object) -> object:
    """Take `65001`, `"AS65001"` and `"1.10"` (RFC 5396)."""
    value = value.written if isinstance(value, Fraction) else value
    if not isinstance(value, str):
        return value
    parts = re.fullmatch(r"(?:AS)?(?:(\d+)\.)?(\d+)", value.strip(), re.IGNORECASE | re.ASCII)
    if parts is None or (parts[1] and int(parts[2]) > 0xFFFF):
        raise ValueError(f'{value!r} is not an AS number; write 65001, "AS65001" or "1.10"')
    return (int(parts[1] or 0) << 16) + int(parts[2])


def _refuse_as_trans(asn: int) -> int:
    if asn == _AS_TRANS:
        raise ValueError(f"{asn} is the placeholder for 4-byte AS numbers; use the real number")
    return asn


def _read_address(value: object) -> Address:
    try:
        return ip_address(str(value).strip())
    except ValueError:
        raise ValueError(f"{value!r} is not an IP address, such as 192.0.2.1") from None


def _read_prefix(value: object) -> Prefix:
    written = str(value).strip()
    try:
        prefix = ip_network(written, strict=False)
    except ValueError:
        raise ValueError(f"{value!r} is not a prefix, such as 192.0.2.0/24") from None
    if prefix.network_address != ip_address(written.partition("/")[0]):
        raise ValueError(f"{written} has host bits set; did you mean {prefix}?")
    return prefix


def _check_groups(prefix: Prefix) -> Prefix:
    if not prefix.is_multicast:
        raise ValueError(f"{prefix} is not a range of groups, such as 239.0.0.0/8")
    return prefix


def read_duration(value: object) -> object:
    """Take `90`, `"90s"`, `"10m"`, `"48h"` and `"30d"`."""
    if not isinstance(value, str):
        return value
    parts = re.fullmatch(r"(\d+) ?([smhd]?)", value.strip().lower(), re.ASCII)
    if parts is None:
        raise ValueError(f'{value!r} is not a time; write whole seconds, or "10m", "48h" or "30d"')
    return int(parts[1]) * _UNITS[parts[2]]


def _fold_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_fold_case)
Count = Annotated[int, Field(strict=True)]
Number = Annotated[float, Field(strict=True)]
Port = Annotated[Count, Field(ge=1, le=0xFFFF)]
Asn = Annotated[
    Count,
    Field(ge=1, lt=0xFFFFFFFF),
    BeforeValidator(_read_asn, json_schema_input_type=int | float | str),
    AfterValidator(_refuse_as_trans),
]
AddressValue = Annotated[
    Address, PlainValidator(_read_address, json_schema_input_type=str), PlainSerializer(str)
]
PrefixValue = Annotated[
    Prefix, PlainValidator(_read_prefix, json_schema_input_type=str), PlainSerializer(str)
]
GroupList = Annotated[
    tuple[Annotated[PrefixValue, AfterValidator(_check_groups)], ...], Field(max_length=1024)
]
Duration = Annotated[
    Count, Field(ge=1), BeforeValidator(read_duration, json_schema_input_type=int | str)
]


class Keyed(Section):
    """Of connections that may have a password."""

    password: SecretStr | None = None
    """Up to 80 bytes. [Security](security.md#keys) says what it protects."""
    password_file: Path | None = Field(default=None, exclude=True)
    """A file that holds the password instead. A relative name is a systemd credential."""

    @property
    def md5_key(self) -> bytes | None:
        return self.password.get_secret_value().encode() if self.password else None

    @model_validator(mode="before")
    @classmethod
    def _read_password_file(cls, table: object) -> object:
        if not isinstance(table, dict) or not isinstance(name := table.get("password_file"), str):
            return table
        if "password" in table:
            raise ValueError("password_file: give this or password, not both")
        path = Path(os.environ.get("CREDENTIALS_DIRECTORY", ""), name)
        if not path.is_absolute():
            raise ValueError(f"password_file: outside systemd, give an absolute path for {name}")
        try:
            with path.open(encoding="utf-8-sig") as file:
                return table | {"password": file.read(2 * _LONGEST_MD5_KEY).rstrip("\n")}
        except OSError as error:
            raise ValueError(f"password_file: cannot read {path}: {error.strerror}") from None
        except ValueError:
            raise ValueError(f"password_file: {path} is not UTF-8 text") from None

    @field_validator("password")
    @classmethod
    def _fits_tcp_md5(cls, password: SecretStr | None) -> SecretStr | None:
        size = 1 if password is None else len(password.get_secret_value().encode())
        if not 1 <= size <= _LONGEST_MD5_KEY:
            raise ValueError(f"a password has 1 to {_LONGEST_MD5_KEY} bytes")
        return password


class TcpSession(Keyed):
    """The keys that every kind of peer has."""

    address: AddressValue
    """The other end of the session."""
    local_address: AddressValue
    """Our end."""
    passive: bool = False
    """Only listen. Otherwise we connect, and listen too except as a sidecar."""

    @model_validator(mode="after")
    def _two_ends_of_one_session(self) -> Self:
        if self.address.version != self.local_address.version:
            raise ValueError("address and local_address must be of one IP family")
        if self.address == self.local_address:
            raise ValueError("address is the other end and local_address is ours; they are equal")
        return self


def read_toml(path: Path) -> dict[str, Any]:
    return TomlFile(path).table


def validate(model: type[Model], table: dict[str, Any], origin: object) -> Model:
    """`table` as a `model`, or an error with one line per problem, each starting with `origin`."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        # A default that follows from other keys fails with them, which is no problem of its own.
        problems = [each for each in error.errors() if each["type"] != "default_factory_not_called"]
        lines = [_explain(model, problem, origin) for problem in problems[:_MOST_PROBLEMS]]
        more = [f"and {len(problems) - len(lines)} more"] * (len(problems) > len(lines))
        raise BadInput("\n".join(lines + more)) from None


def load(model: type[Model], path: Path) -> Model:
    file = TomlFile(path)
    return validate(model, file.table, file)


def suggest(word: str, choices: typing.Iterable[str]) -> str:
    """The end of a message about a wrong name: the likely one, or else all of them."""
    names = list(choices)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"


def _explain(model: type[Section], problem: ErrorDetails, origin: object) -> str:
    unknown = problem["type"] == "extra_forbidden"
    location = [part for part in problem["loc"] if unknown or part != "[key]"]
    if unknown:
        reason = f"unknown key; {suggest(str(location[-1]), _keys_at(model, location[:-1]))}"
    elif problem["type"] == "missing":
        reason = "this key is required"
    elif problem["type"] in ("model_type", "dict_type"):
        reason = "should be a table"
    elif problem["type"] == "tuple_type":
        reason = "should be a list; write [a, b], or [[name]] for a list of tables"
    else:
        reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if named := _NAMED_KEY.fullmatch(reason):  # a check of a whole table names the key itself
        location, reason = [*location, *named[1].split(".")], named[2]
    place = origin.place_of(location) if isinstance(origin, TomlFile) else origin
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return f"{place}: {key[1:]}: {reason}" if key else f"{place}: {reason}"


def _keys_at(model: type[Section], location: list[int | str]) -> list[str]:
    steps = iter(location)
    for step in steps:
        annotation = model.model_fields[str(step)].annotation
        if typing.get_origin(annotation) in (dict, tuple):
            next(steps)  # the entry's name or position
        model = next(_sections_in(annotation))
    return list(model.model_fields)


def _sections_in(annotation: object) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _sections_in(inner)
