"""Values of f in a form that keeps their precision until they are subtracted.

The values at one point form an array of shape (outputs, limbs), whose limbs sum to the value.
That lets float32 carry a large count, or a host function's float64, exactly.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import flattened
from lpjax._base.types import Array, PyTree


@jax.jit(static_argnames="dtype")
def from_jax(output: PyTree, dtype: np.dtype) -> Array:
    leaves = [flattened([leaf]) for leaf in jax.tree.leaves(output)]
    if any(leaf.dtype.itemsize == 8 for leaf in leaves):
        dtype = np.dtype(np.float64)
    if not any(leaf.dtype in (jnp.int32, jnp.uint32) for leaf in leaves):
        return jnp.concatenate([leaf.astype(dtype) for leaf in leaves])[:, None]

    def limbs(leaf: Array) -> Array:
        if leaf.dtype in (jnp.int32, jnp.uint32):
            return jnp.stack([leaf - leaf % 256, leaf % 256], axis=-1)
        return jnp.stack([leaf, jnp.zeros_like(leaf)], axis=-1)

    return jnp.concatenate([limbs(leaf).astype(dtype) for leaf in leaves])


def host_limb_count(dtype: np.dtype) -> int:
    return 1 if dtype == np.float64 else 3


def from_host(rest: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype == np.float64:
        return rest[..., None]
    limbs = []
    with np.errstate(all="ignore"):
        for _ in range(host_limb_count(dtype)):
            limbs.append(rest.astype(dtype))
            rest = rest - limbs[-1]
    return np.stack(limbs, axis=-1)


def minus(values: Array, reference: Array, dtype: np.dtype) -> Array:
    """`values - reference`, without the axis of limbs."""
    change = values - reference[(None,) * (values.ndim - reference.ndim)]
    first, *rest = (change[..., limb] for limb in range(change.shape[-1]))
    return sum(rest, first).astype(dtype)


def magnitude(values: Array, dtype: np.dtype) -> Array:
    return abs(values.sum(axis=-1)).astype(dtype)
