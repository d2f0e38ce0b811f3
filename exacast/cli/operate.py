"""The commands that change or examine a running node."""

from pathlib import Path
from typing import Annotated

import typer

from exacast import probing, render
from exacast.cli.common import DEFAULT_SOCKET, Json, Socket, emit, make_app, note
from frmd import control
from frmd.control import Report
from mcastlib.errors import Failure

app = make_app("")

_Group = Annotated[str, typer.Argument(metavar="GROUP", help="A group, such as 239.1.1.1.")]
_Source = Annotated[str | None, typer.Option(help="Probe as this sender of our domain.")]
_Wait = Annotated[float, typer.Option(min=0.01, max=20, help="Seconds to wait for answers.")]


@app.command()
def reload(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the difference.")] = False,
    socket: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """Have frmd read its file again, and show what has changed."""
    report = control.request(socket, {"reload": {"dry_run": dry_run}})
    emit(report, as_json, render.reload)
    for warning in () if as_json else report["warnings"]:
        note(f"warning: {warning}")


@app.command()
def doctor(socket: Socket = DEFAULT_SOCKET, as_json: Json = False) -> None:
    """Look for the usual reasons that a stream does not arrive, and name the mend of each."""
    report = control.request(socket, {"doctor": {}})
    emit(report, as_json, render.findings)
    if report["findings"]:
        raise typer.Exit(Failure.exit_status)


@app.command()
def ping(
    group: _Group,
    source: _Source = None,
    count: Annotated[int, typer.Option(min=1, max=1000, help="Probes to send.")] = 3,
    wait: _Wait = 1.0,
    socket: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """List the domains with members that a packet from this border reaches, with their delay."""
    report = probing.summary([_probe(socket, group, source, False, wait) for _ in range(count)])
    emit(report, as_json, render.ping)
    if not report["domains"]:
        raise Failure(f"no other border with members answered; try: exacast trace {group}")


@app.command()
def trace(
    group: _Group,
    source: _Source = None,
    wait: _Wait = 1.0,
    socket: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """Show the tree that a packet from this border really takes, and where it is dropped."""
    emit(_probe(socket, group, source, True, wait), as_json, render.trace)


def _probe(socket: Path, group: str, source: str | None, trace: bool, wait: float) -> Report:
    fields = {"group": group, "source": source, "trace": trace, "wait": wait}
    return control.request(socket, {"probe": fields})
