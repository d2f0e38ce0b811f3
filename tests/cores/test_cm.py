"""CM's three roles together, in memory."""

import itertools

import pytest

from mcastlib.addresses import text
from mcastlib.interest import EVERYTHING, Interest
from migp.cm import passwords
from migp.cm.channel import Role
from migp.cm.forwarder import SENDER_IDLE
from migp.cm.messages import Layout, Leave, Mark, Membership, Relayed, Rules
from migp.cm.network import Topology
from migp.cm.settings import Link
from tests.support.build import packed
from tests.support.central import HOLD, LAN, OPEN, RING, ROOTS, World, gateway, host, router
from tests.support.labs import thorough

FIRST, SECOND = map(packed, ROOTS)


def listening(world, group, *routers):
    for at in routers:
        world.listen(at, group)
        world.run(1)
    return routers


def assert_whole(world, sent, routers):
    for at in routers:
        assert {p: world.received[at][p] for p in sent} == sent, text(at)


def hops(world, asn, group):
    trees = world.controller(asn).trees[group]
    return {(a[3], b[3]) for t in (trees.shared, *trees.of_senders.values()) for a, b in t.edges}


@pytest.mark.parametrize("tree", ["shared", "shortest"])
@pytest.mark.parametrize("seed", [0, *map(thorough, range(1, 10))])
def test_steady_members_lose_nothing_while_others_come_and_go(tree, seed):
    world = World(4, seed, root={"switch_delay": 2}, tree=tree)
    everyone = [router(asn, n) for asn in range(1, 5) for n in range(1, 6)]
    world.random.shuffle(everyone)
    steady, restless = listening(world, OPEN, *everyone[:2]), everyone[4:]
    sent = world.stream(everyone[2], OPEN, 30) + world.stream(everyone[3], OPEN, 30)
    for _ in range(60):
        world.listen(world.random.choice(restless), OPEN, *[None] * (world.random.random() < 0.7))
        world.run(0.5)
    world.run(1)
    assert_whole(world, sent, steady)
    assert max(times for got in world.received.values() for times in got.values()) == 1
    for at in everyone:
        world.listen(at, OPEN, None)
    world.run(SENDER_IDLE + 4 * HOLD)
    assert world.cells() == 0
    assert [world.cores[root].groups for root in (FIRST, SECOND)] == [set(), set()]
    assert not any(world.cores[root].backbones for root in (FIRST, SECOND))


@pytest.mark.parametrize("seed", [0, *map(thorough, range(1, 20))])
def test_controllers_fail_and_return_one_at_a_time(seed):
    world = World(3, seed)
    group = world.ask(router(1, 3), creator=True, rules=Rules(allow=["10.0.0.0/8"])).group
    members = listening(world, group, router(1, 5), router(2, 2), router(3, 3))
    world.run(6)
    sent = world.stream(router(1, 3), group, 84)
    for number in range(6):
        victim = world.random.choice(
            [FIRST, SECOND, FIRST, *(gateway(1 + n, 1 + number % 2) for n in range(3))]
        )
        world.run(1)
        world.kill(victim)
        assert world.ask(router(2, 4), group, number=number + 20).refusal is None
        assert world.took < 2
        world.run(world.random.choice([0, 1, 7]))
        world.start(victim)
        world.run(2 * HOLD)
    world.run(60)
    assert_whole(world, sent, members)


def test_with_no_root_controller_streams_go_on_and_the_domain_is_served():
    world = World(2)
    members = listening(world, OPEN, router(1, 5), router(2, 2))
    sent = world.stream(router(1, 3), OPEN, 50)
    world.run(1)
    world.kill(FIRST)
    world.kill(SECOND)
    world.run(1)
    sent += world.stream(router(2, 4), OPEN, 10)
    assert world.ask(router(1, 1), creator=True).refusal == "unreachable"
    world.run(20)
    world.start(SECOND)
    world.run(30)
    assert_whole(world, sent, members)


