"""What the dependence model says at each point."""

import functools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._fronts.sensitivity.gradients import in_chunks
from lpjax._fronts.sensitivity.inputs import Points
from lpjax.dependence import Model
from lpjax.dependence._blocks import Independent
from lpjax.dependence._model import in_precision


class Copula(NamedTuple):
    """The columns under a Gaussian copula. Entries for any others are NaN.

    Attributes:
        scores: The normal score y of each entry of the table.
        scales: ∂x/∂y there.
        correlation: That of the scores, R.
        precision: R⁻¹, which is NaN for the columns of a singular block.
    """

    scores: np.ndarray
    scales: np.ndarray
    correlation: np.ndarray
    precision: np.ndarray

    @property
    def covers(self) -> np.ndarray:
        return np.isfinite(np.diag(self.correlation))

    def at(self, rows: np.ndarray) -> "Copula":
        return self._replace(scores=self.scores[rows], scales=self.scales[rows])


def copula_at(model: Model, points: Points) -> Copula | None:
    """The Gaussian part of the model, if it has one. A point outside its support is an error."""
    if isinstance(model, Independent):
        return None
    table = points.table
    # With zeros for gradients, `totals` can use the same compiled program for a scalar f.
    marks, scores, scales = _at_each(model, table, np.zeros_like(table)[:, None])
    for row in np.flatnonzero(~np.isfinite(marks).all(axis=(1, 2)))[:1]:
        try:
            model.jacobian(table[row])
        except ValueError as error:
            named = re.sub(r"x\[(\d+)\]", lambda k: str(points.columns[int(k[1])]), str(error))
            raise ValueError(f"Row {row} of `points` does not fit the model. {named}") from None
    # A Gaussian model need not know its mean, and then takes that of the points.
    scores = np.where(np.isnan(scores), (table - table.mean(axis=0)) / scales, scores)
    copula = Copula(scores, scales, *model._normal_correlation(table.shape[1]))
    return copula if copula.covers.any() else None


def totals(model: Model, table: np.ndarray, grads: np.ndarray) -> np.ndarray:
    """Jᵀ∇f, in the shape of `grads`, which has a row for each point."""
    if isinstance(model, Independent):
        return grads
    flat = grads.reshape(len(table), -1, table.shape[1])
    return _at_each(model, table, flat)[0].reshape(grads.shape)


def _at_each(model: Model, table: np.ndarray, grads: np.ndarray) -> list[np.ndarray]:
    fn = _followed.__wrapped__ if model._has_user_code else _followed  # type: ignore[attr-defined]
    entries = table.shape[1] * max(grads.shape[1:])
    found = in_chunks(functools.partial(fn, model), entries, table, grads)
    return [array.astype(float) for array in found]


@jax.jit
def _followed(model: Model, points: jax.Array, grads: jax.Array) -> Any:
    def at(x: jax.Array, grads: jax.Array) -> Any:
        total = jnp.matmul(grads.astype(x.dtype), model.jacobian(x), precision="highest")
        return total, *in_precision(model, x.dtype)._normal_scores(x)

    return jax.vmap(at)(points, grads)
