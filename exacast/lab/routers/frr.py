import json
from pathlib import Path

from exacast.lab.routers.common import FOR_CUSTOMERS, InContainer, Router, RouterPlan
from exacast_bgp.settings import PREFERENCES


class Frr(Router):
    package = "frr"
    program = "/usr/lib/frr/bgpd"
    config_file = "frr.conf"
    tool = ("vtysh", '--vty_socket "$DIR" --config_dir "$DIR"')
    sessions_query = ("-c", "show bgp neighbors json")
    in_container = InContainer(
        # Its daemons ask for SYS_ADMIN at their start, and end if they are refused.
        ("NET_ADMIN", "NET_BIND_SERVICE", "NET_RAW", "SETGID", "SYS_ADMIN"),
        (
            "mkdir -p /run/frr",
            "/usr/lib/frr/zebra -u root -g root -P 0 -f /dev/null &",
            "until [ -S /run/frr/zserv.api ]; do kill -0 $!; sleep 0.1; done",
            "exec /usr/lib/frr/bgpd -u root -g root -P 0 -f {config}",
        ),
        "vtysh -c 'show bgp neighbors' | grep -c 'state = Established'",
    )

    def config(self, plan: RouterPlan) -> str:
        tag = "{}:{}".format(*FOR_CUSTOMERS)
        lines = ["log stdout warnings", f"bgp community-list standard FOR-CUSTOMERS permit {tag}"]
        for relation, preference in PREFERENCES.items():
            lines += [f"route-map from-{relation} permit 10", f" set local-preference {preference}"]
            lines += [f" set community {tag} additive"] * (relation != "customer")
        lines += [
            "route-map upstream deny 10",
            " match community FOR-CUSTOMERS",
            "route-map upstream permit 20",
            f"router bgp {plan.asn}",
            f" bgp router-id {plan.router_id}",
            " no bgp ebgp-requires-policy",
            " no bgp default ipv4-unicast",
            f" timers bgp {plan.hold_time // 3} {plan.hold_time}",
        ]
        for peering in plan.peerings:
            neighbor = f" neighbor {peering.address}"
            lines += [f"{neighbor} remote-as {peering.asn}", f"{neighbor} timers connect 1"]
            for safi in ("unicast", "multicast")[: 1 + plan.group_routes]:
                lines += [f" address-family {peering.family} {safi}", f" {neighbor} activate"]
                if peering.relation:
                    lines += [f" {neighbor} route-map from-{peering.relation} in"]
                lines += [f" {neighbor} route-map upstream out"] * peering.upstream
                lines += [" exit-address-family"]
        for prefix in plan.prefixes:
            family = f" address-family ipv{prefix.version} unicast"
            lines += [family, f"  network {prefix}", " exit-address-family"]
        return "\n".join(lines) + "\n"

    def start(self, plan: RouterPlan) -> list[str]:
        return self.start_with(self.program, self.config_file)

    def start_with(self, program: str, config_file: str) -> list[str]:
        """zebra, and one daemon."""
        options = '-u root -g root -P 0 --vty_socket "$DIR" -z "$DIR/zserv.api"'
        return [
            # FRR insists that its user be in the group frrvty, and keeps files in /var/tmp.
            "printf 'root:x:0:\\nfrrvty:x:0:root\\n' > \"$DIR/group\"",
            'mount --bind "$DIR/group" /etc/group',
            "mount -t tmpfs none /var/tmp",
            'touch "$DIR/vtysh.conf"; rm -f "$DIR/zserv.api"',
            f'{self.locate("zebra")} {options} -i "$DIR/zebra.pid" -f /dev/null &',
            'until [ -S "$DIR/zserv.api" ]; do kill -0 $!; sleep 0.05; done',
            f'exec {program} {options} -i "$DIR/{Path(program).name}.pid" -f "$DIR/{config_file}"',
        ]

    def established(self, answer: str) -> int:
        return sum(each.get("bgpState") == "Established" for each in json.loads(answer).values())
