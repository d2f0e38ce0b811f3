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


def _entry(bed, border, source, group):
    """The border's forwarding entry, which names other borders of its domain too."""
    listed = bed.ask(border, "tree", group)["forwarding"]
    return next((entry for entry in listed if entry["source"] == source), {"children": []})


def _is_joined(bed, border, source, group):
    """Whether each border on the way up has the one before as a child."""
    names, entry = _names(bed), _entry(bed, border, source, group)
    while "parent" in entry:
        ours = bed.topology.borders[border]
        if entry["parent"]:
            above = [names[entry["parent"]]]
        else:  # in the root domain, every other border must know
            above = [
                b.name for b in bed.topology.borders_of(ours.domain) if b != ours and not source
            ]
        theirs = [_entry(bed, each, source, group) for each in above]
        if any(str(ours.forwarders[0]) not in each["children"] for each in theirs):
            return False
        if not entry["parent"]:
            return True
        border, entry = above[0], theirs[0]
    return False


def await_tree(bed, group, *borders):
    wait_for(lambda: all(_is_joined(bed, border, None, group) for border in borders))


def await_branch(bed, source, group, *borders):
    wait_for(lambda: all(_is_joined(bed, border, source, group) for border in borders))


def holds_nothing(bed):
    reports = (bed.ask(border, "bgmp") for border in bed.multicast_borders)
    return not any(
        r["total"] or any(peer["joins"] for peer in r["peers"]) for r in reports
    ) and not any(bed.ask(border, "status")["bgmp_groups"] for border in bed.multicast_borders)
