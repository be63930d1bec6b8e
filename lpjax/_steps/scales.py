"""The lengths that follow from x alone: where a search starts, and how far it may go."""

from typing import NamedTuple

from lpjax._base.namespace import namespace
from lpjax._base.types import Array

# Of neighbouring rows. It is not round, so that a grid in f does not line up with the steps.
RATIO = 9.7
# The most that f is followed, in units of max(1, |x|), while it shows no slope.
MAX_DISTANCE = 1000


class Scales(NamedTuple):
    """One length for each line.

    Attributes:
        position: How far the line is from a change of sign in x; zero if it has none.
        unit: max(1, |x|), the scale on which f is assumed to vary.
        start: The longer of the first two rows.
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


def long_step(eps: float) -> float:
    """Two rows leave an error of order t⁴. At this t that is ε^(4/7): small, but above rounding."""
    return eps ** (1 / 7)


def tiny_size(eps: float) -> float:
    """Below this, a move by a share of x can vanish in a sum with numbers of ordinary size."""
    return eps**0.75


def scales_of(
    eps: float,
    derivative: int,
    size: Array,
    position: Array,
    both_ways: Array,
    one_way: Array,
    inward: Array,
) -> Scales:
    """`size` is |x| on an axis. On a line that moves several inputs it is zero."""
    xp = namespace(size)
    unit, balanced = xp.maximum(size, 1), eps ** (1 / (2 + derivative))
    # `h="fixed"` moves this far in any case, so nothing that it survives can break within that.
    near = xp.where(position > 0, xp.maximum(position / 2, balanced * unit), unit / 2)
    near = xp.minimum(near, unit / 2)
    # A small x may be its own scale. It is taken to be, within one row's ratio.
    small = xp.where(size > 0, xp.minimum(RATIO * size, unit), unit)
    start = xp.minimum(long_step(eps) * small, xp.where(size > 0, size / 2, near))
    tiny = (size > 0) & (size < tiny_size(eps))
    start = xp.minimum(xp.where(tiny, near, start), one_way)
    # About the first pass's step.
    usual = balanced / 4 * xp.where(size > 0, xp.minimum(RATIO**2 * size, 1), 1)
    shortest = xp.maximum(4 * eps * position, float(xp.finfo(size.dtype).tiny) ** 0.8)
    # At zero any move is exact, and about 1e-30 is below every scale in practical units.
    shortest = xp.where(
        position > 0, shortest, xp.maximum(shortest, eps**2 if eps < 1e-10 else eps**4)
    )
    near, far = xp.minimum(near, one_way), xp.minimum(MAX_DISTANCE * unit, one_way)
    return Scales(position, unit, start, usual, shortest, near, far, both_ways, inward, tiny)
