"""Input files, plain or compressed."""

import bz2
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mcastlib.errors import BadInput

_CHUNK = 1 << 16

_Decompressor = bz2.BZ2Decompressor | lzma.LZMADecompressor


class CutShort(BadInput):
    """All that came before the cut has been read."""


class _Streams(io.RawIOBase):
    """One after another. `bz2.open` and `lzma.open` take a damaged later one for the file's end."""

    def __init__(self, raw: io.BufferedReader, start: Callable[[], _Decompressor]) -> None:
        self._raw = raw
        self._start = start
        self._stream = start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            if self._stream.eof:
                if not (more := self._stream.unused_data or self._raw.read(_CHUNK)):
                    return 0
                self._stream = self._start()
            elif not self._stream.needs_input:
                more = b""
            elif not (more := self._raw.read(_CHUNK)):
                raise EOFError
            data = self._stream.decompress(more, len(buffer))
        buffer[: len(data)] = data
        return len(data)


_COMPRESSIONS: dict[bytes, Callable[[io.BufferedReader], io.BufferedIOBase]] = {
    b"BZh": lambda raw: io.BufferedReader(_Streams(raw, bz2.BZ2Decompressor)),
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lambda raw: io.BufferedReader(_Streams(raw, lzma.LZMADecompressor)),
}


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedIOBase]:
    """Its first bytes say how it is compressed, whatever its name."""
    try:
        with path.open("rb") as raw:
            start = raw.peek(6)
            kinds = (kind for magic, kind in _COMPRESSIONS.items() if start.startswith(magic))
            yield kind(raw) if (kind := next(kinds, None)) else raw
    except EOFError:
        raise CutShort(f"{path} is truncated: its compressed stream has no end") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise BadInput(f"cannot read {path}: {reason}") from None
