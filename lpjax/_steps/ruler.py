"""Polynomial fits of f along trial lines, from which noise and curvature are read."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._evaluation import limbs
from lpjax._evaluation.objective import Lines, Objective


class Fit(NamedTuple):
    """f along each of several lines. An output that is not finite at x counts as constant zero.

    Attributes:
        terms: The coefficient of each orthonormal polynomial of degree 1, 2, …, as
            (degree, line, output). Noise of standard deviation ε gives each a size of about ε.
        rounding: The noise that rounding alone would cause, as (line, output).
        size: |f(x)|, for each output.
        finite: Whether all of a line's values are finite.
    """

    terms: jax.Array
    rounding: jax.Array
    size: jax.Array
    finite: jax.Array


@dataclasses.dataclass(frozen=True)
class Ruler:
    """Nodes in [−1, 1], apart from 0, where f(x) is known already."""

    nodes: tuple[float, ...]

    @classmethod
    def of_degree(cls, degree: int, *, one_sided: bool) -> "Ruler":
        """Uneven nodes, because even ones can fall in step with a period or with quantisation."""
        below = 0 if one_sided else degree // 2
        places = np.arange(-below, degree + 1 - below)
        places = places[places != 0]
        nodes = places - 0.27 * np.sin(2.2 * places) ** 2 * np.where(places > 0, 1, -0.4)
        return cls(tuple(nodes / np.max(np.abs(nodes))))

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.qr(np.vander((0, *self.nodes), increasing=True))

    def response(self, degree: int) -> float:
        """The size of the term of this degree that f(t) = t^degree gives."""
        return abs(float(self._factors[1][degree, degree]))

    def coefficient(self, power: int, degree: int) -> np.ndarray:
        """Takes the terms up to `degree` to the coefficient of t^power in their polynomial."""
        return np.linalg.inv(self._factors[1][1 : degree + 1, 1 : degree + 1])[power - 1]

    def evaluate(
        self, objective: Objective, lines: Lines, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        nodes = np.array(self.nodes, objective.call.dtype)
        values, spent = objective.along(lines, len(active), nodes, active[:, None])
        return jax.lax.stop_gradient(values), spent

    def fit(self, values: jax.Array, centre: jax.Array, eps: float, dtype: np.dtype) -> Fit:
        size = limbs.magnitude(centre, dtype)
        defined = jnp.isfinite(size)
        size, moved = jnp.where(defined, size, 0), limbs.minus(values, centre, dtype)
        changes = jnp.unstack(jnp.where(defined[None, None], moved, 0), axis=1)
        change = functools.reduce(jnp.maximum, map(jnp.abs, changes))
        rounding = eps * size[None] / 4 + max(eps, float(jnp.finfo(dtype).eps)) * change / 2
        terms = jnp.stack([weighted(column, changes) for column in self._factors[0][1:, 1:].T])
        return Fit(terms, rounding, size, jnp.all(jnp.isfinite(change), axis=1))


def weighted(weights: np.ndarray, arrays: jax.Array | tuple[jax.Array, ...]) -> jax.Array:
    """Σ weight · array, spelled out so that XLA fuses it with its neighbours."""
    return functools.reduce(jnp.add, (float(w) * arrays[n] for n, w in enumerate(weights)))
