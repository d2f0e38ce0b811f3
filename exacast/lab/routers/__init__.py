"""Stock routers in a lab: their configurations, how to start them, and how to ask them things.

Each follows the policy of the standalone speaker. It prefers customers, then peers, then
providers. It tags what it learns from a peer or provider, and offers that to customers alone.
"""

from exacast.lab.routers import bird, frr, gobgp, openbgpd
from exacast.lab.routers.common import Router

ROUTERS: dict[str, Router] = {
    "frr": frr.Frr(),
    "bird": bird.Bird(),
    "gobgp": gobgp.GoBgp(),
    "openbgpd": openbgpd.OpenBgpd(),
}
