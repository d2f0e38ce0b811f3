"""One real border between two scripted neighbours: what goes in, and what comes out on the wire."""

import contextlib
import os
import signal

import pytest

from exacast.lab import lifecycle
from tests.support.labs import lab_up, wait_for
from tests.support.peer import AS_SEQUENCE, AS_SET, Peer, as_path, pack_prefix

MIDDLE, CUSTOMER, PROVIDER = 4200000001, 4200000002, 65003
PASSWORD = 'c0ffee "#; é'
P = "192.0.2.0/24"


@pytest.fixture(scope="module")
def bed():
    domains = {
        "middle": {"asn": MIDDLE, "providers": ["provider"], "hosts": 0},
        "customer": {"asn": CUSTOMER, "providers": ["middle"], "hosts": 0},
        "provider": {"asn": PROVIDER, "hosts": 0},
    }
    with lab_up(domains) as bed:
        for name in ("customer", "provider"):
            lifecycle.set_node(bed.lab, name, "stop")

        def listen_with_a_password(config):
            for neighbor in config["bgp"]["neighbors"]:
                neighbor["passive"] = True
                if neighbor["asn"] == CUSTOMER:
                    neighbor["password"] = PASSWORD

        bed.reconfigure("middle", listen_with_a_password)
        wait_for(lambda: bed.ask("middle", "status")["settled"])
        yield bed


@contextlib.contextmanager
def session(bed, name):
    before = bed.ask("middle", "status")["sessions_up"]
    with contextlib.closing(
        Peer(bed, name, "middle", PASSWORD if name == "customer" else None)
    ) as peer:
        wait_for(lambda: "198.19.0.1/32" in peer.routes)
        yield peer
    wait_for(lambda: bed.ask("middle", "status")["sessions_up"] <= before)


@pytest.fixture
def provider(bed):
    with session(bed, "provider") as peer:
        yield peer


@pytest.fixture
def customer(bed, provider):
    with session(bed, "customer") as peer:
        yield peer


def kernel_routes(bed):
    return bed.run("middle", "ip", "route", "show", "proto", "244")


def test_a_route_is_passed_on_with_its_attributes_and_withdrawn(bed, customer, provider):
    segments = [(AS_SEQUENCE, [CUSTOMER, CUSTOMER, 70000]), (AS_SET, [64512, 80000])]
    transitive = {
        6: (0x40, b""),
        7: (0xC0, (70000).to_bytes(4) + bytes([192, 0, 2, 1])),
        8: (0xC0, bytes.fromhex("fde90001 00010002")),
        16: (0xC0, bytes.fromhex("0002fde900000001")),
        32: (0xC0, bytes(range(12))),
    }
    sent = [(flags, code, value) for code, (flags, value) in transitive.items()]
    sent += [(0xC0, 200, bytes(300)), (0x80, 201, b"not transitive"), (0x80, 4, bytes(4))]
    sent += [(0xC0, code, bytes(4)) for code in (0, 9, 10, 26)]  # only claimed to be transitive
    customer.announce(P, as_path(*segments), sent)

    assert wait_for(lambda: provider.routes.get(P)) == transitive | {
        1: (0x40, b"\0"),
        2: (0x40, as_path((AS_SEQUENCE, [MIDDLE, *segments[0][1]]), segments[1])),
        3: (0x40, (provider.address + 1).packed),
        200: (0xE0, bytes(300)),
    }
    wait_for(lambda: f"{P} via {customer.address}" in kernel_routes(bed))
    customer.withdraw(P)
    wait_for(lambda: P not in provider.routes and P not in kernel_routes(bed))


def test_a_looped_path_is_refused(bed, customer, provider):
    customer.announce(P)
    wait_for(lambda: P in provider.routes)
    customer.announce(P, as_path((AS_SEQUENCE, [CUSTOMER]), (AS_SET, [MIDDLE])))
    wait_for(lambda: P not in provider.routes)
    assert bed.counted("middle", "bgp")["as_loop"] == 1


ORIGIN = [(0x40, 1, b"\0")]
PATH = as_path((AS_SEQUENCE, [CUSTOMER]))


