"""The cache and the leases in SQLite.

A node that forgot its leases would give addresses twice. So the file is made whole or not at all,
every save reaches the disk before it returns, and a sum over all rows finds the damage that
SQLite's own check cannot.
"""

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from ipaddress import ip_network
from pathlib import Path

from masc import codec
from masc.blocks import Block
from masc.cache import Cache, Entry
from masc.leases import Key, Lease, Leases
from masc.records import Record, Role
from mcastlib.errors import Failure

VERSION = 1

_APPLICATION = int.from_bytes(b"MASC")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
CREATE TABLE node (asn INTEGER NOT NULL, node INTEGER NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE records (
    attribute BLOB, role INTEGER, under INTEGER NOT NULL, ours INTEGER NOT NULL,
    PRIMARY KEY (attribute, role)
) WITHOUT ROWID;
CREATE TABLE leases (
    prefix TEXT PRIMARY KEY, expires INTEGER NOT NULL, long INTEGER NOT NULL,
    lost INTEGER NOT NULL, borrower INTEGER NOT NULL, lender INTEGER NOT NULL,
    lender_node TEXT NOT NULL
) WITHOUT ROWID;
"""

_Row = tuple[bytes | str | int, ...]


class Store:
    """`node` is the ID for a new file. An old one keeps the ID that its claims were made under."""

    def __init__(self, path: Path, asn: int, node: int) -> None:
        self._path = path
        self._saved_version: int | None = None
        self.entries: set[Entry] = set()
        self.leases: dict[Key, Lease] = {}
        with self._explained():
            if not os.path.lexists(path):
                _create(path, asn, node)
            self._db = sqlite3.connect(f"{path.as_uri()}?mode=rw", timeout=0, uri=True)
            try:
                self._load(asn)
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        self._db.close()

    def save(self, cache: Cache, leases: Leases) -> bool:
        """All that has changed, or else nothing and a `Failure`. Says whether there was any."""
        entries = self.entries if cache.version == self._saved_version else set(cache)
        differing = () if entries is self.entries else entries ^ self.entries
        old_entries = [_entry_row(each) for each in differing if each not in entries]
        new_entries = [_entry_row(each) for each in differing if each in entries]
        keys = [key for key in leases.changed if leases.get(key) != self.leases.get(key)]
        old_leases = [_lease_row(lease) for key in keys if (lease := self.leases.get(key))]
        new_leases = [_lease_row(lease) for key in keys if (lease := leases.get(key))]
        if differing or keys:
            change = _checksum(new_entries + new_leases) - _checksum(old_entries + old_leases)
            with self._explained(), self._db:
                run = self._db.executemany
                run(
                    "DELETE FROM records WHERE (attribute, role) = (?, ?)",
                    (r[:2] for r in old_entries),
                )
                run("DELETE FROM leases WHERE prefix = ?", (row[:1] for row in old_leases))
                run("INSERT INTO records VALUES (?, ?, ?, ?)", new_entries)
                run("INSERT INTO leases VALUES (?, ?, ?, ?, ?, ?, ?)", new_leases)
                self._db.execute("UPDATE node SET checksum = checksum + ?", (change,))
        self.entries, self._saved_version = entries, cache.version
        for key in keys:
            self.leases.pop(key, None)
            self.leases |= {key: lease} if (lease := leases.get(key)) else {}
        leases.changed.clear()
        return bool(differing or keys)

    def _load(self, asn: int) -> None:
        def one(query: str) -> object:
            return self._db.execute(query).fetchone()[0]

        self._db.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = EXTRA")
        if one("PRAGMA application_id") != _APPLICATION:
            raise self._damaged("it is not a MASC database")
        self._db.executescript("BEGIN EXCLUSIVE; COMMIT")
        if (version := one("PRAGMA user_version")) != VERSION:
            raise Failure(
                f"{self._path} has format {version}, and we read {VERSION}; upgrade exacast"
            )
        if (verdict := one("PRAGMA integrity_check(1)")) != "ok":
            raise self._damaged(" ".join(str(verdict).split()))
        identities, records, leases = (
            self._db.execute(f"SELECT * FROM {table}").fetchall()
            for table in ("node", "records", "leases")
        )
        if [row[2] for row in identities] != [
            _checksum([r[:2] for r in identities] + records + leases)
        ]:
            raise self._damaged("its rows do not match their checksum")
        owner, self.node, _ = identities[0]
        if owner != asn:
            raise Failure(f"{self._path} belongs to AS{owner}; set masc.database to another file")
        self.entries = {_read_entry(*row) for row in records}
        self.leases = {lease.key: lease for lease in (_read_lease(*row) for row in leases)}

    def _damaged(self, how: str) -> Failure:
        return Failure(
            f"{self._path} is damaged: {how}. Restore it, or move it aside; "
            "its leases are then forgotten, and their space is left alone until it expires"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Failure(
                f"cannot make {self._path}: {error.strerror}; set masc.database"
            ) from None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            match getattr(error, "sqlite_errorcode", 0) & 0xFF:
                case sqlite3.SQLITE_FULL:
                    raise Failure(f"cannot write {self._path}: its disk is full") from None
                case sqlite3.SQLITE_BUSY:
                    raise Failure(f"another program has {self._path} open; stop it") from None
                case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY | sqlite3.SQLITE_IOERR:
                    mend = "check its permissions and its disk"
                    raise Failure(f"cannot use {self._path}: {error}; {mend}") from None
            raise self._damaged(str(error)) from None


def _create(path: Path, asn: int, node: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    for stale in (draft, Path(f"{draft}-journal"), Path(f"{path}-journal")):
        stale.unlink(missing_ok=True)
    draft.touch(mode=0o600)
    with contextlib.closing(sqlite3.connect(draft)) as db:
        db.executescript(_SCHEMA)
        with db:
            db.execute("INSERT INTO node VALUES (?, ?, ?)", (asn, node, _checksum([(asn, node)])))
    draft.rename(path)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)


def _checksum(rows: Iterable[_Row]) -> int:
    def as_text(value: object) -> str:
        return value.hex() if isinstance(value, bytes) else str(value)

    return sum(zlib.crc32(" ".join(map(as_text, row)).encode()) for row in rows)


def _entry_row(entry: Entry) -> _Row:
    # The role stands apart, since not every one that we keep is allowed on the wire.
    attribute = codec.encode(replace(entry.record, role=Role.INTERNAL))
    return attribute, int(entry.record.role), entry.under, int(entry.ours)


def _read_entry(attribute: bytes, role: int, under: int, ours: int) -> Entry:
    record = codec.decode(attribute)
    assert isinstance(record, Record)
    return Entry(replace(record, role=Role(role)), under, bool(ours))


def _lease_row(lease: Lease) -> _Row:
    parties = lease.borrower, lease.lender, str(lease.lender_node)
    return str(lease.block), lease.expires, int(lease.long), int(lease.lost), *parties


def _read_lease(
    prefix: str, expires: int, long: int, lost: int, borrower: int, lender: int, node: str
) -> Lease:
    block = Block.of(ip_network(prefix))
    return Lease(block, expires, bool(long), bool(lost), borrower, lender, int(node))
