"""conf/labs/um.toml, as its hosts see it."""

from exacast.lab import lifecycle, universal
from tests.support.labs import wait_for

GROUP = "239.1.1.1"


def status(bed, node):
    return universal.status(bed.lab, node)


def agents(bed):
    reports = {node: status(bed, node) for node in bed.topology.spec.um.agents}
    return {node: report for node, report in reports.items() if report}


def dm_of_office(bed):
    (node,) = (n for n in ("office-h1", "office-h2") if status(bed, n)["state"] == "dm")
    return node


def settle(bed):
    wait_for(lambda: universal.obstacle(bed.lab, bed.topology) is None, 40)


def restart(bed, *nodes):
    for node in nodes:
        lifecycle.set_node(bed.lab, node, "start")
    settle(bed)
