"""The default's first step along the axes, and what each line's own values say about it.

Besides its slope, a line gives an intercept: what f(x) would be if the stencil were exact.
Intercepts disagree through curvature, noise or a kink, and any of them could harm the slope.
"""

import dataclasses
import functools
import math
import operator
from typing import NamedTuple

import jax
import numpy as np

from lpjax._base.layout import Layout, Vector, flattened, root_sum_squares
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import sizes
from lpjax._steps.choice import TOLERATED
from lpjax._steps.protocol import Formula, Sample
from lpjax._steps.scales import RATIO
from lpjax._steps.table import DETECTABLE, SIGNIFICANT, Precision, Rows


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """What may be asked of a slope. `count` lines are judged; with `on_axes`, each on its own."""

    formula: Formula
    precision: Precision
    count: int
    on_axes: bool
    stride: float

    @functools.cached_property
    def step(self) -> float:
        """The first move along an axis, per unit of max(1, |x|).

        It is below the balance of rounding and truncation, since on a shorter line curvature
        is smaller and noise is not, which tells them apart.
        """
        order, eps = self.formula.order, self.precision.values
        share = 1.0 if order == 1 else 0.25 if eps < 1e-10 else 0.6
        return share * eps ** (1 / (order + 1))

    @functools.cached_property
    def rtol(self) -> float:
        """The relative error to allow: no less than thirty times the stencil's usual one.

        Dense directions are the remedy for rounding, so there a search has little left to gain.
        """
        order, eps = self.formula.order, self.precision.values
        rtol = min(max(self.precision.rtol, 30 * eps ** (order / (order + 1))), 0.1)
        return rtol if self.on_axes else 4 * rtol

    @functools.cached_property
    def on_line(self) -> float:
        """The same for a long line. One axis's error is only a part of its slope."""
        return self.rtol / 4 if self.on_axes else self.rtol

    @functools.cached_property
    def curvature(self) -> float:
        """The ratio of intercept error to slope at which a Taylor series costs `rtol`."""
        return (2 * self.rtol) ** (1 - 1 / max(len(self.formula.nodes), 2))


@jit_without_gradients(static=2)
def first_step(limits: Tolerances, dtype: np.dtype, x: Vector) -> Vector:
    """Caches hold the values at these points, so they must not change."""
    xp = namespace(x)

    def step(size: jax.Array, uneven: jax.Array, off_grid: jax.Array) -> jax.Array:
        move = limits.step * xp.maximum(size, 1) * uneven
        if limits.precision.values > 1e-10:
            return move * per_stride
        # With digits to spare, a small x is taken as its own scale, and keeps its sign.
        # Among many inputs some are small by chance, so it counts for less.
        share = min(70 * limits.step * min(max(limits.count / 10, 1), 100), 0.1)
        small = share * xp.maximum(size, float(np.finfo(dtype).tiny) ** 0.5)
        move = xp.where(size > 0, xp.minimum(move, small), move)
        # An f that casts x to float32 still moves by this, yet it is no short binary number.
        spacing = 2.0 ** (xp.floor(xp.log(size) * (1 / math.log(2))) - 23)
        on_grid = xp.rint(move / spacing) * spacing * off_grid
        return xp.where((4 * spacing < move) & (move < 1e5 * spacing), on_grid, move) * per_stride

    # XLA divides by a constant in this way, and takes a logarithm to base 2 as above.
    per_stride = 1 / dtype.type(limits.stride)
    return list(map(step, sizes(x, dtype), *_factors(tuple(part.shape for part in x), dtype)))


