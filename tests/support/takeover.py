"""Ways for a border of the `borders` lab's site to fail."""

import os
import signal

from exacast.lab import lifecycle


def forwarder_of_site(bed, standby=False):
    (node,) = (
        n for n in ("site", "site-b2") if bed.ask(n, "borders")["lans"][0]["here"] != standby
    )
    return node


def fail(bed, node, how):
    _change(bed, node, how, up=False)


def mend(bed, node, how):
    _change(bed, node, how, up=True)


def _change(bed, node, how, up):
    if how == "kill":
        lifecycle.set_node(bed.lab, node, "start" if up else "kill")
    elif how == "unplug":
        lifecycle.set_link(bed.lab, node, "lan1", up)
    else:
        for pid in bed.lab.processes([node]):
            os.kill(pid, signal.SIGCONT if up else signal.SIGSTOP)
