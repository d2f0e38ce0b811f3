"""UM's agents together, in memory."""

import itertools
import math
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from exacast.sim.hosts import Hosts
from tests.support.labs import thorough
from umcast.island import State
from umcast.messages import Data, Wish
from umcast.settings import HANDOVER, Options

OPTIONS = Options(interval=0.6, scope=1, degree=3)
MODES = pytest.mark.parametrize("by_source", [False, True], ids=["shared", "source"])


def seeds(quick, more):
    return pytest.mark.parametrize("seed", [*range(quick), *map(thorough, range(quick, more))])


class World(Hosts):
    """Hosts lie on a plane, where 1 is 1 ms."""

    def __init__(self, by_source=False, seed=0):
        self.random, self.places = Random(seed), {}
        self._numbers = itertools.count()
        self.jitter = 0
        super().__init__(self._distance, by_source, self.random)

    def _distance(self, a, b):
        late = self.jitter and self.random.uniform(0, self.jitter)
        return 0.0002 + (math.dist(self.places[a], self.places[b]) + late) / 1000

    def join(self, island, place=None, lan=0, nat=False, wait=0.0, **options):
        host = self.add(island, lan, nat)
        first = self.places.get(self.islands[island][0])
        near = first and tuple(each + self.random.uniform(-3, 3) for each in first)
        self.places[host] = (
            place or near or (self.random.uniform(0, 60), self.random.uniform(0, 60))
        )
        self.start(host, replace(OPTIONS, **options))
        self.run(wait)
        return host

    def mixed(self, islands=8):
        """Each third island has three LANs, and the last a NAT. Each LAN has two agents."""
        for island in range(islands):
            for lan in range(1 if island % 3 else 3):
                for _ in range(2):
                    self.join(island, lan=lan, nat=island == islands - 1)
            self.run(self.random.random())
        self.run(15)
        return self

    def stream(self, sender, seconds, rate=20):
        payloads = [next(self._numbers).to_bytes(4) for _ in range(int(rate * seconds))]
        for number, payload in enumerate(payloads):
            self.later(number / rate, lambda payload=payload: self.send(sender, payload))
        return payloads

    def times(self, payloads, hosts=None):
        """How many deliveries there were that came once, twice, never and so on."""
        served = [h for h in self.hosts.values() if any(e.agent for e in self.islands[h.island])]
        return Counter(len(self.arrivals[p][h]) for p in payloads for h in hosts or served)

    def assert_whole(self):
        senders = [
            hosts[-1] for hosts in self.islands.values() if any(each.agent for each in hosts)
        ]
        payloads = [payload for sender in senders for payload in self.stream(sender, 0.1)]
        self.run(2)
        assert self.times(payloads).keys() == {1}

    def quit(self, host):
        host.agent.leave(self.now)
        self.drain(host)

    def dms(self, island=None):
        hosts = self.hosts.values() if island is None else self.islands[island]
        return [each for each in hosts if each.agent and each.agent.island.state is State.DM]

    def parent(self, host):
        link = host.agent.overlay.parent
        return link and self.hosts[link.contact.at]


@MODES
@seeds(2, 20)
def test_islands_become_one_tree_and_each_packet_arrives_once(by_source, seed):
    world = World(by_source, seed).mixed()
    assert [len(world.dms(island)) for island in range(8)] == [3, 1, 1, 3, 1, 1, 3, 1]
    heads = [each for each in world.dms() if each.agent.island.is_head]
    assert (len(heads), sum(world.parent(each) is None for each in heads)) == (8, 1)
    assert [each.agent.links.callers for each in world.dms(7)] == [{}]
    has_mesh = any(link.wish is Wish.MESH for each in world.dms() for link in each.agent.links)
    assert has_mesh == by_source
    world.assert_whole()


@MODES
@seeds(2, 40)
def test_every_dm_in_turn_quits_with_no_loss_or_duplicate(by_source, seed):
    world = World(by_source, seed).mixed(5)
    victims, pause = world.dms(), (HANDOVER + 3) * OPTIONS.interval
    payloads = [
        p for n in (0, 1, 4) for p in world.stream(world.islands[n][0], pause * len(victims), 10)
    ]
    for victim in victims:
        world.quit(victim)
        world.run(pause)
        assert victim.agent is None
    world.run(2)
    assert world.times(payloads).keys() == {1}


