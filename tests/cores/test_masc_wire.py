"""MASC's messages and the peer state machine."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from masc import codec
from masc.blocks import Block
from masc.codec import Fault, Open
from masc.opening import Opening
from masc.records import Errand, Kind, Loan, Neighbor, Record, Role
from mcastlib.peering import machine
from mcastlib.peering.framing import Notification, ProtocolError, Type, frame
from mcastlib.peering.machine import Greeting, Peering, State
from tests.support.hierarchy import DAY, START, WAIT, block

CHILD, PARENT, NODE = 64500, 64496, 0xC0000201
CLAIM = Record(
    Kind.NEW_CLAIM, Role.INTERNAL, START, 30 * DAY, WAIT, CHILD, NODE, block("239.192.4.0/24")
)
IDS = "0000fbf4 c0000201 efc00400 ffffff00"
ATTRIBUTE = f"00240300 00040000 6553f100 00278d00 0002a300 {IDS}"
KEEPALIVE = frame(Type.KEEPALIVE)


def test_open_and_keepalive():
    message = Open(4, Role.CHILD, 240, CHILD, NODE, PARENT)
    wire = bytes.fromhex("00140100 010500f0 0000fbf4 c0000201 0000fbf0")
    assert (frame(Type.OPEN, message.encode()), KEEPALIVE.hex()) == (wire, "00040400")
    assert Open.decode(wire[4:]) == Open.decode(wire[4:] + b"\2\x63ab") == message


@pytest.mark.parametrize(
    ("record", "wire"),
    [
        (CLAIM, f"00280200 {ATTRIBUTE}"),
        (replace(CLAIM, role=Role.CHILD), f"00280200 {ATTRIBUTE.replace('0004', '0005', 1)}"),
        (replace(CLAIM, role=Role.SIBLING), f"00280200 {ATTRIBUTE.replace('0004', '0006', 1)}"),
        (
            replace(CLAIM, kind=Kind.PREFIX_IN_USE, holdtime=30 * DAY),
            f"00280200 00240000 00040000 6553f100 00278d00 00278d00 {IDS}",
        ),
        (
            replace(CLAIM, kind=Kind.CLAIM_DENIED, lifetime=7 * DAY),
            f"00280200 00240100 00040000 6553f100 00093a80 0002a300 {IDS}",
        ),
        (
            Record(
                *(Kind.PREFIX_MANAGED, Role.INTERNAL, START, 30 * DAY, 30 * DAY, PARENT),
                *(0x20010DB8 << 96 | 1, block("ff1e::8000:0/112"), True),
            ),
            "00580200 00540400 00880000 6553f100 00278d00 00278d00"
            "00000000 00000000 00000000 0000fbf0 20010db8 00000000 00000000 00000001"
            "ff1e0000 00000000 00000000 80000000 ffffffff ffffffff ffffffff ffff0000",
        ),
        (
            Loan(Errand.GRANTED, 7, CHILD, block("239.192.4.16/28"), DAY, long=True),
            "00280200 0024f001 04040104 00000007 0000fbf4 00015180"
            "00000000 00000000 00000000 efc00410",
        ),
    ],
)
def test_updates(record, wire):
    wire = bytes.fromhex(wire)
    assert frame(Type.UPDATE, codec.encode(record)) == wire
    assert [codec.decode(each) for each in codec.attributes(wire[4:] * 2)] == [record] * 2


@pytest.mark.parametrize(
    ("notification", "wire"),
    [
        (Fault.INCONSISTENT_ROLE.notification(b"\3"), "00070300 020803"),
        (Fault.CEASE.notification(), "00060300 0700"),
        (
            Fault.NO_APPROPRIATE_PARENT_PREFIX.notification(codec.encode(CLAIM)),
            f"002a0300 8318 {ATTRIBUTE}",
        ),
    ],
)
def test_notifications(notification, wire):
    assert notification.encode() == bytes.fromhex(wire)
    assert Notification.decode(bytes.fromhex(wire)[4:]) == notification


@pytest.mark.parametrize(
    ("old", "new", "subcode", "stays_open"),
    [
        ("00240300", "00240900", 2, True),
        ("00240300", "00280300", 5, False),
        ("00240300", "00200300", 5, False),
        ("00240300", "00230300", 5, False),
        ("efc00400", "0ac00400", 10, True),
        ("efc00400", "efc00401", 10, True),
        ("ffffff00", "7fffff00", 11, True),
        ("ffffff00", "ffff0f00", 12, True),
        ("00040000", "000c0000", 13, False),
        ("00040000", "00070000", 14, True),
    ],
)
def test_faulty_attributes(old, new, subcode, stays_open):
    with pytest.raises(ProtocolError) as caught:
        list(map(codec.decode, codec.attributes(bytes.fromhex(ATTRIBUTE.replace(old, new, 1)))))
    notification = caught.value.notification
    assert (*notification[:2], notification.stays_open) == (3, subcode, stays_open)


def test_reserved_bits_parameters_and_optional_attributes_are_passed_over():
    padded = ATTRIBUTE.replace("00240300 00040000", "002803ff ff04ffff") + "01630a00"
    body = bytes.fromhex(f"0008c800 01020304 {padded}")
    assert list(map(codec.decode, codec.attributes(body))) == [None, CLAIM]


@given(st.lists(st.tuples(st.integers(0, 35), st.integers(0, 255)), max_size=4), st.booleans())
def test_a_changed_attribute_is_read_or_refused(changes, loan):
    data = bytearray(codec.encode(Loan(Errand.BORROW, 1, 1, Block(4, 0, 1), 1) if loan else CLAIM))
    for at, value in changes:
        data[at] = value
    try:
        items = [item for item in map(codec.decode, codec.attributes(bytes(data))) if item]
    except ProtocolError as error:
        items = [] if error.notification.code == 3 else [None]
    for item in items:
        assert codec.decode(codec.encode(item)) == item
        assert item.block.prefix.num_addresses == item.block.size


def peering(asn, node, role, theirs, parents=(), under=0, hold_time=240):
    neighbor = Neighbor("peer", role, theirs, under)
    peer = Peering(Opening(asn, Greeting(node, hold_time), parents, neighbor, 4), 120)
    peer.advance(0)
    return peer


def pair(**child):
    return (
        peering(CHILD, 1, Role.PARENT, PARENT, [PARENT], PARENT, **child),
        peering(PARENT, 2, Role.CHILD, CHILD),
    )


def exchange(*peers, now=0):
    """Pass bytes, one at a time, until there are none. Returns each side's other actions."""
    seen = [], []
    while any(peer.actions for peer in peers):
        for side, peer in enumerate(peers):
            actions, peer.actions = peer.actions, []
            for action in actions:
                if isinstance(action, machine.Send):
                    for byte in action.data:
                        peers[1 - side].received(action.link, bytes([byte]), now)
                elif not isinstance(action, machine.Dial):
                    seen[side].append(action)
    return seen


