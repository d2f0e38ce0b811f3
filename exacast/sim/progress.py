"""Progress bars, on standard error if it is a terminal."""

from collections.abc import Iterable
from typing import TypeVar

from rich import progress
from rich.console import Console

_Step = TypeVar("_Step")
_console = Console(stderr=True)


def track(steps: Iterable[_Step], title: str, total: int | None = None) -> Iterable[_Step]:
    """One at a time."""
    if not _console.is_terminal:
        return steps
    return progress.track(steps, title, total=total, console=_console, transient=True)