@MODES
@seeds(6, 60)
def test_a_handover_loses_nothing_while_the_two_dms_race_for_each_packet(by_source, seed):
    """As on busy hosts, neither is always the first to have it."""
    world = World(by_source, seed)
    for island, lan in ((0, 0), (1, 0), (1, 1), (2, 0), (2, 0)):
        world.join(island, (1, 1), lan, wait=2)
    world.jitter = 3
    payloads = world.stream(world.islands[0][0], 5, 200)
    world.quit(*world.dms(2))
    world.run(7)
    assert world.times(payloads).keys() == {1}


@MODES
@seeds(2, 30)
def test_every_dm_in_turn_is_killed_with_the_rendezvous_down(by_source, seed):
    world = World(by_source, seed).mixed(5)
    world.rendezvous = None
    for victim in world.dms():
        victim.agent = None
        world.run(4.5)
        world.assert_whole()
        world.run(3)


@MODES
def test_islands_that_leave_or_die_whole_are_routed_around(by_source):
    world = World(by_source)
    chain = [world.join(n, (10.0 * n, 0), wait=3) for n in range(6)]
    assert [world.parent(each) for each in chain[1:]] == chain[:-1]
    payloads = world.stream(chain[1], 8)
    world.quit(chain[2])
    world.run(9)
    assert world.times(payloads).keys() == {1}
    chain[0].agent = chain[4].agent = None
    world.run(4.5)
    world.assert_whole()


def test_the_tree_improves_with_no_loss():
    world = World()
    root, far = world.join(0, (1, 0), wait=3), world.join(1, (100, 0), wait=3)
    payloads = world.stream(root, 20) + world.stream(far, 20)
    between = world.join(2, (45, 0), wait=21)
    assert (world.parent(far), world.parent(between)) == (between, root)
    assert world.times(payloads, [root, far]).keys() == {1}


def test_the_degree_is_kept_and_leaves_do_not_shut_others_out():
    world = World()
    hub = world.join(0, (0.1, 0), wait=3)
    for number in range(1, 12):
        place = 50 * math.cos(2.4 * number), 50 * math.sin(2.4 * number)
        world.join(number, (0.1, number) if number <= 3 else place, nat=number <= 3, wait=3)
    callers = [link.leaf for link in hub.agent.links.callers.values()]
    assert sorted(callers) == [False, True, True, True]
    assert max(len(each.agent.links.callers) for each in world.dms() if each is not hub) <= 3
    world.assert_whole()


@MODES
def test_the_head_is_the_dm_nearest_the_parent_unless_it_is_only_a_little_nearer(by_source):
    world = World(by_source)
    root, first = world.join(0, (0.1, 0), wait=3), world.join(1, (40, 0), wait=4)
    payloads = world.stream(root, 30) + world.stream(first, 30)
    world.join(1, (37, 0), lan=1, wait=15)
    assert first.agent.island.is_head
    nearest = world.join(1, (20, 0), lan=2, wait=16)
    assert [each for each in world.dms(1) if each.agent.island.is_head] == [nearest]
    assert (world.parent(nearest), list(first.agent.overlay.path)) == (root, [1, 2])
    assert world.times(payloads, [root, first]).keys() == {1}


def test_priorities_servers_and_a_backup():
    world = World()
    world.join(0, wait=3)
    server, backup, elsewhere = (
        world.join(1, role=role, lan=lan, scope=32)
        for role, lan in (("server", 0), ("backup", 0), ("server", 1))
    )
    world.run(5)
    assert world.dms(1) == [], "nobody on their LANs has joined"
    slow = world.join(1, lan=2, scope=32, host_priority=0, wait=3)
    assert world.dms(1) == [slow]
    payloads = world.stream(world.islands[0][0], 12)
    fast = world.join(1, lan=2, scope=32, host_priority=2, wait=6)
    assert world.dms(1) == [fast]
    member = world.join(1, scope=32, wait=7)
    assert (world.dms(1), world.times(payloads, [slow]).keys()) == ([server], {1})
    server.agent = None
    world.run(4)
    assert world.dms(1) == [backup]
    world.quit(member)
    world.run(8)
    assert (world.dms(1), elsewhere.counters["delivered"]) == ([fast], 0)
    world.assert_whole()


