"""A TOML file as people and their editors save it, and the line of each key."""

import bisect
import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from mcastlib.errors import BadInput

_LARGEST_FILE = 16 << 20
_MOST_MENDS = 1000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_BARE_WORD = re.compile(r"(true|false)\b|AS\d+(\.\d+)?\b", re.IGNORECASE | re.ASCII)
_PLACE = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)

Location = Sequence[int | str]
"""Keys and positions, from the top of a file down."""


class Fraction(float):
    """It remembers its digits, since as an AS number 1.10 is not 1.1."""

    written: str

    def __new__(cls, written: str) -> Self:
        number = super().__new__(cls, written)
        number.written = written
        return number


class TomlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = re.split(r"\r\n|\r|\n", _decode(path, _read(path)))
        try:
            self.table = self._parse()
            garbled = list(_garbled(self.table, ()))
        except RecursionError:
            raise BadInput(f"{path} nests too deeply; is it the right file?") from None
        except ValueError:
            raise BadInput(f"{path} has a number with thousands of digits") from None
        for location in garbled:
            raise BadInput(f"{self.place_of(location)}: this is not UTF-8; save the file as UTF-8")

    def __str__(self) -> str:
        return str(self.path)

    def place_of(self, location: Location) -> str:
        """FILE:LINE of the key, or of the nearest table around it that the file has."""
        while location and not _holds(self.table, location):
            location = location[:-1]
        if not location:
            return str(self.path)
        # tomllib keeps no lines, so find the shortest start of the file that has the key.
        end = bisect.bisect(
            range(len(self._lines)), False, key=lambda n: _holds(self._start(n + 1)[1], location)
        )
        return f"{self.path}:{self._start(end)[0] + 1}"

    def _start(self, count: int) -> tuple[int, dict[str, Any]]:
        """The most lines up to `count` that end a statement, and what they hold."""
        while True:
            try:
                return count, tomllib.loads("\n".join(self._lines[:count]))
            except tomllib.TOMLDecodeError:
                count -= 1

    def _parse(self) -> dict[str, Any]:
        """Where the parser expects a value, TRUE and a bare AS65001 are taken as meant."""
        for _ in range(_MOST_MENDS):
            try:
                return tomllib.loads("\n".join(self._lines), parse_float=Fraction)
            except tomllib.TOMLDecodeError as error:
                found = _PLACE.fullmatch(str(error))
                assert found is not None
            reason, number = found[1], int(found[2] or len(self._lines))
            line, at = self._lines[number - 1], int(found[3] or 1) - 1
            if not (reason == "Invalid value" and (word := _BARE_WORD.match(line, at))):
                raise BadInput(
                    f"{self.path}:{number}: not valid TOML: {reason}{_hint(reason, line, at)}"
                )
            meant = word[0].lower() if word[1] else f'"{word[0]}"'
            self._lines[number - 1] = line[:at] + meant + line[word.end() :]
        raise BadInput(
            f"{self.path}:{number}: write true and false in lower case, and AS numbers in quotes"
        )


def _hint(reason: str, line: str, at: int) -> str:
    if _NOT_UTF8.search(line.partition("#")[0]):
        return "; this is not UTF-8, so save the file as UTF-8"
    if not (character := line[at : at + 1]).isascii():
        return f"; column {at + 1} has a {unicodedata.name(character, 'strange character')}"
    needs_quotes = reason in (
        "Invalid value",
        "Expected newline or end of document after a statement",
    )
    return "; text, addresses and prefixes go in straight quotes" * needs_quotes


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _LARGEST_FILE:
        raise BadInput(f"{path} is over {_LARGEST_FILE >> 20} MiB; is it the right file?")
    return raw


def _decode(path: Path, raw: bytes) -> str:
    """Bytes of a legacy code page are kept as surrogates: in a comment they do no harm."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:2].count(0) == 1:  # UTF-16 with no mark, that starts with ASCII
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8-sig", "surrogateescape")
    except UnicodeDecodeError:
        raise BadInput(f"{path} starts as {encoding} but is not; save it as UTF-8") from None
    return text


def _garbled(value: object, location: Location) -> Iterator[Location]:
    if isinstance(value, str) and _NOT_UTF8.search(value):
        yield location
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _garbled(key, (*location, key))
            yield from _garbled(inner, (*location, key))
    elif isinstance(value, list):
        for position, inner in enumerate(value):
            yield from _garbled(inner, (*location, position))


def _holds(table: Any, location: Location) -> bool:
    try:
        for step in location:
            table = None if isinstance(table, str) else table
            table = table[step]
    except (LookupError, TypeError):
        return False
    return True
