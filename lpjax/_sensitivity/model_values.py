"""The dependence model at each point: its normal scores, and its Jacobian times ∇f."""

import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.types import Array
from lpjax._sensitivity.gradients import in_chunks
from lpjax._sensitivity.inputs import Points
from lpjax.dependence import Model
from lpjax.dependence._blocks import Independent
from lpjax.dependence._model import in_precision
from lpjax.dependence._parameters import ArrayLike

# Jacobians are kept while f runs only if they have at most this many entries: 32 MB in float64.
_MOST_KEPT = 2**22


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
        """For each column, whether it is under the copula."""
        return np.isfinite(np.diag(self.correlation))

    def at(self, rows: np.ndarray) -> "Copula":
        return self._replace(scores=self.scores[rows], scales=self.scales[rows])


class ModelValues:
    """Evaluates a model at the points, and raises ValueError if one is outside its support.

    That takes J at every point before f runs, and `totals` needs J again afterwards. A user's
    dependency function makes J costly, so it is kept. A built-in model's J costs no more than a
    product with it, and one compiled program serves both times.

    Attributes:
        copula: The Gaussian part of the model, if it has one.
    """

    def __init__(self, model: Model, points: Points) -> None:
        self.copula: Copula | None = None
        self._model = model
        self._table = table = points.table
        self._jacobians = None
        if isinstance(model, Independent):
            return
        if model._has_user_code and table.size * table.shape[1] <= _MOST_KEPT:
            self._jacobians, *scores_and_scales = _jacobians_and_scores(model, table)
            _check_support(model, points, np.asarray(self._jacobians))
        else:
            products, *scores_and_scales = self._multiplied(np.zeros_like(table)[:, None])
            _check_support(model, points, products)
        scores, scales = (np.asarray(array, float) for array in scores_and_scales)
        # A Gaussian model need not know its mean, and then takes that of the points.
        scores = np.where(np.isnan(scores), (table - table.mean(axis=0)) / scales, scores)
        copula = Copula(scores, scales, *model._normal_correlation(table.shape[1]))
        self.copula = copula if copula.covers.any() else None

    def totals(self, grads: np.ndarray) -> np.ndarray:
        """Jᵀ∇f, in the shape of `grads`, which has a row for each point."""
        if isinstance(self._model, Independent):
            return grads
        rows = grads.reshape(len(grads), -1, grads.shape[-1])
        if self._jacobians is None:
            products = self._multiplied(rows)[0]
        else:
            products = _times(rows, self._jacobians)
        return np.asarray(products, float).reshape(grads.shape)

    def _multiplied(self, grads: np.ndarray) -> tuple:
        # A user's code stays out of JAX's shared cache; see `Model._compiled`.
        fn = _products_and_scores if self._model._has_user_code else _compiled_products_and_scores
        entries = self._table.shape[1] * max(grads.shape[1:])
        return in_chunks(functools.partial(fn, self._model), entries, self._table, grads)


def _check_support(model: Model, points: Points, results: np.ndarray) -> None:
    """Under `vmap` a model gives NaN for an error, so the first such point is run again alone."""
    failed = ~np.isfinite(results).all(axis=(1, 2))
    if not failed.any():
        return
    row = failed.argmax()
    try:
        model.jacobian(points.table[row])
    except ValueError as error:
        named = re.sub(r"x\[(\d+)\]", lambda k: str(points.columns[int(k[1])]), str(error))
        raise ValueError(f"Row {row} of `points` does not fit the model. {named}") from None


def _jacobians_and_scores(model: Model, table: ArrayLike) -> tuple[Array, Array, Array]:
    def at(x: Array) -> tuple[Array, Array, Array]:
        return model.jacobian(x), *in_precision(model, x.dtype)._normal_scores(x)

    return jax.vmap(at)(table)


def _times(grads: ArrayLike, jacobians: Array) -> Array:
    return jnp.matmul(grads.astype(jacobians.dtype), jacobians, precision="highest")


def _products_and_scores(model: Model, table: Array, grads: Array) -> tuple[Array, Array, Array]:
    jacobians, scores, scales = _jacobians_and_scores(model, table)
    return _times(grads, jacobians), scores, scales


_compiled_products_and_scores = jax.jit(_products_and_scores)
