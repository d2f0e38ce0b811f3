"""A lab's cables, switches and addresses. The switches live in the caller's own namespace."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from pyroute2 import IPRoute

from exacast.lab import namespaces
from exacast.lab.topology import Port, Topology

_EVERYWHERE = {
    "ipv4/conf/all/rp_filter": 0,  # policy routing is asymmetric
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/igmp_max_memberships": 65536,
    "ipv6/conf/default/disable_ipv6": 1,
}


def switch_port(topology: Topology, host: str) -> str:
    """The switch's end of a host's cable."""
    return f"host{list(topology.hosts).index(host)}"


def build(topology: Topology, networks: Mapping[str, int]) -> None:
    _tune(_EVERYWHERE)
    for network in networks.values():
        with namespaces.visiting(network):
            _tune(_EVERYWHERE)
    _lay_cables(topology, networks)
    ports = [port for link in topology.links for port in (link.a, link.b)]
    ports += [segment.border for segment in topology.segments]
    for node in {*topology.borders, *topology.routers}:
        with _configured(networks[node], [port for port in ports if port.node == node]) as netlink:
            _tune({"ipv4/ip_forward": 1})
            if border := topology.borders.get(node):
                netlink.addr("add", index=1, address=str(border.forwarder), prefixlen=32)
            if border and border.sidecar_link:
                netlink.route("add", dst="0.0.0.0/0", gateway=str(border.sidecar_link.a.address.ip))
    for segment in topology.segments:
        for host in segment.hosts:
            with _configured(networks[host.node], [host]) as netlink:
                netlink.route("add", dst="0.0.0.0/0", gateway=str(segment.border.address.ip))


def set_link(interface: str, up: bool) -> None:
    with IPRoute() as netlink:
        netlink.link("set", ifname=interface, state="up" if up else "down")


def _lay_cables(topology: Topology, networks: Mapping[str, int]) -> None:
    def end(port: Port) -> dict[str, object]:
        return {"ifname": port.interface, "net_ns_fd": networks[port.node]}

    with IPRoute() as netlink:
        for link in topology.links:
            netlink.link("add", kind="veth", peer=end(link.b), **end(link.a))
        for number, segment in enumerate(topology.segments):
            # Without snooping a switch floods, so a host sees all that its border puts on the LAN.
            name = f"switch{number}"
            netlink.link("add", ifname=name, kind="bridge", br_mcast_snooping=0, state="up")
            (switch,) = netlink.link("get", ifname=name)
            cables = {switch_port(topology, host.node): host for host in segment.hosts}
            for cable, port in {f"border{number}": segment.border, **cables}.items():
                netlink.link("add", ifname=cable, kind="veth", peer=end(port))
                netlink.link("set", ifname=cable, master=switch["index"], state="up")


@contextlib.contextmanager
def _configured(network: int, ports: list[Port]) -> Iterator[IPRoute]:
    with namespaces.visiting(network), IPRoute() as netlink:
        netlink.link("set", index=1, state="up")
        for port in ports:
            (link,) = netlink.link("get", ifname=port.interface)
            address, length = str(port.address.ip), port.address.network.prefixlen
            netlink.addr("add", index=link["index"], address=address, prefixlen=length)
            netlink.link("set", index=link["index"], state="up")
        yield netlink


def _tune(settings: Mapping[str, int]) -> None:
    for name, value in settings.items():
        with contextlib.suppress(FileNotFoundError):  # a kernel without IPv6
            Path("/proc/sys/net", name).write_text(str(value))
