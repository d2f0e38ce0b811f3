from exacast.lab.routers.common import FOR_CUSTOMERS, InContainer, Peering, Router, RouterPlan


class Bird(Router):
    package = "bird2"
    program = "bird"
    config_file = "bird.conf"
    tool = ("birdc", '-s "$DIR/bird.ctl"')
    sessions_query = ("show", "protocols")
    in_container = InContainer(
        ("NET_ADMIN", "NET_BIND_SERVICE", "NET_RAW"),
        ("mkdir -p /run/bird", "exec bird -f -c {config}"),
        "birdc show protocols | grep -c Established",
    )

    def config(self, plan: RouterPlan) -> str:
        lines = [
            f"router id {plan.router_id};",
            "log stderr { warning, error };",
            "protocol device {}",
        ]
        for version in sorted({peering.address.version for peering in plan.peerings}):
            ours = " ".join(
                f"route {p} unreachable;" for p in plan.prefixes if p.version == version
            )
            lines += [
                f"protocol direct {{ ipv{version}; }}",
                f"protocol static {{ ipv{version} {{ preference 250; }}; {ours} }}",
                f"protocol kernel {{ ipv{version} {{ export where source = RTS_BGP; }}; }}",
            ]
        lines += [_session(plan, peering) for peering in plan.peerings]
        return "\n".join(lines) + "\n"

    def start(self, plan: RouterPlan) -> list[str]:
        return [
            f'exec {self.locate(self.program)} -f -c "$DIR/{self.config_file}" -s "$DIR/bird.ctl"'
        ]

    def established(self, answer: str) -> int:
        return answer.count("Established")


def _session(plan: RouterPlan, peering: Peering) -> str:
    tag = "({}, {})".format(*FOR_CUSTOMERS)
    mark = f"bgp_community.add({tag}); " * peering.upstream
    keep_back = f"if {tag} ~ bgp_community then reject; " * peering.upstream
    return f"""protocol bgp {{
    local {peering.local_address} as {plan.asn};
    neighbor {peering.address} as {peering.asn};
    direct;
    hold time {plan.hold_time};
    connect delay time 1;
    connect retry time 1;
    error wait time 1, 2;
    {peering.family} {{
        import filter {{ bgp_local_pref = {peering.preference}; {mark}accept; }};
        export filter {{ if source = RTS_DEVICE then reject; {keep_back}accept; }};
    }};
}}"""
