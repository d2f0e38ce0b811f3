"""The IGMP router against RFC 3376. Defaults apply: membership lasts 260 s, a last member 2 s."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP

from mcastlib.interest import Interest
from mcastlib.packets import checksum
from migp.igmp import igmp_codec as codec
from migp.igmp.messages import MalformedMessage, Query, Record, RecordType, Report
from migp.igmp.router import Router
from migp.igmp.settings import IgmpSettings
from tests.support.build import packed

IS_IN, IS_EX, TO_IN, TO_EX, ALLOW, BLOCK = RecordType
G, US, HOST = packed("239.1.1.1"), packed("10.0.0.5"), packed("10.0.0.99")
LOWER, HIGHER = packed("10.0.0.2"), packed("10.0.0.7")


def sources(letters):
    return frozenset(bytes([10, 9, 9, ord(letter)]) for letter in letters)


def letters(addresses):
    return "".join(sorted(chr(address[3]) for address in addresses))


class Bench:
    def __init__(self, **settings):
        self.router = Router(US, IgmpSettings(**settings), 0)
        self.now, self.queries, self.interests = 0, [], {}
        self.run_to(0)

    def run_to(self, end):
        while self.router.deadline <= end:
            self.now = max(self.now, self.router.deadline)
            actions = self.router.advance(self.now)
            self.queries += [(self.now, query) for query in actions.queries]
            self.interests |= actions.interests
        self.now = end
        interest = self.interests.get(G)
        return interest and ("EX " if interest.exclude else "IN ") + letters(interest.sources)

    def hear(self, message, sender=HOST):
        self.router.receive(sender, message, self.now)
        return self.run_to(self.now)

    def report(self, kind, names="", version=3, group=G):
        return self.hear(Report(version, (Record(kind, group, sources(names)),)))

    def asked(self):
        return [(at, letters(q.sources), q.suppress) for at, q in self.queries if q.group]

    def general(self):
        return [at for at, query in self.queries if query.group is None]


# The router starts at time 0, and hears the record at time 100. Then: the state at once, what it
# asks (G: the group), the state once nobody has answered, and after time 260.
@pytest.mark.parametrize(
    ("start", "kind", "names", "at_once", "asks", "unanswered", "later"),
    [
        ("IN", IS_IN, "bc", "IN abc", [], "IN abc", "IN bc"),
        ("IN", ALLOW, "bc", "IN abc", [], "IN abc", "IN bc"),
        ("IN", IS_EX, "bc", "EX c", [], "EX c", "EX bc"),
        ("IN", BLOCK, "bc", "IN ab", ["b"], "IN a", None),
        ("IN", TO_EX, "bc", "EX c", ["b"], "EX bc", "EX bc"),
        ("IN", TO_IN, "bc", "IN abc", ["a"], "IN bc", "IN bc"),
        ("EX", IS_IN, "bde", "EX c", [], "EX c", "IN bde"),
        ("EX", ALLOW, "bde", "EX c", [], "EX c", "IN bde"),
        ("EX", IS_EX, "bde", "EX d", [], "EX d", "EX bd"),
        ("EX", BLOCK, "bde", "EX cd", ["be"], "EX bcde", None),
        ("EX", TO_EX, "bde", "EX d", ["be"], "EX bde", "EX bde"),
        ("EX", TO_IN, "bde", "EX c", ["G", "a"], "IN bde", "IN bde"),
    ],
)
def test_the_state_tables(start, kind, names, at_once, asks, unanswered, later):
    """From INCLUDE(ab), or EXCLUDE(ab, cd)."""
    bench = Bench()
    if start == "EX":
        bench.report(IS_EX, "cd")
    bench.report(ALLOW, "ab")
    bench.run_to(100)
    assert bench.report(kind, names) == at_once
    assert [names or "G" for _, names, _ in bench.asked()] == asks
    assert bench.run_to(102) == unanswered
    assert bench.run_to(261) == later
    assert bench.run_to(361) is None


def test_startup_queries_then_the_steady_interval():
    bench = Bench()
    bench.run_to(300)
    assert bench.general() == [0, 31.25, 156.25, 281.25]
    assert bench.queries[0][1] == Query(3, 1, robustness=2, interval=125)  # members answer soon
    assert bench.queries[1][1].max_response == 10


def test_a_lower_address_wins_the_election_until_it_falls_silent():
    bench = Bench()
    for sender in (HIGHER, bytes(4)):
        bench.hear(Query(3, 10), sender)
    assert bench.router.querier == US
    bench.hear(Query(3, 10, robustness=3, interval=20), LOWER)
    assert bench.router.querier == LOWER
    bench.report(IS_EX)
    assert bench.run_to(69.9) == "EX "
    assert bench.run_to(70) is None  # by the querier's settings: 3 * 20 + 10
    assert bench.general() == [0, 65]
    assert bench.router.querier == US


def test_only_the_querier_sets_our_timers_and_its_response_time_counts():
    bench = Bench()
    bench.hear(Query(3, 100, robustness=1, interval=600), LOWER)
    bench.report(IS_EX)
    bench.hear(Query(3, 10, robustness=2, interval=20), packed("10.0.0.3"))
    assert (bench.run_to(640), bench.router.querier, bench.general()) == ("EX ", LOWER, [0])
    assert (bench.run_to(699), bench.run_to(700)) == ("EX ", None)


@pytest.mark.parametrize(("ours", "theirs"), [(3, 2), (2, 3)])
def test_a_querier_of_another_version_is_logged_but_not_every_time(ours, theirs, caplog):
    bench = Bench(version=ours)
    for at in (0, 125, 700):
        bench.run_to(at)
        bench.hear(Query(theirs, 10), LOWER)
    assert (len(caplog.records), bench.router.counters["other_version_query"]) == (2, 3)


def test_sources_that_cannot_send_are_left_out_and_a_full_list_can_be_replaced():
    bench = Bench(max_sources=1)
    odd = frozenset([bytes(4), packed("224.1.1.1")])
    assert bench.hear(Report(3, (Record(IS_EX, G, odd | sources("a")),))) == "EX a"
    bench.report(TO_EX, "b")
    assert bench.run_to(3) == "EX b"
    assert bench.router.counters == {"malformed_message": 1}


def test_a_non_querier_acts_on_the_queriers_query_and_not_on_the_leave():
    bench = Bench()
    bench.hear(Query(3, 10), LOWER)
    bench.report(IS_EX)
    bench.report(TO_IN)
    bench.hear(Query(3, 1, G, suppress=True), LOWER)
    assert bench.run_to(10) == "EX "
    bench.hear(Query(3, 1, G), LOWER)
    assert bench.run_to(12) is None
    assert bench.asked() == []


def test_no_query_ends_a_membership_before_members_can_answer():
    bench = Bench()
    bench.report(IS_EX)
    hasty = codec.encode_query(Query(3, 0, G))
    unheard = codec.decode_packet(
        bytes(IP(src="10.0.0.99", dst="10.0.0.5", proto=2, ttl=1) / hasty)
    )
    bench.hear(unheard[1])
    assert bench.run_to(10) == "EX "
    bench.hear(Query(3, 0, G))
    assert bench.run_to(11.9) == "EX "


def test_sources_beyond_the_limit_do_not_cost_those_within_it():
    bench = Bench(max_sources=2)
    for _ in range(4):
        bench.report(IS_IN, "abc")
        assert bench.run_to(bench.now + 125) == "IN ab"


@pytest.mark.parametrize("version", [2, 3])
def test_another_member_answers_the_last_member_query(version):
    bench = Bench()
    bench.report(IS_EX, version=version)
    bench.run_to(10)
    bench.report(TO_IN, version=version)
    bench.run_to(10.5)
    bench.report(IS_EX, version=version)
    assert bench.run_to(200) == "EX "
    assert bench.asked() == [(10, "", False), (11, "", True)]


def test_a_repeated_leave_does_not_put_off_the_end():
    bench = Bench()
    bench.report(TO_EX)
    bench.report(TO_IN)
    bench.run_to(0.7)
    bench.report(TO_IN)
    assert bench.run_to(2) is None
    assert [at for at, *_ in bench.asked()] == [0, 0.7, 1.7]


def test_a_v2_host_keeps_every_source_until_it_is_gone():
    bench = Bench()
    bench.report(IS_EX, version=2)
    bench.report(TO_EX, "a")
    bench.report(BLOCK, "b")
    assert bench.run_to(200) == "EX "
    bench.report(IS_EX)
    bench.run_to(261)
    bench.report(BLOCK, "b")
    assert bench.run_to(264) == "EX b"


def test_leaves_are_ignored_while_a_v1_host_is_there():
    bench = Bench()
    bench.report(IS_EX, version=1)
    bench.report(TO_IN, version=2)
    assert bench.run_to(259) == "EX "
    assert bench.asked() == []


@pytest.mark.parametrize(("version", "length", "code"), [(1, 8, 0), (2, 8, 100), (3, 12, 100)])
def test_queries_of_each_version(version, length, code):
    bench = Bench(version=version)
    bench.run_to(40)
    query = bench.queries[1][1]
    wire = codec.encode_query(query)
    assert (len(wire), wire[1]) == (length, code)
    assert codec.decode(wire) == query


def test_one_host_cannot_take_all_the_groups_of_its_lan():
    bench, groups = Bench(max_groups_per_host=2), [packed(f"239.1.1.{n}") for n in range(5)]

    def join(group, host):
        bench.hear(Report(3, (Record(IS_EX, group),)), host)

    for group in groups[:3]:
        join(group, HOST)
    join(groups[3], HIGHER)
    join(groups[3], HOST)
    assert sorted(bench.interests) == [*groups[:2], groups[3]]
    assert bench.router.counters == {"too_many_groups": 1}
    bench.run_to(300)
    join(groups[4], HOST)
    assert bench.interests[groups[4]]


def test_what_is_refused_is_counted():
    bench = Bench(max_groups=1, max_sources=2)
    bench.report(IS_EX, group=packed("224.0.0.251"))
    bench.report(IS_EX, group=packed("232.1.1.1"))
    bench.report(IS_EX, group=packed("10.1.1.1"))
    bench.report(ALLOW, "ab")
    bench.report(ALLOW, "c")
    bench.report(IS_EX, group=packed("239.2.2.2"))
    assert bench.interests == {G: Interest(False, sources("ab"))}
    refusals = ("any_source_in_ssm", "malformed_message", "too_many_sources", "too_many_groups")
    assert bench.router.counters == dict.fromkeys(refusals, 1)


@given(
    st.lists(st.tuples(st.sampled_from(RecordType), st.text("abc"), st.floats(0, 300)), max_size=20)
)
def test_any_history_ends_with_no_state(steps):
    bench = Bench(max_sources=3)
    for kind, names, pause in steps:
        bench.report(kind, names)
        bench.run_to(bench.now + pause)
    assert bench.run_to(bench.now + 261) is None
    assert bench.report(ALLOW, "xyz") == "IN xyz"


def sealed(data):
    return data[:2] + checksum(data[:2] + b"\0\0" + data[4:]).to_bytes(2) + data[4:]


@pytest.mark.parametrize(
    ("seconds", "code", "read"), [(12.7, 127, 12.7), (25, 0x8F, 24.8), (4000, 255, 3174.4)]
)
def test_large_response_times(seconds, code, read):
    wire = codec.encode_query(Query(3, seconds))
    assert (wire[1], codec.decode(wire).max_response) == (code, read)


def test_a_report_with_auxiliary_data_and_an_unknown_record():
    wire = bytes.fromhex(
        "2200 0000 0000 0002  0901 0000 ef000001 aaaaaaaa  0500 0001 ef010101 0a090961"
    )
    assert codec.decode(sealed(wire)) == Report(3, (Record(ALLOW, G, sources("a")),))
    for bad in (wire, sealed(wire[:-1]), sealed(bytes.fromhex("1164 0000 00000000 0000"))):
        with pytest.raises(MalformedMessage):
            codec.decode(bad)


def test_a_report_routed_in_from_afar_is_refused():
    report = sealed(b"\x16\0\0\0" + G)
    assert codec.decode_packet(bytes(IP(dst="10.0.0.5", src="10.0.0.99", proto=2, ttl=1) / report))
    with pytest.raises(MalformedMessage, match="TTL 60"):
        codec.decode_packet(bytes(IP(dst="10.0.0.5", src="10.0.0.99", proto=2, ttl=60) / report))


def test_the_query_interval_is_never_understated():
    assert codec.decode(codec.encode_query(Query(3, 10, interval=130))).interval == 136


def test_a_query_that_may_have_been_routed_is_refused():
    query = IP(src="1.2.3.4", dst="239.1.1.1", proto=2, ttl=60) / codec.encode_query(Query(3, 10))
    with pytest.raises(MalformedMessage, match="TTL 60"):
        codec.decode_packet(bytes(query))
