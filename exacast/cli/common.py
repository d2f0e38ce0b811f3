"""What several commands share."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from frmd import paths
from mcastlib.errors import BadInput

DEFAULT_SOCKET = paths.DEFAULT_RUN_DIR / paths.CONTROL_SOCKET

Socket = Annotated[
    Path, typer.Option(envvar="EXACAST_SOCKET", readable=False, help="The daemon's control socket.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Dataplane = Annotated[
    Literal["auto", "ebpf", "socket"],
    typer.Option(help="The engine of every border; auto takes eBPF where it can."),
]


def make_app(about: str) -> typer.Typer:
    return typer.Typer(
        help=about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def emit(report: dict[str, Any], as_json: bool, as_text: Callable[[dict[str, Any]], None]) -> None:
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        as_text(report)


def note(words: str) -> None:
    """Progress goes to standard error, so that standard output holds the report alone."""
    print(words, file=sys.stderr)


def read_secret(given: str | None, file: Path | None, what: str) -> bytes | None:
    """The file's first line has precedence, as the other may come from the environment."""
    if file is not None:
        try:
            with file.open(encoding="utf-8-sig") as lines:
                given = lines.readline(1024).rstrip("\n")
        except OSError as error:
            raise BadInput(f"cannot read {file}: {error.strerror}") from None
        except ValueError:
            raise BadInput(f"{file} is not UTF-8 text") from None
    if given == "":
        raise BadInput(f"the {what} is empty")
    return None if given is None else os.fsencode(given)
