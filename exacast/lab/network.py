"""A lab's cables, switches and addresses. The switches live in the caller's own namespace."""

import contextlib
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path

from pyroute2 import IPRoute

from exacast.lab import areas, namespaces
from exacast.lab.topology import Border, Port, Topology
from mcastlib.errors import Failure

_EVERYWHERE = {
    "ipv4/conf/all/rp_filter": 0,  # policy routing is asymmetric
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/igmp_max_memberships": 65536,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/all/keep_addr_on_down": 1,
}
_FORWARDING = {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1}
_NO_IPV6 = {"ipv6/conf/default/disable_ipv6": 1}

_IFF_LOWER_UP = 0x10000
_RTN_LOCAL = 2
_ADDRESS_PATIENCE = 10.0


def switch_ports(topology: Topology) -> dict[Port, str]:
    """The switch's end of each cable to a LAN."""
    ports = (port for segment in topology.segments for port in (*segment.borders, *segment.hosts))
    return {port: f"port{number}" for number, port in enumerate(ports)}


def build(topology: Topology, networks: Mapping[str, int]) -> None:
    _tune(_NO_IPV6)
    uses_ipv6 = 6 in (*topology.spec.lan_families, *topology.spec.underlay_families)
    for node, network in networks.items():
        with namespaces.visiting(network):
            _tune(_EVERYWHERE | ({} if uses_ipv6 else _NO_IPV6))
            _tune({} if node in topology.hosts else _FORWARDING)
    _lay_cables(topology, networks)
    ports = [
        *(port for link in (*topology.links, *topology.inner_links) for port in (link.a, link.b)),
        *switch_ports(topology),
    ]
    gateways = topology.gateways
    for node, network in networks.items():
        with namespaces.visiting(network), IPRoute() as netlink:
            netlink.link("set", index=1, state="up")
            for port in (port for port in ports if port.node == node):
                _raise(netlink, port)
            if node in topology.borders or node in topology.inner:
                for address in topology.addresses_of(node):
                    netlink.addr(
                        "add", index=1, address=str(address), prefixlen=address.max_prefixlen
                    )
                for prefix, gateway, metric in areas.routes(topology, node):
                    netlink.route("add", dst=str(prefix), gateway=str(gateway), priority=metric)
            if node in topology.borders and topology.borders[node].nat:
                _translate(topology.borders[node])
            if node in gateways:
                _route_by(netlink, gateways[node])
    for network in networks.values() if uses_ipv6 else ():
        with namespaces.visiting(network):
            await_addresses()


def await_addresses() -> None:
    """Even unchecked for duplicates, an IPv6 address takes packets only a moment after it is added.

    The kernel's last step is to give it a local route.
    """
    deadline = time.monotonic() + _ADDRESS_PATIENCE
    with IPRoute() as netlink:
        live = {link["index"] for link in netlink.link("dump") if link["flags"] & _IFF_LOWER_UP}
        addresses = netlink.addr("dump", family=socket.AF_INET6)
        late = {(each["index"], each.get("address")) for each in addresses if each["index"] in live}
        while late := late - {
            (route.get("oif"), route.get("dst"))
            for route in netlink.route("dump", family=socket.AF_INET6)
            if route["type"] == _RTN_LOCAL
        }:
            if time.monotonic() > deadline:
                raise Failure(f"the kernel has not taken up the address {min(late)[1]}")
            time.sleep(0.005)


def plug_in(cable: str, lan: int) -> None:
    """Among the switches: move a host's cable to another."""
    with IPRoute() as netlink:
        netlink.link("set", ifname=cable, master=netlink.link_lookup(ifname=f"switch{lan}")[0])


def renumber(port: Port, gateway: Port) -> None:
    """On a host whose link is down: come up on another LAN."""
    with IPRoute() as netlink:
        netlink.flush_addr(index=netlink.link_lookup(ifname=port.interface)[0])
        _raise(netlink, port)
        _route_by(netlink, gateway)
    await_addresses()


def set_link(interface: str, up: bool) -> None:
    with IPRoute() as netlink:
        netlink.link("set", ifname=interface, state="up" if up else "down")


def _lay_cables(topology: Topology, networks: Mapping[str, int]) -> None:
    def end(port: Port) -> dict[str, object]:
        return {"ifname": port.interface, "net_ns_fd": networks[port.node]}

    cables = switch_ports(topology)
    with IPRoute() as netlink:
        for link in (*topology.links, *topology.inner_links):
            netlink.link("add", kind="veth", peer=end(link.b), **end(link.a))
        for number, segment in enumerate(topology.segments):
            # Without snooping a switch floods, so a host sees all that its border puts on the LAN.
            name = f"switch{number}"
            netlink.link("add", ifname=name, kind="bridge", br_mcast_snooping=0, state="up")
            (switch,) = netlink.link("get", ifname=name)
            for port in (*segment.borders, *segment.hosts):
                netlink.link("add", ifname=cables[port], kind="veth", peer=end(port))
                netlink.link("set", ifname=cables[port], master=switch["index"], state="up")


def _raise(netlink: IPRoute, port: Port) -> None:
    (link,) = netlink.link("get", ifname=port.interface)
    netlink.link("set", index=link["index"], state="up")
    for address in port.addresses:
        netlink.addr(
            "add", index=link["index"], address=str(address.ip), prefixlen=address.network.prefixlen
        )
    # Asking has the kernel take up the carrier now, and so give IPv6 its link-local address.
    netlink.link("get", index=link["index"])


def _translate(border: Border) -> None:
    rule = f'iifname "lan*" oifname != "lan*" snat to {border.forwarders[0]}'
    table = f"table ip nat {{ chain out {{ type nat hook postrouting priority 100; {rule}; }}; }}"
    if (nft := shutil.which("nft", path=f"{os.defpath}:/usr/sbin:/sbin")) is None:
        raise Failure("nat needs nft; install it: apt install nftables")
    if (done := subprocess.run([nft, table], capture_output=True, text=True)).returncode:
        raise Failure(f"nft has failed: {' '.join(done.stderr.split())}")


def _route_by(netlink: IPRoute, gateway: Port) -> None:
    for address in gateway.addresses:
        everything = "0.0.0.0/0" if address.version == 4 else "::/0"
        netlink.route("add", dst=everything, gateway=str(address.ip))


def _tune(settings: Mapping[str, int]) -> None:
    for name, value in settings.items():
        with contextlib.suppress(FileNotFoundError):  # a kernel without IPv6
            Path("/proc/sys/net", name).write_text(str(value))
