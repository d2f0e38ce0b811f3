"""Runs a rendezvous."""

import asyncio
import contextlib
import logging
import signal
import socket
import time
from collections import Counter
from random import SystemRandom

from umcast.daemon import sockets, status
from umcast.messages import Register
from umcast.rendezvous import Rendezvous
from umcast.sealing import Sealer

_EPOCH = 1_700_000_000
_NUMBERS_A_SECOND = 4

log = logging.getLogger(__name__)


class Meeting:
    def __init__(self, master: bytes, address: bytes | None, port: int, by_source: bool) -> None:
        random, self._counters = SystemRandom(), Counter[str]()
        self._id = random.getrandbits(63) + 1
        first = int((time.time() - _EPOCH) * _NUMBERS_A_SECOND) % 0xFFFFFFFF + 1
        self._core = Rendezvous(by_source, first, random, self._counters)
        self._sealer = Sealer(master, self._id, self._counters)
        size = len(address) if address else 16 if socket.has_dualstack_ipv6() else 4
        self._socket = sockets.unicast(size, port, address)
        self._port = port

    async def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for how in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(how, stop.set)
        with contextlib.closing(self._socket):
            loop.add_reader(self._socket, self._read)
            async with status.serving(self._id, self._report):
                log.info(
                    "on UDP port %d; a GID is this host's address, then / and any number",
                    self._port,
                )
                await stop.wait()
            loop.remove_reader(self._socket)

    def _read(self) -> None:
        now = asyncio.get_running_loop().time()
        for datagram, sender, _ in sockets.receive(self._socket):
            if (opened := self._sealer.open(datagram)) is None:
                continue
            number, agent, request = opened
            if not isinstance(request, Register):
                self._counters["stray"] += 1
            elif answer := self._core.register(number, agent, sender, request, now):
                try:
                    name = sockets.name_of(sender, self._socket.family)
                    self._socket.sendto(self._sealer.seal(number, answer), name)
                except OSError:
                    self._counters["send_failed"] += 1

    def _report(self) -> status.Report:
        self._core.expire(asyncio.get_running_loop().time())
        self._counters["queue_overflow"] = sockets.overflows(self._socket)
        dms = [
            {
                "group": number,
                "island": contact.island,
                "agent": f"{contact.agent:016x}",
                "address": str(contact.at),
                "leaf": leaf,
                "root": root,
            }
            for number, entries in sorted(self._core.groups.items())
            for contact, leaf, root, *_ in sorted(entries.values(), key=lambda e: e.contact.island)
        ]
        routing = "source" if self._core.by_source else "shared"
        about = {"kind": "rendezvous", "port": self._port, "routing": routing, "dms": dms}
        return about | status.counted(status.OF_A_RENDEZVOUS, self._counters)
