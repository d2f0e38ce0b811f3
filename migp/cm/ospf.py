"""A domain's topology, from what FRR prints for `show ip ospf database router json`."""

from collections import defaultdict
from ipaddress import IPv4Address

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from migp.cm.network import Topology

QUERY = "show ip ospf database router json"

_MAX_AGE = 3600
_HOST_MASK = IPv4Address("255.255.255.255")


class NotADatabase(Exception):
    pass


class _Part(BaseModel):
    model_config = ConfigDict(defer_build=True)


class _Link(_Part):
    neighbor: IPv4Address | None = Field(None, alias="neighborRouterId")
    network: IPv4Address | None = Field(None, alias="designatedRouterAddress")
    address: IPv4Address | None = Field(None, alias="routerInterfaceAddress")
    stub: IPv4Address | None = Field(None, alias="networkAddress")
    mask: IPv4Address | None = Field(None, alias="networkMask")
    cost: int = Field(1, alias="tos0Metric", ge=0, le=0xFFFF)


class _Lsa(_Part):
    router: IPv4Address = Field(alias="advertisingRouter")
    age: int = Field(0, alias="lsaAge")
    links: dict[str, _Link] = Field(default_factory=dict, alias="routerLinks")


class _States(_Part):
    areas: dict[str, list[_Lsa]] = Field(default_factory=dict)


class _Database(_Part):
    ours: IPv4Address = Field(alias="routerId")
    states: _States = Field(alias="routerLinkStates")


def read(output: bytes) -> Topology:
    """A link counts only if both its ends list it, as in OSPF itself."""
    try:
        database = _Database.model_validate_json(output)
    except ValidationError:
        raise NotADatabase(f"it has answered {output[:80]!r}; is `router ospf` set?") from None
    graph: dict[bytes, dict[bytes, int]] = defaultdict(dict)
    owners: dict[bytes, bytes] = {}
    for lsa in (each for area in database.states.areas.values() for each in area):
        node = b"router" + lsa.router.packed
        owners[lsa.router.packed] = node
        for link in lsa.links.values() if lsa.age < _MAX_AGE else ():
            if own := link.stub if link.mask == _HOST_MASK and not link.cost else link.address:
                owners.setdefault(own.packed, node)
            if link.network:
                graph[far := b"network" + link.network.packed][node] = 0
            elif link.neighbor:
                far = b"router" + link.neighbor.packed
            else:
                continue
            graph[node][far] = min(max(link.cost, 1), graph[node].get(far, 0xFFFF))
    both_ways = {
        a: {b: c for b, c in far.items() if a in graph.get(b, ())} for a, far in graph.items()
    }
    return Topology(both_ways, owners)
