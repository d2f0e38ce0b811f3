"""What DCM's core has decided, as the data plane takes it."""

from frmd.dataplane.area_shim import HOP_LIMIT, AreaShim, Leg, encode_list
from frmd.dataplane.areas import NO_DOMAIN
from mcastlib.forwarding import AreaChanges, AreaWiring, Endpoint, Flow, Tunnel
from migp.dcm.flows import Spread
from migp.dcm.router import Changes
from migp.dcm.settings import DcmSettings


def wiring_of(settings: DcmSettings, border: bool) -> AreaWiring:
    ours, *sessions = (
        Endpoint(each.packed, settings.tunnel_port)
        for each in (settings.address, *settings.sessions)
    )
    return AreaWiring(ours, settings.mask, tuple(sessions), border)


def tables_of(changes: Changes, port: int) -> AreaChanges:
    cores = {number: Endpoint(core, port) for number, core in (changes.cores or {}).items()}
    sets = {s: frozenset(Endpoint(a, port) for a in s) for s in set(changes.branches.values())}
    branches = {group: sets[children] for group, children in changes.branches.items()}
    return AreaChanges(None if changes.cores is None else cores, changes.routers, branches)


def flow_of(spread: Spread, port: int) -> Flow:
    heads = {
        first: AreaShim(Leg.ACROSS, hop_limit=HOP_LIMIT - 1, listed=encode_list(behind))
        for first, behind in spread.lists.items()
    }
    heads |= {spread.border: AreaShim(Leg.OUTBOUND)} if spread.border else {}
    tunnels = (Tunnel(NO_DOMAIN, Endpoint(to, port), head.encode()) for to, head in heads.items())
    return Flow(tuple(tunnels), ready=spread.ready)
