"""Random bits addressed by coordinate number.

`jax.random` fills a whole array from a key. Directions need an elementwise function of the
coordinate instead: XLA then fuses it into the probe point, each shard computes its own
entries, and the draw does not depend on how the coordinates are divided into leaves.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import Layout, Vector
from lpjax._base.namespace import namespace, no_float_warnings
from lpjax._base.types import Array


def _avalanche(word: Array) -> Array:
    """A bijection of uint32 in which each bit affects all others (MurmurHash3's constants)."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(multiplier)
    return word ^ (word >> 16)


def seeds(key: Array, count: int) -> Array:
    """`count` seeds for the functions below."""
    return jax.random.bits(key, (count, 2), jnp.uint32)


@no_float_warnings  # NumPy reports the intended overflow of a scalar.
def hashed(seed: Array, index: Array) -> Array:
    """32 random bits for each entry of `index`."""
    return _avalanche(_avalanche(index + seed[0]) ^ seed[1])


def sign_of(word: Array) -> Array:
    """±1 as int8, from the lowest bit."""
    return 1 - 2 * (word & 1).astype(np.int8)


def signs(seed: Array, layout: Layout) -> Vector:
    return [sign_of(hashed(seed, index)) for index in layout.indices(namespace(seed))]


def flips(seed: Array, count: int, dtype: np.dtype) -> Array:
    return sign_of(hashed(seed, jnp.arange(count, dtype=jnp.uint32))).astype(dtype)


def distinct(seed: Array, count: int, size: int) -> Array:
    """`count` distinct integers, each uniform below `size`, in O(count) time and memory.

    One is drawn from each of `count` strata and all are rotated together. Sampling without
    replacement in `jax.random.choice` would sort `size` numbers.
    """
    stratum = jnp.arange(count, dtype=jnp.uint32)
    if count == size:
        return stratum
    width, wider = map(jnp.uint32, divmod(size, count))
    within = hashed(seed, stratum) % (width + (stratum < wider).astype(jnp.uint32))
    rotation = hashed(seed, jnp.uint32(count)) % jnp.uint32(size)
    return (stratum * width + jnp.minimum(stratum, wider) + within + rotation) % jnp.uint32(size)
