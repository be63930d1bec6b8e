"""A Hessian's error and its inverse, from a second set of lines.

Inverting magnifies the error of a Hessian whose inputs are nearly collinear. So the second lines
follow its eigenvectors, stretched until all have the same second difference. The matrix that
they measure is the one that is inverted.

A third set tests whether the Hessian at x can stand for the one at the minimum.
If the data fix only a product a·b, f has a curved valley of minima, with no curvature along it.
Beside the valley there is some, in proportion to the gradient, so where an optimiser stops the
Hessian can be definite. No size of gradient is safe or unsafe in itself: what matters is how much
the curvature changes over the Newton step, as in Kantorovich's theorem. For such a valley it
changes by all of its size, for |x|ᵖ by (p − 2)/(p − 1), and for a quadratic not at all. The third
lines are shorter than the second, so a curvature that is only truncation error changes too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import Layout, Vector, entry
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import AnyArray, Array, pytree, static
from lpjax._estimator import curvature
from lpjax._estimator.assess import SECOND_STEP
from lpjax._estimator.curvature import ONE_SIDED_REACH, Curvature, Differences, outer
from lpjax._evaluation.objective import LinePoints
from lpjax._evaluation.values import difference, magnitude
from lpjax._steps import scales
from lpjax._steps.reading import Reading
from lpjax._steps.scales import DETECTABLE

# Two curvatures agree within this fraction, which moves a standard error by about an eighth. It is
# half of what the theorem allows, and so half of the least change at a smooth degenerate minimum.
_CURVATURE_RTOL = 1 / 4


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
    second = again.second[..., 0]
    error, covariance, definite, on_lines = _inverted(hessian, second, basis, step, noise)
    changes, spent = _curvature_changes(found, rows, again, on_lines, max_stretch, wanted=definite)
    status = _status(found.diagnosis.status, again.second, definite, changes)
    return Inverse(error, covariance, status, found.spent + again.spent + spent)


@jit_without_gradients(static=1)
def _noise(eps: float, centre: Array, step: Array, reading: Reading | None) -> Array:
    """A bound on the noise in each diagonal entry, in units of the steps."""
    rounding = 2 * DETECTABLE * scales.rounding(eps, magnitude(centre, step.dtype))
    if reading is None:
        return rounding
    return namespace(step).maximum(rounding, DETECTABLE * reading.noise[..., 0])


@jit_without_gradients(static=1)
def _whitening(
    max_stretch: float, hessian: Array, step: Array, one_sided: Array, near: Array
) -> _Basis:
    """The second lines. A coordinate that is fixed or one-sided keeps its own axis and place."""
    xp, free = namespace(step), (step != 0) & ~one_sided
    eye = xp.eye(step.shape[-1], dtype=step.dtype)
    scale, values, vectors = _scaled_eigh(hessian * outer(step), free)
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
) -> tuple[Array, Array, Array, Array]:
    """The error, the covariance, whether there is one, and the noise on each second line.

    It works in units of the steps.
    """
    xp, (forward, backward), moves, d = namespace(step), basis, step != 0, step.shape[-1]
    with jax.default_matmul_precision("highest"):
        areas, noise = outer(step), xp.broadcast_to(noise, step.shape)
        first = hessian * areas
        difference = abs(first - backward @ again @ backward.mT)
        error = xp.hypot(
            (difference + difference.mT) / 2 / (1 - SECOND_STEP**2),
            xp.hypot(noise[..., None], noise[..., None, :]),
        )

        scale, values, vectors = _scaled_eigh(again, moves)
        axes = (vectors / scale[..., None]).mT
        predicted = ((axes @ forward @ first) * (axes @ forward)).sum(axis=-1)
        # An input brings its noise to a line only as far as that line moves it.
        on_lines = (noise[..., None, :] * xp.minimum(abs(forward) / SECOND_STEP, 1)).max(axis=-1)
        on_lines = xp.maximum(on_lines, xp.where(moves, noise, xp.inf).min(-1, keepdims=True))
        rounding = d * jnp.finfo(step.dtype).eps
        uncertainty = (axes**2 * on_lines[..., None, :]).sum(axis=-1) + rounding
        agrees = abs(predicted - values) < _CURVATURE_RTOL * values
        resolved = agrees & (values > DETECTABLE * uncertainty)
        is_fixed = xp.arange(d, dtype=np.int32) >= moves.sum(-1, np.int32, keepdims=True)
        definite = (resolved | is_fixed).all(axis=-1) & xp.isfinite(first + again).all((-2, -1))
        root = (axes @ forward) * step[..., None, :] / xp.sqrt(values)[..., None]
        covariance = xp.where(definite[..., None, None], root.mT @ root, xp.nan)

    error = xp.where(areas == 0, 0, xp.nan_to_num(error, nan=xp.inf) / abs(areas))
    return error, (covariance + covariance.mT) / 2, definite, on_lines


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


@pytree
class _ShiftedPoints:
    """Line i leads to x + `shift` + `nodes[i]` times the row `row_numbers[i]`."""

    layout: Layout = static()
    shift: Array
    rows: Array
    row_numbers: AnyArray
    nodes: Array

    @compiled()
    def __call__(self, i: Array) -> Vector:
        row = entry(self.rows, entry(self.row_numbers, i))
        return self.layout.split(self.shift + entry(self.nodes, i)[..., None] * row)


def _curvature_changes(
    found: Curvature,
    rows: Array,
    at_x: Differences,
    noise: Array,
    max_stretch: float,
    *,
    wanted: Array,
) -> tuple[Array, Array]:
    """Whether the curvature along any of `rows` would change by too much; and the evaluations.

    f is evaluated at most `max_stretch` steps along the Newton step, and the change is
    extrapolated.
    """
    objective, d = found.objective, rows.shape[-1]
    table = curvature.stencil_tables(objective.domain, found.one_sided, rows.dtype)
    extents = objective.domain.extents(rows.dtype)
    fraction, shift = _newton_step(max_stretch, at_x, rows, found.step, found.one_sided, extents)
    nodes, active = _nodes(table, found.step, wanted)
    row_numbers = np.array([0, *np.repeat(np.arange(d), table.shape[-1])], np.int32)
    lines = _ShiftedPoints(objective.call.layout, shift, rows, row_numbers, nodes)
    one = np.ones((1, 1), rows.dtype)
    values, spent = objective.along(LinePoints(lines, len(row_numbers), one, active, tolerant=True))
    if objective.call.on_host:
        # An exception there counts as the edge of fn's domain, unless fn now raises at x too.
        failed = (np.isnan(values[..., 0]) & active).any(axis=-2, keepdims=True)
        spent = spent + objective.along(LinePoints(lines, 1, 0 * one, failed))[1]
    values = values[..., 0, 0]
    return _has_changed(objective.eps, values, table, at_x, found.step, noise, fraction), spent


@jit_without_gradients(static=1)
def _newton_step(
    max_stretch: float,
    at_x: Differences,
    rows: Array,
    step: Array,
    one_sided: Array,
    extents: tuple[Array, Array, Array],
) -> tuple[Array, Array]:
    """The fraction of the Newton step that is within reach, and that move.

    A coordinate that f pushes against its bound stays there.
    """
    xp, slopes, (near, far, inward) = namespace(rows), at_x.first[..., 0], extents
    free = (step != 0) & ~(one_sided & (slopes > 0))
    scale, values, vectors = _scaled_eigh(at_x.second[..., 0], free)
    along_vectors = _times(xp.where(free, slopes / scale, 0), vectors) / values
    along_rows = -_times(along_vectors, vectors.mT) / scale
    along_rows = xp.where(free & ~(one_sided & (along_rows < 0)), along_rows, 0)
    newton = finite_or_zero(_times(along_rows, rows))
    taken = abs(rows).max(axis=-2) * xp.where(one_sided, ONE_SIDED_REACH, 1).astype(rows.dtype)
    room = xp.maximum(xp.where(newton * inward > 0, far, near) - taken, 0)
    reach = xp.minimum(room, max_stretch * abs(step))
    fraction = xp.where(newton == 0, 1, reach / abs(newton)).min(axis=-1, keepdims=True)
    fraction = xp.minimum(fraction, 1)
    return fraction, fraction * newton


def _times(vector: Array, matrix: Array) -> Array:
    return (vector[..., None] * matrix).sum(axis=-2)


@compiled()
def _nodes(table: Array, step: Array, wanted: Array) -> tuple[Array, Array]:
    """The centre and then each row's nodes; and which of them to evaluate."""
    xp, (*leading, d) = namespace(table, step, wanted), step.shape
    nodes = xp.where(step[..., None] != 0, SECOND_STEP * table[..., 0, :], 0)
    nodes = nodes.reshape(*leading, d * table.shape[-1])
    nodes = xp.concatenate([xp.zeros((*leading, 1), nodes.dtype), nodes], axis=-1)
    active = ((nodes != 0) | (xp.arange(nodes.shape[-1]) == 0)) & wanted[..., None]
    return nodes, active[..., None]