def connect(dialler, listener, link="link"):
    dialler.connected(link, True, 0)
    listener.connected(link, False, 0)


def test_a_session_opens_carries_updates_and_is_kept_alive_at_the_lesser_hold_time():
    child, parent = pair(hold_time=30)
    connect(child, parent)
    assert exchange(child, parent) == ([machine.Up(2)], [machine.Up(1)])
    child.send_update(codec.encode(CLAIM), 0)
    assert exchange(child, parent) == ([], [machine.Update(codec.encode(CLAIM))])
    for now in range(10, 100, 10):
        assert parent.deadline == now
        child.advance(now)
        parent.advance(now)
        assert exchange(child, parent, now=now) == ([], [])
    parent.advance(120)
    assert parent.state is State.IDLE
    assert machine.Down("we said: hold timer expired (4/0)") in parent.actions


def test_of_two_connections_the_one_dialled_by_the_higher_node_stays():
    for order in (1, -1):
        child, parent = pair()
        for ends in [(child, parent, "by 1"), (parent, child, "by 2")][::order]:
            connect(*ends)
        for actions, node in zip(exchange(child, parent), (2, 1), strict=True):
            assert actions == [machine.Close("by 1"), machine.Up(node)]


def test_an_established_connection_outlives_a_newcomer():
    child, parent = pair()
    connect(child, parent, "first")
    exchange(child, parent)
    connect(parent, child, "second")
    assert exchange(child, parent) == ([machine.Close("second")],) * 2
    assert child.state is parent.state is State.ESTABLISHED


