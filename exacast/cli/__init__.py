"""The `exacast` command.

Commands import what they need when they run: `lab exec`, `show` and `recv` are typed often, and
should not wait for the libraries that only `lab up` uses.
"""

import sys

from exacast.cli import cm, lab, leases, node, operate, sim, um
from mcastlib.errors import Failure

_INTERRUPTED = 130

app = node.app
app.add_typer(operate.app)
app.add_typer(leases.app)
app.add_typer(cm.app, name="cm")
app.add_typer(um.app, name="um")
app.add_typer(lab.app, name="lab")
app.add_typer(sim.app, name="sim")


def main() -> None:
    try:
        app(prog_name="exacast")
    except Failure as error:
        print(f"exacast: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