def test_two_gateways_that_were_active_apart_keep_each_others_groups():
    world = World(1, roots=None, open_groups=[])
    primary, backup = gateway(1), gateway(1, 2)
    world.partition(primary, backup)
    for at, unheard in ((router(1, 1), backup), (router(1, 2), primary)):
        world.partition(at, unheard)
    world.run(1)
    groups = {world.ask(router(1, n), packed(f"239.193.0.{n}"), creator=True).group for n in (1, 2)}
    world.cut.clear()
    world.run(2)
    assert [world.cores[each].standby.active for each in (primary, backup)] == [True, False]
    assert world.controller(1).registry.groups.keys() == groups


def test_a_member_is_grafted_to_the_nearest_router_and_only_its_way_is_written():
    world = World(1, roots=None, open_groups=[])
    listening(world, OPEN, router(1, 2), router(1, 3))
    world.written.clear()
    listening(world, OPEN, router(1, 5))
    assert hops(world, 1, OPEN) == {(2, 3), (3, 4), (4, 5)}
    assert world.written == {router(1, n): 1 for n in (3, 4, 5)}


def test_a_shortest_path_tree_takes_the_link_that_the_shared_one_does_not():
    world = World(1)
    for tree, expected in (
        ("shared", {(1, 2), (2, 3), (3, 4)}),
        ("shortest", {(1, 2), (1, 4), (2, 3)}),
    ):
        group = world.ask(router(1, 2), creator=True, tree=tree, rules=Rules(local=True)).group
        members = listening(world, group, router(1, 3), router(1, 4))
        if tree == "shared":
            links = [
                Link(between=[text(router(1, n)) for n in link], cost=1 + (link == (4, 1)))
                for link in RING
            ]
            world.cores[gateway(1)].set_topology(Topology.of(links))
        sent = world.stream(router(1, 1), group, 1)
        world.run(2)
        assert hops(world, 1, group) == expected
        assert_whole(world, sent, members)


def test_with_no_topology_routers_are_joined_by_tunnels():
    world = World(1, links=[])
    members = listening(world, OPEN, router(1, 2), router(1, 5))
    sent = world.stream(router(1, 3), OPEN, 1)
    world.run(2)
    assert hops(world, 1, OPEN) == {(2, 5), (2, 3)}
    assert_whole(world, sent, members)


def test_a_dead_forwarder_is_routed_around_and_programmed_when_it_returns():
    world = World(1, roots=None, open_groups=[])
    members = listening(world, OPEN, router(1, 3), router(1, 5))
    world.kill(router(1, 4))
    world.run(0.5)
    assert hops(world, 1, OPEN) == {(3, 5)}
    sent = world.stream(router(1, 2), OPEN, 5)
    world.start(router(1, 4))
    world.run(6)
    assert (4, 5) in hops(world, 1, OPEN)
    assert_whole(world, sent, members)


def test_source_filters():
    world, sources = World(2), (router(1, 1), router(2, 3))
    only, all_but = router(2, 3), router(1, 5)
    world.listen(only, OPEN, Interest(False, frozenset([host(sources[0])])))
    world.listen(all_but, OPEN, Interest(True, frozenset([host(sources[0])])))
    world.run(1)
    first, second = (world.stream(at, OPEN, 1) for at in sources)
    world.run(2)
    assert (world.received[only], world.received[all_but]) == (first, second)


def test_a_lazy_creation_waits_for_the_exchange_and_an_urgent_one_does_not():
    world, near, far = World(2, root={"sync_interval": 10}), router(1, 1), router(2, 1)
    world.run(20.2 - world.now)
    world.between_roots.clear()
    lazy = [world.ask(near, creator=True).group for _ in range(3)]
    assert world.between_roots == []
    assert (world.ask(far, lazy[0]).refusal, 29.9 < world.now < 31) == (None, True)
    batch = [(at, each) for at, each in world.between_roots if isinstance(each, Membership)][:3]
    assert ({at for at, _ in batch}, [each.group for _, each in batch]) == ({30}, lazy)
    for creation, join in (({"urgent": True}, {}), ({}, {"urgent": True})):
        group = world.ask(near, creator=True, **creation).group
        assert (world.ask(far, group, **join).refusal, world.took < 1) == (None, True)
    assert world.ask(far, packed("239.193.0.99")).refusal == "no_such_group"
    assert 39.9 < world.now < 41


