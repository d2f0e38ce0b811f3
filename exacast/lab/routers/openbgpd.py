import json
from typing import Any

from exacast.lab.routers.common import FOR_CUSTOMERS, Router, RouterPlan


class OpenBgpd(Router):
    package = "openbgpd"
    program = "/usr/sbin/bgpd"
    config_file = "bgpd.conf"
    tool = ("bgpctl", '-s "$DIR/bgpd.sock"')
    sessions_query = ("-j", "show", "neighbor")
    routes_query = (("-j", "show", "rib", "selected"),)
    needs_root = True  # it always changes user

    def config(self, plan: RouterPlan) -> str:
        tag = "{}:{}".format(*FOR_CUSTOMERS)
        lines = [f"AS {plan.asn}", f"router-id {plan.router_id}", f"holdtime {plan.hold_time}"]
        lines += [
            "connect-retry 1",
            "fib-update no",
            *(f"network {each}" for each in plan.prefixes),
        ]
        lines += [f"neighbor {each.address} {{ remote-as {each.asn} }}" for each in plan.peerings]
        lines += ["allow from any", "allow to any"]
        for peering in plan.peerings:
            mark = f" community {tag}" * peering.upstream
            lines += [
                f"match from {peering.address} set {{ localpref {peering.preference}{mark} }}"
            ]
            lines += [f"deny to {peering.address} community {tag}"] * peering.upstream
        return "\n".join(lines) + "\n"

    def start(self, plan: RouterPlan) -> list[str]:
        return [
            'echo "socket \\"$DIR/bgpd.sock\\"" > "$DIR/running.conf"',
            f'cat "$DIR/{self.config_file}" >> "$DIR/running.conf"',
            # It chroots into its user's home, which only its service would create.
            'mkdir -p "$DIR/empty"',
            'sed "/^_openbgpd:/s|:/[^:]*:|:$DIR/empty:|" /etc/passwd > "$DIR/passwd"',
            'mount --bind "$DIR/passwd" /etc/passwd',
            f'exec {self.program} -d -f "$DIR/running.conf"',
        ]

    def established(self, answer: str) -> int:
        return sum(
            each["state"] == "Established" for each in json.loads(answer).get("neighbors", ())
        )

    def best_routes(self, answer: Any) -> dict[str, str]:
        routes = answer.get("rib", ())
        return {
            route["prefix"]: route["exit_nexthop"] for route in routes if not route.get("announced")
        }
