"""Where evaluations are kept: a file of lpjax's own, or the user's mapping."""

import contextlib
import importlib
import os
import pickle
import shelve
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from lpjax._base.reporting import warn
from lpjax._host import console

# SQLite ignores Ctrl-C while it waits for a lock, so it waits briefly and often.
_WAIT_SECONDS = 0.2
# Another run's write holds the lock only briefly, so a longer wait earns a warning.
_QUIET_SECONDS = 2
# Giving up loses a result that was paid for, so the user gets time to release the lock.
_TIMEOUT_SECONDS = 600
_REMEDIES = {
    sqlite3.SQLITE_BUSY: "Close the other connection",
    sqlite3.SQLITE_FULL: "Free some space",
    sqlite3.SQLITE_IOERR: "Check that its disk is mounted and has space",
    sqlite3.SQLITE_READONLY: "Make it and its folder writable",
}
_OTHER_REMEDY = "If it was deleted or replaced, restore it, or call `blackbox` again to start anew"


class Store(Protocol):
    def get(self, key: str) -> Any:
        """Returns the entry, or None if there is none."""

    def put(self, entries: Mapping[str, Any]) -> None:
        """Stores the entries, so that they would survive if this process were killed next."""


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

        def prepare(db: sqlite3.Connection) -> Any:
            db.execute("CREATE TABLE IF NOT EXISTS evaluations (key TEXT PRIMARY KEY, result BLOB)")
            db.execute("SELECT key, result FROM evaluations LIMIT 0")
            return db.execute("SELECT 1 FROM sqlite_master WHERE name = 'Dict'").fetchone()

        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            is_shelf = self._when_unlocked(prepare)
        except (OSError, sqlite3.Error) as error:
            raise ValueError(
                f"`cache` cannot be kept at {self.path}: {error}. Pass another path, or "
                "`shelve.open(path)` if that is a shelf."
            ) from error
        if is_shelf or any(Path(f"{self.path}{end}").exists() for end in (".dat", ".db", ".pag")):
            warn(f"`cache` will not read the shelf at {self.path}. Pass `shelve.open(path)`.")

    def _when_unlocked(self, action: Callable[[sqlite3.Connection], Any]) -> Any:
        start, has_warned = time.monotonic(), False
        with contextlib.ExitStack() as stack:
            check_interrupt = None
            while True:
                try:
                    db = sqlite3.connect(self.path, timeout=_WAIT_SECONDS)
                    with contextlib.closing(db), db:
                        return action(db)
                except sqlite3.OperationalError as error:
                    waited = time.monotonic() - start
                    if _primary_code(error) != sqlite3.SQLITE_BUSY or waited > _TIMEOUT_SECONDS:
                        raise
                check_interrupt = check_interrupt or stack.enter_context(console.interrupts())
                check_interrupt()
                if waited > _QUIET_SECONDS and not has_warned:
                    has_warned = True
                    warn(
                        f"Waiting for `cache` at {self.path}, which another connection has locked. "
                        "Close that connection or its cursors, or press Ctrl-C."
                    )

    def _run(self, action: Callable[[sqlite3.Connection], Any]) -> Any:
        try:
            return self._when_unlocked(action)
        except sqlite3.Error as error:
            remedy = _REMEDIES.get(_primary_code(error), _OTHER_REMEDY)
            message = f"`cache` at {self.path} failed: {error}. {remedy}, or pass another path."
            error.args = (message,)
            raise

    def get(self, key: str) -> Any:
        query = "SELECT result FROM evaluations WHERE key = ?"
        row = self._run(lambda db: db.execute(query, (key,)).fetchone())
        try:
            return row and pickle.loads(row[0])
        except Exception as error:
            raise ValueError(
                f"`cache` at {self.path} holds a result that does not unpickle: {error!r}. Make "
                f"its classes importable, delete the row with key {key!r}, or pass another `name`."
            ) from error

    def put(self, entries: Mapping[str, Any]) -> None:
        try:
            rows = [(key, pickle.dumps(result, protocol=4)) for key, result in entries.items()]
        except Exception as error:
            raise TypeError(
                f"`cache` at {self.path} cannot keep a result that does not pickle: {error}. "
                "Return plain data from fn, or pass a dict as `cache`."
            ) from error
        query = "INSERT OR REPLACE INTO evaluations VALUES (?, ?)"
        self._run(lambda db: db.executemany(query, rows))


def _primary_code(error: sqlite3.Error) -> int:
    """SQLite's result code, without the detail that its higher bytes add."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


class InMapping:
    """The user's mapping, such as a dict or a `diskcache.Cache`."""

    def __init__(self, mapping: Any) -> None:
        self.mapping = mapping

    @contextlib.contextmanager
    def _naming_cache_in_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = type(self.mapping).__name__
            error.add_note(f"Raised by `cache`, a {kind}. Repair or reopen it, or pass another.")
            raise

    def get(self, key: str) -> Any:
        with self._naming_cache_in_errors():
            return self.mapping.get(key)

    def put(self, entries: Mapping[str, Any]) -> None:
        with self._naming_cache_in_errors():
            for key, result in entries.items():
                self.mapping[key] = result
            if hasattr(self.mapping, "sync"):
                self.mapping.sync()


class Shelf(InMapping):
    """A shelf. Its database may be SQLite, which serves one thread, or ndbm, which cannot sync."""

    def __init__(self, shelf: shelve.Shelf) -> None:
        super().__init__(shelf)
        self._thread = threading.get_ident()
        self._lock = threading.Lock()
        self._sqlite_path = None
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
        """Flushes ndbm by closing it. It hides its path, so we see which descriptor closes."""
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