def test_replicas_send_deltas_and_now_and_then_all():
    world = World(2, root={"sync_interval": 1, "dump_interval": 30})
    listening(world, OPEN, router(1, 1), router(2, 1))
    world.run(2)
    world.between_roots.clear()
    world.run(29 - world.now)
    assert {each for _, each in world.between_roots} == {Mark(type="exchanged")}
    world.run(2)
    assert {type(each) for _, each in world.between_roots} == {Mark, Membership, Layout}


def test_replicas_choose_different_addresses_and_settle_a_clash():
    world = World(2)
    world.partition(FIRST, SECOND)
    world.run(3 * HOLD)
    places = router(1, 1), router(2, 1)
    assert [text(world.ask(at, creator=True).group) for at in places] == [
        "239.193.0.0",
        "239.193.0.1",
    ]
    group = packed("239.193.0.50")
    for at in places:
        assert (
            world.ask(at, group, creator=True, rules=Rules(allow=[text(host(at))])).refusal is None
        )
        world.listen(at, group)
    world.cut.clear()
    world.stream(places[0], group, 10)
    world.run(12)
    assert [group in world.controller(asn).registry.groups for asn in (1, 2)] == [True, False]
    assert (world.counters[gateway(2)]["displaced"], world.received[places[1]]) == (1, {})


def test_a_request_is_carried_out_once_whichever_gateway_hears_it():
    world = World(1)
    first = world.ask(router(1, 1), creator=True, id="once")
    world.kill(gateway(1))
    assert world.ask(router(1, 1), creator=True, id="once") == first
    assert world.ask(router(1, 2), creator=True, id="once").group != first.group


def test_a_proof_is_good_for_one_nonce_and_a_neighbour_may_not_send():
    world, salt = World(2), b"salt"
    rules = Rules(verifier=passwords.verifier_of(b"sesame", salt), salt=salt)
    group = world.ask(router(1, 1), creator=True, urgent=True, rules=rules).group
    proof, far = passwords.prove(b"sesame", salt, b"1", group), router(2, 3)
    assert world.ask(far, group).salt == salt
    assert world.ask(far, group, nonce=b"2", proof=proof).refusal == "wrong_password"
    assert world.ask(far, group, nonce=b"1", proof=proof).refusal is None
    listening(world, group, router(1, 1))
    world.send(far, group, b"admitted")
    world.send(far, group, b"on the same LAN", number=10)
    world.run(2)
    assert world.received[router(1, 1)] == {b"admitted": 1}
    assert world.models[far].counters["not_admitted"] == 1


def test_a_domain_that_was_not_admitted_cannot_claim_membership():
    world = World(3)
    group = world.ask(
        router(1, 1), creator=True, urgent=True, rules=Rules(allow=["10.1.0.0/16"])
    ).group
    guessed = (
        world.controller(1).registry.groups[group].definition.model_copy(update={"serial": b"0"})
    )
    for definition in (None, guessed):
        world.controller(3).uplink.set_membership(
            group, Membership(group=group, asn=3, definition=definition)
        )
        world.listen(router(3, 1), OPEN, None)
        world.run(2)
        assert set(world.backbone(group).tree.beside) == {1}


def test_admissions_and_groups_lapse_unless_they_are_used():
    world = World(2, join_lifetime=20)
    group = world.ask(
        router(1, 1), creator=True, urgent=True, rules=Rules(allow=["10.0.0.0/8"])
    ).group
    listening(world, group, router(2, 2))
    world.run(60)
    assert world.controller(1).registry.tickets == {}
    assert world.ask(router(2, 3), group).refusal is None, "it outlives its creator's admission"
    world.listen(router(2, 2), group, None)
    world.run(40)
    assert (world.cells(), world.controller(1).registry.groups) == (0, {})
    assert world.ask(router(2, 3), group, urgent=True).refusal == "no_such_group"


def test_a_standing_group_outlasts_both_gateways():
    group = packed("239.193.0.7")
    world = World(1, groups=[{"group": text(group), "allow": [text(host(router(1, 2)))]}])
    for number in (1, 2):
        world.kill(gateway(1, number))
    world.start(gateway(1, 2))
    assert [world.ask(router(1, n), group).refusal for n in (2, 3)] == [None, "not_on_list"]


