"""`exacast sim ...`"""

import csv
import gc
import importlib.util
import os
import random
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from exacast import render
from exacast.cli.common import Json, emit, make_app, note
from mcastlib.errors import BadInput, Failure

if TYPE_CHECKING:
    from exacast.sim.graph import Graph

app = make_app("Run the protocols' own code on a whole Internet, with no network.")

_GENERATED_ASES = 3000
_FORMATS = (".svg", ".png", ".pdf")

_Topology = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="CAIDA AS relationships. Without it, they are generated."),
]
_Ases = Annotated[
    int | None,
    typer.Option(
        min=2, max=200_000, help=f"Of a generated topology; by default {_GENERATED_ASES}."
    ),
]
_Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")]
_Csv = Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write the first table.")]
_Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the paper's figures, as SVG, PNG or PDF.")
]


@app.command()
def frm(
    topology: _Topology = None,
    rib: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An MRT table dump or trace of updates.")
    ] = None,
    ases: _Ases = None,
    members: Annotated[
        float, typer.Option(metavar="FRACTION", show_default="2/3", help="Of the FRM domains.")
    ] = 2 / 3,
    deployed: Annotated[
        float, typer.Option(metavar="FRACTION", help="Of the ASes, those that run FRM.")
    ] = 1.0,
    payload: Annotated[
        int,
        typer.Option(metavar="BYTES", min=28, max=65_000, help="The packet, with its IP header."),
    ] = 1024,
    source: Annotated[
        int | None,
        typer.Option(metavar="ASN", help="By default a random leaf, or the table's largest peer."),
    ] = None,
    allow_truncated: Annotated[
        bool, typer.Option("--allow-truncated", help="Use an MRT file up to where it is cut.")
    ] = False,
    sweep: Annotated[
        bool, typer.Option("--sweep", help="Also vary the group and the header. --plot does too.")
    ] = False,
    seed: _Seed = 1,
    csv_file: _Csv = None,
    plot: _Plot = None,
    as_json: Json = False,
) -> None:
    """Send one packet to a group by exacast, FRM as published, unicast and ideal multicast."""
    for name, fraction in (("members", members), ("deployed", deployed)):
        if not 0 < fraction <= 1:
            raise BadInput(f"--{name} is a fraction above 0 and up to 1, not {fraction:g}")
    if rib and (topology or ases):
        raise BadInput("give only one of --rib, --topology and --ases")

    def run() -> render.Report:
        from exacast.sim.frm import Experiment

        experiment = Experiment(seed, members, deployed, payload, source, sweep or bool(plot))
        if rib:
            return experiment.on_table(rib, allow_truncated)
        return experiment.on_graph(_graph(topology, ases, seed))

    _simulate("frm", run, csv_file, plot, as_json, topology or rib)


@app.command()
def masc(
    algorithm: Annotated[
        Literal["exacast", "paper"], typer.Option(help="How domains choose their claims.")
    ] = "exacast",
    domains: Annotated[int, typer.Option(min=1, max=200, help="At the top level.")] = 50,
    children: Annotated[int, typer.Option(min=1, max=500, help="Of each of those.")] = 50,
    days: Annotated[
        int, typer.Option(min=1, max=3650, help="The figures are means over the last third.")
    ] = 360,
    wait: Annotated[
        int | None,
        typer.Option(
            metavar="HOURS", min=0, max=72, help="For a claim: 48, or for the paper's algorithm 0."
        ),
    ] = None,
    seed: _Seed = 1,
    csv_file: _Csv = None,
    plot: _Plot = None,
    as_json: Json = False,
) -> None:
    """Lease blocks of 256 groups for 30 days, and measure utilisation and the G-RIB."""

    def run() -> render.Report:
        from exacast.sim.masc import Experiment

        hours = {"exacast": 48, "paper": 0}[algorithm] if wait is None else wait
        return Experiment(algorithm, domains, children, days, hours, seed).run()

    _simulate("masc", run, csv_file, plot, as_json)


@app.command()
def bgmp(
    topology: _Topology = None,
    ases: _Ases = None,
    trials: Annotated[int, typer.Option(min=1, help="Sources and roots to try.")] = 50,
    policy: Annotated[
        bool, typer.Option("--policy", help="Route by relationships, not by shortest paths.")
    ] = False,
    seed: _Seed = 1,
    csv_file: _Csv = None,
    plot: _Plot = None,
    as_json: Json = False,
) -> None:
    """Compare path lengths on shared trees with unicast's, for groups of 1 to 1,000."""

    def run() -> render.Report:
        from exacast.sim.bgmp import Experiment

        return Experiment(trials, policy, seed).run(_graph(topology, ases, seed))

    _simulate("bgmp", run, csv_file, plot, as_json, topology)


