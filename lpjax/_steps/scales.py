"""What follows from x and the precision alone: rounding errors, tolerances and lengths."""

from typing import NamedTuple

import numpy as np

from lpjax._base.layout import Layout, Vector, joined
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.stacking import fused_stack
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation.objective import Objective

# One estimated size is significantly above another at this factor, which noise very rarely reaches.
SIGNIFICANT = 10
# A value can be told from noise of a known size at this many standard deviations.
DETECTABLE = 4
# An entry below this fraction of the largest may be a true zero, with no meaningful relative error.
NEGLIGIBLE = 0.03
# The likely relative error of an entry that earns a warning: 1% is then two standard errors.
WARNING_RTOL = 0.005
# The longest move while f shows no slope, in units of max(1, |x|).
MAX_DISTANCE = 1000
# A small input is assumed to vary f on the scale of this many times its size. Empirical.
SMALL_INPUT_SCALE = 70


def has_spare_digits(eps: float) -> bool:
    """Whether the precision is float64's, so that a digit can be given up for safety."""
    return eps < 1e-10


def is_half_precision(eps: float) -> bool:
    """Whether the precision is below float32's."""
    return eps > 1e-4


def rung_ratio(eps: float) -> float:
    """That of neighbouring steps. It is irrational, so that no grid in f lines up with them."""
    return (7.5 if has_spare_digits(eps) else 2.5) + 5**0.5


def balanced_step(eps: float, order: int, derivative: int = 1) -> float:
    """The h at which rounding, ε/h^derivative, equals truncation, h^order, if f has the scale 1."""
    return eps ** (1 / (order + derivative))


def balanced_error(eps: float, order: int, derivative: int = 1) -> float:
    """The relative error at `balanced_step`."""
    return eps ** (order / (order + derivative))


def short_step(eps: float, order: int = 2, derivative: int = 1) -> float:
    """Below the balanced step curvature is smaller and noise is not, which tells them apart."""
    return (0.25 if has_spare_digits(eps) else 0.6) * balanced_step(eps, order, derivative)


def own_scale(eps: float, size: Array) -> Array:
    """A small x may be its own scale, unless a move by a part of it vanishes in a sum with 1."""
    return namespace(size).where(size > eps**0.75, size, 1)


def long_move(eps: float, size: Array) -> Array:
    """At t = ε^(1/7), two rungs leave an error of t⁴ = ε^(4/7): small, but above ε/t."""
    xp, t = namespace(size), eps ** (1 / 7)
    return xp.minimum(t * xp.maximum(size, 1), min(10 * t, 1 / 2) * own_scale(eps, size))


def slope_rtol(eps: float) -> float:
    """The relative error to allow in a slope: 3e-7 in float64, 8e-4 in float32. Empirical."""
    return eps**0.4 / 2


def rounding(eps: float, size: Array, change: AnyArray = None) -> Array:
    """The standard error of a difference of values of f, from rounding alone.

    `size` is that of f or of its terms. The difference, `change`, may be held in a coarser dtype.
    """
    if change is None:
        return eps / 4 * size
    return eps / 4 * size + max(eps, float(np.finfo(size.dtype).eps)) / 2 * change


class Lengths(NamedTuple):
    """The lengths that guide a search, each as a column with an entry for each line.

    Attributes:
        position: How far the line is from a change of sign in x; zero if it has none.
        unit: max(1, |x|), the scale on which f is assumed to vary.
        usual: The step for a smooth f, on the scale of 1 or of x, whichever is smaller.
        first: The same on the scale of `unit`. A search starts there.
        long: The move on the long line.
        shortest: Below this, x would hardly move.
        near: As far as x may move while it keeps its sign and its order of magnitude.
        far: As far as it may move at all.
        both_ways: As far as f's domain allows a move both ways.
        inward: The sign of the way to the farther bound.
    """

    position: Array
    unit: Array
    usual: Array
    first: Array
    long: Array
    shortest: Array
    near: Array
    far: Array
    both_ways: Array
    inward: Array


def lengths_of(objective: Objective, derivative: int = 1) -> Array:
    """The `Lengths` of the axes of `objective`, stacked."""
    static = objective.call.layout, objective.eps, derivative, objective.is_fragile
    return _lengths(*static, objective.positions(), objective.domain.extents(objective.dtype))


@jit_without_gradients(static=4)
def _lengths(
    layout: Layout,
    eps: float,
    derivative: int,
    is_fragile: bool,
    positions: tuple[Vector, Vector],
    extents: tuple[Array, ...],
) -> Array:
    size, position = (joined(vector, layout)[..., None] for vector in positions)
    xp, (both_ways, one_way, inward) = namespace(size), (a[..., None] for a in extents)
    own, to_zero = own_scale(eps, size), own_scale(eps, position)
    unit = xp.maximum(size, 1)
    usual = short_step(eps, 2, derivative) * xp.minimum(SMALL_INPUT_SCALE * own, 1)
    # At zero any move is exact. This is below practical scales, and its square does not underflow.
    at_zero = eps**2 if has_spare_digits(eps) else max(eps**4, 1e-17)
    shortest = xp.maximum(min(40 * eps, short_step(eps)) * position, at_zero)
    # `h="fixed"` moves by the balanced step in any case, so an f that allows it allows this too.
    near = xp.minimum(xp.maximum(to_zero / 2, balanced_step(eps, 2, derivative) * unit), unit / 2)
    far = xp.minimum(near if is_fragile else MAX_DISTANCE * unit, one_way)
    near = xp.minimum(near, far)
    long = xp.minimum(long_move(eps, size), near)
    first = xp.minimum(usual * unit, far / (2 * rung_ratio(eps)))
    found = Lengths(position, unit, usual, first, long, shortest, near, far, both_ways, inward)
    return fused_stack(found)
