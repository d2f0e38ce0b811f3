"""Typed records as JSON, one to a line: the framing of our Unix sockets."""

from typing import Any, Generic, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

Record = TypeVar("Record")

HEX_BYTES = ConfigDict(ser_json_bytes="hex", val_json_bytes="hex")
"""For `pydantic.with_config`, on records that hold bytes."""


class BadMessage(Exception):
    """A line that is not one of the expected records."""


class LineCodec(Generic[Record]):
    def __init__(self, record_type: Any) -> None:
        self._adapter: TypeAdapter[Record] = TypeAdapter(record_type)

    def encode(self, record: Record) -> bytes:
        return self._adapter.dump_json(record) + b"\n"

    def decode(self, line: bytes) -> Record:
        try:
            return self._adapter.validate_json(line)
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            where = ".".join(map(str, first["loc"]))
            raise BadMessage(f"{where}: {first['msg']}" if where else first["msg"]) from None
