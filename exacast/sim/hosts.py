"""UM's agents and rendezvous on a virtual clock, with a given delay between each two hosts."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from mcastlib.forwarding import Endpoint
from mcastlib.timers import NEVER
from umcast.agent import Agent, Delivery, Multicast, Unicast
from umcast.messages import Message, Register
from umcast.rendezvous import Rendezvous
from umcast.settings import Options

RENDEZVOUS = Endpoint(bytes(4), 1)
PORT = 5004

_TO_RENDEZVOUS = 0.02
_BEHIND_NAT = 2


@dataclass(eq=False)
class Host:
    number: int
    island: int
    lan: int
    behind_nat: bool = False
    agent: Agent | None = None
    counters: Counter[str] = field(default_factory=Counter)
    called: set[Endpoint] = field(default_factory=set)
    """Those whose answers its NAT lets in."""
    wakes_at: float = NEVER

    @property
    def at(self) -> Endpoint:
        return Endpoint(self.number.to_bytes(4), _BEHIND_NAT if self.behind_nat else 1)


class Hosts:
    def __init__(
        self, delay: Callable[[Host, Host], float], by_source: bool, random: Random
    ) -> None:
        self.now = 0.0
        self.hosts: dict[Endpoint, Host] = {}
        self.islands: dict[int, list[Host]] = defaultdict(list)
        self.rendezvous: Rendezvous | None = Rendezvous(by_source, 1, random, Counter())
        self.arrivals: dict[bytes, dict[Host, list[float]]] = defaultdict(lambda: defaultdict(list))
        """For each payload, when each host got it."""
        self.is_lost: Callable[[Host, Host, Message], bool] = lambda *_: False
        self._delay = delay
        self._random = random
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def add(self, island: int, lan: int = 0, behind_nat: bool = False) -> Host:
        host = Host(len(self.hosts) + 1, island, lan, behind_nat)
        self.hosts[host.at] = host
        self.islands[island].append(host)
        return host

    def start(self, host: Host, options: Options) -> None:
        ours, at = self._random.getrandbits(63) + 1, host.at._replace(port=1)
        host.agent = Agent(
            ours, options, at, RENDEZVOUS, lambda _: True, self._random, host.counters, self.now
        )
        self.drain(host)

    def send(self, sender: Host, payload: bytes) -> None:
        """As a program does."""
        self._deliver(sender, payload, sender.at._replace(port=PORT))

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end

    def drain(self, host: Host) -> None:
        """After its agent has been told something."""
        if (agent := host.agent) is None:
            return
        outbox, agent.outbox = agent.outbox, []
        for each in outbox:
            if isinstance(each, Delivery):
                self._deliver(host, each.payload, None)
            elif isinstance(each, Multicast):
                self._multicast(host, agent.id, each)
            else:
                self._unicast(host, agent.id, each)
        if (due := max(agent.deadline, self.now + 1e-5)) < host.wakes_at:
            host.wakes_at = due
            heapq.heappush(self._events, (due, next(self._order), lambda: self._wake(host)))

    def _wake(self, host: Host) -> None:
        if self.now >= host.wakes_at:
            host.wakes_at = NEVER
            if agent := host.agent:
                agent.advance(self.now)
                self.drain(host)
                host.agent = None if agent.has_left else agent

    def _deliver(self, sender: Host, payload: bytes, program: Endpoint | None) -> None:
        for host in self.islands[sender.island]:
            delay = self._delay(sender, host)
            self.arrivals[payload][host].append(self.now + delay)
            if program and host.agent:
                self._tell(delay, host, Agent.from_program, program, PORT, payload)

    def _multicast(self, sender: Host, agent: int, sent: Multicast) -> None:
        for host in self.islands[sender.island]:
            left = sent.ttl - (host.lan != sender.lan)
            if (
                host.agent
                and host is not sender
                and left
                and not self.is_lost(sender, host, sent.message)
            ):
                self._tell(
                    self._delay(sender, host), host, Agent.from_island, agent, sent.message, left
                )

    def _unicast(self, sender: Host, agent: int, sent: Unicast) -> None:
        if sender.behind_nat:
            sender.called.update(sent.to)
        for to in sent.to:
            if to == RENDEZVOUS and self.rendezvous and isinstance(sent.message, Register):
                if answer := self.rendezvous.register(0, agent, sender.at, sent.message, self.now):
                    self._tell(2 * _TO_RENDEZVOUS, sender, Agent.from_tunnel, 1, RENDEZVOUS, answer)
            elif (
                (host := self.hosts.get(to))
                and (not host.behind_nat or sender.at in host.called)
                and not self.is_lost(sender, host, sent.message)
            ):
                delay = self._delay(sender, host)
                self._tell(delay, host, Agent.from_tunnel, agent, sender.at, sent.message)

    def _tell(self, delay: float, host: Host, hear: Callable[..., None], *what: object) -> None:
        def arrive() -> None:
            if host.agent:
                hear(host.agent, *what, self.now)
                self.drain(host)

        self.later(delay, arrive)
