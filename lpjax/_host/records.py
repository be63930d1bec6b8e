"""Points that are dataclasses. The constructor builds each, so that derived attributes follow.

An attribute that the user set on x afterwards is copied to every point if it cannot depend on the
fields. If it can, its value at other points is unknown, and x is refused.
"""

import contextlib
import dataclasses
import functools
from dataclasses import MISSING
from typing import Any

import jax

from lpjax._base import containers
from lpjax._base.checks import is_traced
from lpjax._base.types import PyTree
from lpjax._host import agreement
from lpjax._host.copies import copied
from lpjax._host.fingerprint import HiddenState, digest_of

# Stands for the constructor's value of a field that has a new one each time, such as a time stamp.
_ALWAYS_NEW = object()


def completion(x: PyTree, twin: PyTree) -> containers.Complete:
    """Returns a function that gives a newly built dataclass the attributes set later on `x`.

    It takes the dataclasses in `twin`, which is x or a copy of it.
    """
    pairs = zip(containers.constructed_in(x), containers.constructed_in(twin), strict=True)
    set_later = {id(copy): _attributes_set_later(record) for record, copy in pairs}

    def complete(record: Any, built: Any) -> Any:
        for name, initial in set_later[id(record)].items():
            if initial is not _ALWAYS_NEW and not _same(getattr(built, name, None), initial):
                raise _refused(record, name, "that value changes from point to point")
            object.__setattr__(built, name, copied(getattr(record, name)))
        return built

    return complete


def _attributes_set_later(record: Any) -> dict[str, Any]:
    """The attributes that are not as the constructor leaves them, with the values it gives."""
    kind = type(record)
    set_later = {}
    try:
        fresh = _built_again(record)
    except Exception as error:
        raise TypeError(
            f"x holds a {kind.__name__} with attributes beside its fields, but it cannot be built "
            f"from those fields: {error}. Pass the numbers as x, and build it inside fn."
        ) from error
    factories = [f.name for f in dataclasses.fields(kind) if f.default_factory is not MISSING]
    for name, value in containers.attributes(record).items():
        if isinstance(getattr(kind, name, None), functools.cached_property):
            continue
        initial = getattr(fresh, name, None)
        if _same(value, initial):
            continue
        if is_traced(containers.leaves((value, initial))):
            raise _refused(record, name, "it is traced")
        # An attribute that starts empty or is private is where a class would memoise a result.
        starts_empty = initial is None or (isinstance(initial, dict | list | set) and not initial)
        if (starts_empty or name.startswith("_")) and not isinstance(value, str | bool):
            raise _refused(record, name, "it could be a stored result of the fields")
        is_new = name in factories and not _same(initial, getattr(_built_again(record), name))
        set_later[name] = _ALWAYS_NEW if is_new else initial
    return set_later


def _built_again(record: Any) -> Any:
    """`record` as its constructor leaves it. JAX arrays stay so, to round as they did before."""
    twin = containers.mapped(lambda a: a if isinstance(a, jax.Array) else copied(a), record)
    is_known = not is_traced(containers.leaves(twin))
    with jax.core.eval_context() if is_known else contextlib.nullcontext():
        return containers.constructed(twin, {})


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


def _refused(record: Any, name: str, reason: str) -> TypeError:
    return TypeError(
        f"`{type(record).__name__}.{name}` in x is not as its constructor leaves it, and {reason}, "
        "so its value at other points is unknown. Make it a field with `init=True` or a "
        "`functools.cached_property`, make it an argument, or pass `dataclasses.replace(x)`."
    )
