"""Ways for a border of the `borders` lab's site to fail."""

import os
import signal
from pathlib import Path

from exacast.lab import lifecycle

FAULTS = [
    ("forwarder", "kill"),
    ("standby", "kill"),
    ("forwarder", "hang"),
    ("forwarder", "frmd hangs"),
    ("forwarder", "unplug"),
]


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
            if how == "hang" or b"\0frmd\0" in Path(f"/proc/{pid}/cmdline").read_bytes():
                os.kill(pid, signal.SIGCONT if up else signal.SIGSTOP)
