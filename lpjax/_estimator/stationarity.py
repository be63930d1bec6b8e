"""Whether the Hessian at x can stand for the one at the minimum.

If the data fix only a product a·b, f has a curved valley of minima, with no curvature along it.
Beside the valley there is some, in proportion to the gradient, so where an optimiser stops the
Hessian can be definite. No size of gradient is safe or unsafe in itself: what matters is how much
the curvature changes over the Newton step, as in Kantorovich's theorem. For such a valley it
changes by all of its size, for |x|ᵖ by (p − 2)/(p − 1), and for a quadratic not at all.
"""

import numpy as np

from lpjax._base.eigen import scaled_eigh
from lpjax._base.layout import Layout, Vector, entry
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array
from lpjax._estimator import curvature
from lpjax._estimator.curvature import ONE_SIDED_REACH, Curvature, Differences
from lpjax._evaluation.objective import LinePoints
from lpjax._evaluation.values import difference, magnitude
from lpjax._steps.scales import DETECTABLE

# Two curvatures agree within this fraction, which moves a standard error by about an eighth. It is
# half of what the theorem allows, and so half of the least change at a smooth degenerate minimum.
CURVATURE_RTOL = 1 / 4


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


def curvature_changes(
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
    scale, values, vectors = scaled_eigh(at_x.second[..., 0], free)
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
    nodes = xp.where(step[..., None] != 0, table[..., 0, :], 0)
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
    rounding = 2 * eps * magnitude(centre, step.dtype)
    uncertainty = xp.maximum(noise.max(axis=-1, keepdims=True), rounding)
    agrees = abs(after - before) <= CURVATURE_RTOL * fraction * before + DETECTABLE * uncertainty
    return ~(agrees | (step == 0)).all(axis=-1)
