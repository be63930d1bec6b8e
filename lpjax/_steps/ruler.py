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
    """f along each of several lines.

    Attributes:
        terms: The size of the coefficient of each orthonormal polynomial of degree 1, 2, …, as
            (line, degree, output). Noise of standard deviation ε gives each a size of about ε.
        rounding: The noise that rounding alone would cause, as (line, output).
        finite: Whether all of a line's values are finite.
    """

    terms: jax.Array
    rounding: jax.Array
    finite: jax.Array


@dataclasses.dataclass(frozen=True)
class Ruler:
    """Nodes in [−1, 1], one of them 0, where f(x) is known already."""

    nodes: tuple[float, ...]

    @classmethod
    def of_degree(cls, degree: int, *, one_sided: bool) -> "Ruler":
        nodes = np.arange(degree + 1) - (0 if one_sided else degree // 2)
        return cls(tuple(nodes / nodes[-1]))

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.qr(np.vander(self.nodes, increasing=True))

    def response(self, degree: int) -> float:
        """The term of this degree that f(t) = t^degree gives."""
        return abs(float(self._factors[1][degree, degree]))

    def fit(self, objective: Objective, lines: Lines, active: jax.Array) -> tuple[Fit, jax.Array]:
        """The fit along each active line, and the evaluations spent."""
        nodes = np.array(self.nodes)
        basis = self._factors[0][nodes != 0, 1:].T.astype(objective.call.dtype)
        reduce = functools.partial(_fit, basis, objective.centre.values, objective.eps)
        return objective.along(lines, len(active), nodes[nodes != 0], reduce, active=active)


@jax.jit
def _fit(basis: jax.Array, centre: jax.Array, eps: float, values: jax.Array) -> Fit:
    dtype = basis.dtype
    changes = limbs.minus(values, centre, dtype)
    change = jnp.max(jnp.abs(changes), axis=0)
    rounding = (eps * (limbs.magnitude(centre, dtype) + change) + jnp.finfo(dtype).eps * change) / 2
    terms = jnp.abs(jnp.matmul(basis, changes, precision="highest"))
    return jax.lax.stop_gradient(Fit(terms, rounding, jnp.all(jnp.isfinite(changes))))