@app.command()
def dcm(
    groups: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="With one receiver each.")
    ] = 5000,
    candidates: Annotated[int, typer.Option(min=1, max=16, help="Core routers in each area.")] = 3,
    seed: _Seed = 1,
    csv_file: _Csv = None,
    plot: _Plot = None,
    as_json: Json = False,
) -> None:
    """Compare DCM's tables, joins and traffic with a PIM-SM shared tree's, on 128 nodes."""

    def run() -> render.Report:
        from exacast.sim.dcm import Experiment

        return Experiment(groups, candidates, seed).run()

    _simulate("dcm", run, csv_file, plot, as_json)


@app.command()
def cm(
    routers: Annotated[
        int, typer.Option(min=100, max=50_000, help="Of the largest of four networks.")
    ] = 10_000,
    trials: Annotated[int, typer.Option(min=1, max=1000, help="Trees in each network.")] = 8,
    seed: _Seed = 1,
    csv_file: _Csv = None,
    plot: _Plot = None,
    as_json: Json = False,
) -> None:
    """Measure what a join costs in CM, by the sizes of the group and the network."""

    def run() -> render.Report:
        from exacast.sim.cm import experiment

        return experiment(routers, trials, seed)

    _simulate("cm", run, csv_file, plot, as_json)


@app.command()
def um(
    topology: _Topology = None,
    ases: _Ases = None,
    islands: Annotated[int, typer.Option(min=2, max=200, help="The paper has 100.")] = 30,
    members: Annotated[
        int, typer.Option(min=2, max=50, help="In each island, half of them DMs. The paper has 20.")
    ] = 10,
    trials: Annotated[int, typer.Option(min=1, max=1000, help="For each size of island.")] = 2,
    seed: _Seed = 1,
    csv_file: _Csv = None,
    plot: _Plot = None,
    as_json: Json = False,
) -> None:
    """Measure UM's delay penalty and worst load, with one DM in each island and with several."""

    def run() -> render.Report:
        from exacast.sim.um import experiment

        return experiment(_graph(topology, ases, seed), islands, members, trials, seed)

    _simulate("um", run, csv_file, plot, as_json, topology)


def _graph(topology: Path | None, ases: int | None, seed: int) -> "Graph":
    from exacast.sim.graph import Graph

    if topology and ases:
        raise BadInput("--ases is for a generated topology; drop it, or --topology")
    if topology:
        return Graph.read(topology)
    return Graph.generate(ases or _GENERATED_ASES, random.Random(seed))


def _simulate(
    name: str,
    run: Callable[[], render.Report],
    csv_file: Path | None,
    plot: Path | None,
    as_json: bool,
    source: Path | None = None,
) -> None:
    """What can be found wrong is found before the long run."""
    needed = ["numpy", "ftlbgp"] * (name == "frm") + ["matplotlib"] * bool(plot)
    if missing := [each for each in needed if not importlib.util.find_spec(each)]:
        raise Failure(f"this needs {' and '.join(missing)}; in the checkout, pip install '.[sim]'")
    if plot and plot.suffix.lower() not in _FORMATS:
        raise BadInput(f"--plot takes a file that ends in {', '.join(_FORMATS)}, not {plot}")
    for path in filter(None, (csv_file, plot)):
        if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise BadInput(f"cannot write {path}; name a file in a directory that you may write")
        if source and path.resolve() == source.resolve():
            raise BadInput(f"{path} is the input; name another file to write")

    gc.set_threshold(1_000_000)  # the collector would spend a third of the time on live objects
    emit(report := run(), as_json, render.simulation)
    try:
        if csv_file:
            _write_csv(next(each for each in report.values() if isinstance(each, list)), csv_file)
        if plot:
            from exacast.sim import plots

            plots.draw(name, report, plot)
            note(f"The figures are in {plot}.")
    except OSError as error:
        raise Failure(f"cannot write {error.filename or 'the file'}: {error.strerror}") from None
    if faults := [key for key in ("missed", "duplicates", "overlaps") if report.get(key)]:
        raise Failure(f"the protocol has failed here: see {' and '.join(faults)}")


def _write_csv(rows: list[render.Report], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(render.flat(rows[0])), extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
