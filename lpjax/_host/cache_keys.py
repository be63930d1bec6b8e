"""Where a function's evaluations belong. The keys are documented in docs/black-boxes.md."""

import contextlib
import functools
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from lpjax._host import format1
from lpjax._host.fingerprint import Fingerprint, Parts, Unknowable, fingerprint, names_read

FORMAT = "lpjax-2"


class Key(NamedTuple):
    """Where a result belongs, and where earlier releases may have put it, by release."""

    current: str
    earlier: dict[str, str]
    reordered: bool = False


class _Origin(NamedTuple):
    """What a function was before it ran, and references to the objects that it changed."""

    before: Fingerprint
    changed: list[Callable[[], Any]]


# What a function does to its own objects, as by drawing random numbers, does not make it another
# function. These are found by its present digest.
_ORIGINS: dict[str, _Origin] = {}


class Keys:
    """Those of one function, as it is during one round of evaluations."""

    def __init__(self, fn: Callable[..., Any], name: str | None, shared: frozenset[int]) -> None:
        self._fn, self._name, self._shared = fn, name, shared
        self._known: dict[int, tuple[Any, Fingerprint, format1.Digested | None]] = {}
        self._names_read = functools.cache(functools.partial(names_read, fn))
        if name:
            self._print = Fingerprint("", plain=True, stripped=False)
        else:
            self._print, self._parts = _identify(fn)
            self._digest = self._print.digest
            origin = _ORIGINS.get(self._digest)
            if origin and all(id(held()) in self._parts for held in origin.changed):
                self._print = origin.before
        self.is_plain = self._print.plain
        self._in_0_1 = name or format1.identity(fn)
        self.identity, self._in_0_2 = (
            self._in_0_1 if each.plain else _identity(fn, each)
            for each in (self._print, self._print.in_0_2 or self._print)
        )

    def of(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Key:
        values = *args, *kwargs.values()
        found = list(map(self._argument, values))
        prints, olds = [entry[1] for entry in found], [entry[2] for entry in found]

        def key(prefix: str, identity: str, digests: Sequence[Any]) -> str:
            keywords = dict(zip(kwargs, digests[len(args) :], strict=True))
            return f"{prefix}:{identity}:{format1.digest((tuple(digests[: len(args)]), keywords))}"

        def in_0_2() -> str:
            return key(FORMAT, self._in_0_2, [(each.in_0_2 or each).digest for each in prints])

        in_0_1 = key(format1.FORMAT, self._in_0_1, olds) if all(olds) else None
        if in_0_1 and self.is_plain and all(each.plain for each in prints):
            # A name may be an identity of 0.2, given to find its entries.
            return Key(in_0_1, {"0.2": in_0_2()} if "@" in (self._name or "") else {})
        current = key(FORMAT, self.identity, [each.digest for each in prints])
        former = {"0.2": in_0_2(), "0.1": in_0_1}
        earlier = {release: old for release, old in former.items() if old and old != current}
        return Key(current, earlier, any(map(_is_unsorted, values)))

    def _argument(self, value: Any) -> tuple[Any, Fingerprint, format1.Digested | None]:
        if id(value) in self._known:
            return self._known[id(value)]
        try:
            found, _ = fingerprint(value, "the argument", read_by_fn=self._names_read)
        except Unknowable as error:
            raise TypeError(
                f"`cache` cannot identify an argument that holds a {type(error.args[1]).__name__}, "
                "which does not pickle. Bind it inside fn, and tell its variants apart with `name`."
            ) from None
        # Results that format 1 has for an array subclass were computed without its mask or units.
        entry = value, found, None if found.stripped else format1.Digested(format1.digest(value))
        if id(value) in self._shared:
            self._known[id(value)] = entry
        return entry

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Surrounds the evaluations, to note what fn does to itself."""
        try:
            yield
        finally:
            if not self._name:
                with contextlib.suppress(Unknowable):
                    self._note_changes(*fingerprint(self._fn, "fn"))

    def _note_changes(self, after: Fingerprint, parts: Parts) -> None:
        if after.digest == self._digest:
            return
        changed = [
            now for i, (now, part) in parts.items() if self._parts.get(i, (0, part))[1] != part
        ]
        # A lambda or a method may be made anew around the same objects.
        wrappers = types.FunctionType | types.MethodType | functools.partial
        holders = [each for each in changed if not isinstance(each, wrappers)] or changed[-1:]
        if self._print.digest != self._digest:
            _ORIGINS.pop(self._digest, None)
        _ORIGINS[after.digest] = _Origin(self._print, list(map(_reference, holders)))


def _reference(value: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(value)
    except TypeError:
        return lambda: value


def _identity(fn: Callable[..., Any], found: Fingerprint) -> str:
    return f"{format1.label(fn)}@{found.digest[:32]}"


def _identify(fn: Callable[..., Any]) -> tuple[Fingerprint, Parts]:
    try:
        return fingerprint(fn, "fn")
    except Unknowable as error:
        where, value, in_0_2 = error.args
        hint = f"`name={format1.identity(fn)!r}` finds what lpjax 0.1 stored"
        hint += f", and `name={_identity(fn, in_0_2)!r}` what 0.2 did" if in_0_2 else ""
        raise ValueError(
            f"`cache` cannot tell when fn's results change, because {where} is a "
            f"{type(value).__name__}, whose state is hidden. Pass a `name`, and change it whenever "
            f"they do. {hint}."
        ) from None


def _is_unsorted(value: Any) -> bool:
    if isinstance(value, dict):
        keys = list(map(str, value))
        in_order = isinstance(value, OrderedDict) or keys == sorted(keys)
        return not in_order or any(map(_is_unsorted, value.values()))
    return isinstance(value, list | tuple) and any(map(_is_unsorted, value))
