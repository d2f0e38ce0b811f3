"""The papers' figures, drawn from a report."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

Report = dict[str, Any]

_PANEL = (4.6, 3.5)
_COLOURS = {"exacast": "C0", "published": "C1", "unicast": "C3", "ideal": "C7"}
_DASHES = ("-", "--", ":", "-.")


def draw(name: str, report: Report, path: Path) -> None:
    painters = {"frm": (_frm, 3), "masc": (_masc, 1), "bgmp": (_bgmp, 1), "dcm": (_dcm, 1)}
    painters |= {"cm": (_cm, 1), "um": (_um, 2)}
    (painter, rows), columns = painters[name], 2
    figure = Figure(figsize=(columns * _PANEL[0], rows * _PANEL[1]), layout="constrained")
    figure.subplots(rows, columns)
    figure.suptitle(painter(report, figure.axes))
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="x-small")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "exacast"}):
        figure.savefig(path, metadata={"Date": None} if path.suffix.lower() == ".svg" else None)


def _line(axes: Axes, rows: Sequence[Report], x: str, y: str, label: str, **style: Any) -> None:
    axes.plot([row[x] for row in rows], [row[y] for row in rows], label=label, **style)


def _frm(report: Report, panels: list[Axes]) -> str:
    bars, rates, sizes, links, filters, headers = panels
    schemes = report["schemes"][::-1]
    drawn = bars.barh(
        [each["scheme"].replace(", ", ",\n") for each in schemes],
        [each["efficiency_topology"] for each in schemes],
        color=[_COLOURS[each["scheme"].partition(",")[0]] for each in schemes],
    )
    bars.bar_label(drawn, fmt=" %.3f")
    bars.set(title="Topology efficiency", xlim=(0, 1.17))

    by_size = itertools.groupby(report["by_header"], key=lambda row: row["filter"])
    for dash, (size, grouped) in zip(_DASHES, by_size, strict=False):
        rows = list(grouped)
        for name in ("exacast", "published"):
            label = f"{name}, {size} B"
            _line(rates, rows, "false_positives", name, label, color=_COLOURS[name], ls=dash)
    rates.set(title="Efficiency by filter (figure 8)", xlabel="false-positive rate", xscale="log")
    rates.set(ylim=(0, 1))

    for dash, (name, colour) in zip(_DASHES, _COLOURS.items(), strict=True):
        _line(sizes, report["by_group_size"], "members", name, name, color=colour, ls=dash)
    sizes.set(title="Transmissions (figure 6)", xlabel="member domains", xscale="log", yscale="log")

    for dash, scheme in zip(_DASHES, (s for s in schemes if s["scheme"] in _COLOURS), strict=True):
        copies, counts = zip(*scheme["copies_per_link"], strict=True)
        shares = [count / sum(counts) for count in itertools.accumulate(counts)]
        if (name := scheme["scheme"]) != "ideal":
            links.step(copies, shares, dash, where="post", label=name, color=_COLOURS[name])
    links.set(title="Links with at most so many (figure 7)", xlabel="copies", xscale="log")
    links.yaxis.set_major_formatter(PercentFormatter(1))

    for name in ("exacast", "published"):
        by_joins = itertools.groupby(report["filter_memory"], key=lambda row: row["joins_per_user"])
        for dash, (joins, grouped) in zip(_DASHES, by_joins, strict=False):
            rows, label = (
                [row for row in grouped if row[f"{name}_bytes"]],
                f"{name}, {joins} a user",
            )
            _line(filters, rows, "groups", f"{name}_bytes", label, color=_COLOURS[name], ls=dash)
        _line(
            headers, report["header_memory"], "groups", f"{name}_bytes", name, color=_COLOURS[name]
        )
    for axes, title in (
        (filters, "Group filters (figure 4)"),
        (headers, "Header cache (figure 5)"),
    ):
        axes.set(title=title, xlabel="groups", xscale="log", yscale="log")
        axes.yaxis.set_major_formatter(EngFormatter("B"))
    return f"FRM: {report['payload']:,} bytes to {report['members']:,} of {report['ases']:,} ASes"


def _masc(report: Report, panels: list[Axes]) -> str:
    use, grib = panels
    _line(use, report["by_day"], "day", "utilization", "of all claimed space")
    _line(use, report["by_day"], "day", "utilization_of_children", "of the children's space")
    use.set(title="Utilisation (figure 2a)", xlabel="days", ylim=(0, 1))
    use.yaxis.set_major_formatter(PercentFormatter(1))
    _line(grib, report["by_day"], "day", "grib_mean", "mean")
    _line(grib, report["by_day"], "day", "grib_max", "largest")
    grib.set(title="G-RIB size (figure 2b)", xlabel="days", ylim=(0, None))
    whose = "the paper's" if report["algorithm"] == "paper" else "exacast's"
    family = f"{report['domains']} domains of {report['children']} children"
    return f"MASC: {whose} algorithm, {family}, waits of {report['wait_hours']} h"


def _bgmp(report: Report, panels: list[Axes]) -> str:
    for axes, title, prefix in zip(panels, ("Mean", "Worst"), ("", "worst_"), strict=True):
        for tree in report["stretch"]:
            _line(axes, report["by_group_size"], "members", prefix + tree, tree, marker=".")
        axes.set(title=f"{title} (figure 4)", xlabel="member domains", xscale="log")
    return f"BGMP: path length over unicast's, on {report['ases']:,} ASes"


def _dcm(report: Report, panels: list[Axes]) -> str:
    tables, joins = panels
    for axes, key, label, style in (
        (tables, "largest_table", "DCM, most loaded router", "C0-"),
        (tables, "largest_with_labels", "the same with others' labels", "C0--"),
        (tables, "pim_largest_table", "PIM-SM, most loaded router", "C1-"),
        (tables, "pim_backbone_table", "PIM-SM, mean in the backbone", "C1:"),
        (joins, "joins", "DCM joins", "C0-"),
        (joins, "labels", "DCM labels", "C0--"),
        (joins, "pim_joins", "PIM-SM joins", "C1-"),
    ):
        _line(axes, report["by_groups"], "groups", key, label, color=style[:2], ls=style[2:])
    tables.set(title="Table entries (figures 8 and 9)", xlabel="groups", ylim=(0, None))
    joins.set(title="Groups told from router to router", xlabel="groups", ylim=(0, None))
    return f"DCM: {report['nodes']} nodes, {report['candidates']} candidates in each area"


def _cm(report: Report, panels: list[Axes]) -> str:
    hops, messages = panels
    for size, rows in itertools.groupby(report["by_size"], key=lambda row: row["routers"]):
        series = list(rows)
        _line(hops, series, "members", "hops", f"{size:,} routers", marker=".")
        _line(messages, series, "members", "messages", f"{size:,} routers", marker=".")
    hops.set(title="Hops to the tree (figures 10 and 11)")
    messages.set(title="Messages for a join")
    for axes in panels:
        axes.set(xlabel="members before the join", xscale="log", ylim=(0, None))
    return "CM: the cost of a join in transit-stub networks"


def _um(report: Report, panels: list[Axes]) -> str:
    titles = {"penalty": "Mean delay over unicast's", "load": "Most tunnels at one DM"}
    shown = itertools.product(titles, ("shared", "source"))
    for figure, (axes, (what, routing)) in enumerate(zip(panels, shown, strict=True), 9):
        rows, errors = (
            [row for row in report[table] if row["routing"] == routing]
            for table in ("by_island_size", "standard_errors")
        )
        for dms, label in (("one", "one DM"), ("several", "several DMs")):
            sizes, means = ([row[key] for row in rows] for key in ("routers", f"{what}_{dms}"))
            bars = [row[f"{what}_{dms}"] for row in errors] or None
            axes.errorbar(sizes, means, bars, label=label, marker=".", capsize=3)
        title = f"{titles[what]}, {routing} trees (figure {figure})"
        axes.set(xlabel="routers in an island", ylim=(0, 1.15 * axes.get_ylim()[1]))
        axes.set_title(title, fontsize="medium")
    return f"UM: {report['islands']} islands of {report['members']} members"
