"""The size of a parameter, from which its step and its learning rate can follow at no cost."""

import math

import jax
import jax.numpy as jnp

from lpjax._base.arguments import is_inexact
from lpjax._base.layout import own_axes
from lpjax._base.members import per_member
from lpjax._base.namespace import namespace, stop_gradient
from lpjax._base.types import Array, PyTree

# A parameter moves by this share of its size. Empirical.
RELATIVE_STEP = 0.1
# From this many entries, a leaf is taken for weights of one kind, some of them small by chance.
_MANY_WEIGHTS = 100
# A size follows its parameter down to this share of its start, so that zero can still be crossed.
_LEAST_SHARE = 0.25


def size_of(part: Array, shape: tuple[int, ...]) -> Array:
    """|x|; or for many weights, their root mean square. `shape` leaves out any members."""
    xp, size = namespace(part), abs(stop_gradient(part))
    size = size.astype(jnp.float32 if size.dtype.itemsize < 4 else size.dtype)
    if math.prod(shape) < _MANY_WEIGHTS:
        return size
    return per_member(xp.sqrt((size * size).mean(own_axes(shape))), len(shape))


def or_one(size: Array) -> Array:
    return namespace(size).where(size > 0, size, 1)


def at_start(params: PyTree) -> PyTree:
    """The size of each leaf, with 1 in place of 0; or None if it holds no floats."""

    def start(leaf: Array) -> Array | None:
        return or_one(size_of(jnp.asarray(leaf), jnp.shape(leaf))) if is_inexact(leaf) else None

    return jax.tree.map(start, params)


def now(start: PyTree, params: PyTree) -> PyTree:
    """The present sizes, given those `at_start`."""

    def size(start: Array | None, leaf: Array) -> Array | None:
        if start is None:
            return None
        return jnp.maximum(size_of(jnp.asarray(leaf), jnp.shape(leaf)), _LEAST_SHARE * start)

    return jax.tree.map(size, start, params, is_leaf=lambda node: node is None)
