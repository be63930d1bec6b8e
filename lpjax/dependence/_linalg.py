"""Generalised inverses of matrices whose variables have very different units.

A change of units turns J into S J S⁻¹ with S diagonal. That leaves the rank alone but can spread
the singular values without limit, so rank and factors are taken from a balanced S⁻¹ J S.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lpjax._base.checks import nan_unless
from lpjax.dependence._parameters import Parameter

ArrayMap = Callable[[jax.Array], jax.Array]

# An empirical number. Balancing need only be rough, so there is no test of convergence.
_BALANCING_SWEEPS = 24
# A graph's Laplacian is singular, as only ratios of scales matter. This makes it regular.
_RIDGE = 1e-5
# A smaller array is sliced as if it had this size, so that the grids do not underflow in float32.
_SMALLEST_SLICED = 1e-30


def rank_cutoff(dtype: DTypeLike) -> float:
    """The fraction of the largest singular value below which the others count as rounding noise.

    The values are empirical: about 17 times the precision of float32, and 4,500 that of float64.
    """
    return 1e-12 if jnp.dtype(dtype).itemsize >= 8 else 2e-6


def solve_dense(jacobian: jax.Array, scale: jax.Array, rank: jax.Array, g: jax.Array) -> jax.Array:
    """G⁺g = J⁺(J⁺)ᵀg, for a J that may be singular. It costs O(d³)."""
    inverse = pseudo_inverse(jacobian, scale, rank)
    return inverse @ (g @ inverse)


def solve_metric(inverse: ArrayMap, g: jax.Array) -> jax.Array:
    """G⁺g = J⁺(J⁺)ᵀg, given the linear map v ↦ J⁺v."""
    return inverse(*jax.linear_transpose(inverse, g)(g))


def sum_of_others(v: jax.Array) -> jax.Array:
    """Σ v − vᵢ for each i, without the cancellation when vᵢ dominates the sum."""
    zero = jnp.zeros(1, v.dtype)
    before = jnp.concatenate([zero, jnp.cumsum(v)[:-1]])
    after = jnp.concatenate([jax.lax.cumsum(v, reverse=True)[1:], zero])
    return before + after


def sliced(array: Parameter) -> Parameter:
    """Three slices that sum to `array`, of which the first two are 8-bit fixed-point numbers."""
    xp = array.__array_namespace__()
    _, exponent = xp.frexp(xp.maximum(xp.abs(array).max(), _SMALLEST_SLICED))
    unit = xp.ldexp(xp.ones((), array.dtype), exponent)
    coarse, fine = (xp.round(array / grid) * grid for grid in (unit / 2**8, unit / 2**16))
    return xp.stack([coarse, fine - coarse, array - fine])


def sliced_product(slices: jax.Array, v: jax.Array) -> jax.Array:
    """M v, given `sliced(M)`, with 16 more bits than usual to lose to cancellation.

    Products of the leading slices are short enough to be summed without rounding (Ozaki's scheme).
    """
    terms = jnp.einsum("aij,bj->abi", slices, sliced(v))
    largest_first = sorted(np.ndindex(3, 3), key=sum)
    return functools.reduce(jnp.add, (terms[index] for index in largest_first))


def with_unit_diagonal(matrix: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 1, matrix)


def rescale(matrix: Parameter, scale: Parameter) -> Parameter:
    """S M S⁻¹ with S = diag(scale)."""
    return matrix * (scale[:, None] / scale[None, :])


def balance(matrix: jax.Array) -> jax.Array:
    """The diagonal of an S for which the rows and columns of S⁻¹ J S have similar norms."""
    size = jnp.abs(jax.lax.stop_gradient(matrix))

    # J[i, j] / J[j, i] = (sᵢ/sⱼ)² when S⁻¹ J S is symmetric. Fitting that in logarithms balances
    # long chains of variables at once, where the sweeps below would take d² steps.
    weight = jnp.minimum(jnp.sqrt(size) * jnp.sqrt(size.T), 1)
    log_ratio = jnp.where(weight > 0, jnp.log(size) - jnp.log(size.T), 0) / 2
    laplacian = jnp.diag((1 + _RIDGE) * weight.sum(1)) - weight
    scale = jnp.exp(jnp.linalg.solve(laplacian, (weight * log_ratio).sum(1)))

    # Osborne's iteration, damped because all coordinates move together, handles one-way links.
    def sweep(_: int, scale: jax.Array) -> jax.Array:
        rows, columns = size @ scale / scale, (1 / scale) @ size * scale
        return scale * (rows / columns) ** 0.25

    return jax.lax.fori_loop(0, _BALANCING_SWEEPS, sweep, scale)


def pseudo_inverse(matrix: Parameter, scale: Parameter, rank: Parameter) -> Parameter:
    """The Moore–Penrose inverse of a square matrix of known rank, which `scale` balances."""
    if isinstance(matrix, np.ndarray):
        invert = _invert_regular if rank == len(matrix) else _invert_singular
        return invert(matrix, scale, rank)
    # A matrix of NaN has rank zero, and would otherwise get an inverse of zeros.
    return nan_unless(jnp.isfinite(matrix).all(), _traced_pseudo_inverse(matrix, scale, rank))


@jax.custom_jvp
def _traced_pseudo_inverse(matrix: jax.Array, scale: jax.Array, rank: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        regular = rank == len(matrix)
        return jax.lax.cond(regular, _invert_regular, _invert_singular, matrix, scale, rank)


@_traced_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # The derivative at constant rank. That of the SVD is NaN when singular values repeat.
    a, _, rank = primals
    da = tangents[0]
    p = _traced_pseudo_inverse(*primals)
    eye = jnp.eye(len(a), dtype=a.dtype)
    with jax.default_matmul_precision("highest"):
        left_null, null = (jnp.where(rank == len(a), 0, eye - m) for m in (a @ p, p @ a))
        return p, -p @ da @ p + p @ p.T @ da.T @ left_null + null @ da.T @ p.T @ p


def _invert_regular(matrix: Parameter, scale: Parameter, rank: Parameter) -> Parameter:
    xp = matrix.__array_namespace__()
    return rescale(xp.linalg.inv(rescale(matrix, 1 / scale)), scale)


def _invert_singular(matrix: Parameter, scale: Parameter, rank: Parameter) -> Parameter:
    # Unlike the inverse, J⁺ does not commute with rescaling. But J = (S U) Σ (S⁻¹ V)ᵀ has factors
    # of full rank, and such a product can be inverted factor by factor.
    xp = matrix.__array_namespace__()
    u, values, vt = xp.linalg.svd(rescale(matrix, 1 / scale))
    keep = xp.arange(len(matrix), dtype=rank.dtype) < rank
    left = _invert_columns(u * scale[:, None], keep)
    right = _invert_columns(vt.T / scale[:, None], keep)
    return right.T @ (left / xp.where(keep, values, 1)[:, None])


def _invert_columns(matrix: Parameter, keep: Parameter) -> Parameter:
    """The left inverse of the leading columns that `keep` marks, padded with zero rows."""
    xp = matrix.__array_namespace__()
    # Householder QR keeps small rows accurate only if the large ones come first.
    order = xp.argsort(-xp.abs(matrix).max(axis=1))
    q, r = xp.linalg.qr(matrix[order])
    r = xp.where(keep[None, :], r, xp.eye(len(r), dtype=r.dtype))
    return xp.linalg.solve(r, xp.where(keep[:, None], q.T, 0))[:, xp.argsort(order)]
