"""The lengths that follow from x and the precision: where a search starts, and how far it goes."""

from typing import NamedTuple

from lpjax._base.namespace import namespace
from lpjax._base.types import Array

# The ratio of the steps of neighbouring rows in a table. It is not round, so that a grid in f does
# not line up with the steps.
RATIO = 9.7
# The longest move while f shows no slope, in units of max(1, |x|).
MAX_DISTANCE = 1000
# A move of this many times ε·|x| is still made to within an eighth.
MIN_SPACINGS = 4


def has_spare_digits(eps: float) -> bool:
    """Whether the precision is float64's, so that a digit can be given up for safety."""
    return eps < 1e-10


def is_half_precision(eps: float) -> bool:
    """Whether the precision is below float32's."""
    return eps > 1e-4


def balanced_step(eps: float, order: int, derivative: int = 1) -> float:
    """The h at which rounding, ε/h^derivative, equals truncation, h^order, if f has the scale 1.

    Every step that is chosen without evaluating f is a multiple of this one.
    """
    return eps ** (1 / (order + derivative))


def balanced_error(eps: float, order: int, derivative: int = 1) -> float:
    """The relative error at `balanced_step`."""
    return eps ** (order / (order + derivative))


def long_step(eps: float) -> float:
    """The step t of a test line. Two rows leave an error of t⁴ = ε^(4/7): small, but above ε/t."""
    return eps ** (1 / 7)


def tiny_size(eps: float) -> float:
    """Below this, a move by a fraction of x can vanish in a sum with numbers of ordinary size."""
    return eps**0.75


class Scales(NamedTuple):
    """The lengths that guide a search. Each field has an entry for each line.

    Attributes:
        position: How far the line is from a change of sign in x; zero if it has none.
        unit: max(1, |x|), the scale on which f is assumed to vary.
        start: The longer step of the first two rows.
        usual: The step for a smooth f, on the scale of 1 or of x, whichever is smaller.
        shortest: Below this, x would hardly move.
        near: As far as x may move while it keeps its sign and its order of magnitude.
        far: As far as it may move at all.
        both_ways: As far as f's domain allows a move both ways.
        inward: The sign of the way to the farther bound.
        tiny: Whether x is so small that the first rows are far beyond it.
    """

    position: Array
    unit: Array
    start: Array
    usual: Array
    shortest: Array
    near: Array
    far: Array
    both_ways: Array
    inward: Array
    tiny: Array


def scales_of(
    eps: float,
    derivative: int,
    size: Array,
    position: Array,
    both_ways: Array,
    one_way: Array,
    inward: Array,
) -> Scales:
    """`size` is |x| on an axis, and zero on a line that moves several inputs."""
    xp = namespace(size)
    unit, balanced = xp.maximum(size, 1), balanced_step(eps, 2, derivative)
    # `h="fixed"` moves this far in any case, so an f that allows it allows these moves too.
    near = xp.where(position > 0, xp.maximum(position / 2, balanced * unit), unit / 2)
    near = xp.minimum(near, unit / 2)

    # A small x may be its own scale. It is taken to be, within one row's ratio.
    scale = xp.where(size > 0, xp.minimum(RATIO * size, unit), unit)
    start = xp.minimum(long_step(eps) * scale, xp.where(size > 0, size / 2, near))
    tiny = (size > 0) & (size < tiny_size(eps))
    start = xp.minimum(xp.where(tiny, near, start), one_way)
    # About the step of the first pass.
    usual = balanced / 4 * xp.where(size > 0, xp.minimum(RATIO**2 * size, 1), 1)

    # A power of the least normal number leaves room to divide by it.
    shortest = xp.maximum(MIN_SPACINGS * eps * position, float(xp.finfo(size.dtype).tiny) ** 0.8)
    # At zero any move is exact, and about 1e-30 is below every scale in practical units.
    at_zero = eps**2 if has_spare_digits(eps) else eps**4
    shortest = xp.where(position > 0, shortest, xp.maximum(shortest, at_zero))

    near, far = xp.minimum(near, one_way), xp.minimum(MAX_DISTANCE * unit, one_way)
    return Scales(position, unit, start, usual, shortest, near, far, both_ways, inward, tiny)
