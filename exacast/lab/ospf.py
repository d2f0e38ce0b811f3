"""FRR's ospfd as a domain's IGP, on timers short enough to watch."""

from exacast.lab.routers.frr import Frr
from exacast.lab.topology import Topology

CONFIG = "ospfd.conf"
SOCKET = "ospfd.vty"


def config(topology: Topology, node: str) -> str:
    lines = ["log stdout warnings"]
    for near, _ in topology.inner_ports(node):
        options = ["area 0", "network point-to-point", "cost 10", "hello-interval 1"]
        options += ["dead-interval 4", "retransmit-interval 1"]
        lines += [f"interface {near.interface}", *(f" ip ospf {each}" for each in options)]
    lans = (port for s in topology.segments_of(node) for port in s.borders if port.node == node)
    for interface in ("lo", *(port.interface for port in lans)):
        lines += [f"interface {interface}", " ip ospf area 0", " ip ospf passive"]
    lines += [
        "router ospf",
        f" ospf router-id {topology.addresses_of(node)[0]}",
        " timers throttle spf 0 50 200",
        " timers throttle lsa all 100",
        " timers lsa min-arrival 0",
    ]
    lines += [" default-information originate always"] * (node in topology.borders)
    return "\n".join(lines) + "\n"


def start() -> list[str]:
    frr = Frr()
    running = "if vtysh -d ospfd -c 'show ip ospf' >/dev/null 2>&1; then exit; fi"
    return [running, *frr.start_with(frr.locate("ospfd"), CONFIG)]
