"""Values of f, in a form that keeps their precision until they are subtracted.

The values at one point are an array with an entry for each output. float32 cannot hold a large
count, so then the entries are complex numbers, whose two parts sum to the value.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import flattened
from lpjax._base.namespace import compiled, complex_of, namespace
from lpjax._base.types import AnyArray, Array, PyTree


@compiled("dtype", "leading")
def as_values(output: PyTree, *, dtype: np.dtype, leading: int = 0) -> Array:
    """The output of a JAX function, or of a batch along the `leading` axes."""
    leaves = [flattened([leaf], leading) for leaf in jax.tree.leaves(output)]
    xp, counts = namespace(leaves), [leaf.dtype in (jnp.int32, jnp.uint32) for leaf in leaves]
    if dtype == np.float64 or any(leaf.dtype.itemsize == 8 for leaf in leaves):
        dtype, counts = np.dtype(np.float64), []
    if not any(counts):
        return xp.concatenate([leaf.astype(dtype) for leaf in leaves], axis=-1)

    def in_two_parts(leaf: Array, is_count: bool) -> Array:
        high, low = (leaf - leaf % 256, leaf % 256) if is_count else (leaf, xp.zeros_like(leaf))
        return complex_of(high.astype(dtype), low.astype(dtype))

    return xp.concatenate(list(map(in_two_parts, leaves, counts)), axis=-1)


def difference(values: Array, reference: AnyArray, dtype: np.dtype) -> Array:
    return as_real(values - reference).astype(dtype, copy=False)


def as_real(values: Array) -> Array:
    return values.real + values.imag if values.dtype.kind == "c" else values


def magnitude(values: Array, dtype: np.dtype) -> Array:
    return abs(as_real(values)).astype(dtype, copy=False)
