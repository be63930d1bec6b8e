"""Where evaluations are kept: a file of lpjax's own, or the user's mapping."""

import contextlib
import importlib
import os
import pickle
import shelve
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from lpjax._base.checks import warn

_PATIENCE_SECONDS = 600


class Store(Protocol):
    def get(self, key: str) -> Any:
        """None if there is no entry."""

    def put(self, entries: Mapping[str, Any]) -> None:
        """On return, the entries would survive the end of this process."""


def as_store(cache: Any) -> Store:
    if isinstance(cache, str | os.PathLike):
        return Database(cache)
    if not (hasattr(cache, "get") and hasattr(cache, "__setitem__")):
        raise TypeError(
            f"`cache` must be a path or a mutable mapping, got {cache!r}. Pass e.g. "
            "`cache='evaluations.db'`."
        )
    return Shelf(cache) if isinstance(cache, shelve.Shelf) else InMapping(cache)


class Database:
    """An SQLite file. Each operation connects anew, so any thread or process may use it."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        if self.path.is_dir():
            self.path /= "evaluations.db"
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self._connection() as db:
                db.execute(
                    "CREATE TABLE IF NOT EXISTS evaluations (key TEXT PRIMARY KEY, result BLOB)"
                )
                is_shelf = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'Dict'").fetchone()
        except (OSError, sqlite3.Error) as error:
            raise ValueError(
                f"`cache` cannot be kept at {self.path}: {error}. Pass another path, or "
                "`shelve.open(path)` if that is a shelf."
            ) from error
        if is_shelf or any(Path(f"{self.path}{end}").exists() for end in (".dat", ".db", ".pag")):
            warn(f"`cache` will not read the shelf at {self.path}. Pass `shelve.open(path)`.")

    @contextlib.contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self.path, timeout=_PATIENCE_SECONDS)) as db, db:
            yield db

    def get(self, key: str) -> Any:
        with self._connection() as db:
            row = db.execute("SELECT result FROM evaluations WHERE key = ?", (key,)).fetchone()
        return row and pickle.loads(row[0])

    def put(self, entries: Mapping[str, Any]) -> None:
        rows = [(key, pickle.dumps(result, protocol=4)) for key, result in entries.items()]
        with self._connection() as db:
            db.executemany("INSERT OR REPLACE INTO evaluations VALUES (?, ?)", rows)


class InMapping:
    def __init__(self, mapping: Any) -> None:
        self.mapping = mapping

    def get(self, key: str) -> Any:
        return self.mapping.get(key)

    def put(self, entries: Mapping[str, Any]) -> None:
        for key, result in entries.items():
            self.mapping[key] = result
        if hasattr(self.mapping, "sync"):
            self.mapping.sync()


class Shelf(InMapping):
    """Two of `shelve`'s databases need help: SQLite serves one thread, and ndbm cannot sync."""

    def __init__(self, shelf: shelve.Shelf) -> None:
        super().__init__(shelf)
        self._thread, self._lock, self._sqlite_path = threading.get_ident(), threading.Lock(), None
        for held in getattr(self.mapping.dict, "__dict__", {}).values():
            if isinstance(held, sqlite3.Connection):
                self._sqlite_path = held.execute("PRAGMA database_list").fetchone()[2]

    @contextlib.contextmanager
    def _opened(self) -> Iterator[InMapping]:
        if self._sqlite_path is None or threading.get_ident() == self._thread:
            with self._lock:
                yield InMapping(self.mapping)
        else:  # Under `jit`, fn runs in another thread.
            with shelve.open(self._sqlite_path) as shelf:
                yield InMapping(shelf)

    def get(self, key: str) -> Any:
        with self._opened() as store:
            return store.get(key)

    def put(self, entries: Mapping[str, Any]) -> None:
        with self._opened() as store:
            store.put(entries)
            if type(self.mapping.dict).__module__ == "_dbm":
                self._reopen_ndbm()

    def _reopen_ndbm(self) -> None:
        """Only closing flushes it. It hides its path, but its file is the one that closes."""
        if not (before := _open_databases()):
            warn("A killed run would lose this shelf, which cannot sync. Pass a path as `cache`.")
            return
        self.mapping.dict.close()
        _, path = (before - _open_databases()).pop()
        self.mapping.dict = importlib.import_module("dbm.ndbm").open(str(path.with_suffix("")), "w")


def _open_databases() -> set[tuple[str, Path]]:
    """The descriptors of this process that could be ndbm's, where the system lists them."""
    files = ((link.name, Path(os.path.realpath(link))) for link in Path("/proc/self/fd").glob("*"))
    return {(number, path) for number, path in files if path.suffix in (".db", ".pag")}