@pytest.mark.parametrize(
    ("path", "attributes", "next_hop"),
    [
        (PATH, ORIGIN, b""),
        (PATH, [], None),
        (as_path((AS_SEQUENCE, [CUSTOMER, 0])), ORIGIN, None),
        (as_path((3, [CUSTOMER]), (AS_SEQUENCE, [70000])), ORIGIN, None),
    ],
    ids=["no next hop", "no origin", "AS 0", "confederation"],
)
def test_an_invalid_route_counts_as_a_withdrawal(
    bed, customer, provider, path, attributes, next_hop
):
    other = "198.51.100.0/24"
    for prefix in (P, other):
        customer.announce(prefix)
    wait_for(lambda: {P, other} <= provider.routes.keys())
    customer.update(pack_prefix(other), pack_prefix(P), path, attributes, next_hop)
    wait_for(lambda: not {P, other} & provider.routes.keys())
    assert not customer.closed.is_set()


@pytest.mark.parametrize("next_hop", [bytes([192, 0, 2, 99]), bytes(range(16))])
def test_the_next_hop_is_always_the_neighbour(bed, customer, next_hop):
    customer.update(b"", pack_prefix(P), PATH, ORIGIN, next_hop)
    wait_for(lambda: f"{P} via {customer.address}" in kernel_routes(bed))


def test_a_process_killed_amid_a_batch_resets_neighbours_that_cannot_refresh(
    bed, customer, provider
):
    pid = bed.ask("middle", "status")["bgp_process_pid"]
    for number in range(900):
        customer.announce(f"10.{number >> 8}.{number & 255}.0/24")
    wait_for(lambda: len(provider.routes) > 20)
    os.kill(pid, signal.SIGKILL)
    assert customer.closed.wait(20)
    assert provider.closed.wait(20)
    wait_for(lambda: bed.ask("middle", "status")["settled"] and not kernel_routes(bed))
    with session(bed, "provider") as again:
        assert list(again.routes) == ["198.19.0.1/32"]


def test_losing_a_session_withdraws_its_routes(bed, customer, provider):
    customer.announce(P)
    wait_for(lambda: P in provider.routes)
    customer.close()
    wait_for(lambda: P not in provider.routes and P not in kernel_routes(bed))


def test_a_new_session_hears_nothing_of_routes_that_went_while_it_was_down(bed, provider):
    provider.announce(P)
    with session(bed, "customer") as customer:
        wait_for(lambda: P in customer.routes)
    provider.withdraw(P)
    provider.announce("198.51.100.0/24")
    with session(bed, "customer") as customer:
        wait_for(lambda: "198.51.100.0/24" in customer.routes)
        assert P not in customer.routes


@pytest.mark.parametrize("ending", ["x", "y", None])
def test_versions_are_never_reordered(bed, customer, provider, ending):
    """Few attribute sets, shared by many prefixes, are what ExaBGP would shuffle."""
    prefixes = [f"10.0.{number}.0/24" for number in range(20)]
    for step, version in enumerate(["x", "y", None, "x", "y", "x", None, "y"] * 3 + [ending]):
        for prefix in prefixes[:: 1 if step % 2 else -1]:
            if version is None:
                customer.withdraw(prefix)
            else:
                customer.announce(prefix, attributes=[(0xC0, 200, version.encode())])
    customer.announce(P)
    wait_for(lambda: P in provider.routes and bed.ask("middle", "status")["settled"])
    customer.withdraw(P)
    wait_for(lambda: P not in provider.routes)
    final = {
        provider.routes[p][200][1].decode() if p in provider.routes else None for p in prefixes
    }
    assert final == {ending}


def test_a_bad_frm_attribute_costs_neither_route_nor_session(bed, customer, provider):
    customer.announce(P, attributes=[(0xC0, 246, b"\0\6")])
    wait_for(
        lambda: P in provider.routes and bed.counted("middle", "frm")["malformed_attribute"] == 1
    )
    assert bed.ask("middle", "carriers")["carriers"] == []
    assert not customer.closed.is_set()


@pytest.mark.parametrize("password", [None, "wrong"])
def test_md5_keeps_out_a_neighbour_without_the_password(bed, password):
    with pytest.raises(TimeoutError):
        Peer(bed, "customer", "middle", password, patience=1)
