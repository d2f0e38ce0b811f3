"""Input files, plain or compressed."""

import bz2
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from mcastlib.errors import BadInput

_COMPRESSIONS: dict[bytes, Callable[[io.BufferedReader], io.BufferedIOBase]] = {
    b"BZh": bz2.open,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
}


class CutShort(BadInput):
    """All that came before the cut has been read."""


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
