"""Where profiles lie, by user: a SQLite file, or Valkey or Redis for replicas on several machines."""

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlsplit

from ...common.errors import InputError
from ...common.storage import private_opener

# Hidden, so that a run does not take it for a log.
DATABASE = ".histories.sqlite"
SCHEMES = {"valkey": "redis", "valkeys": "rediss", "redis": "redis", "rediss": "rediss", "unix": "unix"}
TIMEOUT_SECONDS, TRIES = 1.0, 50
Change = Callable[[str, bytes | None], bytes]


class StoreDownError(ConnectionError):
    pass


class Store(Protocol):
    def get(self, user: str) -> bytes | None: ...

    def update(self, users: Sequence[str], change: Change, seconds: int, is_durable: bool) -> None:
        """All or none, whatever else writes meanwhile.

        Each then lasts `seconds`. `change` may be repeated.
        """

    def delete(self, users: Sequence[str]) -> None: ...


def open_store(folder: Path, url: str | None) -> Store:
    return RedisStore(url) if url else SqliteStore(folder / DATABASE)


class SqliteStore:
    def __init__(self, path: Path) -> None:
        self._path, self._lock, self._swept = path, threading.Lock(), 0.0
        self._connections: dict[int, sqlite3.Connection] = {}

    def get(self, user: str) -> bytes | None:
        with self._connected() as database:
            return self._get(database, user)

    def update(self, users: Sequence[str], change: Change, seconds: int, is_durable: bool) -> None:
        with self._connected() as database:
            # Either outlasts a killed process. Only FULL outlasts a power cut too.
            database.execute(f"PRAGMA synchronous={'FULL' if is_durable else 'NORMAL'}")
            with database:
                database.execute("BEGIN IMMEDIATE")
                now = time.time()
                rows = [(user, change(user, self._get(database, user)), now + seconds) for user in users]
                database.executemany("REPLACE INTO profiles VALUES (?, ?, ?)", rows)
                if now > self._swept + 1:
                    self._swept = now
                    expired = "SELECT rowid FROM profiles WHERE expires <= ? LIMIT 1000"
                    database.execute(f"DELETE FROM profiles WHERE rowid IN ({expired})", [now])

    def delete(self, users: Sequence[str]) -> None:
        with self._connected() as database:
            database.executemany("DELETE FROM profiles WHERE user = ?", [(user,) for user in users])
            if database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                raise sqlite3.OperationalError("it is too busy to clear its journal")

    @staticmethod
    def _get(database: sqlite3.Connection, user: str) -> bytes | None:
        query = "SELECT profile FROM profiles WHERE user = ? AND expires > ?"
        return next((row[0] for row in database.execute(query, (user, time.time())).fetchall()), None)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock:
                if (process := os.getpid()) not in self._connections:  # A fork must not use its parent's.
                    self._connections[process] = self._connect()
                yield self._connections[process]
        except (sqlite3.Error, OSError) as error:
            raise StoreDownError(f"The histories in {self._path} cannot be used: {error}.") from error

    def _connect(self) -> sqlite3.Connection:
        if (
            not self._path.exists()
        ):  # Closing it would drop the locks that SQLite holds on it in this process.
            open(self._path, "ab", opener=private_opener).close()
        database = sqlite3.connect(
            self._path, 5 * TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
        )
        database.executescript(
            """PRAGMA journal_mode=WAL; PRAGMA secure_delete=ON;
            CREATE TABLE IF NOT EXISTS profiles (user TEXT PRIMARY KEY, profile BLOB, expires REAL);
            CREATE INDEX IF NOT EXISTS by_expiry ON profiles (expires);"""
        )
        return database


class RedisStore:
    def __init__(self, url: str) -> None:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        scheme, _, rest = url.partition("://")
        timeouts = dict.fromkeys(("socket_timeout", "socket_connect_timeout"), TIMEOUT_SECONDS)
        try:
            # Once more, for a connection that the server closed while it was idle.
            retry = Retry(NoBackoff(), 1, (redis.ConnectionError,))
            self._client: Any = redis.Redis.from_url(
                f"{SCHEMES[scheme.lower()]}://{rest}", retry=retry, **timeouts
            )
            self._name = urlsplit(url).netloc.rpartition("@")[2] or urlsplit(url).path
        except (KeyError, ValueError):  # It is not quoted, as it may hold a password.
            raise InputError(
                "Give the store as a URL such as redis://HOST:6379/0, or rediss:// for TLS."
            ) from None
        self._errors = redis.exceptions

    def get(self, user: str) -> bytes | None:
        with self._explained():
            return self._client.get(_key(user))

    def update(self, users: Sequence[str], change: Change, seconds: int, is_durable: bool) -> None:
        keys = list(map(_key, users))
        with self._explained(), self._client.pipeline() as transaction:
            for _ in range(TRIES):
                with contextlib.suppress(self._errors.WatchError):
                    transaction.watch(*keys)
                    stored = transaction.mget(keys)
                    transaction.multi()
                    for user, key, old in zip(users, keys, stored, strict=True):
                        transaction.set(key, change(user, old), ex=seconds)
                    transaction.execute()
                    return
            raise self._errors.RedisError("others keep changing the same users")

    def delete(self, users: Sequence[str]) -> None:
        with self._explained():
            self._client.delete(*map(_key, users))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self._errors.RedisError as error:
            raise StoreDownError(f"The histories at {self._name} cannot be used: {error}") from error


def _key(user: str) -> str:
    return f"topk:user:{user}"
