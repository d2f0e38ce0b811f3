"""A lab as a docker-compose project: a container for each node, a network for each link and LAN."""

import os
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any, Literal

import tomli_w
import yaml

from exacast.lab import configs
from exacast.lab.routers import ROUTERS
from exacast.lab.spec import LabSpec
from exacast.lab.topology import Port, Topology
from frmd.config import NodeConfig
from frmd.paths import DEFAULT_RUN_DIR
from mcastlib.errors import BadInput, Failure
from mcastlib.settings import validate

FILE = "docker-compose.yml"
IMAGE = "exacast-lab"

_HEADER = "# Made by `exacast lab compose`. Change the lab file, and make it again.\n"
_MOUNT = "/etc/exacast"
_BORDER = {
    "socket": ("NET_ADMIN", "NET_BIND_SERVICE", "NET_RAW"),
    # BPF and PERFMON would do, but Docker 20.10 does not know them.
    "ebpf": ("NET_ADMIN", "NET_BIND_SERVICE", "NET_RAW", "SYS_ADMIN"),
}
_ROUTING = {
    "net.ipv4.ip_forward": 1,
    "net.ipv4.conf.all.rp_filter": 2,
    "net.ipv4.conf.lo.forwarding": 1,  # the eBPF engine cannot set it in a container
}
_IPV6 = {"net.ipv6.conf.all.disable_ipv6": 0, "net.ipv6.conf.default.accept_dad": 0}
_IPV6_ROUTING = {"net.ipv6.conf.all.forwarding": 1}

Engine = Literal["socket", "ebpf"]
Table = dict[str, Any]


def files(spec: LabSpec, engine: Engine, build: str | None = None) -> dict[Path, str]:
    """By their places in the project. `build` is the way from there to a checkout of exacast."""
    topology = Topology(spec, link_prefix=29)  # Docker wants an address of its own in each
    if topology.inner or spec.um or any(each.cm or each.nat for each in spec.domains.values()):
        raise BadInput(
            "routers inside a domain, cm, um and nat are not built for Docker; use: lab up"
        )
    for kind in set(topology.routers.values()):
        if ROUTERS[kind].in_container is None:
            raise BadInput(f"the image has no {kind}; use frr or bird, or run this with: lab up")
    if len({node.lower() for node in topology.nodes}) < len(topology.nodes):
        raise BadInput("Docker cannot tell apart names that differ only in case; rename a domain")
    cables: dict[str, tuple[Port, ...]] = {
        f"link{n}": (link.a, link.b) for n, link in enumerate(topology.links, 1)
    }
    cables |= {f"lan{n}": (*s.borders, *s.hosts) for n, s in enumerate(topology.segments, 1)}
    made, services = dict[Path, str](), dict[str, Table]()
    for node in topology.nodes:
        own, service = _node(topology, node, engine)
        made |= {Path("nodes", node, name): content for name, content in own.items()}
        attached = {
            name: _addresses(p) for name, ports in cables.items() for p in ports if p.node == node
        }
        services[node.lower()] = _common(node, build) | service | {"networks": attached}
    networks = {name: _network(ports[0]) for name, ports in cables.items()}
    project = {"version": "2.4", "services": services, "networks": networks}
    return made | {
        Path(FILE): _HEADER
        + yaml.safe_dump(project, sort_keys=False, default_flow_style=None, width=100)
    }


def write(spec: LabSpec, engine: Engine, directory: Path, checkout: Path | None) -> Path:
    target = directory / FILE
    if checkout and not (checkout / "docker/Dockerfile").exists():
        raise BadInput(f"{checkout} has no docker/Dockerfile; give --build a checkout of exacast")
    made = files(
        spec, engine, os.path.relpath(checkout.resolve(), directory.resolve()) if checkout else None
    )
    try:
        if target.exists() and not target.read_bytes().startswith(_HEADER.encode()):
            raise Failure(
                f"{target} was not made by this command; move it, or choose another --out"
            )
        for path, content in made.items():
            (directory / path).parent.mkdir(parents=True, exist_ok=True)
            (directory / path).write_text(content)
    except OSError as error:
        raise Failure(f"cannot write {error.filename}: {error.strerror}") from None
    return target


