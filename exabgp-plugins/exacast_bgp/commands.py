"""ExaBGP's text commands, and a queue that keeps it from reordering them.

ExaBGP files pending routes under their attribute set and sends the sets in order of first use.
After p=X, p=Y, p=X the neighbour is left with Y. Two rules prevent that:

* Every command has an attribute set of its own. A serial number goes in an attribute that has no
  effect: LOCAL_PREF on an external session, MED on a withdrawal or toward another border of ours.
  Toward a router, a carrier's own attributes number its versions, and a route of ours in the
  multicast SAFI has it in a LOCAL_PREF that is always high.
* Commands go in batches that name a route at most once, each after the last is acknowledged.
  Versions that come faster replace each other here, where memory is bounded by the routes.
"""

import itertools
import secrets
from collections import deque
from collections.abc import Collection

from exacast_bgp.routes import AsPath, PathAttributes
from mcastlib.addresses import Address, Prefix

ENABLE_ACKS = "enable-ack"
SHOW_SESSIONS = "show neighbor json"
SHOW_CONFIGURATION = "show neighbor configuration"
RELOAD = "reload"
SHOW_ADVERTISED = "show adj-rib out"

_BATCH = 64
_HIGH = 1 << 31
_ADMINISTRATIVE_RESET = 4

Exports = dict[tuple[Address, Prefix], PathAttributes | None]


def teardown(peer: Address) -> str:
    return f"neighbor {peer} teardown {_ADMINISTRATIVE_RESET}"


def refresh(peer: Address, safi: str) -> str:
    return f"neighbor {peer} announce route-refresh ipv{peer.version} {safi}"


def end_of_rib(peer: Address, safi: str) -> str:
    return f"neighbor {peer} announce eor ipv{peer.version} {safi}"


def forget_advertised(peer: Address) -> str:
    """Without this, ExaBGP would open the next session with the routes of the last."""
    return f"neighbor {peer} clear adj-rib out"


class CommandQueue:
    def __init__(self, borders: Collection[Address] = ()) -> None:
        self.borders = borders
        # A successor must not repeat serials that ExaBGP may still have queued.
        self._serials = itertools.count(secrets.randbits(32))
        self._control: deque[str] = deque()
        self._unacknowledged = 0
        self._control_sent = False

    @property
    def idle(self) -> bool:
        return not self._control and not self._unacknowledged

    @property
    def control_idle(self) -> bool:
        """Every command from `add` has been answered, though routes may be on their way."""
        return not self._control and not (self._unacknowledged and self._control_sent)

    def add(self, command: str) -> None:
        """Queue a command that is no route. It goes alone, since some overtake their elders."""
        if command not in self._control:
            self._control.append(command)

    def acknowledge(self) -> None:
        self._unacknowledged = max(0, self._unacknowledged - 1)

    def next_batch(self, exports: Exports, mrib: bool = False) -> list[str]:
        """The commands to write now. Routes among them are removed from `exports`."""
        if self._unacknowledged:
            return []
        self._control_sent = bool(self._control)
        if self._control:
            batch = [self._control.popleft()]
        else:
            keys = list(itertools.islice(exports, _BATCH))
            batch = [self._route_command(*key, exports.pop(key), mrib) for key in keys]
        self._unacknowledged = len(batch)
        return batch

    def _route_command(
        self, peer: Address, prefix: Prefix, route: PathAttributes | None, mrib: bool
    ) -> str:
        serial = next(self._serials) & 0xFFFFFFFF
        multicast = mrib or prefix.is_multicast
        what = f"ipv{prefix.version} multicast {prefix}" if multicast else f"route {prefix}"
        if route is None:
            return f"neighbor {peer} withdraw {what} med {serial}"
        words = [f"neighbor {peer} announce {what} next-hop self origin {route.origin}"]
        if route.path.segments:
            words.append(f"as-path {_path(route.path)}")
        if peer in self.borders:
            words.append(f"local-preference {route.preference} med {serial}")
        elif route.path.segments:  # toward a router it is empty
            words.append(f"local-preference {serial}")
        elif multicast:
            words.append(f"local-preference {serial | _HIGH}")
        if route.aggregator:
            words.append(f"aggregator ( {route.aggregator} )")
        words += [
            f"attribute [ {code:#04x} {flags:#04x} 0x{value.hex()} ]"
            for code, flags, value in route.others
        ]
        return " ".join(words)


def _path(path: AsPath) -> str:
    return " ".join(
        ("[ {} ]" if ordered else "( {} )").format(" ".join(map(str, asns)))
        for ordered, asns in path.segments
    )
