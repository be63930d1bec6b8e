"""Dataclasses as points. Their constructor builds each, so that derived attributes follow.

What was set on x afterwards is carried over if it cannot depend on the fields. Else x is refused.
"""

import contextlib
import dataclasses
import functools
import numbers
from dataclasses import MISSING
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.checks import is_traced
from lpjax._host import agreement
from lpjax._host.copies import protected
from lpjax._host.fingerprint import Unknowable, fingerprint

# Stands for the constructor's value of a field that has a new one each time, such as a time stamp.
_ANY = object()


def completion(x: Any) -> containers.Complete:
    """What turns a dataclass in `x`, as its constructor has built it, into a point like `x`."""
    carried = {id(record): _set_later(record) for record in containers.constructed_in(x)}

    def complete(record: Any, built: Any) -> Any:
        for name, usual in carried[id(record)].items():
            if usual is not _ANY and not _same(getattr(built, name, None), usual):
                raise _refused(record, name, "that value changes from point to point")
            object.__setattr__(built, name, protected(getattr(record, name)))
        return built

    return complete


def _set_later(record: Any) -> dict[str, Any]:
    """The attributes that are not as the constructor leaves them, with the values it gives."""
    kind, carried = type(record), {}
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
        if _same(value, usual := getattr(fresh, name, None)):
            continue
        is_blank = usual is None or (isinstance(usual, dict | list | set) and not usual)
        if is_traced(containers.leaves((value, usual))):
            raise _refused(record, name, "it is traced")
        if (is_blank or name[0] == "_") and not isinstance(value, str | bool):
            raise _refused(record, name, "it could be a stored result of the fields")
        is_new = name in factories and not _same(usual, getattr(_built_again(record), name))
        carried[name] = _ANY if is_new else usual
    return carried


def _built_again(record: Any) -> Any:
    """From JAX's arrays where it has those, so that the same arithmetic gives the same digits."""
    twin = containers.mapped(lambda a: a if isinstance(a, jax.Array) else protected(a), record)
    with (
        contextlib.nullcontext() if is_traced(containers.leaves(twin)) else jax.core.eval_context()
    ):
        return containers.constructed(twin, {})


def _same(first: Any, second: Any) -> bool:
    """As far as can be told: a traced value cannot be read, nor can some objects."""
    if first is second:
        return True
    leaves = [containers.leaves(value) for value in (first, second)]
    if is_traced(leaves):
        return all(map(is_traced, leaves))
    numeric = numbers.Number | np.ndarray | jax.Array
    if all(each and all(isinstance(leaf, numeric) for leaf in each) for each in leaves):
        return agreement.agree(first, second)
    try:
        return fingerprint(first, "x")[0].digest == fingerprint(second, "x")[0].digest
    except Unknowable:
        return type(first) is type(second)


def _refused(record: Any, name: str, reason: str) -> TypeError:
    return TypeError(
        f"`{type(record).__name__}.{name}` in x is not as its constructor leaves it, and {reason}, "
        "so its value at other points is unknown. Make it a field with `init=True` or a "
        "`functools.cached_property`, make it an argument, or pass `dataclasses.replace(x)`."
    )