def test_receivers_share_a_reservation_and_groups_share_a_link():
    world, rules = World(1, capacity=10**7), Rules(local=True)
    first, second = (
        world.ask(router(1, 3), creator=True, rules=rules, rate=5 * 10**6).group for _ in range(2)
    )
    assert [world.ask(router(1, n), first).reserved_links for n in (4, 5)] == [1, 2]
    refused = world.ask(router(1, 5), second)
    assert (refused.refusal, refused.available) == ("no_capacity", 3 * 10**6)
    assert world.ask(router(1, 2), second).refusal is None, "that is another link"
    assert world.ask(router(1, 5), second, rate=3 * 10**6).refusal is None
    assert world.ask(router(1, 5), second, rate=4 * 10**6).refusal == "no_capacity"
    held = {(router(1, 3), 12): {first: 5 * 10**6, second: 3 * 10**6}}
    world.kill(gateway(1))
    world.run(3 * HOLD)
    assert held.items() <= world.controller(1).reservations.held.items()
    for number in (4, 5):
        world.ask(router(1, number), first, leave=True)
    assert world.ask(router(1, 5), second, rate=8 * 10**6).refusal is None


def test_example_3():
    chain = {n: {n + 1: 1, 6: 1} for n in range(1, 6)}
    world = World(6, root={"switch_delay": 8}, distances=chain)
    members = listening(world, OPEN, *(router(asn, 3) for asn in range(1, 7)))
    sent = world.stream(router(1, 2), OPEN, 8) + world.stream(router(5, 2), OPEN, 8)
    assert world.backbone(OPEN).depth == 5
    world.run(9)
    assert (world.backbone(OPEN).depth, world.backbone(OPEN).former) == (2, set())
    assert_whole(world, sent, members)


def test_limits_refuse_and_make_room_again():
    world = World(1, max_groups=2, max_admissions=32, roots=None, open_groups=[])
    groups = [packed(f"239.7.0.{n}") for n in range(3)]
    for group in groups:
        listening(world, group, router(1, 1))
    assert (set(world.controller(1).trees), world.ask(router(1, 1), creator=True).refusal) == (
        set(groups[:2]),
        "at_limit",
    )
    world.listen(router(1, 1), groups[0], None)
    world.run(1)
    assert set(world.controller(1).trees) == set(groups[1:])
    refusals = [world.ask(router(1, 2), groups[1], number=n).refusal for n in range(3)]
    assert refusals == [None, None, "at_limit"]


def closed(world, at, allow="10.0.0.0/8", **fields):
    return world.ask(at, creator=True, urgent=True, rules=Rules(allow=[allow]), **fields).group


def test_a_crowd_of_refused_senders_harms_neither_the_gateway_nor_an_admitted_one():
    world = World(1)
    group = closed(world, router(1, 5), allow="10.1.105.0/24")
    members = listening(world, group, router(1, 5))
    for at, number in itertools.product((1, 2), range(1, 200)):
        world.send(router(1, at), group, b"refused", number)
    world.run(2)
    world.kill(gateway(1))
    assert world.ask(router(1, 5), group, number=10).refusal is None
    world.send(router(1, 5), group, b"admitted", 10)
    world.run(2)
    assert world.controller(1).trees[group].demand.senders.keys() == {host(members[0], 10)}
    assert world.received[members[0]] == {}


def test_a_take_over_keeps_a_group_whose_members_are_all_elsewhere():
    world = World(2)
    group = closed(world, router(1, 1))
    listening(world, group, router(2, 2))
    world.ask(router(1, 1), group, leave=True)
    world.kill(gateway(1))
    world.run(20)
    assert world.ask(router(2, 3), group).refusal is None


def test_a_local_group_cannot_take_over_the_tunnels_of_a_closed_one():
    world, at = World(2), router(2, 1)
    group = closed(world, router(1, 1), allow=text(host(at)))
    world.ask(at, group)
    world.stream(router(1, 1), group, 10)
    world.ask(at, group, leave=True)
    world.cores[at].set_listeners(group, {LAN: EVERYTHING})
    while world.ask(at, group, number=10, creator=True, rules=Rules(local=True)).refusal:
        assert world.now < 30
    world.run(3)
    assert world.received[at] == {}