@jit_without_gradients(static=1)
def _has_changed(
    eps: float,
    values: Array,
    table: Array,
    at_x: Differences,
    step: Array,
    noise: Array,
    fraction: Array,
) -> Array:
    """A value that is not finite counts as a change: f ends before its minimum."""
    xp, centre = namespace(values), values[..., :1]
    before = xp.linalg.diagonal(at_x.second[..., 0])
    changes = difference(values[..., 1:], centre, step.dtype).reshape(*step.shape, table.shape[-1])
    after = xp.where(table[..., 0, :] == 0, 0, table[..., 1, :] * changes).sum(axis=-1)
    after = after / SECOND_STEP**2
    rounding = 2 * eps * magnitude(centre, step.dtype)
    uncertainty = xp.maximum(noise, rounding) / SECOND_STEP**2
    agrees = abs(after - before) <= _CURVATURE_RTOL * fraction * before + DETECTABLE * uncertainty
    return ~(agrees | (step == 0)).all(axis=-1)


def _scaled_eigh(matrix: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The scale that gives `matrix` a unit diagonal, and its eigenvalues and vectors at that.

    Coordinates that are not `kept` are cut off from the others. They get the last eigenvalues.
    """
    xp, both = namespace(matrix, kept), outer(kept)
    matrix = xp.where(both, finite_or_zero(matrix), 0)
    scale = xp.sqrt(abs(xp.linalg.diagonal(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    scaled = matrix / outer(scale)
    # NumPy raises where JAX gives NaN, and reads one triangle where JAX takes the mean.
    scaled = finite_or_zero(scaled + scaled.mT) / 2
    beyond_all = 1 + abs(scaled).sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True)
    scaled = xp.where(both, scaled, beyond_all * xp.eye(kept.shape[-1], dtype=matrix.dtype))
    values, vectors = xp.linalg.eigh(scaled)
    return scale, values, vectors
