"""Reports on FRM."""

import asyncio
from dataclasses import asdict

from frmd import forwarder_link, probes
from frmd.control import Report
from frmd.frm import border, shim
from frmd.frm.directory import Carrier, one_per_domain
from frmd.frm.planning import Plan
from frmd.frm.settings import FrmSettings
from frmd.frm_service import FrmService
from frmd.reports import counter_sections
from mcastlib.addresses import ANY_SOURCE, Channel, text
from mcastlib.forwarding import NeighborChannel, Usage

MEANINGS = {
    "frm": border.COUNTERS | forwarder_link.COUNTERS,
    "probes": probes.COUNTERS,
}


class FrmReporter:
    def __init__(
        self, asn: int, settings: FrmSettings, service: FrmService, prober: probes.Prober
    ) -> None:
        self._prober = prober
        self._asn = asn
        self._settings = settings
        self._service = service
        self._border = service.border
        self.topics = {
            "status": self._status,
            "neighbors": self._next_hops,
            "carriers": self._carriers,
            "flows": self._flows,
            "accounting": self._accounting,
            "stops": self._stops,
            "counters": self._counters,
        }
        self.group_topics = {"members": self._members, "tree": self._tree}

    async def _status(self) -> Report:
        advertiser = self._border.advertiser
        announced = advertiser.history.latest
        return {
            "carrier": str(self._settings.carrier),
            "carriers": len(self._border.directory.carriers),
            "filter_bytes": announced.size,
            "filter_false_positives": announced.false_positives,
            "filter_digest": announced.digest.hex(),
            "generation": advertiser.generation,
            "flows": len(self._border.plans()),
        }

    async def _next_hops(self) -> Report:
        return {
            "next_hops": [
                {
                    "asn": hop.asn,
                    "forwarder": str(hop.endpoint),
                    "leaf": hop.leaf,
                    "customers_only": hop.customers_only,
                }
                for hop in self._border.transit.current.next_hops
            ]
        }

    async def _carriers(self) -> Report:
        carriers = self._border.directory.carriers.values()
        return {
            "carriers": [
                {
                    **_describe(carrier),
                    "forwarder": str(carrier.param.forwarder),
                    "generation": carrier.param.generation,
                    "filter_bytes": carrier.version.size,
                    "bits_set": carrier.bits.count(),
                    "filter_digest": carrier.version.digest.hex(),
                    "repairing": carrier.behind,
                }
                for carrier in sorted(
                    carriers, key=lambda c: (c.origin, c.prefix.version, c.prefix)
                )
            ]
        }

    async def _flows(self) -> Report:
        return {
            "flows": [
                {
                    "source": text(key.channel.source),
                    "group": text(key.channel.group),
                    "relayed": key.relayed,
                    "domains": len(plan.paths),
                    "headers": len(plan.branches),
                    "packets": self._service.engine.usage(key).packets,
                }
                for key, plan in sorted(self._border.plans().items())
            ]
        }

    async def _accounting(self) -> Report:
        totals = dict(self._service.ledger.totals)
        reached: dict[bytes, set[int]] = {}
        for key, plan in self._border.plans().items():
            group, usage = key.channel.group, self._service.engine.usage(key)
            if usage.copies:
                totals[group] = totals.get(group, Usage()) + usage
                reached.setdefault(group, set()).update(path[-1] for path in plan.paths)
        return {
            "groups": [
                {
                    "group": text(group) if group else "others",
                    "domains": len(reached.get(group, ())),
                }
                | asdict(usage)
                for group, usage in sorted(totals.items())
            ]
        }

    async def _stops(self) -> Report:
        now, rules = asyncio.get_running_loop().time(), self._border.rules

        def describe(stream: NeighborChannel, until: float | None) -> Report:
            source, group = map(text, stream.channel)
            seconds = round((until or now) - now)
            return {"asn": stream.asn, "source": source, "group": group, "seconds_left": seconds}

        return {
            "asked_by_us": [
                describe(NeighborChannel(upstream.asn, channel), until) | {"forwarder": str(to)}
                for to, upstream in self._border.requests.upstreams.items()
                for channel, until in upstream.asked.items()
            ],
            "asked_of_us": [
                describe(each, rules.timers.due(each)) for each in sorted(rules.timers)
            ],
        }

    async def _counters(self) -> Report:
        counts = {"frm": self._border.counters, "probes": self._prober.counters}
        return counter_sections(MEANINGS, counts)

    def _members(self, group: bytes) -> Report:
        remote = one_per_domain(self._border.directory.matching(Channel(ANY_SOURCE, group)))
        return {
            "domains": [_describe(each) for each in sorted(remote, key=lambda each: each.origin)]
        }

    def _tree(self, group: bytes) -> Report:
        """The tree of each local sender, or with none, the tree that a new one would get."""
        root = self._service.engine.model.rootward(group)
        protocols = ["bgmp"] * (root is not None) + ["frm"] * (root is None or root.also_frm)
        if "frm" not in protocols:
            return {"asn": self._asn, "protocols": protocols, "trees": []}
        cache = self._border.caches[False]
        plans = {c.source: plan for c, plan in cache.plans.items() if c.group == group}
        plans = plans or {ANY_SOURCE: cache.plan(Channel(ANY_SOURCE, group), 0)}
        trees = [_describe_tree(source, plan) for source, plan in sorted(plans.items())]
        return {"asn": self._asn, "protocols": protocols, "trees": trees}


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
