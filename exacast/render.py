"""Reports as text. `--json` prints the very same reports, so nothing is computed here."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.tree import Tree

from exacast import address_map

Report = dict[str, Any]

_TIMES = ("expires", "until")
_TITLES = {"lans": "LANs", "local": "Members here", "dms": "DMs", "other_dms": "Other DMs"} | {
    p: p.upper() for p in ("bgp", "masc", "bgmp", "dcm", "cm")
}

# Names from files and peers are text, never markup.
_console = Console(markup=False, highlight=False, emoji=False)
if not _console.is_terminal:
    _console.width = 200


def line(words: str = "", style: str | None = None) -> None:
    _console.print(words, style=style, soft_wrap=True)


def show(topic: str, report: Report) -> None:
    special: dict[str, Callable[[Report], None]] = {
        "status": fields,
        "routes": partial(_some, "routes"),
        "leases": partial(_some, "leases"),
        "masc": _masc,
        "mrib": partial(_some, "routes"),
        "bgmp": _bgmp,
        "dcm": _dcm,
        "cm": _cm,
        "tree": _trees,
        "counters": _counters,
    }
    special.get(topic, _lists)(report)


def fields(report: Report) -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    for key, value in report.items():
        table.add_row(_heading(key), _field(key, value))
    _console.print(table)


def simulation(report: Report) -> None:
    fields({key: value for key, value in report.items() if not isinstance(value, list)})
    line()
    for title, rows in report.items():
        if title != "notes" and isinstance(rows, list):
            # A long series is thinned, so that its last row stays.
            step = len(rows) // 12 if len(rows) > 40 else 1
            title += f", one row in {step}" * (step > 1)
            _table(title, [flat(row) for row in rows[::-step][::-1]])
    for note in report.get("notes", ()):
        line(note)


def flat(row: Report) -> Report:
    return {key: value for key, value in row.items() if not isinstance(value, list)}


def lab_status(report: Report) -> None:
    state = "converged" if report["converged"] else "not converged"
    line(f"Lab {report['name']} is up and {state}. Its files are in {report['directory']}.")
    _table("borders", report["borders"])
    if report["routers"]:
        _table("routers", report["routers"])
    families = (report["addresses"], report["addresses6"])
    _table(
        "hosts", [{"name": h, "addresses": [f[h] for f in families if f]} for h in report["hosts"]]
    )
    if report["gid"]:
        line(f"UM's GID is {report['gid']}, and its key is in {report['directory']}/um.key.")
    if hosts := report["hosts"][bool(report["gid"]) :]:
        for host, verb in ((hosts[-1], "recv"), (hosts[0], "send")):
            line(f"  exacast lab exec {report['name']} {host} -- exacast {verb} {report['group']}")


def um_status(report: Report) -> None:
    for each in (*report["rendezvous"], *report["agents"]):
        title = f"The agent of {each['gid']}" if "gid" in each else "The rendezvous"
        line(title, "bold")
        tables = {
            key: each[key] for key in ("dms", "other_dms", "tunnels", "routes") if key in each
        }
        hidden = ("version", "kind", "gid", "counters", *tables)
        fields({key: value for key, value in each.items() if key not in hidden})
        line()
        _lists({key: rows for key, rows in tables.items() if rows or key != "routes"})
        _table(
            "counters", [{"counter": name, "total": n} for name, n in each["counters"].items() if n]
        )


def demo(report: Report) -> None:
    domains = {domain["asn"]: domain for domain in report["domains"]}
    root = report["tree"]["root"]
    source = next((asn for asn, d in domains.items() if d["name"] == report["source"]), root)
    routers = [each for each in report["routers"] if "role" in each]

    by_borders = report["protocol"] not in ("cm", "um")

    def label(asn: int) -> str:
        if not by_borders:
            return str(domains[asn]["name"])
        counts = ", ".join(f"{n} {way}" for way, n in _journeys(domains[asn]).items())
        return f"{domains[asn]['name']}  {counts}"

    def role(domain: Report) -> str:
        roles = {"sender": domain["asn"] == source, "member": domain["member"]}
        roles["root"] = domain["asn"] == root != source
        return ", ".join(role for role, applies in roles.items() if applies)

    line()
    columns = ("name", "asn", "providers")
    _table("topology", [{k: d[k] for k in columns} | {"role": role(d)} for d in domains.values()])
    if routers:
        keys = ("name", "area", "role") if by_borders else ("name", "role")
        _table("inside", [{key: r[key] for key in keys} | _journeys(r) for r in routers])
        plain = ", ".join(each["name"] for each in report["routers"] if "role" not in each)
        line(f"These route only unicast: {plain}.\n")
    if "agents" in report:
        _table("agents", report["agents"])
    line("The tree, with what each border counted" if by_borders else "The tunnels", "bold")
    _console.print(_tree(root, report["tree"]["paths"], label))
    on_tree = {root, *(asn for path in report["tree"]["paths"] for asn in path)}
    for asn in sorted(domains.keys() - on_tree):
        line(f"off the tree: {label(asn)}")
    line()
    columns_of_receiver = ("host", "received", "missed", "duplicates", "delay_ms")
    _table("receivers", [{k: r[k] for k in columns_of_receiver} for r in report["receivers"]])
    nodes = [*domains.values(), *routers]
    copies = sum(
        d["packets"]["tunnel_out"] + d["packets"]["lan_out"] for d in nodes if d["packets"]
    )
    by_kernel = sum(node["copies_by_kernel"] for node in nodes)
    line(f"Data plane: {report['dataplane']} ({report['dataplane_reason']}).")
    if "agents" not in report:
        line(f"The kernel made {by_kernel} of {copies} copies.")
    outcome = f"{report['sent']} sent, {report['missed']} missed, {report['duplicates']} duplicates"
    style = "bold red" if report["missed"] or report["duplicates"] else "bold green"
    line(f"{outcome}, in {report['seconds']} s all told.", style)


def _journeys(node: Report) -> Report:
    packets = node["packets"] or Counter()
    arrived = packets["lan_in"] + packets["tunnel_in"]
    return {"in": arrived, "passed on": packets["tunnel_out"], "to its LAN": packets["lan_out"]}


def reload(report: Report) -> None:
    for change in report["changes"]:
        old, new = (json.dumps(change[side], ensure_ascii=False) for side in ("old", "new"))
        restart = "  (needs a restart)" * change["needs_restart"]
        if change["old"] is None:
            line(f"+ {change['key']}: {new}{restart}", "green")
        elif change["new"] is None:
            line(f"- {change['key']}: {old}{restart}", "red")
        else:
            line(f"~ {change['key']}: {old} -> {new}{restart}", "yellow")
    outcome = "Reloaded." if report["applied"] else "Nothing was applied."
    line(outcome if report["changes"] else "Nothing has changed.")


def findings(report: Report) -> None:
    for finding in report["findings"]:
        line(f"{finding['check']}: {finding['problem']}", "bold")
        line(f"  {finding['mend']}\n")
    if not report["findings"]:
        line("Nothing wrong was found.")


def ping(report: Report) -> None:
    line(f"Sent {report['sent']} to {report['group']}, as {report['source']}.")
    if report["members_here"]:
        line("This border has members too.")
    _table("domains", report["domains"])


def trace(report: Report) -> None:
    def label(answer: Report) -> str:
        notes = [f"{answer['delay_ms']} ms" if answer["previous"] else "here"]
        notes += ["members"] * answer["members"]
        notes += [f"dropped: {answer['dropped']}"] * bool(answer["dropped"])
        return f"AS{answer['asn']} {answer['forwarder']}  {', '.join(notes)}"

    line(f"From {report['source']} to {report['group']}", "bold")
    root, unplaced = Tree(label(report["here"])), sorted(report["answers"], key=lambda a: a["asn"])
    nodes = {report["here"]["forwarder"]: root}
    while unplaced:
        answer = next((each for each in unplaced if each["previous"] in nodes), None)
        if answer is None:
            heard = {each["forwarder"] for each in unplaced}
            silent = min((each["previous"] for each in unplaced), key=heard.__contains__)
            nodes[silent] = root.add(f"... {silent}  no answer")
            continue
        unplaced.remove(answer)
        nodes.setdefault(answer["forwarder"], nodes[answer["previous"]].add(label(answer)))
    _console.print(root)


def _lists(report: Report) -> None:
    for key, value in report.items():
        if isinstance(value, list):
            _table(key, value)


def _some(things: str, report: Report) -> None:
    _table(things, report[things])
    if report["total"] > len(report[things]):
        line(f"These are {len(report[things])} of {report['total']} {things}.")


def _masc(report: Report) -> None:
    _table("peers", report["peers"])
    for space in report["spaces"]:
        owners = {None: "The pool", report["asn"]: "Our own space"}
        whose = owners.get(space["owner"], f"AS{space['owner']}'s space")
        title = f"{whose}, {space['prefix']}{', draining' * space['draining']}"
        line(f"{title}: {space['free']} addresses free", "bold")
        parts = [(part["prefix"], part["state"]) for part in space["parts"]]
        line(f"[{address_map.draw(space['prefix'], parts)}]")
        if space["parts"]:
            _rows(space["parts"])
        else:
            line()
    line(f"{address_map.LEGEND}\n" if report["spaces"] else "No parent has offered space yet.\n")
    _table("utilization", report["utilization"])


def _bgmp(report: Report) -> None:
    _table("peers", report["peers"])
    _table("ranges", report["ranges"])
    _some("entries", report | {"entries": _entries(report)})


def _dcm(report: Report) -> None:
    if "group" in report:
        fields({key: value for key, value in report.items() if key != "flows"})
        line()
        _table("flows", report["flows"])
        return
    line(f"Area {report['area']} has the routers {', '.join(report['routers'])}.\n")
    _table("sessions", report["sessions"])
    _table("cores", report["cores"])
    _some("entries", report)


def _cm(report: Report) -> None:
    def pairs(row: Report, key: str) -> Report:
        return row | {key: [f"{a}-{b}" for a, b in row[key]]}

    if "sessions" in report:
        _table("sessions", report["sessions"])
    if forwarder := report["forwarder"]:
        _table("the forwarder's rows", forwarder["rows"])
        _table("its reservations", forwarder["reservations"])
    if gateway := report["gateway"]:
        line(f"This is {'the active' if gateway['active'] else 'a backup'} gateway.", "bold")
        fields(
            {key: gateway[key] for key in ("root", "tunnel_end", "ospf_error") if key in gateway}
        )
        line()
        lists = gateway | {"groups": [pairs(each, "hops") for each in gateway.get("groups", ())]}
        _lists(lists if gateway["active"] else {})
    if root := report["root"]:
        _table("the root controller's groups", [pairs(each, "tunnels") for each in root["groups"]])


def _entries(report: Report) -> list[Report]:
    def name(target: str | None) -> str | None:
        return f"AS{asn} ({target})" if (asn := report["domains"].get(target)) else target

    return [
        {
            "entry": f"({entry['source'] or '*'}, {entry['group']})",
            "parent": name(entry["parent"]),
            "children": ", ".join(str(name(each)) for each in entry["children"]) or None,
        }
        for entry in report["entries"]
    ]


def _trees(report: Report) -> None:
    line(f"{report['group']} goes by {' and '.join(map(str.upper, report['protocols']))}.")
    if "bgmp" in report["protocols"]:
        if root := report["root"]:
            way = "here" if root["peer"] == "interior" else f"by way of {root['peer']}"
            line(f"Its route is {root['prefix']}, from AS{root['root'] or ' unknown'}: {way}.\n")
        else:
            line("No way to a root is known; a source-specific group needs none.\n")
        _table("entries", _entries(report))
    for tree in report["trees"]:
        line(f"From {tree['source'] or 'any sender here'} to {report['group']}", "bold")
        members = {path[-1] for path in tree["paths"]}
        labels = {
            asn: f"AS{asn}" + " (member)" * (asn in members) for p in tree["paths"] for asn in p
        }
        labels[report["asn"]] = f"AS{report['asn']} (here)"
        _console.print(_tree(report["asn"], tree["paths"], labels.__getitem__))
        edges = [" ".join(f"{a}>{b}" for a, b in header["edges"]) for header in tree["headers"]]
        _table("headers", [h | {"edges": e} for h, e in zip(tree["headers"], edges, strict=True)])


def _counters(report: Report) -> None:
    engines = report["engines"]
    rows = [
        {"counter": f"{section}.{name}", "total": count}
        | {
            engine: counts[name] if section in ("packets", "drops") else ""
            for engine, counts in engines.items()
        }
        | {"meaning": report["meanings"][section][name]}
        for section in report["meanings"]
        for name, count in report[section].items()
        if count or section == "packets"
    ]
    _table("counters (those of drops and faults show once they rise)", rows)


def _tree(root: int, paths: Iterable[Sequence[int]], label: Callable[[int], str]) -> Tree:
    nodes: dict[tuple[int, ...], Tree] = {(): Tree(label(root))}
    for path in map(tuple, paths):
        for depth in range(1, len(path) + 1):
            if path[:depth] not in nodes:
                nodes[path[:depth]] = nodes[path[: depth - 1]].add(label(path[depth - 1]))
    return nodes[()]


def _table(title: str, rows: Sequence[Report]) -> None:
    title = _TITLES.get(title) or _heading(title).capitalize()
    if not rows:
        line(f"{title}: none\n")
        return
    line(title, "bold")
    _rows(rows)


def _rows(rows: Sequence[Report]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for key, value in rows[0].items():
        table.add_column(
            _heading(key), justify="right" if type(value) is int else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(_field(key, value) for key, value in row.items()))
    _console.print(table)
    line()


def _heading(key: str) -> str:
    return key.replace("_", " ")


def _field(key: str, value: object) -> str:
    if key in _TIMES and isinstance(value, int):
        return f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return _cell(value)


def _cell(value: object) -> str:
    match value:
        case None | []:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.2g}" if value < 0.01 else str(value)
        case list():
            return " ".join(map(_cell, value))
        case Mapping():
            return ", ".join(f"{key} {_cell(part)}" for key, part in value.items())
    return str(value)
