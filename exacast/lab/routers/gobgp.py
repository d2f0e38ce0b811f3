import json
from typing import Any

import tomli_w

from exacast.lab.routers.common import FOR_CUSTOMERS, Router, RouterPlan
from exacast_bgp.settings import PREFERENCES

_ESTABLISHED = 6
_NEXT_HOP_ATTRIBUTES = (3, 14)


class GoBgp(Router):
    package = "gobgpd"
    program = "gobgpd"
    config_file = "gobgpd.toml"
    tool = ("gobgp", "")  # it finds gobgpd on the node's own loopback
    sessions_query = ("-j", "neighbor")
    routes_query = (("-j", "global", "rib", "-a", "ipv4"), ("-j", "global", "rib", "-a", "ipv6"))

    def config(self, plan: RouterPlan) -> str:
        tag = "{}:{}".format(*FOR_CUSTOMERS)
        sets = {r: [str(p.address) for p in plan.peerings if p.relation == r] for r in PREFERENCES}
        imports, exports = [], []
        for relation in filter(sets.__getitem__, PREFERENCES):
            whom = {"match-neighbor-set": {"neighbor-set": relation}}
            changes: dict[str, Any] = {"set-local-pref": PREFERENCES[relation]}
            if relation != "customer":
                listed = {"set-community-method": {"communities-list": [tag]}}
                changes["set-community"] = {"options": "add", **listed}
                tagged = {"bgp-conditions": {"match-community-set": {"community-set": "tagged"}}}
                exports.append(
                    {"conditions": whom | tagged, "actions": {"route-disposition": "reject-route"}}
                )
            imports.append({"conditions": whom, "actions": {"bgp-actions": changes}})
        policies = {"import": imports, "export": exports}
        return tomli_w.dumps(
            {
                "global": {
                    "config": {"as": plan.asn, "router-id": str(plan.router_id)},
                    "apply-policy": {"config": {f"{way}-policy-list": [way] for way in policies}},
                },
                "neighbors": [
                    {
                        "config": {
                            "neighbor-address": str(peering.address),
                            "peer-as": peering.asn,
                        },
                        "timers": {"config": {"hold-time": plan.hold_time, "connect-retry": 1}},
                    }
                    for peering in plan.peerings
                ],
                "defined-sets": {
                    "neighbor-sets": [
                        {"neighbor-set-name": name, "neighbor-info-list": addresses}
                        for name, addresses in sets.items()
                    ],
                    "bgp-defined-sets": {
                        "community-sets": [
                            {"community-set-name": "tagged", "community-list": [tag]}
                        ]
                    },
                },
                "policy-definitions": [
                    {"name": way, "statements": each} for way, each in policies.items()
                ],
            }
        )

    def start(self, plan: RouterPlan) -> list[str]:
        # Its own prefixes can be given to it only once it runs.
        adding = [
            f"(until gobgp global rib add -a ipv{prefix.version} {prefix}; do sleep 0.2; done) &"
            for prefix in plan.prefixes
        ]
        options = "-p -l warn --pprof-disable --api-hosts 127.0.0.1:50051"
        return [*adding, f'exec {self.locate(self.program)} {options} -f "$DIR/{self.config_file}"']

    def established(self, answer: str) -> int:
        return sum(
            each["state"].get("session_state") == _ESTABLISHED for each in json.loads(answer)
        )

    def best_routes(self, answer: Any) -> dict[str, str]:
        return {
            prefix: attribute["nexthop"]
            for prefix, paths in answer.items()
            for path in paths
            if path["best"] and "neighbor-ip" in path
            for attribute in path["attrs"]
            if attribute["type"] in _NEXT_HOP_ATTRIBUTES
        }
