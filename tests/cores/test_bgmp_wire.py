"""BGMP's messages byte for byte, what they mean, and its sessions in memory."""

from collections import Counter
from ipaddress import ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bgmp import attributes, updates
from bgmp.attributes import Attribute, Kind, Mask, Span
from bgmp.faults import Fault
from bgmp.opening import Open, Opening
from bgmp.updates import Membership, Poison, Preference
from bgmp.wishes import Wishes
from mcastlib.interest import EVERYTHING, Interest
from mcastlib.peering import machine
from mcastlib.peering.framing import LONGEST, Notification, ProtocolError, Type, frame
from mcastlib.peering.machine import Peering, State
from tests.support.build import packed

G, S = packed("233.252.0.1"), packed("198.51.100.7")
G6, S6 = packed("ff3e:30:2001:db8:1:0:8000:1"), packed("2001:db8:2::7")
KEEPALIVE = frame(Type.KEEPALIVE)


def span(text):
    return Span.of(ip_network(text))


def meaning(body):
    read, complaints = attributes.decode(body)
    assert not complaints
    return list(updates.operations(read))


def nest(kind, octet, *parts):
    data = b"".join(parts)
    return (4 + len(data)).to_bytes(2) + bytes((kind, octet)) + data


def group(*inner):
    return nest(2, 1, G, *inner)


def source(*inner):
    return nest(3, 1, S, *inner)


def join(*inner):
    return nest(0, 0, *inner)


def test_an_open_with_a_vendors_capability_and_a_keepalive():
    wire = bytes.fromhex("00110100 0101005a c0000201 0203800101 00040400")
    message = Open(90, packed("192.0.2.1"), ((2, b"\x80\1\1"),))
    assert frame(Type.OPEN, message.encode()) + KEEPALIVE == wire
    assert Open.decode(wire[4:-4]) == message
    assert message.capabilities == [(128, b"\1")]


PREFERENCE = Attribute(
    Kind.FWDR_PREF,
    (
        Attribute(Kind.GROUP, (), Mask.LENGTH, span("233.252.0.0/24")),
        Attribute(Kind.SOURCE, (), Mask.BITS, span("198.51.100.0/24")),
    ),
    100,
)


@pytest.mark.parametrize(
    ("written", "sent", "meant"),
    [
        (
            "00100200 000c0000 00080201e9fc0001",
            [*updates.change(G, None, EVERYTHING)],
            [Membership(True, Span.of(G))],
        ),
        (
            "00100200 000c0100 00080201e9fc0001",
            [*updates.change(G, EVERYTHING, None)],
            [Membership(False, Span.of(G))],
        ),
        (
            "001c0200 00180100 00140201e9fc0001 000c0000 00080301c6336407",
            [*updates.change(G, EVERYTHING, Interest(False, frozenset([S])))],
            [Membership(False, Span.of(G)), Membership(True, Span.of(G), Span.of(S))],
        ),
        (
            "00240200 0020040000000064 000c0221e9fc000000000018 000c0341c6336400ffffff00",
            [PREFERENCE],
            [Preference(span("233.252.0.0/24"), 100), Preference(span("198.51.100.0/24"), 100)],
        ),
        (
            "00300200 002c0202 ff3e003020010db80001000080000001 00180501"
            "00140302 20010db8000200000000000000000007",
            [*updates.poison(G6, [S6], True)],
            [Poison(Span.of(G6), Span.of(S6), True)],
        ),
    ],
    ids=["join", "prune", "keep a source", "preference", "poison reverse"],
)
def test_updates(written, sent, meant):
    wire = bytes.fromhex(written)
    assert [frame(Type.UPDATE, body) for body in updates.pack(sent)] == [wire]
    assert attributes.decode(wire[4:]) == (tuple(sent), [])
    assert meaning(wire[4:]) == meant


@pytest.mark.parametrize(
    ("written", "notification"),
    [
        ("00080300 0102 1388", Fault.BAD_MESSAGE_LENGTH.notification((5000).to_bytes(2))),
        ("000a0300 8302 00040600", attributes.decode(nest(6, 0))[1][0]),
        ("00060300 0600", Opening.cease),
    ],
)
def test_notifications(written, notification):
    wire = bytes.fromhex(written)
    assert (notification.encode(), Notification.decode(wire[4:])) == (wire, notification)


