"""The database: what is saved comes back, and damage is never taken for a fresh start."""

import sqlite3

import pytest

from masc.cache import Cache
from masc.leases import Lease, Leases
from masc.store import Store
from mcastlib.errors import Failure
from tests.support import ROOT
from tests.support.hierarchy import DAY, Hierarchy, block

ASN = ord("b")


@pytest.fixture(scope="module")
def node():
    links = [("b", "parent", "a"), ("f", "parent", "b")]
    world = Hierarchy(links, pool=["239.192.0.0/14", "ff18::/96"])
    world.run(20 * DAY)
    assert all(world.alloc("b", 4, family=family) for family in (4, 6) * 20)
    world["b"].leases.put(Lease(block("239.195.0.0/30"), 99, True, True, 0, 7, 1 << 100))
    return world["b"]


@pytest.fixture
def path(node, tmp_path):
    cache, leases = Cache(node.cache), Leases()
    for lease in node.leases:
        leases.put(lease)
    store = Store(tmp_path / "new" / "masc.db", ASN, 1)
    store.save(cache, leases)
    store.close()
    return tmp_path / "new" / "masc.db"


def contents(path):
    store = Store(path, ASN, 2)
    store.close()
    return store.node, store.entries, set(store.leases.values())


def test_all_comes_back_with_the_first_node_id(node, path):
    assert contents(path) == (1, set(node.cache), set(node.leases))


def test_format_1_opens(tmp_path):
    db = sqlite3.connect(tmp_path / "masc.db")
    db.executescript((ROOT / "tests/support/masc-1.sql").read_text())
    db.close()
    node, entries, leases = contents(tmp_path / "masc.db")
    assert (node, sorted(str(entry.record.block) for entry in entries)) == (
        1,
        ["239.192.0.0/24"] * 2,
    )
    assert leases == {Lease(block("239.192.0.0/28"), 1700345600)}


def test_a_file_cut_anywhere_is_damaged_and_is_left_as_it_is(path):
    whole = path.read_bytes()
    for size in (0, 50, *range(1024, len(whole), 3072)):
        path.write_bytes(whole[:size])
        with pytest.raises(Failure, match="is damaged"):
            contents(path)
        assert path.read_bytes() == whole[:size]


def test_a_changed_byte_is_found_or_changes_nothing(path):
    whole, expected, found = path.read_bytes(), contents(path), 0
    for at in range(0, len(whole), 37):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            assert contents(path) == expected
        except Failure:
            found += 1
    assert found > 50


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "has format 2, and we read 1; upgrade"),
        ("PRAGMA application_id = 0", "not a MASC database"),
        ("DELETE FROM leases WHERE long", "do not match their checksum"),
        ("DROP TABLE records", "damaged: no such table"),
    ],
)
def test_a_file_that_is_not_as_we_left_it(path, statement, message):
    db = sqlite3.connect(path)
    db.executescript(statement)
    db.close()
    with pytest.raises(Failure, match=message):
        contents(path)


def test_another_domains_file_or_one_in_use(path):
    with pytest.raises(Failure, match=f"belongs to AS{ASN}"):
        Store(path, 7, 1)
    first = Store(path, ASN, 1)
    with pytest.raises(Failure, match="another program has"):
        contents(path)
    first.close()
