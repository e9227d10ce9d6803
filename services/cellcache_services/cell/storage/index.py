"""The persistent index: one SQLite row for each piece, so that nothing has to scan the disk.

A row is written before its file and deleted after it. So a crash can leave a row without a file, which the
first read or the next scrub removes, but no file that nothing accounts for. Every method blocks.
"""

import sqlite3
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from xxhash import xxh3_64_digest

from cellcache.placement import Role, block_id
from cellcache_services.cell.storage.pieces import Header, Manifest

FORMAT = 1
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS pieces (
        slot BLOB NOT NULL UNIQUE, charge INTEGER NOT NULL, key TEXT NOT NULL, version TEXT NOT NULL,
        purge_number INTEGER NOT NULL, length INTEGER NOT NULL, placed REAL NOT NULL, cells TEXT NOT NULL,
        protected INTEGER NOT NULL, header BLOB
    );
    CREATE INDEX IF NOT EXISTS pieces_by_key ON pieces (key);
    CREATE INDEX IF NOT EXISTS protected_pieces ON pieces (protected) WHERE protected = 1;
"""
_COLUMNS = "slot, charge, key, version, length, placed, cells, protected"
_ROLES = tuple(Role)
NAME_BITS = (1 << 96) - 1
"""The part of a block's id that names it on the disk."""

Slot = tuple[int, Role]
"""Names a piece within one cell."""


class IndexDamaged(OSError):
    """The index cannot be read, and has to be rebuilt from the pieces."""


class Entry(NamedTuple):
    """What the index knows of a piece: enough to purge it and to check its stripe."""

    slot: Slot
    charge: int
    key: str
    version: str
    length: int
    placed: float
    cells: tuple[str, ...]
    protected: bool

    @classmethod
    def of(cls, slot: Slot, manifest: Manifest, charge: int = 0) -> "Entry":
        head = manifest.head
        return cls(
            slot, charge, head.key, head.version, manifest.length, manifest.placed, manifest.cells,
            manifest.protected,
        )  # fmt: skip


