"""Telling packets apart.

A program's packet has no number of ours, yet several DMs may pick it up. So its id is a digest of
what they all see. Only when a program repeats itself does each DM make an id up.
"""

import hashlib
from collections import OrderedDict
from random import Random

from mcastlib.forwarding import Endpoint
from umcast.messages import PACKET_ID

MEMORY, MOST_REMEMBERED = 2.0, 1 << 16


class Recent:
    def __init__(self, memory: float = MEMORY, room: int = MOST_REMEMBERED) -> None:
        self._memory = memory
        self._room = room
        self._seen: OrderedDict[bytes, float] = OrderedDict()

    def has(self, packet_id: bytes, now: float) -> bool:
        return now < self._seen.get(packet_id, 0)

    def add(self, packet_id: bytes, now: float) -> None:
        self._seen[packet_id] = now + self._memory
        self._seen.move_to_end(packet_id)
        while len(self._seen) > self._room or next(iter(self._seen.values())) <= now:
            self._seen.popitem(last=False)


class Namer:
    def __init__(self, random: Random) -> None:
        self._random = random
        # It outlasts the memory of every receiver, or a repeat would be taken for a duplicate.
        self._captured = Recent(2 * MEMORY, 2 * MOST_REMEMBERED)

    def name(self, island: int, source: Endpoint, port: int, payload: bytes, now: float) -> bytes:
        """Islands behind NATs may have hosts of the same address."""
        facts = island.to_bytes(4) + source.address + (source.port << 16 | port).to_bytes(4)
        digest = hashlib.blake2b(facts + payload, digest_size=PACKET_ID).digest()
        is_repeat = self._captured.has(digest, now)
        self._captured.add(digest, now)
        return self._random.randbytes(PACKET_ID) if is_repeat else digest
