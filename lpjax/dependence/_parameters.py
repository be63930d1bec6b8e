"""Parameters of a model: NumPy arrays when their values are known, tracers when they are not."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import is_traced, nan_unless

# A NumPy array or a tracer. Known values stay on the host in float64, so a model is checked and
# factored once, in full precision, and serves float32 and float64 points alike.
Parameter: TypeAlias = Any
# What a user may pass for an array: also a number, nested lists or a pandas object.
ArrayLike: TypeAlias = Any


def real_array(value: ArrayLike, name: str) -> Parameter:
    """`value` as a floating-point array of the precision it came in."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.array(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.integer):
        return array.astype(float)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must be an array of real numbers, but it is a {type(value).__name__} "
            f"of dtype {array.dtype}."
        )
    return array


def widen(array: Parameter) -> Parameter:
    """float64 on the host, and at least float32 under a trace."""
    if not is_traced(array):
        return array.astype(np.float64)
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def as_parameter(value: ArrayLike, name: str) -> Parameter:
    return widen(real_array(value, name))


def scalar(value: ArrayLike, name: str) -> Parameter:
    array = as_parameter(value, name)
    if array.ndim != 0:
        raise ValueError(f"`{name}` must be a scalar, but it has shape {array.shape}.")
    return array


def require(array: Parameter, ok: Parameter, message: Callable[[], str]) -> Parameter:
    """`array` if `ok` holds everywhere; otherwise an error, or NaN under a trace."""
    if is_traced((array, ok)):
        return nan_unless(ok.all(), array)
    if not np.all(ok):
        raise ValueError(message())
    return array


def optional_size(value: object, name: str, minimum: int = 1) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer or None, but it is {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but it is {value}.")
    return int(value)


class ByIdentity:
    """Makes functions hashable by identity, so that any of them can be a static field."""

    def __init__(self, *items: Any) -> None:
        self.items = items
        # A bound method is a new object at every access, so identify it by its two halves.
        self._key = tuple(
            (id(getattr(item, "__self__", None)), id(getattr(item, "__func__", item)))
            for item in items
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        ByIdentity.__init__(self, *state["items"])  # The ids were those of another process.

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.items)
