"""Whatever the order of events, the trees end loop-free and reach exactly the members."""

import itertools
import random
from collections import Counter

import pytest

from mcastlib.forwarding import Course
from mcastlib.interest import EVERYTHING, Interest
from tests.support.forest import GROUP, RANGE, SSM_GROUP, Forest, host, prefix_based_group


def random_forest(seed):
    rng = random.Random(seed)
    count = rng.randint(3, 8)
    plain = {asn for asn in range(2, count + 1) if rng.random() < 0.15}
    seats = {asn: 1 if asn in plain else rng.choice([1, 1, 2, 3]) for asn in range(1, count + 1)}
    pairs = [(asn, rng.randrange(1, asn)) for asn in range(2, count + 1)]
    pairs += [rng.sample(sorted(seats), 2) for _ in range(rng.randrange(2 * count))]
    cables = [tuple((asn, rng.randint(1, seats[asn])) for asn in pair) for pair in pairs]
    links = {}
    others = sorted(seats.keys() - plain)
    if len(others) >= 3 and rng.random() < 0.4:
        exchange = list(itertools.combinations([(asn, 1) for asn in rng.sample(others, 3)], 2))
        cables += exchange
        links = {frozenset(pair): "exchange" for pair in exchange}
    return Forest(cables, 1, seed, plain, links)


def random_interest(forest, group):
    rng = forest.rng
    sources = frozenset(
        map(host, rng.sample(sorted(forest.borders), rng.choice([1, 1, 2][: len(forest.borders)])))
    )
    if group == SSM_GROUP:
        return rng.choice([None, Interest(False, sources)])
    return rng.choice(
        [None, EVERYTHING, EVERYTHING, Interest(True, sources), Interest(False, sources)]
    )


def stir(forest, groups, members):
    """One event, whose consequences are left under way."""
    rng, names = forest.rng, sorted(forest.borders)
    match rng.randrange(10):
        case 0 | 1 | 2 | 3:
            name, group = rng.choice(names), rng.choice(groups)
            members[group][name] = random_interest(forest, group)
            forest.want(name, group, members[group][name])
        case 4:
            forest.cut ^= {rng.choice(sorted(forest.cables, key=sorted))}
            forest.route()
        case 5:
            what = rng.choice([RANGE, *(asn for asn, _ in names)])
            forest.hidden[what] ^= {rng.choice(sorted(forest.cables, key=sorted))}
            forest.route()
        case 6 if forest.peerings:
            pair = rng.choice(sorted(forest.peerings, key=sorted))
            forest.set_session(pair, pair not in forest.sessions)
        case 7:
            forest.root = rng.choice([None, rng.choice(names)[0]])
            forest.route()
        case 8:
            forest.stream(rng.choice(names), rng.choice(groups))
        case 9:  # even now a packet reaches no host twice, and does not multiply
            passage = forest.send(rng.choice(names), rng.choice(groups))
            assert set(passage.delivered.values()) <= {1}
            assert len(passage.copies) <= 8 * len(forest.peerings)
    for _ in range(rng.choice([0, 0, 3, 20, 200])):
        forest.step()


def assert_exact(forest, sender, group, members, passages):
    reached = forest.connected(sender[0])
    wanting = {n for n, wish in members.items() if wish and wish.wants(host(sender))}
    for passage in passages:  # also while branches form
        assert passage.delivered == Counter(wanting & reached - {sender})
    for flow in (Course.UP | Course.DOWN, Course.BRANCH):
        arrivals = Counter(to for _, to, course in passage.copies if course & flow)
        assert set(arrivals.values()) <= {1}, passage.copies
    assert not passage.drops.keys() & {"repeated_header", "hop_limit", "off_branch", "own_origin"}
    # A copy may go toward the root for nobody. Any other leads to a member, or to a border
    # that takes the whole tree because it has no route to the source that it wants.
    senders = {at for at, _, _ in passage.copies}
    ends = {to for _, to, course in passage.copies if not course & Course.UP} - senders
    hosts = set(map(host, reached))
    guessing = {
        n for n, wish in members.items() if wish and not wish.exclude and wish.sources - hosts
    }
    assert ends <= wanting | guessing, passage.copies


# In 631, a branch's own join makes the shared tree bring its source.
@pytest.mark.parametrize("seed", [631, *range(120)])
def test_random_topologies_and_events(seed):
    forest, groups = random_forest(seed), [GROUP, GROUP, SSM_GROUP, prefix_based_group(1)]
    members = {group: {} for group in groups}
    if seed % 2:
        forest.start()
    for _ in range(40):
        stir(forest, groups, members)

    # The links that are cut stay so, with their sessions. All else comes back.
    forest.root = forest.root or 1
    for pair in sorted(forest.peerings, key=sorted):
        forest.set_session(pair, pair not in forest.cut or len(forest.borders) < len(forest._all))
    forest.route()
    forest.settle(6)
    roots = {GROUP: forest.root, prefix_based_group(1): 1}
    for group, wishes in members.items():
        for sender in forest.borders:
            if sender in forest.connected(roots.get(group, sender[0])):
                assert_exact(forest, sender, group, wishes, forest.stream(sender, group, looks=8))

    for group, wishes in members.items():
        for name in wishes:
            forest.want(name, group, None)
    forest.settle()
    assert forest.leftovers() == {}


def test_every_order_of_a_join_a_leave_a_route_change_and_a_peer_loss():
    root, left, right, member, leaver = [(asn, 1) for asn in range(1, 6)]
    cables = [(root, left), (root, right), (left, member), (right, member), (left, leaver)]
    failed = frozenset((left, member))

    def move_route(forest):
        forest.cut.add(failed)
        forest.route()

    events = [
        lambda forest: forest.want(member, GROUP),
        lambda forest: forest.want(leaver, GROUP, None),
        move_route,
        lambda forest: forest.set_session(failed, False),
        lambda forest: forest.set_session(frozenset((right, member)), True),
    ]
    for order, patient in itertools.product(itertools.permutations(events), (False, True)):
        forest = Forest(cables, 1).start()
        forest.want(leaver, GROUP)
        forest.set_session(frozenset((right, member)), False)
        forest.settle()
        for event in order:
            event(forest)
            if patient:
                forest.settle()
        forest.settle()
        passage = forest.send(root, GROUP)
        assert passage.copies == [(root, right, Course.DOWN), (right, member, Course.DOWN)]
        assert passage.delivered == {member: 1}
