"""Proportions: Dirichlet variables, free or on the simplex."""

import jax
import jax.numpy as jnp

from lpjax._base.types import pytree, static
from lpjax.dependence._linalg import (
    rank_cutoff,
    sliced,
    solve_metric,
    sum_of_others,
    with_unit_diagonal,
)
from lpjax.dependence._model import Checks, Model, cannot_sample
from lpjax.dependence._parameters import ArrayLike, Parameter, as_parameter, optional_size, require

# How far from one the sum may be with `simplex=True`. It allows for data that have been rounded.
_SIMPLEX_TOLERANCE = 1e-4


def dirichlet(
    *, simplex: bool | None = None, dim: int | None = None, concentration: ArrayLike = None
) -> Model:
    """Dirichlet variables: J[i, j] = −xᵢ / (1 − xⱼ) for i ≠ j, whatever the concentrations.

    When one share grows, the others shrink in proportion. The point holds either every share
    (Σx = 1, "on the simplex", where G has rank d − 1) or all but one (Σx < 1, "free"). A solve
    costs O(d).

    Args:
        simplex: Which of the two the point is. None decides at each point: it is on the simplex if
            its sum is within 2e-6 of one in float32, or 1e-12 in float64, where a sum between the
            two is an error. True allows 1e-4, for data that have been rounded.
        dim: The number of variables. None takes it from the point.
        concentration: One positive number for each share, the one left out last. Only `sample`
            needs them; its draws are on the simplex unless `simplex=False`.

    Example:
        >>> from lpjax import dependence
        >>> print(dependence.dirichlet().jacobian([0.2, 0.5]))
        [[ 1.    -0.4  ]
         [-0.625  1.   ]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    if simplex is not None and not isinstance(simplex, bool):
        raise TypeError(f"`simplex` must be True, False or None, but it is {simplex!r}.")
    if concentration is None:
        return Dirichlet(simplex, optional_size(dim, "dim"))
    alpha = as_parameter(concentration, "concentration")
    alpha = require(
        alpha, (alpha > 0) & (alpha.ndim == 1), lambda: "`concentration` must be a positive vector."
    )
    model = Dirichlet(simplex, len(alpha) - (simplex is False), alpha)
    if dim is not None:
        model._check_size(dim)
    return model


@pytree
class Dirichlet(Model):
    """J = (I − x1ᵀ) diag(1 − x)⁻¹."""

    simplex: bool | None = static()
    size: int | None = static()
    concentration: Parameter = None

    @property
    def dim(self) -> int | None:
        return self.size

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        if (alpha := self.concentration) is None:
            raise cannot_sample(
                "the concentrations", "Build it with `dirichlet(concentration=...)`"
            )
        return jax.random.dirichlet(key, alpha, (n,), alpha.dtype)[:, :d]

    def _remainders(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, Checks]:
        """Whether x is on the simplex, the share left over, and 1 − x."""
        # G⁺ grows as 1/slack², so the rounding of a plain sum would show.
        coarse, fine, remainder = sliced(x).sum(axis=1)
        slack = 1 - coarse - fine - remainder
        is_unambiguous = jnp.array(True)
        if self.simplex is None:
            is_on_simplex = jnp.abs(slack) <= rank_cutoff(x.dtype)
            rule, ok = "at most 1", slack >= -rank_cutoff(jnp.float32)
            # In float64 such a point may be free, or have come from the simplex in float32.
            is_unambiguous = is_on_simplex | (slack > rank_cutoff(jnp.float32))
        elif self.simplex:
            is_on_simplex = jnp.array(True)
            rule, ok = "1 when `simplex=True`", jnp.abs(slack) <= _SIMPLEX_TOLERANCE
        else:
            is_on_simplex = jnp.array(False)
            rule, ok = "less than 1 when `simplex=False`", slack > 0
        rest = jnp.where(is_on_simplex, sum_of_others(x), 1 - x)
        outside = "`x` is outside the support of `dirichlet`"
        checks = {
            f"{outside}: every share must be positive": x > 0,
            f"{outside}: the sum of the shares must be {rule}": ok,
            "The shares sum to nearly 1, so `x` may or may not be on the simplex. Say which with "
            "`dirichlet(simplex=True)` or `dirichlet(simplex=False)`": is_unambiguous,
            f"{outside}: no share may be the whole": rest > 0,
        }
        return is_on_simplex, slack, rest, Checks(checks)

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        _, _, rest, checks = self._remainders(x)
        return with_unit_diagonal(-x[:, None] / rest[None, :]), checks

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        is_on_simplex, slack, rest, checks = self._remainders(x)
        odds = x / jnp.where(is_on_simplex, 1, slack)
        null = x * rest / jnp.max(x * rest)

        def free(v: jax.Array) -> jax.Array:
            return rest * (v + odds * v.sum())

        def on_simplex(v: jax.Array) -> jax.Array:
            # J maps (1 − x) v to v if Σv = 0. Project onto that range, then off the null vector.
            y = rest * (v - v.mean())
            return y - null * (null @ y / (null @ null))

        return jnp.where(is_on_simplex, solve_metric(on_simplex, g), solve_metric(free, g)), checks
