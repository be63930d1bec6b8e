"""Gaussian and Student t variables."""

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import is_traced
from lpjax._base.types import pytree
from lpjax.dependence._correlation import Correlation, factor, sample_normal, standardize
from lpjax.dependence._linalg import (
    pseudo_inverse,
    rescale,
    sliced,
    sliced_product,
    solve_dense,
    solve_metric,
)
from lpjax.dependence._model import Checks, Model, Names, cannot_sample
from lpjax.dependence._named import in_order, labelled_matrix, named
from lpjax.dependence._parameters import ArrayLike, Parameter, as_parameter, require, scalar

# G⁺ magnifies rounding by the square of the condition number. Above this one, float32 would keep
# only three digits, and with 100 equal correlations of 0.99 none, so products are made in slices.
_ILL_CONDITIONED = 100
# A χ² variable needs finite degrees of freedom, so this stands in for infinity.
_NEARLY_INFINITE_DF = 1e12


def gaussian(cov: ArrayLike, mean: ArrayLike = None) -> Model:
    """Jointly Gaussian variables: J[i, j] = Σᵢⱼ / Σⱼⱼ, whatever the mean and the point.

    J is inverted here, once, in float64 unless `cov` is traced. Each later solve costs O(d²).

    Args:
        cov: The d × d covariance Σ: symmetric, positive semi-definite, with a positive diagonal.
            The labels of a DataFrame name the variables.
        mean: A vector, or one scalar for all variables. Only `sample` needs it.

    Example:
        >>> from lpjax import dependence
        >>> dependence.gaussian([[1.0, 1.0], [1.0, 4.0]]).jacobian([0.0, 0.0]).tolist()
        [[1.0, 0.25], [1.0, 1.0]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    cov, names = labelled_matrix(cov, "cov")
    std, correlation, rank = standardize(cov, "cov")
    matrix = rescale(correlation, std)
    inverse = pseudo_inverse(matrix, std, rank)
    if not is_traced(inverse):
        condition = np.linalg.norm(correlation, 1) * np.linalg.norm(rescale(inverse, 1 / std), 1)
        if condition > _ILL_CONDITIONED:
            inverse = sliced(inverse)
    mean = None if mean is None else _checked_mean(mean, names, std, "cov")
    return named(Gaussian(matrix, inverse, std, mean), names)


def student_t(df: ArrayLike, mean: ArrayLike, scale: ArrayLike) -> Model:
    """Multivariate Student t variables: J[i, j] = (ν Σᵢⱼ + δᵢδⱼ) / (ν Σⱼⱼ + δⱼ²), with δ = x − μ.

    Σ is inverted here, once. Each later solve costs O(d²), or O(d³) if Σ is singular.

    Args:
        df: The degrees of freedom ν > 0. Infinity gives the Gaussian model.
        mean: The centre μ: a vector of length d, or one scalar for all variables.
        scale: The d × d scale matrix Σ, which is (ν − 2)/ν times the covariance.

    Example:
        Uncorrelated t variables still move together in the tails.

        >>> import jax.numpy as jnp
        >>> from lpjax import dependence
        >>> print(dependence.student_t(4.0, 0.0, jnp.eye(2)).jacobian([2.0, 2.0]))
        [[1.  0.5]
         [0.5 1. ]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    df = scalar(df, "df")
    df = require(df, df > 0, lambda: f"`df` must be positive, but it is {df}.")
    scale, names = labelled_matrix(scale, "scale")
    std, correlation, rank = standardize(scale, "scale")
    mean = _checked_mean(mean, names, std, "scale")
    return named(StudentT(df, mean, std, factor(correlation, rank, "scale")), names)


def _checked_mean(mean: ArrayLike, names: Names, std: Parameter, matrix: str) -> Parameter:
    mean = as_parameter(in_order(mean, names, "mean"), "mean")
    if mean.shape not in ((), std.shape):
        raise ValueError(
            f"`mean` must be a scalar or have shape {std.shape} to match `{matrix}`, but it has "
            f"shape {mean.shape}."
        )
    return require(mean, abs(mean) < jnp.inf, lambda: f"`mean` must be finite, but it is {mean}.")


@pytree
class Gaussian(Model):
    matrix: Parameter
    inverse: Parameter  # J⁺, or the slices of it if J is ill-conditioned
    std: Parameter = None  # A model stored by release 0.1 has none.
    mean: Parameter = None

    @property
    def dim(self) -> int:
        return self.matrix.shape[-1]

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        if self.mean is None:
            raise cannot_sample("the mean", "Build it with `gaussian(cov, mean)`")
        scores = sample_normal(key, n, rescale(self.matrix, 1 / self.std))
        return jnp.atleast_2d(self.mean) + self.std[None] * scores

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.std is None:
            return Model._normal_scores(self, x)
        return (x - (jnp.nan if self.mean is None else self.mean)) / self.std, self.std

    def _normal_correlation(self, d: int) -> np.ndarray:
        if self.std is None:
            return Model._normal_correlation(self, d)
        matrix, std = np.asarray(self.matrix, float), np.asarray(self.std, float)
        inverse = np.asarray(self.inverse, float).reshape(-1, d, d).sum(axis=0)
        is_regular = np.sum(matrix * inverse.T) > d - 0.5  # The trace of J J⁺ is the rank.
        inverse = np.where(is_regular, inverse, np.nan)
        return np.array([rescale(matrix, 1 / std), rescale(inverse, 1 / std)])

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        return self.matrix, Checks()

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        if self.inverse.ndim == 2:
            return self.inverse @ (g @ self.inverse), Checks()
        return sliced_product(self.inverse, sliced_product(self.inverse.mT, g)), Checks()


@pytree
class StudentT(Model):
    """J = S (R + eeᵀ) diag(1 + e²)⁻¹ S⁻¹, where Σ = S R S and e = S⁻¹δ / √ν."""

    df: Parameter
    mean: Parameter
    std: Parameter
    correlation: Correlation

    @property
    def dim(self) -> int:
        return self.std.shape[-1]

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        normal, radial = jax.random.split(key)
        df = jnp.minimum(self.df, _NEARLY_INFINITE_DF)
        mixing = jax.random.chisquare(radial, df, (n, 1), df.dtype) / df
        scores = sample_normal(normal, n, self.correlation.matrix)
        return jnp.atleast_2d(self.mean) + self.std[None] * scores / jnp.sqrt(mixing)

    def _offset(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        scores = (x - self.mean) / self.std
        return scores / jnp.sqrt(self.df), self.correlation.check_span(scores)

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        e, checks = self._offset(x)
        matrix = (self.correlation.matrix + jnp.outer(e, e)) / (1 + e**2)[None, :]
        return rescale(matrix, self.std), checks

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        e, checks = self._offset(x)
        precision = self.correlation.inverse
        pe = precision @ e
        denominator = 1 + e @ pe

        def inverse(v: jax.Array) -> jax.Array:
            # Sherman–Morrison. Far in the tails it loses eᵀy to cancellation, so that is restored.
            v = v / self.std
            along = pe @ v / denominator
            y = precision @ v - pe * along
            y += e * ((along - e @ y) / (1 + e @ e))
            return self.std * (1 + e**2) * y

        def singular() -> jax.Array:
            scale = self.std * jnp.sqrt(1 + e**2)
            return solve_dense(self._jacobian(x)[0], scale, self.correlation.rank, g)

        return self.correlation.by_rank(lambda: solve_metric(inverse, g), singular), checks
