"""A Hessian's error and its inverse, from a second set of lines.

Inverting magnifies the error of a Hessian whose inputs are nearly collinear. So the second lines
follow its eigenvectors, stretched until f bends equally along each, and that matrix is inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.eigen import scaled_eigh
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._estimator import curvature, stationarity
from lpjax._estimator.curvature import Curvature
from lpjax._estimator.stationarity import AGREEMENT, CLEAR
from lpjax._estimator.status import Status, first_that_holds
from lpjax._evaluation import limbs
from lpjax._steps import verdict
from lpjax._steps.protocol import Findings

_SHORTER = (5**0.5 - 1) / 2


class Inverse(NamedTuple):
    error: jax.Array
    covariance: jax.Array
    status: Status
    spent: jax.Array


class _Basis(NamedTuple):
    """In units of the steps: the second lines as the rows of `forward`, and its inverse."""

    forward: jax.Array
    backward: jax.Array


def invert(found: Curvature) -> Inverse:
    objective, hessian, step = found.objective, found.hessian[:, :, 0], found.step
    stretch = objective.eps ** (-1 / 8) / 2
    near, _, _ = objective.domain.extents(len(step), step.dtype)
    basis = _whitening(stretch, hessian, step, found.turned, near)
    rows = basis.forward * step[None]
    again = curvature.differences(objective, rows, found.turned)
    noise = _noise(objective.eps, objective.centre.values, step, found.findings)
    error, covariance, definite = _inverted(hessian, again.second[:, :, 0], basis, step, noise)
    drifts, spent = stationarity.drifts(found, rows, again, noise, stretch, wanted=definite)
    status = _status(found.trouble.codes, again.second, definite, drifts)
    return Inverse(error, covariance, status, found.spent + again.spent + spent)


@jit_without_gradients(static=1)
def _noise(eps: float, centre: jax.Array, step: jax.Array, findings: Findings | None) -> jax.Array:
    """The error of each diagonal entry, in units of the steps."""
    rounding = 2 * eps * limbs.magnitude(centre, step.dtype)
    if findings is None:
        return rounding
    return namespace(step).maximum(rounding, findings.error[:, 0] * findings.step**2)


@jit_without_gradients(static=1)
def _whitening(
    stretch: float, hessian: jax.Array, step: jax.Array, turned: jax.Array, near: jax.Array
) -> _Basis:
    """A coordinate that is fixed, or that moves one way only, keeps its own axis and its place."""
    xp, d = namespace(step), len(step)
    eye, free = xp.eye(d, dtype=step.dtype), (step != 0) & ~turned
    both = free[:, None] & free[None]
    scale, values, vectors = scaled_eigh(hessian * xp.outer(step, step), free)
    # A matrix that has no inverse to speak of is measured along the axes again.
    usable = values[0] > 0
    place = xp.maximum(xp.cumsum(free.astype(np.int32)) - 1, 0)
    vectors = xp.where(usable & both, xp.take(vectors, place, axis=1), eye)
    rows = vectors.T / scale[None]
    lengths = xp.where(usable & free, xp.minimum(abs(xp.take(values, place)) ** -0.5, stretch), 1)
    lengths = _SHORTER * lengths / xp.linalg.norm(rows, axis=1)
    room = xp.where(free, near / abs(step), xp.inf)
    lengths = lengths * _within(room, lengths[:, None] * rows, xp.any(turned))
    return _Basis(lengths[:, None] * rows, scale[:, None] * vectors / lengths[None])


def _within(room: jax.Array, rows: jax.Array, any_one_sided: jax.Array) -> jax.Array:
    """A factor for each row that keeps the lines inside the bounds; 1 if they are inside already.

    A central line reaches the sum of two rows, and a one-sided line three times a row.
    """
    xp = namespace(rows)
    ordered = xp.sort(xp.concatenate([rows, xp.zeros_like(rows[:1])]), axis=0)
    reach = xp.maximum(ordered[-2:].sum(axis=0), -ordered[:2].sum(axis=0))
    inside = xp.all(reach <= room) & ~any_one_sided
    return xp.where(inside, 1, xp.minimum(xp.min(room[None] / (3 * abs(rows)), axis=1), 1))


@jit_without_gradients()
def _inverted(
    hessian: jax.Array, again: jax.Array, basis: _Basis, step: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The error, the covariance, and whether there is one. It works in units of the steps."""
    xp, (forward, backward), moves = namespace(step), basis, step != 0
    with jax.default_matmul_precision("highest"):
        areas, noise = xp.outer(step, step), xp.broadcast_to(noise, step.shape)
        first = hessian * areas
        miss = abs(first - backward @ again @ backward.T)
        error = xp.hypot(
            (miss + miss.T) / 2 / (1 - _SHORTER**2), xp.hypot(noise[:, None], noise[None])
        )

        scale, values, vectors = scaled_eigh(again, moves)
        axes = (vectors / scale[:, None]).T
        predicted = xp.sum((axes @ forward @ first) * (axes @ forward), axis=1)
        blur = xp.max(noise) * xp.sum(axes**2, axis=1) + len(step) * jnp.finfo(step.dtype).eps
        resolved = (values > CLEAR * blur) & (abs(predicted - values) < AGREEMENT * values)
        is_fixed = xp.arange(len(step), dtype=np.int32) >= moves.sum(dtype=np.int32)
        definite = xp.all(resolved | is_fixed) & xp.all(xp.isfinite(first + again))
        root = (axes @ forward) * step[None] / xp.sqrt(values)[:, None]
        covariance = xp.where(definite, root.T @ root, xp.nan)

    error = xp.where(areas == 0, 0, xp.nan_to_num(error, nan=xp.inf) / abs(areas))
    return error, (covariance + covariance.T) / 2, definite


@jit_without_gradients()
def _status(causes: jax.Array, again: jax.Array, definite: jax.Array, drifts: jax.Array) -> Status:
    xp = namespace(causes)

    def has(cause: str) -> jax.Array:
        return xp.any(causes == verdict.code(cause))

    conditions = {
        "non-finite": has("non-finite") | ~xp.all(xp.isfinite(again)),
        "depends on step": has("depends on step"),
        "not smooth": has("not smooth"),
        "not positive definite": ~definite,
        "not stationary": drifts,
        "noisy": has("noisy"),
    }
    return first_that_holds(conditions)
