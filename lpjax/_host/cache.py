"""Serving and storing evaluations. Without a name, entries are served once fn has repeated one.

One identity may come to stand for several functions, as when a file that fn reads is edited. Each
has a version of its own. The sources of entries are these versions, and the keys of old releases.
"""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lpjax._base import containers
from lpjax._base.reporting import warn
from lpjax._host import agreement
from lpjax._host.cache_keys import Key, Keys
from lpjax._host.callback import unmasked
from lpjax._host.copies import protected
from lpjax._host.stores import Store

FORMAT = "lpjax-3"
_FIRST_VERSION = ""
# Two values show noise, and one more try allows for a passing failure.
_TRIES = 3


class Versions:
    """What one blackbox has learnt of the entries under one identity.

    Attributes:
        verdicts: Whether fn has repeated an entry, for each source that has been checked.
    """

    def __init__(self, store: Store, identity: str, *, is_named: bool) -> None:
        self._store, self._record = store, f"{FORMAT}:versions:{identity}"
        self._tags = [*([] if is_named else store.get(self._record) or []), _FIRST_VERSION]
        self.verdicts = dict.fromkeys([_FIRST_VERSION, "0.1", "0.2"], True) if is_named else {}
        # What it has itself written to an unchecked version, which says nothing of the rest.
        self._own: set[str] = set()

    def find(self, key: Key) -> Iterator[tuple[str, Any, bool]]:
        """Each source that is not refuted, with its entry or None, and whether that is trusted."""
        places = {tag: _place(tag, key.current) for tag in self._tags} | key.earlier
        for source in sorted(places, key=lambda source: source not in self.verdicts):
            is_own = source == self._tags[0] and key.current in self._own
            if self.verdicts.get(source, True):
                yield source, self._store.get(places[source]), is_own or source in self.verdicts

    def put(self, entries: dict[str, Any], *, apart: bool = False) -> None:
        """Into a version that fn has repeated, or else the newest, unless it has refuted one."""
        checked = [tag for tag in self._tags if tag in self.verdicts]
        tag, newest = next(filter(self.verdicts.get, checked), None), self._tags[0]
        if tag is None and not (checked or apart):
            self._own.update(entries)
            self._write(newest, entries)
            return
        if not (entries or self._own):
            return
        tag = self._new_version() if tag is None else tag
        own, self._own = self._own, set()
        moved = {key: self._store.get(_place(newest, key)) for key in own if tag != newest}
        self._write(tag, moved | entries)
        self._write(newest, dict.fromkeys(moved))

    def _write(self, tag: str, entries: dict[str, Any]) -> None:
        if entries:
            self._store.put({_place(tag, key): result for key, result in entries.items()})

    def _new_version(self) -> str:
        tag = uuid.uuid4().hex
        self._store.put({self._record: [tag, *(self._store.get(self._record) or [])]})
        self._tags, self.verdicts[tag] = [tag, *self._tags], True
        return tag


def _place(tag: str, key: str) -> str:
    return key if tag == _FIRST_VERSION else f"{FORMAT}:{tag}:{key}"


class Lookup:
    """The cache's part in one round of evaluations.

    Attributes:
        results: Those of the round so far, by number.
        witness: The cached point that is being evaluated again, if any.
    """

    def __init__(
        self, versions: Versions, keys: Keys, points: list[Key], value_of: Callable[[Any], Any]
    ) -> None:
        self._versions, self._keys, self._points, self._value_of = versions, keys, points, value_of
        self.results: dict[int, Any] = {}
        self.witness: int | None = None
        self._waiting = list(range(len(points)))
        self._stored: dict[str, Any] = {}
        self._tries: list[Any] = []
        # Results wait here during a check, as it is not yet known to which version they belong.
        self._unwritten: dict[str, Any] = {}
        self._can_write = True

    def sort_out(self) -> list[int]:
        """Serves what is trusted, picks a witness for what is not, and returns what is missing."""
        missing: list[int] = []
        waiting, self._waiting = self._waiting, []
        for number in waiting:
            unchecked = {}
            for source, result, trusted in self._versions.find(self._points[number]):
                if result is not None and self._is_finite(result):
                    if trusted:
                        self._serve(number, source, result)
                        break
                    unchecked[source] = result
            else:
                (self._waiting if unchecked else missing).append(number)
                if unchecked:  # The last point of a first pass moves every input, and furthest.
                    self.witness, self._stored, self._tries = number, unchecked, []
        return missing

    def _serve(self, number: int, source: str, result: Any) -> None:
        if source == "0.1" and self._points[number].reordered:
            _warn_of_0_1("was given its dicts sorted by key", "If fn depends on their order")
        self.results[number] = protected(result)

    def receive(self, found: dict[int, Any]) -> list[int]:
        """Takes fresh results or exceptions. Returns the points that turn out to be missing."""
        witness, missing = self.witness, []
        if witness is not None and witness in found:
            self._tries.append(found[witness])
            if not self._judge():
                return []
            self.witness, valid = None, list(filter(self._is_finite, self._tries))
            is_refuted = not any(map(self._versions.verdicts.get, self._stored))
            found = {witness: (valid or self._tries)[0]} if is_refuted else {}
            self._waiting = [number for number in self._waiting if number not in found]
            missing = self.sort_out()
        self.results.update(found)
        for number, result in found.items():
            if self._is_finite(result):
                self._unwritten[self._points[number].current] = protected(result)
        if self.witness is None:
            self._write()
        return missing

    def _judge(self) -> bool:
        """Gives each source that holds the witness its verdict, unless that needs another try."""
        fresh = [self._value_of(result) for result in self._tries if self._is_finite(result)]
        stored = {source: self._value_of(result) for source, result in self._stored.items()}
        found = {s: any(agreement.agree(old, new) for new in fresh) for s, old in stored.items()}
        if not any(found.values()) and len(fresh) == 2:
            found = {s: agreement.within_noise(old, *fresh) for s, old in stored.items()}
            if found.get("0.1") and not self._keys.is_plain:
                _warn_of_0_1(
                    "did not record fn's globals and objects", "If they have changed since"
                )
        elif not any(found.values()) and len(self._tries) < _TRIES:
            return False
        self._versions.verdicts.update(found)
        if not any(self._versions.verdicts.values()):
            old, new = next(iter(stored.values())), (fresh or self._tries)[0]
            with np.printoptions(threshold=6, precision=15):
                warn(
                    f"{self._keys.identity.partition('@')[0]} now gives {new!r} where `cache` "
                    f"holds {old!r}, so something that it uses has changed. Those entries are kept "
                    "but not served. To trust a cache without this check, pass a `name`."
                )
        return True

    def _write(self, *, apart: bool = False) -> None:
        if self._can_write:  # After an error or Ctrl-C there, each further try could wait again.
            entries, self._unwritten, self._can_write = self._unwritten, {}, False
            self._versions.put(entries, apart=apart)
            self._can_write = True

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            with self._keys.running():
                yield
        finally:
            if self._unwritten:  # The round has ended before its check did.
                self._write(apart=True)

    def _is_finite(self, result: Any) -> bool:
        """A failure may pass, so it is tried again."""
        if isinstance(result, Exception):
            return False
        arrays = map(unmasked, containers.leaves(self._value_of(result)))
        return all(array.dtype.kind not in "fc" or np.isfinite(array).all() for array in arrays)


def _warn_of_0_1(fact: str, condition: str) -> None:
    warn(f"Using cached results of lpjax 0.1, which {fact}. {condition}, pass a new `name`.")
