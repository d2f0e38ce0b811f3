"""`exacast lab ...`"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from exacast import render
from exacast.cli.common import Dataplane, Json, emit, make_app, note
from exacast.lab.running import Lab, lab_names
from mcastlib.errors import BadInput, Failure

app = make_app("Multi-AS labs in network namespaces.")

_File = Annotated[Path, typer.Argument(metavar="FILE", help="A lab file.")]
_Name = Annotated[str, typer.Argument(metavar="LAB", help="The name of a lab that is up.")]
_Node = Annotated[str, typer.Argument(metavar="NODE", help="A border (west) or a host (west-h1).")]


@app.command()
def up(
    file: _File,
    name: Annotated[str | None, typer.Option(help="Instead of the name in the file.")] = None,
    dataplane: Dataplane = "auto",
    as_json: Json = False,
) -> None:
    """Build a lab, and return when it has converged."""
    from exacast.lab import lifecycle
    from exacast.lab.spec import LabSpec
    from mcastlib.settings import validate
    from mcastlib.toml_file import TomlFile

    source = TomlFile(file)
    spec = validate(LabSpec, source.table | ({} if name is None else {"name": name}), source)
    if not as_json:
        note(f"Starting {len(spec.domains)} domains ...")
    with lifecycle.running(spec, dataplane, stay=True) as lab:
        report = lifecycle.status(lab)
    emit(report, as_json, render.lab_status)


@app.command()
def down(name: _Name) -> None:
    """End every process in a lab, and remove it."""
    Lab(name).destroy()


@app.command()
def status(
    name: Annotated[str | None, typer.Argument(metavar="[LAB]", show_default=False)] = None,
    as_json: Json = False,
) -> None:
    """Show a lab's nodes and state or, with no name, the labs that are up."""
    from exacast.lab import lifecycle

    def as_list(report: dict[str, Any]) -> None:
        render.line("\n".join(report["labs"]) or "No lab is up.")

    if name is None:
        emit({"labs": lab_names()}, as_json, as_list)
    else:
        emit(lifecycle.status(Lab(name)), as_json, render.lab_status)


@app.command("exec")
def execute(
    name: _Name,
    node: _Node,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
) -> None:
    """Run a command in a node. On a border, `exacast show` talks to that border's daemon."""
    Lab(name).execute(node, command)


@app.command()
def link(
    name: _Name,
    a: Annotated[str, typer.Argument(metavar="A", help="The node at one end.")],
    b: Annotated[str, typer.Argument(metavar="B", help="The node at the other.")],
    state: Literal["up", "down"],
) -> None:
    """Cut or mend the link between two routers, or between a host and its router."""
    from exacast.lab import lifecycle

    lifecycle.set_link(Lab(name), a, b, state == "up")


@app.command()
def node(name: _Name, node: _Node, action: Literal["stop", "kill", "start"]) -> None:
    """Stop or kill every process on a node, or start a border's daemon again."""
    from exacast.lab import lifecycle

    lifecycle.set_node(Lab(name), node, action)


@app.command()
def move(
    name: _Name,
    host: Annotated[str, typer.Argument(metavar="HOST")],
    router: Annotated[str, typer.Argument(metavar="ROUTER", help="A border, or a router inside.")],
) -> None:
    """Move a host to a router's LAN, as a mobile host moves between cells."""
    from exacast.lab import lifecycle

    lifecycle.move_host(Lab(name), host, router)


@app.command()
def compose(
    file: _File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory to write it in.")],
    dataplane: Annotated[
        Literal["socket", "ebpf"],
        typer.Option(help="The engine of every border. With ebpf they get CAP_SYS_ADMIN."),
    ] = "socket",
    build: Annotated[
        Path | None,
        typer.Option(metavar="CHECKOUT", help="Have compose build the image from this checkout."),
    ] = None,
) -> None:
    """Write a lab as a docker-compose project."""
    from exacast.lab.compose import write
    from exacast.lab.spec import LabSpec
    from mcastlib.settings import load

    print(write(load(LabSpec, file), dataplane, out, build))


@app.command()
def graph(
    file: _File,
    out: Annotated[
        Path | None,
        typer.Option(help="The SVG file; by default NAME.svg, and - for standard output."),
    ] = None,
) -> None:
    """Draw a lab file's domains and their relations."""
    from exacast.lab.graph import svg
    from exacast.lab.spec import LabSpec
    from mcastlib.settings import load

    spec = load(LabSpec, file)
    out = out or Path(f"{spec.name}.svg")
    if out == Path("-"):
        print(svg(spec), end="")
        return
    if out.suffix.lower() != ".svg":
        raise BadInput(f"the picture is SVG; name it {out.stem or spec.name}.svg")
    try:
        out.write_text(svg(spec))
    except OSError as error:
        raise Failure(f"cannot write {out}: {error.strerror}") from None
    print(out)
