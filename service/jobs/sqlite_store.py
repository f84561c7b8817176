"""Job records in SQLite: the default, for the processes of one machine."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from service.jobs.record import Record, Status
from service.jobs.store import Change, check_version, queue_full
from service.operations.problems import storage_full, store_unavailable
from service.operations.settings import SetupError

# Each step leads from one format to the next. A new store takes them all.
_STEPS = (
    (
        """CREATE TABLE jobs (
            id TEXT PRIMARY KEY,
            owner TEXT NOT NULL,
            status TEXT NOT NULL,
            expires_at REAL,
            idempotency_key TEXT UNIQUE,
            record TEXT NOT NULL
        )""",
        "CREATE INDEX by_owner ON jobs (owner, id)",
        "CREATE INDEX by_status ON jobs (status, id)",
        "CREATE INDEX by_expiry ON jobs (expires_at)",
    ),
    (
        "ALTER TABLE jobs ADD COLUMN webhook_due REAL",
        "CREATE INDEX by_webhook ON jobs (webhook_due) WHERE webhook_due IS NOT NULL",
    ),
    (),  # a record may have the task calibrate or align, which an earlier release could not read
)
FORMAT = len(_STEPS)

_COUNT_QUEUED = "SELECT count(*) FROM jobs WHERE status = 'queued'"
_BUSY_SECONDS = 30


class SqliteStore:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._queued = threading.Event()
        # Reads have a connection of their own, so that none waits for a write to reach the disk.
        self._read_lock, self._write_lock = threading.Lock(), threading.Lock()
        if not path.exists():
            os.close(os.open(path, os.O_CREAT, 0o666))  # SQLite would deny the group what the umask allows it
        try:
            with closing(self._connect()) as database:
                self._upgrade(database)
            self._reader, self._writer = self._connect(), self._connect()
        except sqlite3.Error as error:
            raise SetupError(f"The job store {path} cannot be opened: {error}.") from error

    def check(self) -> None:
        if not self._path.exists():
            raise store_unavailable("The job store")
        check_version(self._select("PRAGMA user_version")[0], FORMAT, str(self._path))

    def add(self, record: Record, max_queued: int) -> Record:
        with self._transaction() as database:
            query = "SELECT record FROM jobs WHERE idempotency_key = ?"
            if earlier := database.execute(query, (record.idempotency_key,)).fetchone():
                return Record.model_validate_json(earlier[0])
            if database.execute(_COUNT_QUEUED).fetchone()[0] >= max_queued:
                raise queue_full(max_queued)
            self._save(database, record)
        self._queued.set()
        return record

    def get(self, job_id: str) -> Record | None:
        return next(iter(self._records("WHERE id = ?", job_id)), None)

    def update(self, job_id: str, change: Change) -> Record | None:
        with self._transaction() as database:
            row = database.execute("SELECT record FROM jobs WHERE id = ?", (job_id,)).fetchone()
            record = change(Record.model_validate_json(row[0])) if row else None
            if record is not None:
                self._save(database, record)
        if record is not None and record.status == "queued":
            self._queued.set()
        return record

    def remove(self, job_id: str) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM jobs WHERE id = ?", (job_id,))

    def page(self, owner: str, before: str | None, limit: int, status: Status | None) -> list[Record]:
        only, value = ("AND status = ?", [status]) if status else ("", [])
        clause = f"WHERE owner = ? AND id < ? {only} ORDER BY id DESC LIMIT ?"
        return self._records(clause, owner, before or "g", *value, limit)

    def next_queued(self, seconds: float) -> str | None:
        """Wait that long for a job that may be free to claim."""
        query = "SELECT id FROM jobs WHERE status = 'queued' ORDER BY id LIMIT 1"
        self._queued.clear()
        if not (found := self._select(query)) and self._queued.wait(seconds):
            found = self._select(query)
        return found[0] if found else None

    def count_queued(self) -> int:
        return self._select(_COUNT_QUEUED)[0]

    def running(self) -> list[Record]:
        return self._records("WHERE status = 'running'")

    def expired(self, now: float) -> list[str]:
        return self._select("SELECT id FROM jobs WHERE expires_at <= ?", now)

    def webhooks_due(self, now: float, limit: int) -> list[str]:
        return self._select("SELECT id FROM jobs WHERE webhook_due <= ? ORDER BY webhook_due LIMIT ?", now, limit)

    def close(self) -> None:
        self._queued.set()
        with self._read_lock, self._write_lock:
            self._reader.close()
            self._writer.close()

    def _upgrade(self, database: sqlite3.Connection) -> None:
        def version() -> int:
            check_version(found := database.execute("PRAGMA user_version").fetchone()[0], FORMAT, str(self._path))
            return found

        if version() < FORMAT:
            database.execute("PRAGMA journal_mode = WAL")
            with database:
                database.execute("BEGIN IMMEDIATE")
                for step in _STEPS[version() :]:  # asked again: another process may have been first
                    for statement in step:
                        database.execute(statement)
                database.execute(f"PRAGMA user_version = {FORMAT}")

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        database.execute("PRAGMA synchronous = FULL")  # a job that got its 202 survives a power cut too
        return database

    def _records(self, clause: str, *values: object) -> list[Record]:
        return [Record.model_validate_json(text) for text in self._select(f"SELECT record FROM jobs {clause}", *values)]

    def _select(self, query: str, *values: object) -> list[Any]:
        with self._read_lock, _explained():
            return [row[0] for row in self._reader.execute(query, values)]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._write_lock, _explained(), self._writer:
            self._writer.execute("BEGIN IMMEDIATE")
            yield self._writer

    @staticmethod
    def _save(database: sqlite3.Connection, record: Record) -> None:
        row = (record.id, record.owner, record.status, record.expires_at, record.idempotency_key)
        database.execute(
            "REPLACE INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?)", (*row, record.model_dump_json(), record.webhook_due)
        )


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
        raise storage_full() if full else store_unavailable("The job store") from error
