"""conf/labs/cm.toml, as its hosts and its operator see it."""

import itertools
import json
import time

from exacast.lab import centralized, lifecycle
from tests.support.labs import collect, wait_for

HOSTS = ["west-h1", "w3-h1", "w4-h1", "m1-h1", "m2-h1", "e2-h1", "e3-h1"]
_numbers = itertools.count(1)


def open_group(family=4):
    """One that the root controllers carry with no creation."""
    number = next(_numbers)
    return f"239.1.9.{number}" if family == 4 else f"ff0e::1:9{number:02x}"


def router_of(host):
    return host.rpartition("-")[0]


def address_of(bed, node):
    return str(bed.topology.addresses_of(node)[0])


def cm(bed, host, *arguments):
    """The report of `exacast cm`, with what it wrote to standard error as `words`."""
    done = bed.command(host, "cm", *arguments, "--json")
    report = json.loads(done.stdout)
    assert done.returncode == bool(report["refusal"]), done.stderr
    return report | {"words": done.stderr}


def gateway(bed, domain, group=None):
    """The active one's report."""

    def active():
        for node in centralized.gateways(bed.topology, domain):
            if (
                bed.lab.processes([node])
                and (told := bed.ask(node, "cm", group)["gateway"])["active"]
            ):
                return told
        return None

    return wait_for(active)


def tree(bed, domain, group):
    return next(iter(gateway(bed, domain, group)["groups"]), None)


def await_listeners(bed, group, hosts):
    """Until each gateway has built the tree to these hosts' LANs, and to the other domains."""
    domains = [bed.topology.domain_of(router_of(host)) for host in hosts]

    def built(domain):
        told = tree(bed, domain, group)
        return told and told["settled"] and told["lans"] == domains.count(domain)

    wait_for(lambda: all(map(built, set(domains))))


def seconds_until_served(bed, stream, member):
    """From now until the member gets a packet that has yet to be sent."""
    started, first = time.monotonic(), len(stream.sent) + 1
    wait_for(lambda: any(int.from_bytes(each) >= first for each in collect(member, 1000, 0.02)))
    return time.monotonic() - started


def restart(bed, *nodes):
    for node in nodes:
        lifecycle.set_node(bed.lab, node, "start")
    bed.converge()


def make_wg_active(bed):
    """West's border, its backup, has the role if it came up first or has taken over since."""
    if not bed.ask("wg", "status")["cm_active"]:
        lifecycle.set_node(bed.lab, "west", "stop")
        wait_for(lambda: bed.ask("wg", "status")["cm_active"])
        restart(bed, "west")
