"""What `exacast show` is told. Field names are public: docs/commands.md lists them."""

import os
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from importlib.metadata import version

from exacast_bgp import router, speaker
from exacast_bgp.link import Inspection
from frmd import interior
from frmd.bgp_link import BgpLink
from frmd.config import NodeConfig
from frmd.control import Report
from frmd.dataplane import counters
from frmd.dataplane.sockets import SocketEngine
from frmd.exabgp import Supervisor
from frmd.frm import border, shim
from frmd.frm.cache import Plan
from frmd.frm.directory import Carrier
from mcastlib.addresses import ANY_SOURCE, Channel, is_routable_group, parse_group, text
from mcastlib.errors import BadInput
from mcastlib.settings import suggest

COUNTER_MEANINGS = {
    "packets": counters.TRAFFIC,
    "drops": counters.DROPS,
    "frm": border.COUNTERS,
    "igmp": interior.COUNTERS,
    "bgp": speaker.COUNTERS | router.COUNTERS,
}

_NO_BGP = Inspection(0, [], settled=False, counters={}, route_count=0, routes=[])


class Reports:
    def __init__(
        self,
        config: NodeConfig,
        frm: border.Border,
        inside: interior.Interior,
        engine: SocketEngine,
        engine_reason: str,
        bgp: BgpLink,
        exabgp: Supervisor,
    ) -> None:
        self._config = config
        self._frm = frm
        self._inside = inside
        self._engine = engine
        self._engine_reason = engine_reason
        self._bgp = bgp
        self._exabgp = exabgp
        self._started = time.monotonic()

    async def show(self, topic: str, group: str | None) -> Report:
        whole: dict[str, Callable[[], Awaitable[Report]]] = {
            "status": self._status,
            "neighbors": self._neighbors,
            "routes": self._routes,
            "carriers": self._carriers,
            "groups": self._groups,
            "flows": self._flows,
            "counters": self._counters,
        }
        of_group = {"members": self._members, "tree": self._tree}
        if topic in whole and group is None:
            return await whole[topic]()
        if topic in of_group and group is not None:
            packed = parse_group(group).packed
            if not is_routable_group(packed):
                raise BadInput(f"{group} is link-local, so it never leaves its LAN")
            return {"group": text(packed), **of_group[topic](packed)}
        if topic in whole:
            raise BadInput(f"show {topic} takes no group")
        if topic in of_group:
            raise BadInput(f"show {topic} needs a group, as in: exacast show {topic} 239.1.1.1")
        raise BadInput(f"there is no {topic!r} to show; {suggest(topic, [*whole, *of_group])}")

    async def _status(self) -> Report:
        bgp = await self._bgp.inspect() or _NO_BGP
        own, sessions = self._frm.advertiser.filter, len(self._config.bgp.neighbors)
        return {
            "version": version("exacast"),
            "pid": os.getpid(),
            "uptime": round(time.monotonic() - self._started, 1),
            "asn": self._config.asn,
            "carrier": str(self._config.frm.carrier),
            "forwarder": str(self._config.frm.endpoint),
            "dataplane": self._engine.name,
            "dataplane_reason": self._engine_reason,
            "exabgp_pid": self._exabgp.pid,
            "exabgp_restarts": self._exabgp.restarts,
            "bgp_process_pid": bgp.pid or None,
            "sessions": sessions,
            "sessions_up": len(bgp.established),
            "settled": bgp.settled or not sessions,
            "carriers": len(self._frm.directory.carriers),
            "groups": len(self._inside.members.groups),
            "filter_bytes": own.size,
            "filter_false_positives": own.false_positives,
            "generation": self._frm.advertiser.generation,
            "flows": len(self._frm.cache.plans),
        }

    async def _neighbors(self) -> Report:
        bgp = await self._bgp.inspect() or _NO_BGP
        established = {session.peer: session for session in bgp.established}
        sessions = [(each, established.get(each.address)) for each in self._config.bgp.neighbors]
        return {
            "sessions": [
                {
                    "address": str(neighbor.address),
                    "asn": neighbor.asn,
                    "relation": neighbor.relation,
                    "frm": neighbor.frm,
                    "state": "established" if session else "down" if bgp.pid else "unknown",
                    "received": session.received if session else 0,
                    "advertised": session.advertised if session else 0,
                }
                for neighbor, session in sessions
            ],
            "next_hops": [
                {
                    "asn": hop.asn,
                    "forwarder": str(hop.endpoint),
                    "leaf": hop.leaf,
                    "customers_only": hop.customers_only,
                }
                for hop in self._frm.transit.current.next_hops
            ],
        }

    async def _routes(self) -> Report:
        bgp = await self._bgp.inspect(routes=True) or _NO_BGP
        return {
            "total": bgp.route_count,
            "routes": [
                {
                    "prefix": str(route.prefix),
                    "next_hop": str(route.next_hop),
                    "as_path": route.as_path,
                    "carrier": route.carrier,
                }
                for route in sorted(bgp.routes, key=lambda r: (r.prefix.version, r.prefix))
            ],
        }

    async def _carriers(self) -> Report:
        carriers = sorted(self._frm.directory.carriers.values(), key=lambda each: each.origin)
        return {
            "carriers": [
                {
                    **_describe(carrier),
                    "forwarder": str(carrier.param.forwarder),
                    "generation": carrier.param.generation,
                    "filter_bytes": carrier.param.filter_size,
                    "bits_set": carrier.bits.count(),
                }
                for carrier in carriers
            ]
        }

    async def _groups(self) -> Report:
        return {
            "lans": [
                {
                    "lan": each.lan.name,
                    "address": text(each.router.address),
                    "querier": text(each.router.querier),
                }
                for each in self._inside.lans.values()
            ],
            "groups": [
                {"group": text(group), **local}
                for group in sorted(self._inside.members.groups)
                for local in self._local_members(group)
            ],
        }

    async def _flows(self) -> Report:
        return {
            "flows": [
                {
                    "source": text(channel.source),
                    "group": text(channel.group),
                    "domains": len(plan.paths),
                    "headers": len(plan.branches),
                    "packets": self._engine.flow_packets(channel),
                }
                for channel, plan in sorted(self._frm.cache.plans.items())
            ]
        }

    async def _counters(self) -> Report:
        bgp = await self._bgp.inspect() or _NO_BGP
        engines = self._engine.counters()
        total = sum(engines.values(), Counter[str]())
        counts: dict[str, Mapping[str, int]] = {
            "packets": total,
            "drops": total,
            "frm": self._frm.counters,
            "igmp": self._inside.counters(),
            "bgp": bgp.counters,
        }
        return {
            **{
                section: {name: counts[section].get(name, 0) for name in names}
                for section, names in COUNTER_MEANINGS.items()
            },
            "engines": {
                engine: {name: count[name] for name in counters.NAMES}
                for engine, count in engines.items()
            },
            "meanings": COUNTER_MEANINGS,
        }

    def _members(self, group: bytes) -> Report:
        directory = self._frm.directory
        remote = directory.one_per_domain(directory.matching(Channel(ANY_SOURCE, group)))
        return {
            "local": self._local_members(group),
            "domains": [_describe(each) for each in sorted(remote, key=lambda each: each.origin)],
        }

    def _tree(self, group: bytes) -> Report:
        """The tree of each local sender, or with none, the tree that a new one would get."""
        cache = self._frm.cache
        plans = {c.source: plan for c, plan in cache.plans.items() if c.group == group}
        plans = plans or {ANY_SOURCE: cache.plan(Channel(ANY_SOURCE, group), 0)}
        trees = [_describe_tree(source, plan) for source, plan in sorted(plans.items())]
        return {"asn": self._config.asn, "trees": trees}

    def _local_members(self, group: bytes) -> list[Report]:
        return [
            {
                "lan": self._inside.lans[lan].lan.name,
                "mode": "exclude" if interest.exclude else "include",
                "sources": [text(source) for source in sorted(interest.sources)],
            }
            for lan, interest in self._inside.members.groups.get(group, {}).items()
        ]


def _describe(carrier: Carrier) -> Report:
    return {"asn": carrier.origin, "prefix": str(carrier.prefix), "path": list(carrier.hops)}


def _describe_tree(source: bytes, plan: Plan) -> Report:
    return {
        "source": text(source) if source else None,
        "paths": [list(path) for path in plan.paths],
        "headers": [
            {
                "first_hop": branch.first_hop,
                "edges": [list(edge) for edge in sorted(branch.edges)],
                "filter_bytes": len(tunnel.header) - shim.FIXED_SIZE,
            }
            for branch, tunnel in zip(plan.branches, plan.flow.tunnels, strict=True)
        ],
    }
