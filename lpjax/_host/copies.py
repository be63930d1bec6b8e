"""Copies that keep fn from damaging the caller's data, or a later evaluation."""

import array
import copy
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.checks import is_typed_key
from lpjax._base.types import PyTree

# Libraries of arrays and tables. Their objects with a `shape` are data, not handles.
_DATA_LIBRARIES = {"pandas", "scipy", "xarray", "polars", "torch"}


def to_numpy(leaf: Any) -> Any:
    """A JAX array, or the data of a PRNG key, as a NumPy array. Anything else is left alone."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if not is_typed_key(leaf):
        return np.array(leaf)
    with jax.core.eval_context():  # Under `jit`, even the data of a constant key would be traced.
        return np.array(jax.random.key_data(leaf))


def in_numpy(value: PyTree) -> PyTree:
    return containers.mapped(to_numpy, value)


def copied(value: PyTree) -> PyTree:
    """`value` with its arrays, tables and containers copied. Other objects are shared."""
    return containers.mapped(_copy, value)


def _copy(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        new = leaf.copy(order="K")
        if leaf.dtype == object:
            for index in np.ndindex(leaf.shape):
                np.asarray(new)[index] = copied(np.asarray(leaf)[index])
        return new
    if isinstance(leaf, set | bytearray | array.array):
        return copy.copy(leaf)
    libraries = {kind.__module__.partition(".")[0] for kind in type(leaf).__mro__}
    if libraries & _DATA_LIBRARIES and hasattr(leaf, "shape"):
        method = getattr(leaf, "copy", None) or getattr(leaf, "clone", None)
        if method:
            return method()
    return to_numpy(leaf)
