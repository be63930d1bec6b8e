"""Copies that keep fn from damaging the caller's data, or a later evaluation."""

import array
import copy
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.checks import is_typed_key

# Libraries of arrays and tables. Their objects with a `shape` are data, not handles.
_DATA_LIBRARIES = {"pandas", "scipy", "xarray", "polars", "torch"}


def to_numpy(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return leaf
    return np.array(jax.random.key_data(leaf) if is_typed_key(leaf) else leaf)


def protected(value: Any) -> Any:
    """`value` with its arrays, tables and containers copied. Other objects are shared."""
    return containers.mapped(_copy, value)


def _copy(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        new = leaf.copy(order="K")
        if leaf.dtype == object:
            for index in np.ndindex(leaf.shape):
                np.asarray(new)[index] = protected(np.asarray(leaf)[index])
        return new
    if isinstance(leaf, set | bytearray | array.array):
        return copy.copy(leaf)
    libraries = {kind.__module__.partition(".")[0] for kind in type(leaf).__mro__}
    method = (
        getattr(leaf, "copy", None) or getattr(leaf, "clone", None)
        if libraries & _DATA_LIBRARIES
        else None
    )
    if method and hasattr(leaf, "shape"):
        return method()
    return to_numpy(leaf)


def size_of(value: Any) -> int:
    """Roughly, in bytes."""
    sizes = (getattr(leaf, "size", 1) for leaf in containers.leaves(value))
    return 8 * sum(size if isinstance(size, int) else 1 for size in sizes)
