"""BGMP's state in a lab, with borders by their names."""

from tests.support.labs import wait_for


def _names(bed):
    return {str(b.forwarders[0]): name for name, b in bed.topology.borders.items()}


def entries(bed, border, group):
    """Each source, or "*", with its parent and children."""
    names = _names(bed) | {"interior": "interior", None: None}
    return {
        entry["source"] or "*": (names[entry["parent"]], sorted(map(names.get, entry["children"])))
        for entry in bed.ask(border, "tree", group)["entries"]
    }


def _lists(bed, border, source, group):
    """The border's forwarding entry: its parent and its children, other borders of ours too."""
    for entry in bed.ask(border, "tree", group)["forwarding"]:
        if entry["source"] == source:
            return entry["parent"], entry["children"]
    return None, []


def _is_joined(bed, border, source, group):
    """Whether each border on the way up has the one before as a child."""
    names, domain = _names(bed), bed.topology.borders[border].domain
    while True:
        ours = str(bed.topology.borders[border].forwarders[0])
        parent, _ = _lists(bed, border, source, group)
        inside = [b.name for b in bed.topology.borders_of(domain) if b.name != border]
        if parent is None:
            known = bed.ask(border, "tree", group)["forwarding"]
            return bool(known) and all(
                source or ours in _lists(bed, other, None, group)[1] for other in inside
            )
        if ours not in _lists(bed, names[parent], source, group)[1]:
            return False
        border, domain = names[parent], bed.topology.borders[names[parent]].domain


def await_tree(bed, group, *borders):
    wait_for(lambda: all(_is_joined(bed, border, None, group) for border in borders))


def await_branch(bed, source, group, *borders):
    wait_for(lambda: all(_is_joined(bed, border, source, group) for border in borders))


def holds_nothing(bed):
    reports = (bed.ask(border, "bgmp") for border in bed.multicast_borders)
    return not any(
        r["total"] or any(peer["joins"] for peer in r["peers"]) for r in reports
    ) and not any(bed.ask(border, "status")["bgmp_groups"] for border in bed.multicast_borders)
