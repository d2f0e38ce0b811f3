from dataclasses import replace
from ipaddress import ip_network

import pytest

from exacast_bgp.attributes import FrmValues
from exacast_bgp.commands import CommandQueue
from exacast_bgp.routes import AsPath, PathAttributes, PathSegment, RawAttribute, Route
from exacast_bgp.settings import BgpSettings
from exacast_bgp.standalone import StandaloneSpeaker
from tests.support.build import carrier_route
from tests.support.speakers import PARAM, P, address, hear, sequence, speaker_with


def offered(speaker):
    return {peer.packed[-1]: held[P] for peer, held in speaker.advertised.items() if P in held}


def best_peer(speaker):
    return speaker.best[P].peer.packed[-1]


def test_hops_skip_prepending_poison_and_sets():
    path = AsPath((sequence(2, 2, 3, 8, 3, 4), PathSegment(False, (5, 6))))
    assert (path.hops, path.length, str(path)) == ((2, 3, 4), 7, "2 2 3 8 3 4 {5,6}")
    assert 6 in path


@pytest.mark.parametrize(("peer", "told"), [(2, {3, 4, 5, 6, 7}), (4, {2, 3}), (6, {2, 3})])
def test_export_follows_relations(peer, told):
    speaker = speaker_with()
    hear(speaker, peer, others=(PARAM,))
    assert offered(speaker).keys() == told
    assert speaker.carriers[P].customers_only == (peer != 2)


def test_best_path_order():
    speaker = speaker_with(n3={"asn": 2})
    hear(speaker, 6)
    hear(speaker, 5, 5, 8, 8, 9)
    assert best_peer(speaker) == 5  # relation before length
    hear(speaker, 4, 4, 8, 8, 8, 9)
    assert best_peer(speaker) == 5
    hear(speaker, 4, 4, 8, 8, 9, origin="incomplete")
    assert best_peer(speaker) == 5
    hear(speaker, 4, 4, 8, 8, 9, med=50)
    assert best_peer(speaker) == 4  # MEDs of different ASes do not compare
    hear(speaker, 2, med=20)
    hear(speaker, 3, 2, 9, med=10)
    assert best_peer(speaker) == 3


def test_preference_and_prepending_are_configurable():
    speaker = speaker_with(n6={"preference": 400}, n3={"prepend": 2})
    hear(speaker, 2)
    hear(speaker, 6, med=7)
    assert offered(speaker)[3] == PathAttributes(AsPath((sequence(1, 1, 1, 6, 9),)))


def test_withdrawal_and_session_loss_fall_back_then_withdraw():
    speaker = speaker_with()
    hear(speaker, 2)
    hear(speaker, 6)
    speaker.exports.clear()
    speaker.withdraw(address(2), P)
    assert speaker.exports[address(4), P] is None
    assert str(speaker.exports[address(2), P].path) == "1 6 9"
    speaker.session_down(address(6))
    assert not speaker.best
    assert set(speaker.exports.values()) == {None}
    assert (address(6), P) not in speaker.exports


@pytest.mark.parametrize(("path", "counter"), [((2, 1, 9), "as_loop"), ((8, 9), "wrong_first_as")])
def test_an_unusable_route_still_replaces_the_last(path, counter):
    speaker = speaker_with()
    hear(speaker, 2)
    hear(speaker, 2, *path)
    assert not speaker.best
    assert speaker.counters == {counter: 1}


def test_import_limits():
    speaker = speaker_with(n2={"accept": ["192.0.2.0/24"], "max_prefixes": 1})
    for prefix in ("192.0.0.0/16", "225.0.0.0/8", "192.0.2.0/25", "192.0.2.0/25", "192.0.2.0/26"):
        hear(speaker, 2, prefix=ip_network(prefix))
    assert list(speaker.best) == [ip_network("192.0.2.0/25")]
    assert speaker.counters == {"not_accepted": 2, "too_many_prefixes": 1}


def test_between_borders_preference_and_relation_travel_and_the_tag_stays_inside():
    def border(us, other, relation):
        inside = {"address": address(other), "local_address": address(us)}
        outside = {"address": address(us + 1), "local_address": address(us), "asn": us + 1}
        settings = BgpSettings(
            borders=[inside], neighbors=[outside | {"relation": relation, "frm": True}]
        )
        speaker = StandaloneSpeaker(1, settings)
        for peer in (other, us + 1):
            speaker.session_up(address(peer))
        return speaker

    for relation, passed_on in (("customer", True), ("peer", False)):
        near, far = border(10, 20, "provider"), border(20, 10, relation)
        hear(near, 11, others=(PARAM,))
        far.announce(Route(P, address(10), replace(offered(near)[20], med=12345)))
        assert offered(far) == (
            {21: PathAttributes(AsPath((sequence(1, 11, 9),)), others=(PARAM,))}
            if passed_on
            else {}
        )

    # Each prefers its own provider, and knows which path the other has advertised.
    far = border(20, 10, "provider")
    far.announce(Route(P, address(10), offered(near)[20]))
    hear(far, 21, others=(PARAM,))
    assert (far.carriers[P].hops, far.carriers[P].other_hops) == ((21, 9), ((11, 9),))


