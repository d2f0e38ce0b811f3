"""Whose routes are kept through a restart, and for how long."""

from ipaddress import ip_address, ip_network

import pytest

from exacast_bgp.events import EndOfRib, Opened, SessionChange
from exacast_bgp.graceful import Deferral, Helper
from exacast_bgp.routes import AsPath, PathAttributes, Route
from exacast_bgp.settings import BgpSettings
from exacast_bgp.standalone import StandaloneSpeaker

PEER, OTHER = ip_address("10.0.0.2"), ip_address("10.0.0.3")
KEPT, GONE, GROUPS = map(ip_network, ("10.2.0.0/16", "10.3.0.0/16", "239.192.0.0/16"))
BROKEN = SessionChange(PEER, False, "closing connection")


def route(prefix):
    return Route(prefix, PEER, PathAttributes(path=AsPath().prepend(2)))


def helping(ours=30, theirs=60):
    ends = {"address": str(PEER), "local_address": "10.0.0.1", "group_routes": True}
    speaker = StandaloneSpeaker(1, BgpSettings(neighbors=[ends | {"asn": 2, "relation": "peer"}]))
    helper = Helper([speaker], ours)
    helper.opened(Opened(PEER, theirs))
    helper.session_up(PEER, 0)
    for prefix in (KEPT, GONE, GROUPS):
        speaker.announce(route(prefix))
    return speaker, helper


@pytest.mark.parametrize(("ours", "theirs"), [(30, 60), (60, 30)])
def test_routes_stay_for_the_lesser_restart_time(ours, theirs):
    speaker, helper = helping(ours, theirs)
    helper.session_down(BROKEN, 100)
    helper.advance(129)
    assert len(speaker.best) == 3
    helper.advance(130)
    assert (speaker.best, speaker.stale) == ({}, {})


@pytest.mark.parametrize(
    ("ours", "theirs", "change"),
    [(0, 60, BROKEN), (30, 0, BROKEN), (30, 60, SessionChange(PEER, False, "notification sent"))],
)
def test_they_go_at_once_without_both_sides_or_after_a_notification(ours, theirs, change):
    speaker, helper = helping(ours, theirs)
    helper.session_down(change, 100)
    assert speaker.best == {}


def test_each_end_of_rib_ends_what_was_not_sent_again_in_its_safi():
    speaker, helper = helping()
    helper.session_down(BROKEN, 100)
    helper.session_up(PEER, 120)
    speaker.announce(route(KEPT))
    helper.advance(200)
    helper.end_of_rib(EndOfRib(PEER, multicast=False))
    assert speaker.best.keys() == {KEPT, GROUPS}
    helper.end_of_rib(EndOfRib(PEER, multicast=True))
    assert (speaker.best.keys(), speaker.stale) == ({KEPT}, {})


def test_a_neighbour_that_is_removed_while_it_restarts_leaves_nothing():
    speaker, helper = helping()
    helper.session_down(BROKEN, 100)
    speaker.configure(BgpSettings())
    assert (speaker.best, speaker.stale) == ({}, {})


def test_we_wait_for_every_neighbour_but_only_briefly_for_one_that_restarts_too():
    deferral = Deferral([PEER, OTHER], until=30)
    deferral.note(Opened(PEER, 60), 1)
    deferral.note(Opened(OTHER, 60, restarting=True), 1)
    assert (deferral.is_over(29), deferral.is_over(30)) == (False, True)
    deferral.note(EndOfRib(PEER, multicast=False), 2)
    assert (deferral.is_over(3), deferral.is_over(4)) == (False, True)
