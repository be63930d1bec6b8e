"""What the values on each line of a first pass say about that line's slope.

Besides its slope, a line gives an intercept: the value at x of the polynomial through its points.
An intercept differs from f(x) through curvature, noise or a kink, and any of them could harm the
slope. A slope is also checked again if rounding alone could spoil it.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple

import numpy as np

from lpjax._base.layout import flattened, root_sum_squares
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.types import Array
from lpjax._evaluation import limbs
from lpjax._evaluation.slopes import Sample
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import initial
from lpjax._steps.choice import WARNING_RTOL
from lpjax._steps.scales import RATIO, balanced_error
from lpjax._steps.table import DETECTABLE, SIGNIFICANT, Precision, Rows

# No slope is asked to be better than this many times the stencil's usual error. Empirical.
_USUAL_ERRORS = 30
# However coarse f is, a slope that may be off by more than this fraction is checked again.
_MAX_RTOL = 0.1
# Dense directions are the remedy for rounding, so a search has little left to gain there. They get
# this many times the tolerance. Empirical.
_DENSE_ALLOWANCE = 4
# On the long line one axis's error is only a part of the slope, so that is held to this fraction of
# the tolerance. Empirical.
_LONG_LINE_FRACTION = 1 / 4
# A second difference shrinks as the square of the step, a kink's as the step, and noise not at all.
# What shrinks faster than this power is nearest to the first law, and counts as curvature.
_CURVATURE_POWER = 1.5


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """How accurate a first pass must be.

    Attributes:
        count: The number of lines to check.
        on_axes: Whether they are the axes. Each is then checked on its own.
        stride: That of the design.
    """

    stencil: Stencil
    precision: Precision
    count: int
    on_axes: bool
    stride: float

    @functools.cached_property
    def step(self) -> float:
        return initial.relative_axis_step(self.precision.values, self.stencil.order)

    @functools.cached_property
    def rtol(self) -> float:
        """The relative error to allow in a slope."""
        usual = _USUAL_ERRORS * balanced_error(self.precision.values, self.stencil.order)
        rtol = min(max(self.precision.rtol, usual), _MAX_RTOL)
        return rtol if self.on_axes else _DENSE_ALLOWANCE * rtol

    @functools.cached_property
    def long_line_rtol(self) -> float:
        return _LONG_LINE_FRACTION * self.rtol if self.on_axes else self.rtol

    @functools.cached_property
    def curvature_ratio(self) -> float:
        """The ratio of intercept error to slope at which a Taylor series costs `rtol`."""
        return (2 * self.rtol) ** (1 - 1 / max(len(self.stencil), 2))


def intercepts(nodes: Array, values: Array, reference: Array) -> Array:
    """The value at 0 of the polynomial through each line's values, less `reference`."""
    each = list(nodes.reshape(-1, nodes.shape[-1])[: len(values), :, None].swapaxes(0, 1))
    total = limbs.minus(values[:, 0], reference, nodes.dtype)
    for n, node in enumerate(each[1:], 1):
        factors = [other / (other - node) for m, other in enumerate(each) if m != n]
        change = limbs.minus(values[:, n], values[:, 0], nodes.dtype)
        total = total + functools.reduce(operator.mul, factors) * change
    return total


