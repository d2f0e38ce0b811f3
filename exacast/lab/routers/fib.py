"""`python -m exacast.lab.routers.fib KIND`: copies a router's best routes into the kernel.

Debian's OpenBGPD cannot do that on Linux, and GoBGP only through a matching FRR.
"""

import asyncio
import json
import subprocess
import sys
from ipaddress import ip_address, ip_network

from exacast.lab.routers import ROUTERS
from exacast.lab.routers.common import Router
from exacast_bgp.kernel import KernelRoutes, watch_links

_POLL = 0.25


async def _best_routes(router: Router) -> dict[str, str]:
    routes: dict[str, str] = {}
    for query in router.routes_query:
        answer = await asyncio.to_thread(
            subprocess.run, [router.tool[0], *query], capture_output=True
        )
        if answer.returncode == 0:
            routes |= router.best_routes(json.loads(answer.stdout))
    return routes


async def _copy(router: Router) -> None:
    kernel, before = KernelRoutes(), dict[str, str]()
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(kernel.run())
        tasks.create_task(watch_links(kernel.reinstall, lambda _: None))
        while True:
            routes = await _best_routes(router)
            for prefix in before.keys() | routes.keys():
                kernel.route(
                    ip_network(prefix), ip_address(routes[prefix]) if prefix in routes else None
                )
            before = routes
            await asyncio.sleep(_POLL)


if __name__ == "__main__":
    asyncio.run(_copy(ROUTERS[sys.argv[1]]))
