"""The commands for a node and its hosts, and the demo."""

import signal
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from exacast import render, stream
from exacast.cli.common import DEFAULT_SOCKET, Dataplane, Json, Socket, emit, make_app, note
from frmd import control
from mcastlib.addresses import is_routable_group, is_source_specific, parse_group
from mcastlib.errors import BadInput, Failure

app = make_app("IP multicast between networks, over the BGP they already run.")

_Group = Annotated[str, typer.Argument(metavar="GROUP", help="A group, such as 239.1.1.1.")]
_Port = Annotated[int, typer.Option(min=1, max=65535, help="The UDP port.")]
_TOPICS = (
    "status, peers, neighbors, routes, carriers, groups, borders, flows, accounting, stops, "
    "counters, masc, leases, grib, bgmp, mrib, dcm, cm; "
    "or members, tree, leases, grib, dcm or cm of a GROUP."
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"exacast {version('exacast')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def check(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A node or lab file.")],
    as_json: Json = False,
) -> None:
    """Validate a node or lab file, and print its effective settings."""
    import tomli_w

    from exacast.check import check

    def as_text(report: dict[str, Any]) -> None:
        print(f"# A valid {report['kind']} file. Its effective settings:")
        print(tomli_w.dumps(report["settings"]), end="")
        for warning in report["warnings"]:
            note(f"warning: {warning}")

    emit(check(file), as_json, as_text)


@app.command()
def schema(kind: Annotated[Literal["node", "lab"], typer.Argument()] = "node") -> None:
    """Print the JSON Schema of node files or lab files, for an editor."""
    from exacast import reference

    emit(reference.schema(kind), True, render.fields)


@app.command()
def show(
    what: Annotated[str, typer.Argument(metavar="WHAT", help=_TOPICS)] = "status",
    group: Annotated[str | None, typer.Argument(metavar="[GROUP]", show_default=False)] = None,
    socket: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """Show the state of a running frmd."""
    emit(control.ask(socket, what, group), as_json, lambda report: render.show(what, report))


@app.command()
def send(
    group: _Group,
    port: _Port = stream.PORT,
    count: Annotated[int, typer.Option(min=0, help="Packets to send; 0 for no end.")] = 100,
    rate: Annotated[float, typer.Option(min=0.01, help="Packets a second.")] = 100,
    size: Annotated[
        int, typer.Option(min=stream.SMALLEST, max=stream.LARGEST, help="Bytes of UDP payload.")
    ] = 1316,
    ttl: Annotated[int, typer.Option(min=1, max=255, help="1 keeps packets on the LAN.")] = 32,
    as_json: Json = False,
) -> None:
    """Send a numbered test stream to a group."""
    address = parse_group(group)
    if not is_routable_group(address.packed):
        note(f"warning: {address} is link-local, so it never leaves this LAN")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    emit(stream.send(address, port, count, rate, size, ttl), as_json, render.fields)


@app.command()
def recv(
    group: _Group,
    port: _Port = stream.PORT,
    source: Annotated[list[str] | None, typer.Option(help="Join only this sender.")] = None,
    exclude: Annotated[list[str] | None, typer.Option(help="Join all but this sender.")] = None,
    count: Annotated[int, typer.Option(min=0, help="Stop after this many packets.")] = 0,
    duration: Annotated[
        float | None, typer.Option(min=0.01, help="Stop after these seconds.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Join a group, and report the test stream's loss, duplicates and delay. Ctrl-C ends it."""
    address = parse_group(group)
    if source and exclude:
        raise BadInput("a join names the senders that it wants or those that it does not; not both")
    try:
        join = stream.Join(
            address, [*map(ip_address, source or ())], [*map(ip_address, exclude or ())]
        )
    except ValueError as error:
        raise BadInput(f"a sender must be an IP address: {error}") from None
    if not source and is_source_specific(address.packed):
        raise BadInput(f"{address} is a source-specific group; name its sender with --source")

    def progress(tally: stream.Tally) -> None:
        if not as_json:
            note(f"{address}: {tally.received} received, {tally.duplicates} duplicates")

    for how in (signal.SIGTERM, signal.SIGINT):  # a shell has background jobs ignore SIGINT
        signal.signal(how, signal.default_int_handler)
    report = stream.receive(join, port, count, duration, progress)
    emit(report, as_json, render.fields)
    if not report["received"] and not report["foreign"]:
        raise Failure(
            f"nothing arrived; on the sender's border, try: exacast show members {address}"
        )
    if report["received"] < count:
        raise Failure(f"only {report['received']} of {count} packets arrived")


@app.command()
def demo(
    protocol: Annotated[
        Literal["frm", "bgmp", "dcm", "cm", "um"], typer.Argument(help="The protocol to show.")
    ] = "frm",
    dataplane: Dataplane = "auto",
    count: Annotated[int, typer.Option(min=1, max=100_000, help="Packets to send.")] = 400,
    as_json: Json = False,
) -> None:
    """Build a lab, stream through it, show what arrived, and clean up."""
    from exacast.demo import run

    report = run(protocol, dataplane, count, (lambda _: None) if as_json else note)
    emit(report, as_json, render.demo)
    if report["missed"] or report["duplicates"]:
        raise Failure("not every member got every packet exactly once")