def test_source_trees_take_the_short_way_round():
    delays = {}
    for by_source in (False, True):
        world = World(by_source)
        ring = [
            world.join(n, (40 * math.cos(0.7 * n), 40 * math.sin(0.7 * n)), wait=3)
            for n in range(8)
        ]
        world.run(30)
        world.send(ring[0], b"x")
        sent = world.now
        world.run(1)
        (arrival,) = world.arrivals[b"x"][ring[-1]]
        delays[by_source] = arrival - sent
    assert delays[True] < 0.4 * delays[False]


@MODES
def test_a_program_that_repeats_itself_loses_nothing(by_source):
    world = World(by_source).mixed(4)
    for number in range(100):
        world.later(0.01 * number**1.5, lambda: world.send(world.islands[0][0], b"again"))
    world.run(12)
    assert world.times([b"again"]).keys() == {100}


@MODES
def test_two_islands_that_become_one_and_part_again(by_source):
    world = World(by_source)
    hosts = [world.join(n, (10.0 * n, 1), lan=n, wait=3) for n in range(4)]
    for island in (1, 3):
        world.islands[hosts[3].island].remove(hosts[3])
        world.islands[island].append(hosts[3])
        hosts[3].island = island
        world.run(15)
        assert len({each.agent.island.number for each in hosts}) == 3 + (island == 3)
        world.islands = {n: each for n, each in world.islands.items() if each} | {
            3: world.islands[3]
        }
        payloads = [p for host in hosts for p in world.stream(host, 0.1)]
        world.run(2)
        assert world.times(payloads).keys() == {1}


@MODES
@seeds(1, 10)
def test_lost_control_messages_and_a_partition_heal(by_source, seed):
    world = World(by_source, seed)
    world.is_lost = lambda a, b, m: not isinstance(m, Data) and world.random.random() < 0.3
    world.mixed(6)
    world.is_lost = lambda a, b, _: a.island % 2 != b.island % 2
    world.run(15)
    world.is_lost = lambda *_: False
    world.run(15)
    world.assert_whole()


def test_leaves_join_however_many_and_however_far():
    world = World()
    hub = world.join(0, (0.1, 0), wait=3)
    leaves = [world.join(n, (250 if n > 6 else 9, n), nat=True, wait=1) for n in range(1, 9)]
    world.run(8)
    assert {world.parent(each) for each in leaves} == {hub}


def test_a_dm_that_others_can_call_replaces_a_head_behind_a_nat():
    world = World(by_source=True)
    world.join(0, (0.1, 0), wait=3)
    world.join(1, (10, 0), nat=True, wait=3)
    public = world.join(1, (12, 0), lan=1, wait=5)
    assert world.parent(world.join(2, (20, 0), wait=8)) is public
    world.assert_whole()


@seeds(2, 20)
def test_with_the_rendezvous_down_a_leaf_finds_the_successor_of_its_only_parent(seed):
    world = World(seed=seed)
    for _ in range(8):
        world.join(0)
    world.run(3)
    for gone in [world.join(n, wait=0.5) for n in range(2, 12)]:
        world.run(1)
        gone.agent = None
    leaf = world.join(1, nat=True, wait=10)
    world.rendezvous, payloads = None, world.stream(leaf, 6)
    world.quit(*world.dms(0))
    world.run(8)
    assert world.times(payloads).keys() == {1}
    world.dms(0)[0].agent = None
    world.run(4.5)
    world.assert_whole()


def test_a_dm_that_stays_after_all_keeps_no_second_parent():
    world = World(by_source=True)
    root, first = world.join(0, wait=3), world.join(1, wait=3)
    world.join(1, lan=1, wait=3)
    usurper = world.join(1, host_priority=3, wait=2)
    assert first.agent.island.state is State.QUITTING
    world.quit(usurper)
    world.run(15)
    assert first.agent.island.state is State.DM
    assert [link.wish for link in root.agent.links.callers.values()].count(Wish.PARENT) == 1