@pytest.mark.parametrize(
    ("ours", "theirs", "error"),
    [
        ((1, 1, Role.CHILD, 2), (3, 2, Role.PARENT, 1), "bad peer domain id (2/2)"),
        ((1, 1, Role.CHILD, 2), (2, 1, Role.PARENT, 1), "bad peer node id (2/3)"),
        ((1, 1, Role.CHILD, 2), (2, 2, Role.PARENT, 1, (), 0, 2), "unacceptable hold time (2/6)"),
        ((1, 1, Role.INTERNAL, 1), (1, 2, Role.INTERNAL, 1, [9]), "parent configuration (2/7)"),
        ((1, 1, Role.CHILD, 2), (2, 2, Role.SIBLING, 1), "inconsistent role (2/8)"),
        ((1, 1, Role.SIBLING, 2, [8], 8), (2, 2, Role.SIBLING, 1, [9], 9), "common parent (2/10)"),
    ],
)
def test_an_open_that_disagrees_with_the_configuration(ours, theirs, error):
    ours, theirs = peering(*ours), peering(*theirs)
    connect(ours, theirs)
    exchange(theirs, ours)
    assert ours.state is theirs.state is State.IDLE
    assert ours.last_error.endswith(error)


@pytest.mark.parametrize(
    ("data", "numbers"),
    [
        ("00030400", "0101"),
        ("10010200", "0101"),
        ("00050400", "0101"),
        ("00040900", "8102"),
        ("00040400", "0501"),
        ("00140100 020500f0 0000fbf4 c0000201 0000fbf0", "020101"),
        ("00140100 010d00f0 0000fbf4 c0000201 0000fbf0", "020d"),
    ],
)
def test_a_faulty_first_message(data, numbers):
    _, parent = pair()
    parent.connected("link", False, 0)
    parent.received("link", bytes.fromhex(data), 0)
    answer = [action for action in parent.actions if isinstance(action, machine.Send)][-1].data
    assert answer[2] == Type.NOTIFICATION
    assert answer[4:].hex().startswith(numbers)
    assert (parent.state is State.OPEN_SENT) == (numbers == "8102")


def test_after_errors_a_peer_is_refused_for_longer_and_longer():
    _, parent = pair()
    now = 0
    for pause in (60, 120, 240):
        parent.connected("link", False, now)
        parent.received("link", KEEPALIVE, now)
        parent.actions.clear()
        parent.connected("again", False, now)
        assert parent.actions == [machine.Close("again")]
        assert 0.75 * pause <= parent.deadline - now <= pause
        parent.advance(now := parent.deadline)
        assert parent.actions[-1] == machine.Dial()


_PIECES = [KEEPALIVE, frame(Type.OPEN, Open(4, Role.CHILD, 9, CHILD, 1, PARENT).encode())]


@given(st.lists(st.tuples(st.booleans(), st.sampled_from(_PIECES) | st.binary(max_size=8))))
def test_any_bytes_on_two_connections_leave_ups_and_downs_in_turn(inputs):
    _, parent = pair()
    for link in (False, True):
        parent.connected(link, link, 0)
    for link, data in inputs:
        parent.received(link, data, 0)
    parent.stop(0)
    changes = [type(a) for a in parent.actions if isinstance(a, machine.Up | machine.Down)]
    assert changes == [machine.Up, machine.Down] * (len(changes) // 2)
    assert {a.link for a in parent.actions if isinstance(a, machine.Close)} == {False, True}
