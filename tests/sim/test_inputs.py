"""Relationship and MRT files: as they come, as they are mangled, and cut short."""

import bz2
import gzip
import lzma
import struct

import pytest

from exacast.sim import tables
from exacast.sim.frm import Experiment
from exacast.sim.graph import Graph
from mcastlib.errors import BadInput
from tests.support import DATA

LINKS = b"# a comment\n1|2|-1\n1|3|-1|bgp\n3|2|0|bgp,mlp\n"
COMPRESSIONS = [bytes, bz2.compress, gzip.compress, lzma.compress]


@pytest.fixture
def written(tmp_path):
    def write(data):
        (path := tmp_path / "input").write_bytes(data)
        return path

    return write


@pytest.mark.parametrize(
    "change",
    [
        *COMPRESSIONS,
        lambda text: bz2.compress(text[:20]) + bz2.compress(text[20:]),
        lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n") + b"\n2|3|0",
    ],
)
def test_relationships_read_the_same_however_they_are_packed(written, change):
    graph = Graph.read(written(change(LINKS)))
    assert (graph.links, graph.customers[1], graph.peers[2]) == (3, [2, 3], [3])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "has no links"),
        (LINKS + b"4|5|-", "line 5: '4|5|-' is cut short"),
        (LINKS + b"4 5 -1\n", "line 5: '4 5 -1' is no link"),
        (LINKS + b"4|4|0\n", "two different AS numbers"),
        (LINKS + b"4|4294967296|0\n", "two different AS numbers"),
        (LINKS + b"2|1|-1\n", "relates AS2 and AS1 otherwise"),
        (LINKS + b"2|1|0\n", "relates AS1 and AS2 otherwise"),
        (LINKS + b"2|4|-1\n4|1|-1\n", "its own provider"),
        (bz2.compress(LINKS)[:-8], "is truncated"),
        (gzip.compress(LINKS)[:-8], "is truncated"),
        (gzip.compress(LINKS)[:-8] + bytes(8), "it is damaged"),
        (bz2.compress(LINKS) + b"BZh9" + bytes(40), "it is damaged"),
        (lzma.compress(LINKS) + b"\xfd7zXZ" + bytes(40), "it is damaged"),
        (LINKS + b"2|4|-1|b", "is cut short"),
        (b"".join(b"%d|%d|-1\n" % (n, n + 1) for n in range(1, 600)), "over 200 providers"),
        (bytes(40), "give an MRT file to sim frm --rib"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_relationship_file_is_refused_with_the_cause(written, data, words):
    with pytest.raises(BadInput) as refusal:
        Graph.read(written(data))
    assert words in str(refusal.value)


def record(kind, subtype, body):
    return struct.pack("!IHHI", 0, kind, subtype, len(body)) + body


def path_attribute(*segments):
    value = b"".join(struct.pack(f"!BB{len(asns)}I", t, len(asns), *asns) for t, asns in segments)
    return bytes((0x40, 2, len(value))) + value


def dump(peer, *paths):
    """A TABLE_DUMP_V2 with 10.n.0.0/16 for each path. A set in one is an AS_SET."""
    data = record(13, 1, bytes(6) + struct.pack("!HB8xI", 1, 2, peer))
    for number, path in enumerate(paths):
        segments = [(1, each) if isinstance(each, set) else (2, [each]) for each in path]
        attributes = path_attribute(*segments)
        entry = struct.pack("!HH4xH", 1, 0, len(attributes)) + attributes
        data += record(13, 2, bytes(4) + bytes((16, 10, number)) + entry)
    return data


def traced(subtype, body):
    return record(16, subtype, struct.pack("!II2xH8x", 1, 9, 1) + body)


def update(withdrawn=b"", path=(), announced=b""):
    attributes = path_attribute((2, path)) if path else b""
    body = len(withdrawn).to_bytes(2) + withdrawn + len(attributes).to_bytes(2) + attributes
    body += announced
    return traced(4, b"\xff" * 16 + struct.pack("!HB", 19 + len(body), 2) + body)


TABLE = dump(1, [1, 2, 2, 3], [1, 2, 4, {7, 8}], [1, 5, 6, 5], [1], [1, 5, 2, 3])


@pytest.mark.parametrize("compress", COMPRESSIONS)
def test_a_table_loses_its_prepending_sets_and_loops(written, compress):
    rib = tables.read(written(compress(TABLE)))
    source, routes = rib.view(None)
    assert (source, list(routes.values())) == (1, [(2, 3), (2, 4), (5, 2, 3)])
    assert rib.skipped == {"routes whose path has a loop or AS 0": 1}
    assert tables.TableNetwork(source, routes, range(9)).paths == {3: (2, 3), 4: (2, 4)}


def test_each_dump_in_a_file_has_its_own_peers(written):
    rib = tables.read(written(TABLE + dump(9, [9, 2])))
    assert [len(rib.view(source)[1]) for source in (None, 9)] == [3, 1]
    with pytest.raises(BadInput, match="no routes of AS2; give --source one of 1, 9"):
        rib.view(2)


def test_a_trace_leaves_what_was_not_withdrawn_or_lost_with_its_session(written):
    trace = update(path=(1, 7), announced=b"\x08\x0c") + traced(5, struct.pack("!HH", 6, 1))
    trace += update(path=(1, 2), announced=b"\x08\x0a\x08\x0b") + update(withdrawn=b"\x08\x0b")
    rib = tables.read(written(trace))
    assert (list(rib.view(None)[1].values()), rib.is_trace) == ([(2,)], True)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "holds no unicast route"),
        (LINKS, "is no MRT file"),
        (TABLE[:-1], "ends inside record 6"),
        (TABLE + bytes(5), "ends inside record 7"),
        (gzip.compress(TABLE)[:-8], "its compressed stream has no end"),
        (TABLE + record(99, 0, b"x"), "record 7 has type 99"),
        (TABLE + record(13, 2, bytes(4) + b"\x10\x0a"), "is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_mrt_file_is_refused_with_the_cause(written, data, words):
    with pytest.raises(BadInput, match=words):
        tables.read(written(data))


def test_a_truncated_table_is_used_only_on_request_and_says_so(written):
    report = Experiment(1, 1.0, 1.0, 100, None, False).on_table(written(TABLE[:-1]), True)
    assert (report["routes"], report["missed"]) == (2, 0)
    assert any("truncated" in note for note in report["notes"])


def test_every_small_mrt_file_at_hand_is_simulated(written):
    real = [path for path in sorted((DATA / "mrt").glob("*")) if path.stat().st_size < 500_000]
    for path in [written(TABLE), *real]:
        report = Experiment(1, 1.0, 1.0, 100, None, False).on_table(path, False)
        assert (report["members"] > 0, report["missed"], report["duplicates"]) == (True, 0, 0), path
