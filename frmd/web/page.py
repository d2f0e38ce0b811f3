"""The status page. It has no scripts, and loads nothing else."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from urllib.parse import urlencode

from frmd.control import Report, Show
from frmd.web import picture
from frmd.web.markup import Markup, join, tag
from mcastlib.errors import Failure
from migp.cm.settings import rate_text

MOST_ROWS = 100

_REFRESH = 5
_MOST_TREES = 4
_STYLE = Markup(files(__package__).joinpath("page.css").read_text())


async def render(show: Show, group: str | None) -> str:
    status = await show("status", None)
    sections = [_section("Peers", _peers(await show("peers", None)))]
    if "carrier" in status:
        groups = await _groups(show, status)
        sections += [_section("Groups", _group_list(groups))]
        if chosen := group or next(iter(groups), None):
            sections += [_section(f"The tree of {chosen}", await _tree(show, chosen), "wide")]
    if "dcm_area" in status:
        sections += [_section(f"DCM, area {status['dcm_area']}", _area(await show("dcm", None)))]
    if "cm_roles" in status:
        sections += [_section(f"CM: {', '.join(status['cm_roles'])}", _cm(await show("cm", None)))]
    if "masc_peers" in status:
        sections += [_section("MASC space", join(_spaces(await show("masc", None))))]
    sections += [_section("Drops", _drops(await show("counters", None)))]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width"),
        tag("meta", http_equiv="refresh", content=_REFRESH),
        tag("title", f"AS{status['asn']} - exacast"),
        tag("style", _STYLE),
    )
    return "<!doctype html>" + tag(
        "html", head, tag("body", _header(status), tag("main", *sections)), lang="en"
    )


def _header(status: Report) -> Markup:
    facts = [status["mode"], f"exacast {status['version']}", f"up {status['uptime']:.0f} s"]
    if "dataplane" in status:
        facts[1:1] = [f"forwarder {status['forwarder']}", f"{status['dataplane']} engine"]
    troubles = [f"The LAN {name} is missing." for name in status.get("lans_missing", ())]
    troubles += [f"The last reload failed: {status['reload_error']}"] * bool(status["reload_error"])
    return tag(
        "header",
        tag("h1", f"AS{status['asn']}"),
        tag("p", " · ".join(facts)),
        *(tag("p", each, class_="trouble") for each in troubles),
    )


def _peers(peers: Report) -> Markup:
    rows = [
        (
            protocol.upper(),
            f"AS{peer['asn']}",
            peer["address"],
            peer.get("relation") or peer.get("role") or peer.get("link") or "",
            tag(
                "span",
                peer["state"],
                class_="good" if peer["state"] == "established" else "trouble",
                title=peer.get("last_error") or "",
            ),
        )
        for protocol, listed in peers.items()
        for peer in listed
    ]
    return _table(("Protocol", "Domain", "Address", "Relation", "State"), rows)


async def _groups(show: Show, status: Report) -> dict[str, list[str]]:
    """Each group that this border has to do with, and how. Those with senders here come first."""
    groups: dict[str, list[str]] = {}
    for flow in (await show("flows", None))["flows"]:
        groups.setdefault(flow["group"], []).append(f"sender {flow['source']}")
    for entry in (await show("bgmp", None))["entries"] if "bgmp_peers" in status else ():
        groups.setdefault(entry["group"].partition("/")[0], []).append("on a BGMP tree")
    for each in (await show("groups", None))["groups"]:
        place = f"on {each['lan']}" if each["lan"] else f"at {each['border']}"
        groups.setdefault(each["group"], []).append(f"members {place}")
    return groups


def _group_list(groups: dict[str, list[str]]) -> Markup:
    rows = [
        (
            tag("a", group, href=f"?{urlencode({'group': group})}"),
            ", ".join(list(dict.fromkeys(roles))[:4]),
        )
        for group, roles in list(groups.items())[:MOST_ROWS]
    ]
    return _table(("Group", "Here"), rows, len(groups))


async def _tree(show: Show, group: str) -> Markup:
    try:
        report = await show("tree", group)
    except Failure as error:
        return tag("p", error, class_="trouble")
    figures = [
        (f"FRM, from {tree['source'] or 'any sender here'}", picture.frm_tree(report["asn"], tree))
        for tree in report["trees"][:_MOST_TREES]
    ]
    figures += [
        (
            f"BGMP, from {entry['source']}"
            if entry["source"]
            else "BGMP's shared tree, with the root to the left",
            picture.bgmp_tree(report["asn"], entry, report["domains"]),
        )
        for entry in report.get("entries", ())[:_MOST_TREES]
    ]
    drawn = join(tag("figure", tag("figcaption", caption), svg) for caption, svg in figures)
    return drawn or tag("p", "It goes by BGMP, and this border is not on its tree.")


def _area(report: Report) -> Markup:
    cores = [(each["address"], each["ranges"], each["via"] or "no way") for each in report["cores"]]
    entries = [
        (e["group"], e["core"] or "none", ", ".join(e["children"])) for e in report["entries"]
    ]
    return join(
        [
            _table(("Candidate", "Ranges", "Via"), cores),
            _table(("Group", "DCR", "Routers below"), entries, report["total"]),
        ]
    )


def _cm(report: Report) -> Markup:
    columns = {
        ("forwarder", "rows"): ("Group", "Source", "Ports"),
        ("gateway", "groups"): ("Group", "Closed", "LANs", "Senders", "Outside"),
        ("gateway", "links"): ("Forwarder", "Interface", "Reservable", "Reserved"),
        ("root", "groups"): ("Group", "Domains", "Depth"),
    }

    def cell(heading: str, row: Report) -> object:
        match value := row[heading.lower()]:
            case list():
                return ", ".join(map(str, value))
            case bool():
                return "yes" if value else "no"
            case int() if heading.startswith("Reserv"):
                return rate_text(value)
        return "" if value is None else value

    parts = []
    for (role, part), headings in columns.items():
        if rows := (report[role] or {}).get(part):
            parts += [tag("p", f"The {role}'s {part}")]
            parts += [_table(headings, [[cell(each, row) for each in headings] for row in rows])]
    return join(parts) or tag("p", "None.")


def _spaces(report: Report) -> Iterator[Markup]:
    owners = {None: "The pool", report["asn"]: "Our own space"}
    for space in report["spaces"][:MOST_ROWS]:
        whose = owners.get(space["owner"], f"AS{space['owner']}'s space")
        caption = tag("figcaption", f"{whose}, {space['prefix']}: {space['free']:,} addresses free")
        yield tag("figure", caption, picture.address_map(space), class_="space")
    states = dict.fromkeys(part["state"] for space in report["spaces"] for part in space["parts"])
    keys = (
        tag("span", state, class_=f"key {state.replace(' ', '-')}") for state in (*states, "free")
    )
    yield tag("p", *keys) if report["spaces"] else tag("p", "No parent has offered space yet.")


def _drops(report: Report) -> Markup:
    meanings = report["meanings"].get("drops", {})
    rows = [(name, f"{n:,}", meanings[name]) for name in meanings if (n := report["drops"][name])]
    return _table(("Counter", "Count", "Meaning"), rows)


def _section(title: str, content: Markup, style: str = "") -> Markup:
    return tag("section", tag("h2", title), content, class_=style)


def _table(headings: Sequence[str], rows: Sequence[Sequence[object]], total: int = 0) -> Markup:
    if not rows:
        return tag("p", "None.")
    shown, total = rows[:MOST_ROWS], max(total, len(rows))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in shown)
    table = tag("table", tag("tr", *(tag("th", each) for each in headings)), *body)
    return join(
        [table, *[tag("p", f"These are {len(shown)} of {total:,}.")] * (total > len(shown))]
    )