def test_a_report_that_names_no_host_opens_no_closed_group():
    world, at = World(1), router(1, 2)
    for group, expected in (
        (closed(world, router(1, 1), "0.0.0.0/0"), 0),
        (world.ask(router(1, 1), creator=True).group, 25),
    ):
        world.cores[at].set_listeners(group, {LAN: EVERYTHING})
        world.listen(at, OPEN, None)
        world.run(1)
        world.stream(router(1, 1), group, 1)
        world.run(2)
        assert len(world.received[at]) == expected


def test_a_reservation_for_a_group_from_another_domain_is_checked_from_where_it_enters():
    world = World(2, capacity=10**7)
    groups = [closed(world, router(1, 1), rate=6 * 10**6) for _ in range(2)]
    assert [world.ask(router(2, 5), group).available for group in groups] == [None, 2 * 10**6]


def test_after_a_take_over_a_rate_stays_with_its_holder():
    world, rules = World(1, capacity=10**7), Rules(local=True)
    short, holder = (
        world.ask(router(1, n), creator=True, rules=rules, rate=6 * 10**6).group for n in (5, 4)
    )
    for group in (short, holder):
        assert world.ask(router(1, 5), group, number=10).refusal is None
    world.stream(router(1, 4), short, 20)
    world.run(2)
    world.kill(gateway(1))
    world.run(10)
    assert world.controller(1).reservations.short() == [short]


def test_new_rules_of_a_standing_group_take_effect_in_other_domains():
    group, far = packed("239.193.0.7"), (router(2, 2), router(2, 3))
    world = World(2)
    for allowed in ("10.2.0.0/16", text(host(far[0]))):
        world.kill(gateway(1))
        world.kill(gateway(1, 2))
        world.start(gateway(1), groups=[{"group": text(group), "allow": [allowed, "10.1.0.0/16"]}])
        world.start(gateway(1, 2))
        listening(world, group, *far)
        world.run(15)
    sent = world.stream(router(1, 1), group, 1)
    world.run(3)
    assert [world.received[at] for at in far] == [sent, {}]


def test_a_root_controller_that_cannot_hear_a_domain_yields_its_groups():
    world = World(3)
    members = listening(world, OPEN, router(1, 2), router(3, 2))
    sent = world.stream(router(1, 1), OPEN, 20)
    world.partition(FIRST, gateway(3))
    world.run(21)
    assert OPEN in world.cores[SECOND].backbones
    assert_whole(world, sent, members)


def test_only_its_own_lan_ends_an_admission_and_the_address_is_then_free():
    world, at = World(1), router(1, 1)
    group = closed(world, at)
    stranger = Relayed(host=host(at), lan=LAN, request=Leave(id="x", group=group))
    world.cores[router(1, 2)].relay(stranger)
    world.listen(router(1, 2), OPEN, None)
    world.run(1)
    assert world.ask(at, group, leave=True).refusal is None
    world.run(3 * HOLD)
    assert world.ask(at, group, creator=True).refusal is None
    assert world.cores[gateway(1)].caller(Role.ROOT, FIRST, 1) is None


def test_hosts_of_two_lans_with_one_link_local_address_are_two_hosts():
    world, same = World(1, capacity=10**7), packed("fe80::77")
    group = closed(world, router(1, 1), allow="fe80::/10")
    places = router(1, 2), router(1, 3)
    for at, rate in zip(places, (2 * 10**6, 10**6), strict=True):
        assert world.ask(at, group, source=same, rate=rate, id="alike").reserved == rate
    world.kill(gateway(1))
    world.run(3 * HOLD)
    listening(world, group, *places)
    sent = world.stream(router(1, 1), group, 1)
    world.run(2)
    assert_whole(world, sent, places)
    held = world.controller(1).reservations.held
    assert {near[3]: rates[group] for (near, _), rates in held.items()} == {1: 2 * 10**6, 2: 10**6}
    leaves = [world.ask(at, group, leave=True, source=same).refusal for at in (*places, places[0])]
    assert leaves == [None, None, "not_a_member"]
    first, second = (world.ask(at, creator=True, source=same, id="once").group for at in places)
    assert first != second
