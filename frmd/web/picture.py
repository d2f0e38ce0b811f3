"""The status page's pictures, in SVG."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import ip_network

from frmd.control import Report
from frmd.web.markup import Markup, join, tag

MOST_PATHS = 60

_WIDTH, _HEIGHT, _COLUMN, _ROW = 132, 40, 176, 50


@dataclass
class Box:
    title: str
    caption: str = ""
    style: str = ""
    below: dict[object, "Box"] = field(default_factory=dict)


def frm_tree(asn: int, tree: Report) -> Markup:
    root = Box(f"AS{asn}", "here", "here")
    for path in tree["paths"][:MOST_PATHS]:
        box = root
        for hop in path:
            box = box.below.setdefault(hop, Box(f"AS{hop}", "transit"))
        box.caption, box.style = "members", "member"
    return _draw(root)


def bgmp_tree(asn: int, entry: Report, domains: dict[str, int]) -> Markup:
    """A border knows its parent and its children, and no more of the tree."""

    def box(target: str) -> Box:
        return (
            Box(f"AS{domains[target]}", target)
            if target in domains
            else Box("interior", "our domain", "member")
        )

    here = Box(
        f"AS{asn}", "here", "here", {each: box(each) for each in entry["children"][:MOST_PATHS]}
    )
    if entry["parent"] is None:
        return _draw(here)
    parent = box(entry["parent"])
    parent.below["here"] = here
    return _draw(parent)


def address_map(space: Report) -> Markup:
    whole = ip_network(space["prefix"])

    def part(described: Report) -> Markup:
        prefix = ip_network(described["prefix"])
        start = (int(prefix.network_address) - int(whole.network_address)) / whole.num_addresses
        width = max(0.4, 100 * prefix.num_addresses / whole.num_addresses)
        title = tag("title", f"{described['prefix']}: {described['state']}")
        return tag(
            "rect",
            title,
            x=f"{100 * start:.3f}%",
            width=f"{width:.3f}%",
            height=18,
            class_=described["state"].replace(" ", "-"),
        )

    ground = tag("rect", width="100%", height=18, class_="free")
    return tag(
        "svg", ground, *map(part, space["parts"]), width="100%", height=18, class_="map", role="img"
    )


def _draw(root: Box) -> Markup:
    shapes: list[Markup] = []
    rows = iter(range(MOST_PATHS + 1))
    extent = [0.0, 0.0]

    def place(box: Box, x: float) -> float:
        """Leaves take a row each, and a box stands in the middle of those below it."""
        heights = [place(each, x + _COLUMN) for each in box.below.values()]
        y = (heights[0] + heights[-1]) / 2 if heights else 2.0 + _ROW * next(rows)
        shapes.extend(_edges(x + _WIDTH, y, heights))
        middle = x + _WIDTH / 2
        shapes.append(
            tag(
                "g",
                tag("rect", x=x, y=y, width=_WIDTH, height=_HEIGHT, rx=6),
                tag("text", box.title, x=middle, y=y + 17),
                tag("text", box.caption, x=middle, y=y + 32, class_="caption"),
                class_=box.style,
            )
        )
        extent[:] = max(extent[0], x + _WIDTH + 2), max(extent[1], y + _HEIGHT + 2)
        return y

    place(root, 2)
    return tag("svg", join(shapes), width=extent[0], height=extent[1], class_="tree", role="img")


def _edges(x: float, y: float, heights: list[float]) -> Iterator[Markup]:
    end, middle = x + _COLUMN - _WIDTH, _HEIGHT / 2
    for height in heights:
        bend = f"{(x + end) / 2} {y + middle} {(x + end) / 2} {height + middle}"
        yield tag("path", d=f"M{x} {y + middle} C{bend} {end} {height + middle}")
