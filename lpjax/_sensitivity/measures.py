"""Measures of which inputs matter, from values and gradients at sampled points."""

from typing import Any, NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._sensitivity.inputs import Input
from lpjax._sensitivity.model_values import Copula
from lpjax._sensitivity.result import Measure


class Sample(NamedTuple):
    """What is known at the points that did not fail.

    The square of a random estimate is too large on average, and the product of two is not. So each
    square here is a product of the first repeat and the last, which are the same if one is enough.

    Attributes:
        table: (point, column).
        centred: f minus its mean, as (point, output).
        grads: (point, repeat, output, column).
        totals: Jᵀ∇f, likewise.
    """

    table: np.ndarray
    centred: np.ndarray
    grads: np.ndarray
    totals: np.ndarray
    copula: Copula | None


class Terms(NamedTuple):
    """Arrays of (point, output, input), whose means over the points estimate the measures.

    All but the first two are then divided by Var f. The bounds are None if there is no copula.
    """

    partial: np.ndarray
    total: np.ndarray
    importance: np.ndarray
    main_effect: np.ndarray
    own_bound: np.ndarray | None
    full_bound: np.ndarray | None


@no_float_warnings
def terms(sample: Sample, inputs: list[Input]) -> Terms:
    table, _, grads, totals, copula = sample

    def summed(array: np.ndarray) -> np.ndarray:
        return np.stack([array[..., each.columns].sum(axis=-1) for each in inputs], axis=-1)

    squares = grads[:, 0] * grads[:, -1]
    variances = table.var(axis=0)
    # `importance` is a product of two means, which is linearised about them for its error.
    spreads = (table - table.mean(axis=0))[:, None] ** 2 - variances
    importance = squares * variances + squares.mean(axis=0) * spreads
    own = full = None
    if copula is not None:
        scales = copula.scales[:, None, None]
        own = _quadratic_forms(scales * grads, copula.precision, inputs)
        full = _quadratic_forms(scales * totals, copula.correlation, inputs)
    effects = [_main_effect(table[:, each.columns], sample.centred) for each in inputs]
    total = summed(totals[:, 0] * totals[:, -1])
    return Terms(summed(squares), total, summed(importance), np.stack(effects, axis=-1), own, full)


def _quadratic_forms(slopes: np.ndarray, matrix: np.ndarray, inputs: list[Input]) -> np.ndarray:
    """vᵀ M⁻¹ v over the columns of each input.

    Given the other scores, those of an input have the covariance (R⁻¹)_GG⁻¹, which gives the own
    bound. When they move with their own covariance R_GG, all scores follow by R_·G R_GG⁻¹.
    """

    def form(columns: list[int]) -> np.ndarray:
        block = matrix[np.ix_(columns, columns)]
        v = slopes[..., columns]
        inverse = np.linalg.pinv(block, hermitian=True) if np.isfinite(block).all() else block
        return np.sum(v[:, 0] @ inverse * v[:, -1], axis=-1)

    return np.stack([form(each.columns) for each in inputs], axis=-1)


def _main_effect(columns: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Terms of a lower bound on Var E[f | columns], from values alone.

    For any function m of the columns, that variance is at least 2 E[f m] − E[m²]. Here m sums, over
    the columns, the mean of f at the other points in the same one of √n bins of equal count.
    """
    effect = np.zeros_like(centred)
    cuts = np.linspace(0, 1, round(len(centred) ** 0.5) + 1)[1:-1]
    for column in columns.T:
        bins = np.searchsorted(np.quantile(column, cuts), column)
        sums = np.zeros((len(cuts) + 1, centred.shape[1]))
        np.add.at(sums, bins, centred)
        effect += (sums[bins] - centred) / np.maximum(np.bincount(bins)[bins] - 1, 1)[:, None]
    # The multiple of m that gives the largest bound.
    best = np.maximum(np.sum(centred * effect, axis=0), 0) / np.sum(effect**2, axis=0)
    effect *= np.nan_to_num(best)
    return effect * (2 * centred - effect)


@no_float_warnings
def measures(sample: Sample, found: Terms, outputs: slice) -> dict[str, Any]:
    """The fields of a `Sensitivity` for the sum over `outputs`."""
    deviations = np.sum(sample.centred[:, outputs] ** 2, axis=1, keepdims=True)
    deviations *= len(deviations) / (len(deviations) - 1)
    variance = deviations.mean()
    fields: dict[str, Any] = {"variance": float(variance)}

    def put(name: str, value: np.ndarray | None, error: np.ndarray | None) -> None:
        fields[name], fields[f"{name}_error"] = value, error

    for name, each in found._asdict().items():
        if each is None:
            put(name, None, None)
        elif name in ("partial", "total"):
            put(name, *mean_and_error(each[:, outputs].sum(axis=1)))
        else:  # A ratio of two means, whose error comes from the delta method.
            each = each[:, outputs].sum(axis=1)
            share = each.mean(axis=0) / variance
            put(name, share, mean_and_error(each - share * deviations)[1] / variance)
    grads = sample.grads[:, :, outputs]
    for prefix, scaled in ("", grads), ("scaled_", grads * sample.table.std(axis=0)):
        values, vectors = _active_subspace(scaled)
        put(f"{prefix}eigenvalues", *values)
        put(f"{prefix}eigenvectors", *vectors)
    return fields


def mean_and_error(each: np.ndarray) -> Measure:
    return each.mean(axis=0), each.std(axis=0, ddof=1) / len(each) ** 0.5


def _active_subspace(grads: np.ndarray) -> tuple[Measure, Measure]:
    """The eigenvalues and eigenvectors of the mean of ∇f ∇fᵀ.

    Their errors are to first order, in which each eigenvector rotates towards the others.
    """
    n, _, outputs, d = grads.shape
    product = grads[:, 0].reshape(-1, d).T @ grads[:, -1].reshape(-1, d)
    values, vectors = (a[..., ::-1] for a in np.linalg.eigh((product + product.T) / (2 * n)))
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(d)])
    a, b = grads[:, 0] @ vectors, grads[:, -1] @ vectors
    errors = mean_and_error(np.sum(a * b, axis=1))[1]
    # The sum over the points of each entry of aᵀb + bᵀa, squared. For one output it is a product.
    if outputs == 1:
        a, b = a[:, 0], b[:, 0]
        squares = (a**2).T @ b**2 + (b**2).T @ a**2 + 2 * (a * b).T @ (a * b)
    else:
        squares = sum((each + each.T) ** 2 for each in map(np.matmul, a.swapaxes(1, 2), b))
    gaps = values[:, None] - values
    squared_angles = np.fmin(squares / (2 * n * gaps) ** 2, 1) * ~np.eye(d, dtype=bool)
    return (values, errors), (vectors, np.sqrt(vectors**2 @ squared_angles))
