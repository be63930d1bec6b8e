"""Samplers for the generalised normal law and the ℓp sphere and ball, for any static p ≥ 1.

They invert a polynomial fit of the quantile function, accurate to about 1e-6 in float32 and
1e-10 in float64, where `jax.random` runs a rejection loop. The fit is made once for each p.
"""

import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lpjax._base import checks, lp_normal
from lpjax._base.types import Key

__all__ = ["ball", "generalized_normal", "sphere"]


def generalized_normal(
    key: Key, p: float, shape: Sequence[int] = (), dtype: DTypeLike = float
) -> jax.Array:
    """Samples the law with density proportional to exp(−|x|^p), as `jax.random` defines it.

    Args:
        key: A PRNG key, typed or legacy.
        p: The exponent, at least 1. Infinity gives the uniform law on (−1, 1).
        shape: The shape of the result.
        dtype: A floating dtype.

    Example:
        >>> import jax, lpjax
        >>> x = lpjax.random.generalized_normal(jax.random.key(0), 2, (100_000,))
        >>> print(f"{x.var():.1f}")
        0.5
    """
    return _normal(checks.typed_key(key), checks.exponent(p), _shape(shape), _floating(dtype))


def sphere(
    key: Key, d: int, p: float, shape: Sequence[int] = (), dtype: DTypeLike = float
) -> jax.Array:
    """Samples G/‖G‖_p, for G generalised normal: the cone measure on the unit ℓp sphere.

    Args:
        key: A PRNG key, typed or legacy.
        d: The dimension.
        p: The exponent of the norm, at least 1 and possibly infinite.
        shape: The batch shape; the result has shape `(*shape, d)`.
        dtype: A floating dtype.

    Example:
        >>> import jax, lpjax
        >>> u = lpjax.random.sphere(jax.random.key(0), d=5, p=3)
        >>> print(f"{(abs(u) ** 3).sum():.4f}")
        1.0000
    """
    return _points(key, d, p, shape, dtype, solid=False)


def ball(
    key: Key, d: int, p: float, shape: Sequence[int] = (), dtype: DTypeLike = float
) -> jax.Array:
    """Samples the unit ℓp ball uniformly, as `jax.random.ball` does. See `sphere` for arguments.

    Example:
        >>> import jax, lpjax
        >>> lpjax.random.ball(jax.random.key(0), d=5, p=3, shape=(2,)).shape
        (2, 5)
    """
    return _points(key, d, p, shape, dtype, solid=True)


def _points(
    key: Key, d: int, p: float, shape: Sequence[int], dtype: DTypeLike, solid: bool
) -> jax.Array:
    d, p = checks.positive_int("d", d), checks.exponent(p)
    return _normalised(checks.typed_key(key), d, p, _shape(shape), _floating(dtype), solid)


def _shape(shape: Sequence[int]) -> tuple[int, ...]:
    try:
        return tuple(map(operator.index, np.atleast_1d(shape)))
    except TypeError:
        raise TypeError(f"`shape` must hold integers, got {shape!r}. Pass e.g. (8,).") from None


def _floating(dtype: DTypeLike) -> np.dtype:
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"`dtype` must be floating, got {dtype}. Pass e.g. jnp.float32.")
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _at_least_single(dtype: np.dtype) -> np.dtype:
    return dtype if dtype == np.float64 else np.dtype(np.float32)


@jax.jit(static_argnums=(1, 2, 3))
def _normal(key: jax.Array, p: float, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    words = jax.random.bits(key, (lp_normal.words_per_draw(dtype), *shape), jnp.uint32)
    return lp_normal.from_bits(list(words), p, _at_least_single(dtype)).astype(dtype)


@jax.jit(static_argnums=(1, 2, 3, 4, 5))
def _normalised(
    key: jax.Array, d: int, p: float, shape: tuple[int, ...], dtype: np.dtype, solid: bool
) -> jax.Array:
    normal_key, radius_key = jax.random.split(key)
    draws = _normal(normal_key, p, (math.prod(shape), d), _at_least_single(dtype))
    scale = 1 / jax.vmap(lambda draw: lp_normal.norm([draw], p))(draws)
    if solid:
        scale *= jax.random.uniform(radius_key, scale.shape, scale.dtype) ** (1 / d)
    return (draws * scale[:, None]).reshape(*shape, d).astype(dtype)