def test_forms_that_we_do_not_send():
    both = [Membership(True, Span.of(G), Span.of(S))]
    assert meaning(source(join(group()))) == both
    assert meaning(join(source()) + join() + nest(5, 1, source()) + nest(200, 0, b"skip")) == []
    assert meaning(join(nest(2, 0x21, G, (24).to_bytes(4)))) == [
        Membership(True, span("233.252.0.0/24"))
    ]
    root = nest(2, 1, S, join(source()))
    assert meaning(nest(4, 0, (7).to_bytes(4), root)) == [Preference(Span.of(S), 7)]


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        (join(join()), Fault.MALFORMED_ATTRIBUTE_LIST),
        (group(source()), Fault.MALFORMED_ATTRIBUTE_LIST),
        (nest(5, 1, group()), Fault.MALFORMED_ATTRIBUTE_LIST),
        (group(nest(4, 0, bytes(4))), Fault.MALFORMED_ATTRIBUTE_LIST),
        (group(join(group())), Fault.MALFORMED_ATTRIBUTE_LIST),
        (bytes(4), Fault.ATTRIBUTE_LENGTH_ERROR),
        (join(group())[:-4], Fault.ATTRIBUTE_LENGTH_ERROR),
        (join(group()) + b"\0", Fault.ATTRIBUTE_LENGTH_ERROR),
        (nest(0, 0, b"ab"), Fault.ATTRIBUTE_LENGTH_ERROR),
        (nest(2, 2, G), Fault.ATTRIBUTE_LENGTH_ERROR),
        (nest(4, 0), Fault.ATTRIBUTE_LENGTH_ERROR),
    ],
)
def test_fatal_faults(body, fault):
    with pytest.raises(ProtocolError) as caught:
        attributes.decode(body)
    assert caught.value.notification[:2] == fault.value
    assert not caught.value.notification.stays_open


@pytest.mark.parametrize(
    ("wrong", "fault"),
    [
        (nest(99, 0), Fault.UNRECOGNIZED_ATTRIBUTE_TYPE),
        (nest(2, 3, G), Fault.UNRECOGNIZED_ADDRESS_FAMILY),
        (nest(2, 0x61, G), Fault.INVALID_MASK),
        (nest(2, 0x21, G, (33).to_bytes(4)), Fault.INVALID_MASK),
        (nest(2, 0x41, G, packed("255.0.255.0")), Fault.INVALID_MASK),
        (nest(2, 1, S), Fault.INVALID_ADDRESS),
        (nest(2, 0x21, G, (3).to_bytes(4)), Fault.INVALID_ADDRESS),
        (nest(3, 1, G), Fault.INVALID_ADDRESS),
    ],
)
def test_a_lesser_fault_costs_only_its_attribute(wrong, fault):
    read, complaints = attributes.decode(join(wrong, group()))
    assert complaints == [Notification(*fault.value, wrong, stays_open=True)]
    assert list(updates.operations(read)) == [Membership(True, Span.of(G))]


def test_a_source_of_the_other_family_is_refused():
    _, complaints = attributes.decode(group(join(nest(3, 2, S6))))
    assert [each[:2] for each in complaints] == [Fault.INVALID_ADDRESS.value]


_LEAVES = st.sampled_from([b"", G, S, G + bytes(4), S + b"\0\0\0\x1e", G6, b"\xff" * 4])
_TREES = st.recursive(
    st.just(b""),
    lambda inner: st.builds(
        nest, st.integers(0, 6), st.sampled_from([0, 1, 2, 0x21, 0x41]), _LEAVES, inner, inner
    ),
)


@given(_TREES | st.binary(max_size=40))
def test_any_update_is_understood_or_refused(body):
    try:
        read, _ = attributes.decode(body)
    except ProtocolError:
        return
    assert attributes.decode(b"".join(map(Attribute.encode, read))) == (read, [])
    wishes = Wishes(100, lambda _: None, Counter())
    for operation in updates.operations(read):
        if isinstance(operation, Membership) and updates.size(operation) < 1024:
            wishes.apply("peer", operation)
    assert wishes.held["peer"] <= 100


def _interest(exclude, first, count):
    sources = frozenset(S6[:14] + (first + n).to_bytes(2) for n in range(count))
    return Interest(exclude, sources) if exclude or sources else None