def _median_of_three(array: Array) -> Array:
    """Of the first, middle and last rows, so that one bad row cannot move it. Of two, the first."""
    xp = namespace(array)
    a, b, c = array[0], array[len(array) // 2 if len(array) > 2 else 0], array[-1]
    return xp.fmax(xp.fmin(a, b), xp.fmin(xp.fmax(a, b), c))


def typical_intercept(sample: Sample, count: int) -> Array:
    """A substitute for f(x) that costs no evaluation, as `limbs` holds it."""
    xp, values = namespace(sample.values), sample.values[:count]
    limb = np.arange(values.shape[-1])[None]
    leading = xp.where(limb == 0, _median_of_three(values[:, 0, :, :1]), 0)
    rest = _median_of_three(intercepts(sample.stencil.nodes, values, leading))
    return leading + xp.where(limb == values.shape[-1] - 1, rest.astype(leading.dtype)[:, None], 0)


class LineChecks(NamedTuple):
    """The outcome for each line. The tolerances are (line, output).

    Attributes:
        suspect: Whether its own values show that its slope may be wrong.
        failed: Whether they are not finite.
        atol: The error that each slope may have, in units of x. It is negative where rounding
            alone exceeds that.
        rounding: The part of `atol` that rounding can cause.
        intercept_atol: The largest distance of an intercept from f(x) that is accepted.
    """

    suspect: Array
    failed: Array
    atol: Array
    rounding: Array
    intercept_atol: Array


def check_lines(
    tolerances: Tolerances,
    sample: Sample,
    jacobian: Array,
    units: Array,
    ratio: Array,
    rows: Rows,
    reference: Array,
    is_centre: bool,
) -> LineChecks:
    """Checks each line for rounding, and for an intercept error that curvature does not explain.

    Args:
        ratio: Each axis's step, over its move on the long line.
        rows: Those of the long line.
        reference: f(x) if `is_centre`, or else `typical_intercept`.
    """
    xp, count, ratio = namespace(units), tolerances.count, ratio[:, None]
    change, finite = sample.slopes[:count], xp.isfinite(sample.slopes[:count])
    # `shortening` is below 1 where a small input has had its step shortened.
    move = shortening = xp.ones((1, 1), units.dtype)
    if tolerances.on_axes:
        move = tolerances.stride * flattened(sample.step)[:, None]
        change = jacobian * move
        shortening = xp.minimum(2 * move / (tolerances.step * units[:, None]), 1)
    else:
        ratio = xp.mean(ratio, keepdims=True)
    change = xp.where(finite & xp.isfinite(change), abs(change), 0)
    size = finite_or_zero(limbs.magnitude(reference, units.dtype))
    # Rounding is known, not guessed from the values, so more of it can be excused.
    chances = [SIGNIFICANT * count, count]
    scale, strict_scale = _error_scales(tolerances, change, shortening, size, chances)

    # f's terms are about as large as its change over a whole unit, even where they cancel.
    terms = xp.maximum(size, change.max(axis=0) / tolerances.step)
    rounding = tolerances.precision.values / 4 * terms[None]
    rounding_rtol = min(tolerances.rtol, 2 * WARNING_RTOL if tolerances.on_axes else 1)
    rounded = (rounding > rounding_rtol * scale) | (change == 0).all()

    off_centre, intercept_atol = xp.zeros_like(rounded), xp.full_like(change, xp.inf)
    if len(tolerances.stencil) > 1:
        residual, likely = _intercept_errors(sample, count, rows, reference, is_centre)
        curvature = _expected_curvature(tolerances, rows, ratio, move)
        is_curvature = residual <= curvature
        intercept_atol = tolerances.curvature_ratio * strict_scale + DETECTABLE * rounding
        intercept_atol = intercept_atol + xp.where(is_curvature, curvature, 0)
        off_centre = ~(residual <= intercept_atol)
        # Near a minimum the slope is small beside the curvature, and no step could do better.
        stationary = (is_curvature & (change * ratio < 2 * likely)).all(axis=0, keepdims=True)
        is_well_scaled = SIGNIFICANT**2 * rounding < xp.minimum(likely, curvature * shortening**2)
        rounded = rounded & ~(stationary & is_well_scaled)

    return LineChecks(
        suspect=(rounded | off_centre).any(axis=1),
        failed=~finite.all(axis=1),
        atol=xp.where(rounded, -xp.inf, tolerances.rtol * scale + DETECTABLE * rounding) / move,
        rounding=xp.where(rounded, 0, DETECTABLE * rounding / move),
        intercept_atol=intercept_atol,
    )


def _error_scales(
    tolerances: Tolerances, change: Array, shortening: Array, size: Array, chances: list[int]
) -> list[Array]:
    """What the error in each change of f is compared with: that change, unless it may be small
    by chance. There is one result for each of `chances`.

    Among n slopes, one is n times below the typical by chance. Such a factor is excused, short of
    an error that would earn a warning. An exact zero comes from symmetry or an unused input. An
    entry of a Jacobian may also be small beside both its row and its column.
    """
    xp = namespace(change)
    typical = root_sum_squares(change, 0)[None] / len(change) ** 0.5 * shortening
    if not tolerances.on_axes:
        return [xp.broadcast_to(typical, change.shape)] * len(chances)
    row = xp.maximum(typical, size[None] * tolerances.step * shortening)
    least = xp.maximum(change, xp.minimum(row, change.max(axis=1, keepdims=True)))
    least = xp.maximum(least, xp.where(change == 0, typical, 0))
    factors = (max(min(chance, WARNING_RTOL / 2 / tolerances.rtol), 1) for chance in chances)
    return [xp.maximum(least, xp.minimum(typical, factor * change)) for factor in factors]


def _expected_curvature(tolerances: Tolerances, rows: Rows, ratio: Array, move: Array) -> Array:
    """The largest intercept error that the curvature along the long line explains."""
    xp = namespace(ratio)
    shrinkage = (ratio / rows.step[-1]) ** _CURVATURE_POWER
    curvature = finite_or_zero(abs(rows.quadratic[-1])) * shrinkage
    # A large x may only be far from the origin, and its step too long for a scale of 1.
    return xp.where((move < tolerances.curvature_ratio) | (not tolerances.on_axes), curvature, 0)


def _intercept_errors(
    sample: Sample, count: int, rows: Rows, reference: Array, is_centre: bool
) -> tuple[Array, Array]:
    """How far each intercept is from f(x), as far as that is known; and its likely distance."""
    xp = namespace(reference)
    residual = intercepts(sample.stencil.nodes, sample.values[:count], reference)
    if is_centre:
        return abs(residual), abs(residual)
    if count == 1:  # With no other intercept, the long line's two rows give f(x).
        residual = (rows.quadratic[0] - rows.quadratic[-1] / RATIO**2) / (1 - RATIO**-2)
    elif count == 2:
        residual = residual[1:] - residual[:1]
    else:
        residual = residual - _median_of_three(residual)[None]
    residual = abs(residual)
    # The line that gave the reference has no residual, but may be as curved as any.
    return residual, xp.where(residual == 0, residual.max(axis=0, keepdims=True), residual)
