"""Finding and storing evaluations. The keys are documented in docs/black-boxes.md."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from lpjax._base.checks import warn
from lpjax._host import format1
from lpjax._host.fingerprint import Fingerprint, Unknowable, fingerprint
from lpjax._host.stores import Store

FORMAT = "lpjax-2"

# A function's fingerprint after lpjax has run it → the one before. What a function does to its own
# state while it runs, as by counting or drawing random numbers, does not make it another function.
_EARLIER: dict[str, Fingerprint] = {}


class Key(NamedTuple):
    """Where a result belongs, and where release 0.1 may have put it."""

    current: str
    former: str | None = None
    reordered: bool = False


class Session:
    """One function's entries, for one round of evaluations."""

    def __init__(self, store: Store, fn: Callable[..., Any], name: str | None) -> None:
        self._store, self._fn, self._name = store, fn, name
        self._known: dict[int, tuple[Any, Fingerprint, format1.Digested | None]] = {}
        self._may_inherit: bool | None = None
        self._print = Fingerprint("", True, False) if name else _identify(fn)
        self._former = self._identity = name or format1.identity(fn)
        if not self._print.plain:
            self._identity = f"{format1.label(fn)}@{self._print.digest[:32]}"

    def key(self, args: Sequence[Any], kwargs: Mapping[str, Any], shared: frozenset[int]) -> Key:
        found = [self._argument(value, id(value) in shared) for value in (*args, *kwargs.values())]
        prints, olds = [entry[1] for entry in found], [entry[2] for entry in found]

        def joined(digests: Sequence[Any]) -> str:
            keywords = dict(zip(kwargs, digests[len(args) :], strict=True))
            return format1.digest((tuple(digests[: len(args)]), keywords))

        former = f"{format1.FORMAT}:{self._former}:{joined(olds)}" if all(olds) else None
        if former and self._print.plain and all(each.plain for each in prints):
            return Key(former)
        current = f"{FORMAT}:{self._identity}:{joined([each.digest for each in prints])}"
        return Key(current, former, any(map(_is_unsorted, (*args, *kwargs.values()))))

    def _argument(
        self, value: Any, is_shared: bool
    ) -> tuple[Any, Fingerprint, format1.Digested | None]:
        if id(value) in self._known:
            return self._known[id(value)]
        try:
            found = fingerprint(value, "the argument", is_argument=True)
        except Unknowable as error:
            raise TypeError(
                f"`cache` cannot identify an argument that holds a {type(error.args[1]).__name__}, "
                "which does not pickle. Bind it inside fn, and tell its variants apart with `name`."
            ) from None
        # Results that format 1 has for an array subclass were computed without its mask or units.
        entry = value, found, None if found.stripped else format1.Digested(format1.digest(value))
        if is_shared:
            self._known[id(value)] = entry
        return entry

    def get(self, key: Key) -> Any:
        result = self._store.get(key.current)
        if result is not None or key.former is None:
            return result
        result = self._store.get(key.former)
        if result is None or not self._inherits():
            return None
        if key.reordered:
            _warn("was given its dicts sorted by key", "If fn depends on their order")
        return result

    def _inherits(self) -> bool:
        """Format 1 gave many functions one identity. Its entries go to the first that asks."""
        if self._may_inherit is None:
            record = f"{FORMAT}:heir:{self._former}"
            heir = self._identity if self._print.plain else self._store.get(record)
            if heir is None:
                _warn("did not record fn's globals and objects", "If they have changed since")
                with contextlib.suppress(Exception):  # The store may be read-only.
                    self._store.put({record: self._identity})
            self._may_inherit = heir in (None, self._identity)
        return self._may_inherit

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            yield
        finally:
            if not self._name:
                with contextlib.suppress(Unknowable):
                    _EARLIER[fingerprint(self._fn, "fn").digest] = self._print


def _identify(fn: Callable[..., Any]) -> Fingerprint:
    try:
        found = fingerprint(fn, "fn")
    except Unknowable as error:
        where, value = error.args
        raise ValueError(
            f"`cache` cannot tell when fn's results change, because {where} is a "
            f"{type(value).__name__}, whose state is hidden. Pass a `name`, and change it whenever "
            f"they do. `name={format1.identity(fn)!r}` finds what lpjax 0.1 stored."
        ) from None
    return _EARLIER.get(found.digest, found)


def _is_unsorted(value: Any) -> bool:
    if isinstance(value, dict):
        keys = list(map(str, value))
        in_order = isinstance(value, OrderedDict) or keys == sorted(keys)
        return not in_order or any(map(_is_unsorted, value.values()))
    return isinstance(value, list | tuple) and any(map(_is_unsorted, value))


def _warn(fact: str, condition: str) -> None:
    warn(f"Using cached results of lpjax 0.1, which {fact}. {condition}, pass a new `name`.")