@given(
    st.lists(
        st.builds(
            _interest,
            st.booleans(),
            st.sampled_from([0, 2, 300]),
            st.sampled_from([0, 1, 3, 450, 1024]),
        ),
        max_size=4,
    )
)
def test_a_peer_ends_up_holding_what_we_wish(interests):
    wishes, old = Wishes(10_000, lambda _: None, Counter()), None
    for new in interests:
        for body in updates.pack(updates.change(G6, old, new)):
            assert len(frame(Type.UPDATE, body)) <= LONGEST
            for operation in meaning(body):
                wishes.apply("peer", operation)
        assert wishes.groups.get(G6, {}).get("peer") == new
        old = new


def opened(*messages):
    """What a session that we dialled says after its OPEN, and the session."""
    peering = Peering(Opening(packed("192.0.2.5"), 90), 120)
    peering.advance(0)
    peering.connected("ours", True, 0)
    peering.actions.clear()
    peering.received("ours", b"".join(messages), 0)
    return [a.data for a in peering.actions if isinstance(a, machine.Send)], peering


def an_open(hold_time=30, identifier="192.0.2.1", parameters=()):
    return frame(Type.OPEN, Open(hold_time, packed(identifier), parameters).encode())


@pytest.mark.parametrize(
    ("message", "answer"),
    [
        (b"\x13\x88\2\0", "0102 1388"),
        (b"\0\5\4\0\0", "0102 0005"),
        (frame(Type.UPDATE), "0102 0004"),
        (b"\0\4\x09\0", "0103 09"),
        (frame(Type.OPEN, b"\2" + an_open()[5:]), "0201 0001"),
        (frame(Type.OPEN, b"\1\3" + an_open()[6:]), "0200"),
        (frame(Type.OPEN, b"\1\2" + an_open()[6:]), "0200"),
        (frame(Type.OPEN, an_open()[4:] + b"\2\5x"), "0200"),
        (an_open(identifier="192.0.2.5"), "0200"),
        (an_open(parameters=((1, b"\0"),)), "0205"),
        (an_open(hold_time=2), "0206"),
        (an_open(hold_time=0), "0206"),
        (KEEPALIVE, "0500"),
    ],
)
def test_what_ends_a_session(message, answer):
    said, peering = opened(message)
    assert (said, peering.state) == ([frame(Type.NOTIFICATION, bytes.fromhex(answer))], State.IDLE)


def test_a_faulty_notification_is_not_answered():
    said, peering = opened(frame(Type.NOTIFICATION, b"\6"))
    assert (said, peering.last_error) == ([], "it sent a NOTIFICATION of a wrong length")


def test_an_unknown_parameter_is_skipped_and_a_lesser_notification_keeps_the_session():
    theirs = an_open(identifier="2001:db8::1", parameters=((9, b"x"), (2, b"\x80\0")))
    said, peering = opened(theirs, KEEPALIVE, Fault.INVALID_MASK.notification().encode())
    assert said == [bytes.fromhex("00060300 8204"), KEEPALIVE]
    assert (peering.state, peering.deadline) == (State.ESTABLISHED, 10)
    peering.advance(30)
    assert peering.last_error == "we said: hold timer expired (4/0)"


@pytest.mark.parametrize(("identifier", "closed"), [("192.0.2.1", "theirs"), ("192.0.2.9", "ours")])
def test_of_two_connections_the_higher_identifiers_stays(identifier, closed):
    _, peering = opened(an_open(identifier=identifier))
    peering.connected("theirs", False, 0)
    peering.received("theirs", an_open(identifier=identifier), 0)
    assert machine.Send(closed, Opening.cease.encode()) in peering.actions
    assert [a.link for a in peering.actions if isinstance(a, machine.Close)] == [closed]


def test_the_pause_doubles_for_a_peer_that_errs_in_each_session():
    peering, pauses = Peering(Opening(packed("192.0.2.5"), 90), 120), []
    for now, lasts in ((0, 1), (1000, 1), (2000, 1), (3000, 1300)):
        peering.advance(now)
        peering.connected("link", True, now)
        peering.received("link", an_open() + KEEPALIVE, now)
        peering.complain(Fault.MALFORMED_ATTRIBUTE_LIST.notification(), now + lasts)
        pauses.append(peering.deadline - now - lasts)
    assert all(0.75 <= p / most <= 1 for p, most in zip(pauses, (60, 120, 240, 60), strict=True))