def test_another_borders_own_prefix_beats_a_customers_claim_to_it():
    customer = {
        "address": address(2),
        "local_address": address(1),
        "asn": 2,
        "relation": "customer",
    }
    settings = BgpSettings(
        neighbors=[customer], borders=[{"address": address(3), "local_address": address(1)}]
    )
    speaker = StandaloneSpeaker(1, settings)
    for peer in (2, 3):
        speaker.session_up(address(peer))
    hear(speaker, 2)
    speaker.announce(Route(P, address(3), PathAttributes()))
    assert best_peer(speaker) == 3


def test_no_export_is_honoured():
    speaker = speaker_with()
    hear(speaker, 2, others=(RawAttribute(8, 0xC0, bytes.fromhex("00010002ffffff01")),))
    assert best_peer(speaker) == 2
    assert not offered(speaker)


def test_frm_attributes_cross_only_sessions_configured_for_them():
    speaker = speaker_with(n3={"frm": False})
    hear(speaker, 2, others=(PARAM,))
    assert (offered(speaker)[3].others, offered(speaker)[4].others) == ((), (PARAM,))
    speaker.withdraw(address(2), P)
    hear(speaker, 3, 3, others=(PARAM,))
    assert P not in speaker.carriers


def test_a_path_with_frm_attributes_wins_within_its_preference_and_is_known_beyond_it():
    speaker = speaker_with()
    hear(speaker, 6, 6, 9)
    hear(speaker, 7, 7, 8, 9, others=(PARAM,))
    assert (best_peer(speaker), speaker.carriers[P].best) == (7, True)
    hear(speaker, 4)
    assert (best_peer(speaker), speaker.carriers[P].best) == (4, False)


def test_an_aggregated_customers_changes_go_no_further():
    speaker = speaker_with()
    speaker.cover(frozenset([P]))
    for groups in (["239.1.1.1"], ["239.2.2.2"]):
        speaker.exports.clear()
        values = carrier_route([9], groups, epoch=len(speaker.best) + 1).values
        hear(
            speaker,
            2,
            others=(RawAttribute(244, 0xC0, values.bfval), RawAttribute(246, 0xC0, values.param)),
        )
        assert speaker.carriers[P].values == values
        assert not any(offered(speaker)[4].value_of(244)[8:])
    assert not speaker.exports
    hear(speaker, 2, others=(PARAM,))  # which is malformed
    assert offered(speaker)[4].others == ()
    speaker.cover(frozenset())
    assert offered(speaker)[4].others == (PARAM,)


def test_a_carrier_that_frmd_has_yet_to_originate_is_left_as_it_is():
    speaker = speaker_with()
    speaker.awaited.add(P)
    speaker.session_up(address(2), leftovers=[P])
    assert not speaker.exports
    speaker.originate(P, FrmValues(b"param"))
    assert speaker.exports[address(2), P].others == (PARAM,)


def test_what_cannot_fit_loses_its_frm_attributes_first():
    speaker = speaker_with()
    hear(speaker, 2, others=(RawAttribute(244, 0xC0, bytes(2500)), PARAM))
    assert offered(speaker)[4].others == ()
    hear(speaker, 2, others=(RawAttribute(200, 0xC0, bytes(4000)),))
    assert not offered(speaker)
    assert speaker.counters["too_large_to_export"] == 5


def test_our_own_prefix_beats_any_route_to_it():
    speaker = speaker_with()
    hear(speaker, 2)
    speaker.originate(P, FrmValues(b"param"))
    assert not speaker.best
    assert set(offered(speaker).values()) == {
        PathAttributes(AsPath((sequence(1),)), others=(PARAM,))
    }


def test_leftovers_of_an_earlier_process_are_withdrawn():
    speaker = speaker_with()
    speaker.session_up(address(2), leftovers=[P])
    assert speaker.exports == {(address(2), P): None}


def test_commands_never_share_an_attribute_set_and_wait_for_acknowledgement():
    queue, route = CommandQueue(), PathAttributes(AsPath((sequence(1), PathSegment(False, (5, 6)))))
    sent = []
    for version in (route, replace(route, origin="egp"), route, None, route, None):
        exports = {(address(2), P): version}
        sent += queue.next_batch(exports)
        assert queue.next_batch({(address(2), P): route}) == []
        queue.acknowledge()
    assert len(set(sent)) == 6
    assert "as-path [ 1 ] ( 5 6 ) " in sent[0]
