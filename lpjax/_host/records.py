"""Points that are dataclasses. The constructor builds each, so that derived attributes follow.

x may have been changed since it was built. If all such changes are settings, they are copied to
each point. If one could be a result of the fields, none is, with a warning if fn reads it.
"""

import contextlib
import dataclasses
import functools
from dataclasses import MISSING
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import is_inexact
from lpjax._base.checks import is_traced
from lpjax._base.reporting import warn
from lpjax._base.types import Function, PyTree
from lpjax._host import agreement
from lpjax._host.copies import copied
from lpjax._host.fingerprint import HiddenState, digest_of, names_read

# Code that uses one of these can read an attribute without naming it.
_READS_ANY = {"asdict", "astuple", "getattr", "vars", "__dict__", "dump", "dumps"}
# A relative move of the fields that shows in float32, yet seldom makes a record invalid.
_NUDGE = 1e-4


def completion(fn: Function, x: PyTree, twin: PyTree | None = None) -> containers.Complete:
    """Returns a function that gives a newly built dataclass the settings of the one in x.

    It takes the dataclasses in `twin`, if that copy of x is given, and then does not warn again.
    """
    originals = list(containers.constructed_in(x))
    records = originals if twin is None else containers.constructed_in(twin)
    settings = {}
    for original, record in zip(originals, records, strict=True):
        settings[id(record)], lost = _changes(original)
        if lost and twin is None:
            _warn_if_read(fn, original, lost)

    def complete(record: Any, built: Any) -> Any:
        for name in settings[id(record)]:
            object.__setattr__(built, name, copied(getattr(record, name)))
        return built

    return complete


def _changes(record: Any) -> tuple[list[str], list[str]]:
    """The attributes that are not as the constructor leaves them: those to copy, and the others."""
    kind = type(record)
    try:
        fresh = _built_again(record)
    except Exception as error:
        if _built_nearby(record) is not None:  # x alone is invalid, and the points need not be.
            return [], []
        raise TypeError(
            f"x holds a {kind.__name__} with attributes beside its fields, but it cannot be built "
            f"from those fields: {error}. Pass the numbers as x, and build it inside fn."
        ) from error
    changed = [
        name
        for name, value in containers.attributes(record).items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
        and not _same(value, getattr(fresh, name, None))
    ]
    if not changed:
        return [], []
    factories = [f.name for f in dataclasses.fields(kind) if f.default_factory is not MISSING]
    again, moved = _built_again(record), _built_nearby(record)

    def is_setting(name: str) -> bool:
        value, initial = getattr(record, name), getattr(fresh, name, None)
        if name in factories and not _same(initial, getattr(again, name)):
            return True  # Such as a seed. A factory is not given the fields.
        # An attribute that starts empty or is private is where a class would memoise a result.
        starts_empty = initial is None or (isinstance(initial, dict | list | set) and not initial)
        may_be_memo = (starts_empty or name.startswith("_")) and not isinstance(value, str | bool)
        is_constant = moved is not None and _same(initial, getattr(moved, name, None))
        return is_constant and not (may_be_memo or is_traced(containers.leaves(value, initial)))

    return (changed, []) if all(map(is_setting, changed)) else ([], changed)


def _warn_if_read(fn: Function, record: Any, lost: list[str]) -> None:
    read = names_read((fn, type(record)))
    if doubtful := [name for name in lost if read is None or read & {name, *_READS_ANY}]:
        warn(
            f"`{type(record).__name__}.{doubtful[0]}` in x is not as its constructor leaves it, "
            "and x holds values that may depend on its fields. So fn gets the constructor's values "
            "at every point. To keep a value, make it a field with `init=True` or an argument of "
            "fn. If this is as you want it, pass `dataclasses.replace(x)`."
        )


def _built_again(record: Any) -> Any:
    """`record` as its constructor leaves it. JAX arrays stay so, to round as they did before."""
    twin = containers.mapped(lambda a: a if isinstance(a, jax.Array) else copied(a), record)
    is_known = not is_traced(containers.leaves(twin))
    with jax.core.eval_context() if is_known else contextlib.nullcontext():
        return containers.constructed(twin, {})


def _built_nearby(record: Any) -> Any:
    """The same with all the fields moved a little, whichever way the class accepts; or None."""
    for nudge in _NUDGE, -_NUDGE:

        def moved(leaf: Any, nudge: float = nudge) -> Any:
            leaf = np.float64(leaf) if type(leaf) is float else leaf
            return leaf + nudge * (abs(leaf) + _NUDGE) if is_inexact(leaf) else leaf

        with contextlib.suppress(Exception):
            tree = jax.tree.map(moved, containers.as_pytree(record))
            return _built_again(containers.restored(record, tree))
    return None


def _same(first: Any, second: Any) -> bool:
    """Whether two values are equal. Those that cannot be read are compared by kind alone."""
    if first is second:
        return True
    leaves = [containers.leaves(value) for value in (first, second)]
    if is_traced(leaves):
        return all(map(is_traced, leaves))
    if all(each and all(isinstance(leaf, containers.NUMERIC) for leaf in each) for each in leaves):
        return agreement.agree(first, second)
    try:
        return digest_of(first) == digest_of(second)
    except HiddenState:
        return type(first) is type(second)
