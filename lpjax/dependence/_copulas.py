"""Copulas: a dependence structure joined to any marginals."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from lpjax._base.types import pytree, static
from lpjax.dependence._correlation import Correlation, correlation, sample_normal
from lpjax.dependence._linalg import (
    rescale,
    solve_dense,
    solve_metric,
    sum_of_others,
    with_unit_diagonal,
)
from lpjax.dependence._marginals import Marginals, as_marginals, stated_count
from lpjax.dependence._model import Checks, Model, cannot_sample
from lpjax.dependence._named import in_order, labelled_matrix, match_by_label, named
from lpjax.dependence._parameters import ArrayLike, Parameter, optional_size, require, scalar

# Sampling divides by θ, so this stands in for zero.
_NEARLY_ZERO_THETA = 1e-12


def gaussian_copula(corr: ArrayLike, marginals: Any) -> Model:
    """Variables whose normal scores yᵢ = Φ⁻¹(Fᵢ(xᵢ)) are jointly Gaussian.

    J[i, j] = Rᵢⱼ sᵢ / sⱼ, with sᵢ = φ(yᵢ) / pdfᵢ(xᵢ). R is inverted here, once. Each later solve
    costs O(d²), or O(d³) if R is singular.

    Args:
        corr: The d × d correlation matrix R of the scores. The labels of a DataFrame name the
            variables.
        marginals: A list of d laws, a dict of them by name, or one law for all variables. A law is
            anything that `marginal` takes or returns, such as `scipy.stats.lognorm(0.5)`.

    Example:
        >>> import numpy as np
        >>> from jax.scipy import stats
        >>> from lpjax import dependence
        >>> laws = [stats.norm, dependence.marginal(stats.uniform, loc=1.0, scale=4.0)]
        >>> model = dependence.gaussian_copula([[1.0, 0.5], [0.5, 1.0]], laws)
        >>> print(np.array2string(model.jacobian([0.0, 3.0]), precision=3))
        [[1.    0.313]
         [0.798 1.   ]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    corr, names = labelled_matrix(corr, "corr")
    if isinstance(marginals, Mapping):
        names = tuple(names if names and match_by_label(names, tuple(marginals)) else marginals)
    factored = correlation(corr, "corr")
    laws = as_marginals(in_order(marginals, names, "marginals"), len(factored.matrix))
    return named(GaussianCopula(factored, laws), names)


def clayton(theta: ArrayLike, marginals: Any = None, *, dim: int | None = None) -> Model:
    """Variables joined by a Clayton copula, which ties their lower tails together.

    For uniform variables, J[i, j] = uᵢ (1 − uᵢ^θ) / uⱼ for i ≠ j. With marginals, uᵢ = Fᵢ(xᵢ) and
    the entry is multiplied by pdfⱼ(xⱼ) / pdfᵢ(xᵢ). A solve costs O(d).

    Args:
        theta: The strength θ > −1/(d − 1). Zero is independence.
        marginals: As for `gaussian_copula`. None is uniform on (0, 1).
        dim: The number of variables. None takes it from `marginals`, or else from the point.

    Example:
        >>> import numpy as np
        >>> from lpjax import dependence
        >>> print(np.array2string(dependence.clayton(2.0).jacobian([0.3, 0.6]), precision=3))
        [[1.    0.455]
         [1.28  1.   ]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    theta = scalar(theta, "theta")
    theta = require(
        theta,
        (theta > -1) & (theta < jnp.inf),
        lambda: f"`theta` must be finite and greater than −1/(d − 1), but it is {theta}.",
    )
    names = tuple(marginals) if isinstance(marginals, Mapping) else None
    marginals = stats.uniform if marginals is None else in_order(marginals, names, "marginals")
    size = optional_size(dim, "dim") or stated_count(marginals)
    return named(Clayton(theta, as_marginals(marginals, size), size), names)


@pytree
class GaussianCopula(Model):
    correlation: Correlation
    marginals: Marginals

    @property
    def dim(self) -> int:
        return self.correlation.matrix.shape[-1]

    def _scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array, Checks]:
        """The normal scores y, and log ∂x/∂y."""
        at, checks = self.marginals.evaluate(x)
        # The smaller tail keeps its relative accuracy; the larger one rounds to 1.
        is_lower = at.cdf < at.sf
        tail_score = special.ndtri(jnp.where(is_lower, at.cdf, at.sf))
        scores = jnp.where(is_lower, tail_score, -tail_score)
        log_scale = stats.norm.logpdf(scores) - at.logpdf
        return scores, log_scale, checks | self.correlation.check_span(scores)

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores, log_scale, _ = self._scores(x)
        return scores, jnp.exp(log_scale)

    def _normal_correlation(self, d: int) -> np.ndarray:
        r = self.correlation
        return np.array([r.matrix, np.where(r.rank == d, r.inverse, np.nan)], float)

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        return self.marginals.quantiles(sample_normal(key, n, self.correlation.matrix))

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        _, log_scale, checks = self._scores(x)
        return rescale(self.correlation.matrix, _centred_exp(log_scale)), checks

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        _, log_scale, checks = self._scores(x)
        scale = _centred_exp(log_scale)
        r = self.correlation
        result = r.by_rank(
            regular=lambda: solve_metric(lambda v: scale * (r.inverse @ (v / scale)), g),
            singular=lambda: solve_dense(rescale(r.matrix, scale), scale, r.rank, g),
        )
        return result, checks


@pytree
class Clayton(Model):
    """J = S diag(1 + t)⁻¹ (I + t1ᵀ) S⁻¹, where t = u^−θ − 1 and S = diag(u / pdf)."""

    theta: Parameter
    marginals: Marginals
    size: int | None = static()

    @property
    def dim(self) -> int | None:
        return self.size

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        """Draws each variable given those before it, which works for θ of either sign."""
        if d is None:
            raise cannot_sample("the number of variables", "Build it with `clayton(theta, dim=d)`")
        theta = jnp.where(self.theta == 0, _NEARLY_ZERO_THETA, self.theta)
        draws = jax.random.exponential(key, (n, d), theta.dtype) + jnp.finfo(theta.dtype).eps
        growth = theta * draws / (1 + theta * jnp.arange(d, dtype=theta.dtype)[None])
        t = jnp.exp(jnp.cumsum(growth, axis=1) - growth) * jnp.expm1(growth)
        log_u = -jnp.log1p(t) / theta
        # The normal score is accurate if it is taken from the nearer tail.
        lower, upper = special.ndtri(jnp.exp(log_u)), -special.ndtri(-jnp.expm1(log_u))
        return self.marginals.quantiles(jnp.where(log_u < -1, lower, upper))

    def _factors(self, x: jax.Array) -> tuple[jax.Array, jax.Array, Checks]:
        """log u^θ and the diagonal of S."""
        at, checks = self.marginals.evaluate(x)
        is_lower = at.cdf < at.sf
        log_u = jnp.where(is_lower, jnp.log(at.cdf), jnp.log1p(-jnp.where(is_lower, 0, at.sf)))
        log_power = self.theta * log_u
        checks |= {
            f"`theta` must be greater than −1/(d − 1), and here d = {x.size}": (
                self.theta * (x.size - 1) > -1
            ),
            "`x` is outside the support of `clayton`: a negative `theta` needs Σ u^−θ > d − 1": (
                jnp.expm1(-log_power).sum() > -1
            ),
        }
        return log_power, _centred_exp(log_u - at.logpdf), checks

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        log_power, scale, checks = self._factors(x)
        return with_unit_diagonal(jnp.outer(-jnp.expm1(log_power) * scale, 1 / scale)), checks

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        log_power, scale, checks = self._factors(x)
        t = jnp.expm1(-log_power)
        total = 1 + t.sum()
        own, others = (1 + sum_of_others(t)) / total, t / total

        # Sherman–Morrison, arranged so that nothing cancels in the lower tail. There J is regular
        # but so close to rank one that a factorisation could not tell.
        def inverse(v: jax.Array) -> jax.Array:
            v = v * (jnp.exp(-log_power) / scale)
            return scale * (own * v - others * sum_of_others(v))

        return solve_metric(inverse, g), checks


def _centred_exp(log_scale: jax.Array) -> jax.Array:
    """The scales, up to a common factor that keeps them from overflow. Only ratios matter."""
    return jnp.exp(log_scale - jax.lax.stop_gradient(log_scale.max() + log_scale.min()) / 2)