class Index:
    """Each thread has a connection of its own, so that readers never wait for the writer."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._local = threading.local()
        self._generation = 0

    def is_complete(self) -> bool:
        """False for a new index, and for one whose rebuild was interrupted."""
        with self._connected() as database:
            return bool(database.execute("PRAGMA user_version").fetchone()[0] == FORMAT)

    def mark_complete(self) -> None:
        with self._connected() as database:
            database.execute(f"PRAGMA user_version = {FORMAT}")

    def checkpoint(self) -> None:
        """Move the write-ahead log into the database, and close this thread's connection."""
        with self._connected() as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self.close()

    def reset(self) -> None:
        self.close()
        self._generation += 1
        for ending in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self._path}{ending}").unlink()

    def close(self) -> None:
        """Close this thread's connection."""
        if database := self._local.__dict__.pop("database", None):
            database.close()

    def put(self, pieces: Iterable[tuple[Slot, int, Manifest]], header: Header | None = None) -> None:
        """Record pieces, each with its charge. A `header` takes the place of the one in the file."""
        packed = msgspec.msgpack.encode(header) if header else None
        rows = [
            (
                _pack(slot), charge, manifest.head.key, manifest.head.version, manifest.head.purge_number,
                manifest.length, manifest.placed, ",".join(manifest.cells), manifest.protected,
                packed and xxh3_64_digest(packed) + packed,
            )
            for slot, charge, manifest in pieces
        ]  # fmt: skip
        with self._connected() as database:
            database.executemany("INSERT OR REPLACE INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def delete(self, slot: Slot) -> None:
        with self._connected() as database:
            database.execute("DELETE FROM pieces WHERE slot = ?", (_pack(slot),))

    def header(self, slot: Slot) -> Header | None:
        """The piece's header, if a revalidation or a repair has changed it since the file was written."""
        with self._connected() as database:
            row = database.execute("SELECT header FROM pieces WHERE slot = ?", (_pack(slot),)).fetchone()
            if row and row[0] and xxh3_64_digest(row[0][8:]) == row[0][:8]:
                return msgspec.msgpack.decode(row[0][8:], type=Header)
            return None

    def get(self, slots: Sequence[Slot]) -> list[Entry]:
        return self._select(f"slot IN ({','.join('?' * len(slots))})", list(map(_pack, slots)))[1]

    def unlisted(self, slots: Sequence[Slot]) -> list[Slot]:
        listed: set[bytes] = set()
        with suppress(OSError):  # a cell that cannot write an index still serves its pieces
            listed = {_pack(entry.slot) for entry in self.get(slots)}
        return [slot for slot in slots if _pack(slot) not in listed]

    def page(
        self, after: int, count: int, protected: bool = False, besides: str = ""
    ) -> tuple[int, list[Entry]]:
        """The next entries, oldest first, and the `after` that continues from them.

        Only the `protected` ones if so asked, and none that lies whole on the cell `besides`.
        """
        condition = "protected = 1 AND " * protected + "cells != ? AND rowid > ? ORDER BY rowid LIMIT ?"
        return self._select(condition, (besides, after, count))

    def between(self, first: str, end: str, purge_number: int, count: int) -> list[Entry]:
        """Entries in a range of keys that were fetched before a purge."""
        return self._select(
            "key >= ? AND key < ? AND purge_number < ? LIMIT ?", (first, end, purge_number, count)
        )[1]

    def of_keys(self, keys: Sequence[str]) -> list[Entry]:
        return self._select(f"key IN ({','.join('?' * len(keys))})", keys)[1]

    def keys_ending(self, endings: Sequence[str], count: int) -> list[str]:
        """Keys whose path has one of these endings, those with an earlier ending first."""
        keys: list[str] = []
        with self._connected() as database:
            for ending in endings:
                query = "SELECT DISTINCT key FROM pieces WHERE key LIKE ? OR key LIKE ? LIMIT ?"
                keys += (
                    key
                    for (key,) in database.execute(query, (f"%{ending}", f"%{ending}?%", count - len(keys)))
                )
        return keys

    def _select(self, condition: str, values: Sequence[Any]) -> tuple[int, list[Entry]]:
        with self._connected() as database:
            rows = database.execute(
                f"SELECT rowid, {_COLUMNS} FROM pieces WHERE {condition}", values
            ).fetchall()
            return rows[-1][0] if rows else 0, [
                Entry(
                    (block_id(key, int.from_bytes(slot[8:12])), _ROLES[slot[12]]), abs(charge), key,
                    version, length, placed, _cells(cells), protected,
                )
                for _, slot, charge, key, version, length, placed, cells, protected in rows
            ]  # fmt: skip

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        """One transaction. Raises `IndexDamaged`, or `OSError` for a full or failing disk."""
        try:
            if getattr(self._local, "generation", None) != self._generation:
                self.close()
            if "database" not in self._local.__dict__:
                self._local.generation, self._local.database = self._generation, self._connect()
            with self._local.database as database:
                yield database
        except sqlite3.Error as fault:
            name = getattr(fault, "sqlite_errorname", "")
            if name.startswith("SQLITE_FULL"):
                raise OSError(28, "No space left on device") from fault
            if name.startswith(("SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_BUSY", "SQLITE_READONLY")):
                raise OSError(5, str(fault)) from fault
            raise IndexDamaged(5, str(fault)) from fault
        except (TypeError, IndexError, AttributeError, UnicodeError) as fault:
            raise IndexDamaged(5, "a row has the wrong form") from fault

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path)
        try:
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 0;"
                + _SCHEMA
            )
        except sqlite3.Error:
            database.close()
            raise
        return database


def _pack(slot: Slot) -> bytes:
    return ((slot[0] & NAME_BITS) << 8 | slot[1]).to_bytes(13)


@lru_cache(maxsize=4096)
def _cells(listed: str) -> tuple[str, ...]:
    return tuple(map(sys.intern, listed.split(",")))