@functools.lru_cache(16)
def _factors(shapes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> tuple[Vector, Vector]:
    """From 0.8 to 1.2, and just above 1. Each is rounded once, as by a fused multiply-add.

    Unequal steps make equal curvatures, and equal faults, show as unequal intercepts.
    """
    layout = Layout(shapes, (None,) * len(shapes))
    spread = (np.arange(layout.d, dtype=np.uint32) * np.uint32(2654435769) >> 8) * 2.0**-24
    uneven = dtype.type(0.4) * (2 + spread)
    off_grid = 1 + dtype.type(2**-20.5) * (1 + spread).astype(dtype).astype(float)
    return layout.split(uneven.astype(dtype)), layout.split(off_grid.astype(dtype))


def intercepts(nodes: jax.Array, values: jax.Array, reference: jax.Array) -> jax.Array:
    """The value at 0 of the polynomial through each line's values, less `reference`."""
    each = list(nodes.reshape(-1, nodes.shape[-1])[: len(values), :, None].swapaxes(0, 1))
    total = limbs.minus(values[:, 0], reference, nodes.dtype)
    for n, node in enumerate(each[1:], 1):
        factors = [other / (other - node) for m, other in enumerate(each) if m != n]
        change = limbs.minus(values[:, n], values[:, 0], nodes.dtype)
        total = total + functools.reduce(operator.mul, factors) * change
    return total


def _middle(array: jax.Array) -> jax.Array:
    """The median of three rows, which one bad row cannot move. With two rows, the first."""
    xp = namespace(array)
    a, b, c = array[0], array[len(array) // 2 if len(array) > 2 else 0], array[-1]
    return xp.fmax(xp.fmin(a, b), xp.fmin(xp.fmax(a, b), c))


def reference(limits: Tolerances, sample: Sample) -> jax.Array:
    """A stand-in for f(x), as `limbs` holds it: a typical intercept."""
    xp = namespace(sample.values)
    values = sample.values[: limits.count]
    limb = np.arange(values.shape[-1])[None]
    rough = xp.where(limb == 0, _middle(values[:, 0, :, :1]), 0)
    rest = _middle(intercepts(sample.rule.nodes, values, rough)).astype(rough.dtype)
    return rough + xp.where(limb == values.shape[-1] - 1, rest[:, None], 0)


class Evidence(NamedTuple):
    """What the first pass says of itself.

    Attributes:
        suspect: Whether each line's own values call it into doubt.
        failed: Whether they are not finite.
        allowed: The error that each slope may have, in units of x, as (line, output). It is
            negative where rounding alone exceeds that.
        rounding: The part of it that rounding can cause.
        residual: The largest distance of an intercept from f(x) that raises no doubt.
    """

    suspect: jax.Array
    failed: jax.Array
    allowed: jax.Array
    rounding: jax.Array
    residual: jax.Array


def weigh(
    limits: Tolerances,
    sample: Sample,
    jacobian: jax.Array,
    units: jax.Array,
    ratio: jax.Array,
    rows: Rows,
    reference: jax.Array,
    is_centre: bool,
) -> Evidence:
    """`rows` are the long line's, and `ratio` is each axis's step over its move on that line."""
    xp = namespace(units)
    count, dtype = limits.count, units.dtype
    finite, change, ratio = (
        xp.isfinite(sample.slopes[:count]),
        sample.slopes[:count],
        ratio[:, None],
    )
    move = shrunk = xp.ones((1, 1), dtype)
    if limits.on_axes:
        move = limits.stride * flattened(sample.step)[:, None]
        change, shrunk = jacobian * move, xp.minimum(2 * move / (limits.step * units[:, None]), 1)
    else:
        ratio = xp.mean(ratio, keepdims=True)
    change = xp.where(finite & xp.isfinite(change), abs(change), 0)
    size = finite_or_zero(limbs.magnitude(reference, dtype))
    # Rounding is known, not guessed from the values, so more of it can be excused.
    signal, strict = _signals(limits, change, shrunk, size, [SIGNIFICANT * count, count])

    # f's terms are about as large as its change over a whole unit, even where they cancel.
    terms = xp.maximum(size, change.max(axis=0) / limits.step)
    rounding = limits.precision.values / 4 * terms[None]
    share = min(limits.rtol, 2 * TOLERATED if limits.on_axes else 1)
    lost = (rounding > share * signal) | (change == 0).all()
    bent, harmless = xp.zeros_like(lost), xp.full_like(change, xp.inf)
    if len(limits.formula.nodes) > 1:
        residual, own = _residuals(sample, count, rows, reference, is_centre)
        # A second difference shrinks as the square of the step, a kink's linearly and noise not at
        # all. What lies nearer to the first law than to the second is curvature.
        curvature = finite_or_zero(abs(rows.even[-1])) * (ratio / rows.step[-1]) ** 1.5
        # But a large x may be far from the origin, and its step too long for a scale of 1.
        curvature = xp.where((move < limits.curvature) | (not limits.on_axes), curvature, 0)
        # Near a minimum the slope is small beside the curvature, and no step could do better.
        is_curvature = residual <= curvature
        stationary = is_curvature & (change * ratio < 2 * own)
        harmless = (
            limits.curvature * strict + DETECTABLE * rounding + xp.where(is_curvature, curvature, 0)
        )
        bent = ~(residual <= harmless)
        is_well_scaled = SIGNIFICANT**2 * rounding < xp.minimum(own, curvature * shrunk**2)
        lost = lost & ~(stationary.all(axis=0, keepdims=True) & is_well_scaled)

    return Evidence(
        suspect=(lost | bent).any(axis=1),
        failed=~finite.all(axis=1),
        allowed=xp.where(lost, -xp.inf, limits.rtol * signal + DETECTABLE * rounding) / move,
        rounding=xp.where(lost, 0, DETECTABLE * rounding / move),
        residual=harmless,
    )


def _signals(
    limits: Tolerances, change: jax.Array, shrunk: jax.Array, size: jax.Array, chances: list[float]
) -> list[jax.Array]:
    """What each change in f is judged against: itself, unless it may be small by chance.

    Among n slopes one is n times below the typical by chance, and each of `chances` is excused,
    short of an error that would earn a warning. An exact zero comes from symmetry or an unused
    input. An entry of a Jacobian may also be small beside both its row and its column.
    """
    xp = namespace(change)
    typical = root_sum_squares(change, 0)[None] / len(change) ** 0.5 * shrunk
    if not limits.on_axes:
        return [xp.broadcast_to(typical, change.shape)] * len(chances)
    row = xp.maximum(typical, size[None] * limits.step * shrunk)
    least = xp.maximum(change, xp.minimum(row, change.max(axis=1, keepdims=True)))
    least = xp.maximum(least, xp.where(change == 0, typical, 0))
    factors = (max(min(chance, TOLERATED / 2 / limits.rtol), 1) for chance in chances)
    return [xp.maximum(least, xp.minimum(typical, factor * change)) for factor in factors]


def _residuals(
    sample: Sample, count: int, rows: Rows, reference: jax.Array, is_centre: bool
) -> tuple[jax.Array, jax.Array]:
    """How far each intercept is from f(x), as far as that is known; and its likely distance."""
    xp = namespace(reference)
    residual = intercepts(sample.rule.nodes, sample.values[:count], reference)
    if is_centre:
        return abs(residual), abs(residual)
    if count == 1:  # With no other intercept, the long line's two rows give f(x).
        residual = (rows.even[0] - rows.even[-1] / RATIO**2) / (1 - RATIO**-2)
    else:
        residual = residual[1:] - residual[:1] if count == 2 else residual - _middle(residual)[None]
    residual = abs(residual)
    # The line that stands in for f(x) has no residual, but may be as curved as any.
    return residual, xp.where(residual == 0, residual.max(axis=0, keepdims=True), residual)
