"""Serving and storing evaluations.

The entries of a function without a `name` are checked before they are served: one cached point is
evaluated again, and must give its stored value. The check is needed because one identity may come
to stand for several functions, as when a file that fn reads is edited. Each of those gets its own
version, which is a tag in the key. A source of entries is a version, or the keys of an old release.
A check that has passed vouches only for the points within its reach, as `agreement.py` defines it.
"""

import functools
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lpjax._base import containers
from lpjax._base.reporting import warn
from lpjax._host import agreement
from lpjax._host.agreement import Reach
from lpjax._host.cache_keys import CacheKey, CacheKeys
from lpjax._host.callback import unmasked
from lpjax._host.calls import Calls
from lpjax._host.copies import copied
from lpjax._host.stores import Store

FORMAT = "lpjax-3"
_FIRST_VERSION = ""
# The check needs two values to see noise, and one more try allows for a passing failure.
_MAX_TRIES = 3


class Versions:
    """The entries under one identity, and what one blackbox has learnt of them.

    Attributes:
        passed: Whether it passed its last check, for each source that has been checked.
        state: The `CacheKeys.state` of fn for which all this holds.
    """

    def __init__(self, store: Store, keys: CacheKeys, *, is_named: bool) -> None:
        self._store, self.state = store, keys.state
        self._key_of_tags = f"{FORMAT}:versions:{keys.identity}"
        # The tags are listed newest first. A named function has one version, and is never checked.
        self._tags = [_FIRST_VERSION] if is_named else [*self._stored_tags(), _FIRST_VERSION]
        self.passed = dict.fromkeys([_FIRST_VERSION, "0.1", "0.2"], True) if is_named else {}
        # How far the checks of each source have reached. One that passed without any has no limit.
        self._reach: dict[str, Reach] = {}
        # The version of each entry that this blackbox has put among others. It trusts its own, but
        # they say nothing of the rest, and they move out if the rest fail.
        self._own: dict[str, str] = {}
        self._has_new_verdict = False

    def record(self, passed: dict[str, bool], point: Reach) -> None:
        self.passed.update(passed)
        self._has_new_verdict = True
        self._reach |= {
            source: agreement.union(self._reach.get(source, {}), point) for source in passed
        }

    def vouches(self, source: str, point: Callable[[], Reach]) -> bool:
        return self.passed.get(source, False) and (
            source not in self._reach or agreement.covers(self._reach[source], point())
        )

    def _stored_tags(self) -> list[str]:
        return self._store.get(self._key_of_tags) or []

    def find(self, key: CacheKey, point: Callable[[], Reach]) -> Iterator[tuple[str, Any, bool]]:
        """Yields (source, entry, whether it is trusted), for the sources that have not failed."""
        keys = {tag: _tagged(tag, key.current) for tag in self._tags} | key.earlier
        for source in sorted(keys, key=lambda source: source not in self.passed):
            entry = self._store.get(keys[source]) if self.passed.get(source, True) else None
            if entry is not None:
                is_own = self._own.get(key.current) == source
                yield source, entry, is_own or self.vouches(source, point)

    def put(self, entries: dict[str, Any], *, check_unfinished: bool = False) -> None:
        """Writes to the newest version before any check; then to one that passed, or a new one."""
        tag, misplaced = self._tags[0], {}
        if check_unfinished or any(tag in self.passed for tag in self._tags):
            valid = [tag for tag in self._tags if self.passed.get(tag)]
            if self._has_new_verdict or check_unfinished:
                misplaced = {key: old for key, old in self._own.items() if old not in valid}
            if not (entries or misplaced):
                return
            tag = valid[0] if valid else self._new_version()
        self._has_new_verdict = False
        moved = {key: self._store.get(_tagged(old, key)) for key, old in misplaced.items()}
        self._write(tag, moved | entries)
        for key, old in misplaced.items():
            self._write(old, {key: None})
        if tag in self._reach or tag not in self.passed:
            self._own |= dict.fromkeys(entries, tag)
        self._own |= dict.fromkeys(moved, tag)

    def _write(self, tag: str, entries: dict[str, Any]) -> None:
        if entries:
            self._store.put({_tagged(tag, key): result for key, result in entries.items()})

    def _new_version(self) -> str:
        tag = uuid.uuid4().hex
        self._store.put({self._key_of_tags: [tag, *self._stored_tags()]})
        self._tags = [tag, *self._tags]
        self.passed[tag] = True
        return tag


def _tagged(tag: str, key: str) -> str:
    return key if tag == _FIRST_VERSION else f"{FORMAT}:{tag}:{key}"


