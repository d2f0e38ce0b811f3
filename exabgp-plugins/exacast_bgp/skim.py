"""A sidecar's first look at each line. Of a full table, nearly all is of no interest to it."""

import functools
import re
from collections import Counter
from ipaddress import ip_address

from mcastlib.addresses import Address, Prefix

_NLRI = re.compile(rb'"nlri": "([^"]+)"')
_ANY_OF_OUR_CODES = b'"attribute-0xF'
_PEER = re.compile(rb'"peer": "([^"]+)"')


class Skimmer:
    """Tells, without parsing JSON, whether an UPDATE can change a carrier or a group route."""

    def __init__(self) -> None:
        self._passed_over: Counter[bytes] = Counter()
        self._carriers: set[bytes] = set()

    def watch(self, prefix: Prefix, is_carrier: bool) -> None:
        (self._carriers.add if is_carrier else self._carriers.discard)(str(prefix).encode())

    def matters(self, line: bytes) -> bool:
        prefixes = _NLRI.findall(line)
        marked = _ANY_OF_OUR_CODES in line or b' multicast"' in line
        if not prefixes or marked or not self._carriers.isdisjoint(prefixes):
            return True
        if peer := _PEER.search(line):
            self._passed_over[peer[1]] += len(prefixes)
        return False

    def take_passed_over(self) -> list[tuple[Address, int]]:
        """How many prefixes each peer has named in such lines since the last call."""
        counts, self._passed_over = self._passed_over, Counter()
        return [(_address(peer), prefixes) for peer, prefixes in counts.items()]


@functools.lru_cache
def _address(written: bytes) -> Address:
    return ip_address(written.decode())