def _common(node: str, build: str | None) -> Table:
    source = {"context": build, "dockerfile": "docker/Dockerfile", "target": "lab"}
    return {
        "image": IMAGE,
        **({"build": source} if build else {}),
        "hostname": node.replace("_", "-"),
        "init": True,
        "command": ["sh", "-e", f"{_MOUNT}/start.sh"],
        "volumes": [f"./nodes/{node}:{_MOUNT}:ro"],
        "read_only": True,
        "tmpfs": ["/run", "/var/tmp"],
        "security_opt": ["no-new-privileges"],
        "cap_drop": ["ALL"],
    }


def _node(topology: Topology, node: str, engine: Engine) -> tuple[dict[str, str], Table]:
    """Its files, and what its service has that others lack."""
    border, own = topology.borders.get(node), dict[str, str]()
    script = [f"ip address replace {each} dev lo" for each in (border.forwarders if border else ())]
    if gateway := topology.gateways.get(node):
        script += [f"ip route replace default via {each.ip}" for each in gateway.addresses]
    if node in topology.hosts:
        capabilities: tuple[str, ...] = ("NET_ADMIN",)  # for its default route
        health = "ip route get 239.1.1.1"
        script += ["exec sleep infinity"]
    elif kind := topology.routers.get(node):
        router, plan = ROUTERS[kind], configs.router_plan(topology, node)
        assert router.in_container is not None
        own[router.config_file] = router.config(plan)
        capabilities, lines, count_sessions = router.in_container
        script += [line.format(config=f"{_MOUNT}/{router.config_file}") for line in lines]
        health = f"{count_sessions} | grep -qx {topology.session_count(node)}"
    else:
        own["frmd.toml"] = _node_config(topology, node, engine)
        multicast = border and topology.spec.domains[border.domain].multicast
        capabilities, health = (
            _BORDER[engine] if multicast else ("NET_ADMIN", "NET_BIND_SERVICE"),
            "exacast-healthy",
        )
        script += [f"exec frmd -c {_MOUNT}/frmd.toml"]
    uses_ipv6 = 6 in (*topology.spec.lan_families, *topology.spec.underlay_families)
    sysctls = {} if node in topology.hosts else _ROUTING | (_IPV6_ROUTING if uses_ipv6 else {})
    sysctls |= _IPV6 if uses_ipv6 else {}
    return own | {"start.sh": "\n".join(script) + "\n"}, {
        "cap_add": list(capabilities),
        **({"sysctls": sysctls} if sysctls else {}),
        "healthcheck": {"test": health, "interval": "5s", "timeout": "5s", "start_period": "60s"},
    }


def _node_config(topology: Topology, node: str, engine: Engine) -> str:
    config = configs.node_config(topology, node, DEFAULT_RUN_DIR, engine)
    if "lans" in config:  # Docker names the interfaces in no fixed order
        config["lans"] = [{"address": str(p.address.ip)} for p in topology.borders[node].lan_ports]
    validate(NodeConfig, config, f"the configuration derived for {node}")
    return tomli_w.dumps(config)


def _addresses(port: Port) -> Table:
    return {f"ipv{each.version}_address": str(each.ip) for each in port.addresses}


def _network(port: Port) -> Table:
    subnets = [ip_network(each.network) for each in port.addresses]
    pools = [{"subnet": str(each), "gateway": str(ip_address(each[-2]))} for each in subnets]
    return {
        "internal": True,
        **({"enable_ipv6": True} if any(each.version == 6 for each in subnets) else {}),
        # The machine itself gets no address there, and so no route into the lab.
        "driver_opts": {"com.docker.network.bridge.inhibit_ipv4": "true"},
        "ipam": {"config": pools},
    }
