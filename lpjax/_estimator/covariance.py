"""A Hessian's error and its inverse, from a second set of lines.

Inverting magnifies the error of a Hessian whose inputs are nearly collinear. So the second lines
follow its eigenvectors, stretched until all have the same second difference. The matrix that
they measure is the one that is inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.eigen import outer, scaled_eigh
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Array
from lpjax._estimator import curvature, stationarity
from lpjax._estimator.curvature import ONE_SIDED_REACH, Curvature
from lpjax._estimator.errors import SECOND_STEP
from lpjax._estimator.stationarity import CURVATURE_RTOL
from lpjax._evaluation.values import magnitude
from lpjax._steps import scales
from lpjax._steps.reading import Reading
from lpjax._steps.scales import DETECTABLE


class Inverse(NamedTuple):
    """The fields of a `HessianEstimate` that need the second lines."""

    error: Array
    covariance: Array
    status: Status
    spent: Array


class _Basis(NamedTuple):
    """In units of the steps: the second lines as the rows of `forward`, and its inverse."""

    forward: Array
    backward: Array


def invert(found: Curvature) -> Inverse:
    objective, hessian, step = found.objective, found.hessian[..., 0], found.step
    # A step of ε^(1/4) is stretched to at most ε^(1/8)/2, which is still short beside a scale of 1.
    max_stretch = objective.eps ** (-1 / 8) / 2
    near, _, _ = objective.domain.extents(step.dtype)
    basis = _whitening(max_stretch, hessian, step, found.one_sided, near)
    rows = basis.forward * step[..., None, :]
    again = curvature.differences(objective, rows, found.one_sided)
    noise = _noise(objective.eps, objective.centre.values, step, found.reading)
    error, covariance, definite = _inverted(hessian, again.second[..., 0], basis, step, noise)
    changes, spent = stationarity.curvature_changes(
        found, rows, again, noise, max_stretch, wanted=definite
    )
    status = _status(found.diagnosis.status, again.second, definite, changes)
    return Inverse(error, covariance, status, found.spent + again.spent + spent)


@jit_without_gradients(static=1)
def _noise(eps: float, centre: Array, step: Array, reading: Reading | None) -> Array:
    """The error of each diagonal entry, in units of the steps."""
    rounding = 2 * DETECTABLE * scales.rounding(eps, magnitude(centre, step.dtype))
    if reading is None:
        return rounding
    return namespace(step).maximum(rounding, reading.error[..., 0] * reading.step**2)


@jit_without_gradients(static=1)
def _whitening(
    max_stretch: float, hessian: Array, step: Array, one_sided: Array, near: Array
) -> _Basis:
    """The second lines. A coordinate that is fixed or one-sided keeps its own axis and place."""
    xp, free = namespace(step), (step != 0) & ~one_sided
    eye = xp.eye(step.shape[-1], dtype=step.dtype)
    scale, values, vectors = scaled_eigh(hessian * outer(step), free)
    # A matrix that has no inverse to speak of is measured along the axes again.
    usable = values[..., :1] > 0
    place = xp.maximum(xp.cumsum(free.astype(np.int32), axis=-1) - 1, 0)
    vectors = xp.take_along_axis(vectors, place[..., None, :], axis=-1)
    vectors = xp.where(outer(usable & free), vectors, eye)
    rows = vectors.mT / scale[..., None, :]
    stretch = xp.minimum(abs(xp.take_along_axis(values, place, axis=-1)) ** -0.5, max_stretch)
    lengths = SECOND_STEP * xp.where(usable & free, stretch, 1) / xp.linalg.norm(rows, axis=-1)
    room = xp.where(free, near / abs(step), xp.inf)
    lengths = lengths * _within(room, lengths[..., None] * rows, one_sided)
    return _Basis(lengths[..., None] * rows, scale[..., None] * vectors / lengths[..., None, :])


def _within(room: Array, rows: Array, one_sided: Array) -> Array:
    """A factor for each row that keeps the lines inside the bounds; 1 if they are inside already.

    A central line reaches the sum of two rows, and a one-sided line three times a row.
    """
    xp = namespace(rows)
    ordered = xp.sort(xp.concatenate([rows, xp.zeros_like(rows[..., :1, :])], axis=-2), axis=-2)
    reach = xp.maximum(ordered[..., -2:, :].sum(axis=-2), -ordered[..., :2, :].sum(axis=-2))
    inside = ((reach <= room) & ~one_sided).all(axis=-1, keepdims=True)
    largest_factor = (room[..., None, :] / (ONE_SIDED_REACH * abs(rows))).min(axis=-1)
    return xp.where(inside, 1, xp.minimum(largest_factor, 1))


@jit_without_gradients()
def _inverted(
    hessian: Array, again: Array, basis: _Basis, step: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The error, the covariance, and whether there is one. It works in units of the steps."""
    xp, (forward, backward), moves, d = namespace(step), basis, step != 0, step.shape[-1]
    with jax.default_matmul_precision("highest"):
        areas, noise = outer(step), xp.broadcast_to(noise, step.shape)
        first = hessian * areas
        difference = abs(first - backward @ again @ backward.mT)
        error = xp.hypot(
            (difference + difference.mT) / 2 / (1 - SECOND_STEP**2),
            xp.hypot(noise[..., None], noise[..., None, :]),
        )

        scale, values, vectors = scaled_eigh(again, moves)
        axes = (vectors / scale[..., None]).mT
        predicted = ((axes @ forward @ first) * (axes @ forward)).sum(axis=-1)
        rounding = d * jnp.finfo(step.dtype).eps
        uncertainty = noise.max(axis=-1, keepdims=True) * (axes**2).sum(axis=-1) + rounding
        agrees = abs(predicted - values) < CURVATURE_RTOL * values
        resolved = agrees & (values > DETECTABLE * uncertainty)
        is_fixed = xp.arange(d, dtype=np.int32) >= moves.sum(-1, np.int32, keepdims=True)
        definite = (resolved | is_fixed).all(axis=-1) & xp.isfinite(first + again).all((-2, -1))
        root = (axes @ forward) * step[..., None, :] / xp.sqrt(values)[..., None]
        covariance = xp.where(definite[..., None, None], root.mT @ root, xp.nan)

    error = xp.where(areas == 0, 0, xp.nan_to_num(error, nan=xp.inf) / abs(areas))
    return error, (covariance + covariance.mT) / 2, definite


@jit_without_gradients()
def _status(of_axes: Status, again: Array, definite: Array, changes: Array) -> Status:
    def has(status: str) -> Array:
        return (of_axes == status).any(axis=-1)

    conditions = {
        "non-finite": has("non-finite") | ~namespace(again).isfinite(again).all(axis=(-3, -2, -1)),
        "depends on step": has("depends on step"),
        "not smooth": has("not smooth"),
        "not positive definite": ~definite,
        "not stationary": changes,
        "noisy": has("noisy"),
    }
    return first_that_holds(conditions)
