"""IPv6 addresses that the kernel is still checking for duplicates, as they are at boot."""

import asyncio
import os
import socket
import subprocess
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from pysnmp.entity.engine import SnmpEngine

from exacast.lab import lifecycle, namespaces, network
from frmd.cm import snmp
from frmd.dataplane.tunnel_socket import TunnelSocket
from frmd.web.server import WebServer
from frmd.web.settings import HttpSettings
from mcastlib import tcp_md5
from mcastlib.addresses import text
from mcastlib.errors import Failure
from mcastlib.forwarding import Endpoint
from tests.support.build import packed
from tests.support.figure1 import every_host_sends
from tests.support.labs import MAINLY_EBPF, lab_up, wait_for
from umcast.daemon import sockets

NEW = Endpoint(packed("fd00::1"), 6244)


def ip(command):
    return subprocess.check_output(["ip", *command.split()], text=True)


def add_address(checks):
    """The kernel makes one check a second."""
    Path("/proc/sys/net/ipv6/conf/near/dad_transmits").write_text(str(checks))
    ip("address add fd00::1/64 dev near")


@pytest.fixture
def cable():
    own = namespaces.new_network()
    with namespaces.visiting(own):
        Path("/proc/sys/net/ipv6/conf/default/addr_gen_mode").write_text("1")  # no link-local ones
        ip("link add near type veth peer name far")
        for name in ("lo", "near", "far"):
            ip(f"link set dev {name} up")
        yield
    os.close(own)


async def tunnel(at):
    TunnelSocket(at).socket.close()


async def control_link(at):
    tcp_md5.bound(at, b"key").close()


async def snmp_agent(at):
    engine = SnmpEngine()
    snmp.attach(engine, at, Counter())
    await asyncio.sleep(0.01)  # for the transport to take the socket
    engine.close_dispatcher()


async def status_page(at):
    with closing(WebServer(None, Counter())) as server:
        await server.apply(HttpSettings(address=text(at.address), port=at.port))


async def um_agent(at):
    sockets.unicast(16, at.port, at.address).close()


LISTENERS = [tunnel, control_link, snmp_agent, status_page, um_agent]


@pytest.mark.parametrize("listen", LISTENERS)
def test_a_listener_starts_on_a_new_address_and_not_on_a_missing_one(cable, listen):
    add_address(checks=1000)
    asyncio.run(listen(NEW))
    assert "fd00::1" in ip("address show tentative")
    with pytest.raises((Failure, OSError), match="Cannot assign requested address"):
        asyncio.run(listen(Endpoint(packed("fd00::2"), NEW.port)))


def test_an_address_that_a_neighbour_has_is_refused(cable):
    ip("address add fd00::1/64 dev far nodad")
    add_address(checks=1000)
    wait_for(lambda: "fd00::1" in ip("address show dadfailed"))
    ip("address del fd00::1/64 dev far")
    for listen in LISTENERS:
        with pytest.raises((Failure, OSError), match="another machine on the link has"):
            asyncio.run(listen(NEW))


def test_a_socket_bound_early_gets_packets_once_the_address_is_ready(cable):
    add_address(checks=1)
    with TunnelSocket(NEW).socket as ours, socket.socket(ours.family, ours.type) as sender:
        network.await_addresses()
        assert "fd00::1" not in ip("address show tentative")
        sender.sendto(b"hello", ("fd00::1", NEW.port))
        ours.settimeout(5)
        assert ours.recv(16) == b"hello"


def test_a_lab_names_an_address_that_never_gets_ready_unless_its_cable_is_cut(cable, monkeypatch):
    monkeypatch.setattr(network, "_ADDRESS_PATIENCE", 0)
    add_address(checks=1000)
    with pytest.raises(Failure, match="not taken up the address fd00::1"):
        network.await_addresses()
    ip("link set dev far down")
    network.await_addresses()


@pytest.mark.parametrize("engine", MAINLY_EBPF)
def test_a_border_that_starts_before_its_address_is_ready_forwards_afterwards(engine):
    domains = {"top": {"asn": 65001}, "leaf": {"asn": 65002, "providers": ["top"]}}
    with lab_up(domains, engine, underlay="ipv6") as bed:
        (address,) = bed.topology.borders["leaf"].forwarders
        lifecycle.set_node(bed.lab, "leaf", "stop")
        with bed.inside("leaf"):
            ip(f"address del {address} dev lo")
            ip("link add boot type veth")  # with no carrier, the check never ends
            Path("/proc/sys/net/ipv6/conf/boot/accept_dad").write_text("1")
            ip(f"address add {address} dev boot")
            assert str(address) in ip("address show tentative")
        lifecycle.set_node(bed.lab, "leaf", "start")
        wait_for(lambda: bed.ask("leaf", "status")["sessions_up"] == 1)
        with bed.inside("leaf"):
            ip(f"address add {address} dev lo")
            network.await_addresses()
        bed.converge()
        every_host_sends(bed, 100, member_hosts=("top-h1", "leaf-h1"))
