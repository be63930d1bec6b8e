"""A Hessian's error and its inverse, from a second set of lines.

Inverting magnifies the error of a Hessian whose inputs are nearly collinear. So the second lines
follow its eigenvectors, stretched until f bends equally along each, and that matrix is inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lpjax._base.judging import judging
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._estimator import curvature
from lpjax._estimator.curvature import Curvature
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


def invert(found: Curvature) -> Inverse:
    objective, hessian = found.objective, found.hessian[:, :, 0]
    # Lines that mix coordinates could leave f's domain.
    stretch = 0.0 if objective.domain.has_edges else objective.eps ** (-1 / 8) / 2
    forward, backward = _whitening(stretch, hessian, found.step)
    again = curvature.differences(objective, forward * found.step[None], found.turned)
    noise = _noise(objective.eps, objective.centre.values, found.step, found.findings)
    parts = (
        hessian,
        again.second[:, :, 0],
        forward,
        backward,
        found.step,
        noise,
        found.trouble.codes,
    )
    error, covariance, status = _judge(*parts)
    return Inverse(error, covariance, status, found.spent + again.spent)


@judging(static=1)
def _noise(eps: float, centre: jax.Array, step: jax.Array, findings: Findings | None) -> jax.Array:
    """The error of each diagonal entry, in units of the steps."""
    rounding = 2 * eps * limbs.magnitude(centre, step.dtype)
    if findings is None:
        return rounding
    return namespace(step).maximum(rounding, findings.error[:, 0] * findings.step**2)


def _eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The scale that gives `matrix` a unit diagonal, and its eigenvalues and vectors at that."""
    xp = namespace(matrix)
    matrix = finite_or_zero(matrix)
    scale = xp.sqrt(abs(xp.diag(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    scaled = matrix / xp.outer(scale, scale)
    # NumPy raises where JAX gives NaN, and reads one triangle where JAX takes the mean.
    values, vectors = xp.linalg.eigh(finite_or_zero(scaled + scaled.T) / 2)
    return scale, values, vectors


@judging(static=1)
def _whitening(stretch: float, hessian: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows of the second basis in units of the steps, and the inverse of that matrix."""
    xp = namespace(step)
    eye = xp.eye(len(step), dtype=step.dtype)
    if not stretch:
        return _SHORTER * eye, eye / _SHORTER
    scale, values, vectors = _eigen(hessian * xp.outer(step, step))
    rows = vectors.T / scale[None]
    lengths = _SHORTER * xp.minimum(abs(values) ** -0.5, stretch) / xp.linalg.norm(rows, axis=1)
    # A matrix that has no inverse to speak of is measured along the axes again.
    usable = values[0] > 0
    forward, backward = lengths[:, None] * rows, scale[:, None] * vectors / lengths[None]
    return xp.where(usable, forward, _SHORTER * eye), xp.where(usable, backward, eye / _SHORTER)


@judging()
def _judge(
    hessian: jax.Array,
    again: jax.Array,
    forward: jax.Array,
    backward: jax.Array,
    step: jax.Array,
    noise: jax.Array,
    causes: jax.Array,
) -> tuple[jax.Array, jax.Array, Status]:
    """Works in units of the steps, in which `noise` is the error of each diagonal entry."""
    xp = namespace(step)
    with jax.default_matmul_precision("highest"):
        areas, noise = xp.outer(step, step), xp.broadcast_to(noise, step.shape)
        first = hessian * areas
        miss = abs(first - backward @ again @ backward.T)
        error = xp.hypot(
            (miss + miss.T) / 2 / (1 - _SHORTER**2), xp.hypot(noise[:, None], noise[None])
        )

        scale, values, vectors = _eigen(again)
        axes = (vectors / scale[:, None]).T
        predicted = xp.sum((axes @ forward @ first) * (axes @ forward), axis=1)
        blur = xp.max(noise) * xp.sum(axes**2, axis=1) + len(step) * jnp.finfo(step.dtype).eps
        definite = xp.all((values > 4 * blur) & (abs(predicted - values) < values / 4))
        root = (axes @ forward) * step[None] / xp.sqrt(values)[:, None]
        covariance = xp.where(definite & xp.all(xp.isfinite(first + again)), root.T @ root, xp.nan)

    conditions = {
        cause: xp.any(causes == verdict.code(cause))
        for cause in ("non-finite", "depends on step", "not smooth")
    }
    conditions["non-finite"] = conditions["non-finite"] | ~xp.all(xp.isfinite(again))
    conditions |= {
        "not positive definite": ~definite,
        "noisy": xp.any(causes == verdict.code("noisy")),
    }
    error = xp.where(areas == 0, 0, xp.nan_to_num(error, nan=xp.inf) / abs(areas))
    return error, (covariance + covariance.T) / 2, first_that_holds(conditions)
