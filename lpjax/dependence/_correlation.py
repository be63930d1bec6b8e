"""A covariance or correlation matrix, checked and factored once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from lpjax._base.checks import is_traced
from lpjax._base.namespace import stop_gradient
from lpjax._base.types import pytree, static
from lpjax.dependence._linalg import pseudo_inverse, rank_cutoff
from lpjax.dependence._model import Checks
from lpjax.dependence._parameters import ArrayLike, Parameter, real_array, require, widen

# These tolerances are empirical. They let through what rounding does to valid input.
# How far, in standard deviations, a point may lie from the subspace of a singular matrix.
_SUBSPACE_TOLERANCE = 1e-3
# How far from one the standard deviations of a correlation matrix may be.
_DIAGONAL_TOLERANCE = 1e-4
# How far below zero an eigenvalue may be, in multiples of the rounding noise.
_NEGATIVE_TOLERANCE = 10


@pytree
class Correlation:
    """A correlation matrix with its pseudo-inverse. `name` is the argument that it came from."""

    matrix: Parameter
    inverse: Parameter
    rank: Parameter
    null_projector: Parameter | None  # None when the matrix is known to be regular
    name: str = static()

    def check_span(self, scores: jax.Array) -> Checks:
        """Whether standardised variables obey the exact relations of a singular matrix."""
        if self.null_projector is None:
            return Checks()
        message = (
            f"`x` is outside the support: `{self.name}` is singular, so some variables determine "
            "others, and `x` breaks that relation"
        )
        distance = jnp.abs(self.null_projector @ scores)
        return Checks({message: distance <= _SUBSPACE_TOLERANCE * (1 + jnp.abs(scores).max())})

    def by_rank(
        self, regular: Callable[[], jax.Array], singular: Callable[[], jax.Array]
    ) -> jax.Array:
        if self.null_projector is None:
            return regular()
        return jax.lax.cond(self.rank == len(self.matrix), regular, singular)


def sample_normal(key: jax.Array, n: int, matrix: jax.Array) -> jax.Array:
    """n draws of standard normal variables with this correlation, which may be singular."""
    values, vectors = jnp.linalg.eigh(matrix)
    roots = jnp.sqrt(jnp.where(values > rank_cutoff(values.dtype) * values[-1], values, 0))
    return jax.random.normal(key, (n, len(matrix)), matrix.dtype) @ (roots[:, None] * vectors.T)


def correlation(value: ArrayLike, name: str) -> Correlation:
    """Checks and factors a correlation matrix."""
    std, matrix, rank = standardize(value, name)
    matrix = require(
        matrix,
        abs(std - 1) < _DIAGONAL_TOLERANCE,
        lambda: (
            f"`{name}` must have ones on its diagonal, but it has {std**2}. Divide a covariance "
            "by the outer product of its standard deviations."
        ),
    )
    return factor(matrix, rank, name)


def factor(matrix: Parameter, rank: Parameter, name: str) -> Correlation:
    xp = matrix.__array_namespace__()
    d = len(matrix)
    inverse = pseudo_inverse(matrix, xp.ones(d, matrix.dtype), rank)
    if not is_traced(rank) and rank == d:
        return Correlation(matrix, inverse, rank, None, name)
    with jax.default_matmul_precision("highest"):
        null_projector = xp.where(rank == d, 0, xp.eye(d, dtype=matrix.dtype) - matrix @ inverse)
    return Correlation(matrix, inverse, rank, null_projector, name)


def standardize(value: ArrayLike, name: str) -> tuple[Parameter, Parameter, Parameter]:
    """Checks a covariance, and returns its standard deviations, correlations and rank."""
    cov = real_array(value, name)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or cov.size == 0:
        raise ValueError(
            f"`{name}` must be a square matrix, but it has shape {cov.shape}. For a vector of "
            "variances use `jnp.diag`; for several matrices use `dependence.blocks`."
        )
    cutoff = rank_cutoff(cov.dtype)  # the noise in the entries is that of their original type
    cov = widen(cov)
    xp = cov.__array_namespace__()
    cov = require(cov, xp.isfinite(cov), lambda: f"`{name}` must be finite, but it has NaN or inf.")
    cov = require(
        cov,
        cov.diagonal() > 0,
        lambda: (
            f"`{name}` must be positive semi-definite with a positive diagonal, but its diagonal "
            f"has {cov.diagonal().min():g}. Leave a constant variable out of the model."
        ),
    )
    std = xp.sqrt(cov.diagonal())
    raw = cov / std[:, None] / std[None, :]
    matrix = require(
        xp.where(xp.eye(len(cov), dtype=bool), 1, (raw + raw.T) / 2),
        abs(raw - raw.T) <= cutoff**0.5,
        lambda: (
            f"`{name}` must be symmetric, but it differs from its transpose by up to "
            f"{abs(cov - cov.T).max():g}. For a Cholesky factor L, pass L @ L.T."
        ),
    )
    values = xp.linalg.eigvalsh(stop_gradient(matrix))
    noise = cutoff * values[-1]
    matrix = require(
        matrix,
        values[0] >= -_NEGATIVE_TOLERANCE * noise,
        lambda: (
            f"`{name}` must be positive semi-definite, but as a correlation matrix it has the "
            f"eigenvalue {values[0]:.3g}. Check its entries, or clip its eigenvalues at zero."
        ),
    )
    # A negative eigenvalue can only be noise, so positive ones of its size are noise too.
    rank = xp.sum(values > xp.maximum(noise, -2 * values[0]), dtype=xp.int32)
    return std, matrix, rank
