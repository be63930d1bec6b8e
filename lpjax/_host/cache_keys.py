"""The key under which each evaluation is cached. docs/black-boxes.md lists the formats."""

import functools
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lpjax._base.arguments import by_slot
from lpjax._base.reporting import warn
from lpjax._base.types import Function
from lpjax._host import format1
from lpjax._host.calls import Calls
from lpjax._host.fingerprint import Fingerprint, HiddenState, fingerprint, names_read

FORMAT = "lpjax-2"


class CacheKey(NamedTuple):
    """The keys of one evaluation.

    Attributes:
        current: The key under which it is stored.
        earlier: The other keys under which earlier releases may have stored it, by release.
        has_unsorted_dict: Whether an argument holds one. Release 0.1 gave it to fn sorted.
    """

    current: str
    earlier: dict[str, str]
    has_unsorted_dict: bool = False


class _Argument(NamedTuple):
    value: Any  # Kept alive, so that its id is not reused.
    fingerprint: Fingerprint
    in_0_1: format1.Digested | None


class _Origin(NamedTuple):
    """A function's fingerprint before it ran, and references to the objects that it changed.

    Attributes:
        cause: The digests of the arguments, but the first, of the calls that last changed it.
        state: Its `CacheKeys.state` in those calls.
    """

    before: Fingerprint
    changed: list[Callable[[], Any]]
    cause: list[Any]
    state: str


# A function that changes its own objects, as by drawing random numbers, keeps its identity. Here
# its present digest leads to its original one.
_ORIGINS: dict[str, _Origin] = {}


class CacheKeys:
    """Makes the keys for one function, as it is during one round of evaluations.

    It raises `HiddenState` if an argument cannot be read.

    Attributes:
        identity: The part of each key that stands for fn.
        fits_format1: Whether format 1 covers all of fn, as it does if fn has a name.
        state: fn's digest, but for the changes that calls like these have made. A call with other
            arguments may have changed fn on purpose, so what was trusted is then checked again.
    """

    def __init__(self, fn: Function, name: str | None, calls: Calls) -> None:
        self._fn, self._name, self._shared = fn, name, calls.shared
        self._shared_arguments: dict[int, _Argument] = {}
        self._names_read = functools.cache(functools.partial(names_read, fn))
        arguments = by_slot(*calls.arguments(0)).items()
        self._cause = [(slot, self._argument(a).fingerprint.digest) for slot, a in arguments][1:]
        if not name:
            try:
                self._present, self._visited = fingerprint(fn, "fn")
            except HiddenState as error:
                self._name = name = _name_despite(error, fn)
        if name:
            self.fits_format1 = True
            self.identity = self._in_0_1 = self._in_0_2 = self.state = name
            return
        origin, self._original = _ORIGINS.get(self._present.digest), self._present
        self.state = self._present.digest
        # Another object may have been built in the state that the first has reached.
        if origin and all(id(reference()) in self._visited for reference in origin.changed):
            self._original = origin.before
            self.state = origin.state if origin.cause == self._cause else self.state
        self.fits_format1 = self._original.fits_format1
        self._in_0_1 = format1.identity(fn)
        self.identity, self._in_0_2 = (
            self._in_0_1 if each.fits_format1 else _identity(fn, each)
            for each in (self._original, self._original.in_0_2 or self._original)
        )

    def of(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> CacheKey:
        arguments = [self._argument(value) for value in (*args, *kwargs.values())]
        prints = [argument.fingerprint for argument in arguments]

        def key(prefix: str, identity: str, digests: Sequence[Any]) -> str:
            keywords = dict(zip(kwargs, digests[len(args) :], strict=True))
            return f"{prefix}:{identity}:{format1.digest((tuple(digests[: len(args)]), keywords))}"

        def in_0_2() -> str:
            return key(FORMAT, self._in_0_2, [(each.in_0_2 or each).digest for each in prints])

        old_digests = [argument.in_0_1 for argument in arguments]
        in_0_1 = key(format1.FORMAT, self._in_0_1, old_digests) if all(old_digests) else None
        if in_0_1 and self.fits_format1 and all(each.fits_format1 for each in prints):
            # A name may be an identity of 0.2, given to find its entries.
            return CacheKey(in_0_1, {"0.2": in_0_2()} if "@" in (self._name or "") else {})
        current = key(FORMAT, self.identity, [each.digest for each in prints])
        former = {"0.2": in_0_2(), "0.1": in_0_1}
        earlier = {release: old for release, old in former.items() if old and old != current}
        return CacheKey(current, earlier, any(_is_unsorted(each.value) for each in arguments))

    def _argument(self, value: Any) -> _Argument:
        if id(value) in self._shared_arguments:
            return self._shared_arguments[id(value)]
        found, _ = fingerprint(value, "the argument", fn_reads=self._fn_reads)
        # Results that format 1 has for an array subclass were computed without its mask or units.
        in_0_1 = None if found.has_array_subclass else format1.Digested(format1.digest(value))
        argument = _Argument(value, found, in_0_1)
        if id(value) in self._shared:
            self._shared_arguments[id(value)] = argument
        return argument

    def _fn_reads(self, name: str) -> bool:
        names = self._names_read()
        return names is None or name in names

    def note_changes(self) -> None:
        """After fn has run, records in `_ORIGINS` what it has done to its own objects."""
        if self._name:
            return
        try:
            after, visited = fingerprint(self._fn, "fn")
        except HiddenState:
            return
        if after.digest == self._present.digest:
            return
        changed = [
            value
            for number, (value, digest) in visited.items()
            if number in self._visited and self._visited[number][1] != digest
        ]
        # A lambda or a method may be made anew around the same objects.
        wrappers = types.FunctionType | types.MethodType | functools.partial
        holders = [each for each in changed if not isinstance(each, wrappers)] or changed[-1:]
        if self._original.digest != self._present.digest:
            _ORIGINS.pop(self._present.digest, None)
        references = list(map(_reference, holders))
        _ORIGINS[after.digest] = _Origin(self._original, references, self._cause, self.state)


def _reference(value: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(value)
    except TypeError:
        return lambda: value


def _identity(fn: Function, found: Fingerprint) -> str:
    return f"{format1.label(fn)}@{found.digest[:32]}"


def _name_despite(error: HiddenState, fn: Function) -> str:
    """An identity from what can be read of fn. It is the one that earlier releases gave it."""
    name = _identity(fn, error.in_0_2) if error.in_0_2 else format1.identity(fn)
    warn(
        f"`cache` cannot tell when fn's results change, because {error.where} is a "
        f"{type(error.value).__name__}, whose state is hidden. Only its check of one point guards "
        f"them. Pass a `name`, and change it whenever they do; `name={name!r}` keeps the entries."
    )
    return name


def _is_unsorted(value: Any) -> bool:
    if isinstance(value, dict):
        keys = list(map(str, value))
        in_order = isinstance(value, OrderedDict) or keys == sorted(keys)
        return not in_order or any(map(_is_unsorted, value.values()))
    return isinstance(value, list | tuple) and any(map(_is_unsorted, value))