class Lookup:
    """The cache's part in one round of evaluations.

    Attributes:
        results: Those of the round so far, by the number of the point.
        checked_point: The number of the cached point that is being evaluated again, if any.
    """

    def __init__(
        self, versions: Versions, keys: CacheKeys, calls: Calls, results: dict[int, Any]
    ) -> None:
        self._versions, self._keys, self._value_of = versions, keys, calls.value_of
        self._points = [keys.of(*arguments) for arguments in calls.in_order()]
        self._reach_of = agreement.Reaches(calls)
        self.results = results
        self.checked_point: int | None = None
        # What each source holds for the checked point, and what fn has given there.
        self._stored: dict[str, Any] = {}
        self._tries: list[Any] = []
        # The points that are neither served nor known to be missing.
        self._waiting = list(range(calls.count))
        # Results wait here during a check, as it is not yet known to which version they belong.
        self._unwritten: dict[str, Any] = {}
        self._can_write = True

    def serve(self) -> list[int]:
        """Serves trusted entries, picks a point to check any others, and returns the missing."""
        missing, chosen = [], Reach()
        waiting, self._waiting = self._waiting, []
        for number in waiting:
            point = functools.cache(functools.partial(self._reach_of, number))
            if unchecked := self._serve_or_collect(number, point):
                self._waiting.append(number)
                # The last such point is checked, unless an earlier one would vouch for more.
                if agreement.covers(point(), chosen) or not agreement.covers(chosen, point()):
                    self.checked_point, self._stored, self._tries = number, unchecked, []
                    chosen = point()
            elif number not in self.results:
                missing.append(number)
        return missing

    def _serve_or_collect(self, number: int, point: Callable[[], Reach]) -> dict[str, Any]:
        """Serves a trusted entry for this point, or else returns its other entries by source."""
        key, unchecked = self._points[number], {}
        for source, result, is_trusted in self._versions.find(key, point):
            if not self._is_finite(result):
                continue
            if is_trusted:
                if source == "0.1" and key.has_unsorted_dict:
                    _warn_of_0_1("was given its dicts sorted by key", "fn depends on their order")
                self.results[number] = copied(result)
                return {}
            unchecked[source] = result
        return unchecked

    def receive(self, found: dict[int, Any]) -> list[int]:
        """Takes fresh results or exceptions. Returns the points that turn out to be missing."""
        checked, missing = self.checked_point, []
        if checked is not None and checked in found:
            self._tries.append(found[checked])
            if not self._conclude_check(self._reach_of(checked)):
                return []
            self.checked_point = None
            if any(map(self._versions.passed.get, self._stored)):
                found = {}  # The stored value is served, so that a resumed run repeats exactly.
            else:
                found = {checked: next(filter(self._is_finite, self._tries), self._tries[0])}
                self._waiting.remove(checked)
            missing = self.serve()
        self.results.update(found)
        for number, result in found.items():
            if self._is_finite(result):
                self._unwritten[self._points[number].current] = copied(result)
        if self.checked_point is None:
            self._write()
        return missing

    def _conclude_check(self, point: Reach) -> bool:
        """Records which sources have passed the check. Returns False if it needs another try."""
        fresh = [self._value_of(result) for result in self._tries if self._is_finite(result)]
        stored = {source: self._value_of(result) for source, result in self._stored.items()}
        passed = {s: any(agreement.agree(old, new) for new in fresh) for s, old in stored.items()}
        if not any(passed.values()):
            if len(fresh) == 2:
                passed = {s: agreement.within_noise(old, *fresh) for s, old in stored.items()}
                if passed.get("0.1") and not self._keys.fits_format1:
                    _warn_of_0_1(
                        "did not record fn's globals and objects", "they have changed since"
                    )
            elif len(self._tries) < _MAX_TRIES:
                return False
        versions = self._versions
        versions.record(passed, point)
        if not any(versions.vouches(source, lambda: point) for source in versions.passed):
            old, new = next(iter(stored.values())), (fresh or self._tries)[0]
            with np.printoptions(threshold=6, precision=15):
                warn(
                    f"{self._keys.identity.partition('@')[0]} now gives {new!r} where `cache` "
                    f"holds {old!r}, so something that it uses has changed. Those entries are kept "
                    "but not served. To trust a cache without this check, pass a `name`."
                )
        return True

    def _write(self, *, check_unfinished: bool = False) -> None:
        if not self._can_write:
            return
        # This stays False after an error or Ctrl-C in the store, as each new try could wait again.
        self._can_write = False
        entries, self._unwritten = self._unwritten, {}
        self._versions.put(entries, check_unfinished=check_unfinished)
        self._can_write = True

    def close(self) -> None:
        try:
            self._keys.note_changes()
        finally:
            self.flush()

    def flush(self) -> None:
        """No result is lost, even if an error has cut the check short."""
        if self._unwritten:
            self._write(check_unfinished=True)

    def _is_finite(self, result: Any) -> bool:
        """Only such results are stored and served, since a failure may not happen again."""
        if isinstance(result, BaseException):
            return False
        arrays = map(unmasked, containers.leaves(self._value_of(result)))
        return all(array.dtype.kind not in "fc" or np.isfinite(array).all() for array in arrays)


def _warn_of_0_1(fact: str, condition: str) -> None:
    warn(f"Using cached results of lpjax 0.1, which {fact}. If {condition}, pass a new `name`.")
