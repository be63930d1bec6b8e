"""Whether the short and the long steps of a table give the same slope, and if not, which is meant.

From the shortest pair that resolves f, the rows agree up to a breakpoint. How they stop agreeing
decides what the longer rows mean:

- If truncation grew gradually towards that point, as a Taylor series does, f is smooth and has a
  feature of that length. The longer rows see only the trend beneath it.
- If the change is abrupt, a part of f has begun to respond that had not before, such as a rounded
  term or a solver with a warm start. The longer rows include that part.

Arrays are (pair, line, output), or (line, output).
"""

import math
from typing import NamedTuple

from lpjax._base.namespace import finite_or_zero, namespace, running_max
from lpjax._base.types import Array
from lpjax._steps.scales import RATIO, Scales
from lpjax._steps.table import (
    DETECTABLE,
    MAX_RELATIVE_MISFIT,
    SIGNIFICANT,
    Pairs,
    Precision,
    at_pair,
    best_pair,
    first_pair,
    of_previous,
    over_power,
    pair_numbers,
)

# Slopes that differ by less than this fraction are the same for the user's purposes.
SAME_SLOPE_RTOL = 0.01
# A change is abrupt at this multiple of the Taylor term that the shorter pairs predict. Should
# that term vanish, the next grows a hundred times faster from row to row, and this is well above.
_ABRUPT = 3 * SIGNIFICANT**2
# A kink or a jump nearby shifts a slope by about its misfit, so this many misfits are allowed.
_MISFITS_OF_SHIFT = 4
# Two residuals repeat if they agree within this fraction, which noise does only by chance.
_REPEAT_RTOL = 1 / 4


class _Breakpoint(NamedTuple):
    """Where and how the rows stop agreeing.

    Attributes:
        before: The pairs from the first whose rows agree, up to the breakpoint.
        after: The pairs beyond it.
        exists: Whether there is one.
        gradual: Whether truncation shows by then, on a close pair that still resolves f.
        abrupt: Whether something sets in by then faster than any Taylor term could.
    """

    before: Array
    after: Array
    exists: Array
    gradual: Array
    abrupt: Array


def _breakpoint(pairs: Pairs, k: int) -> _Breakpoint:
    """Only the term of derivative k counts: a warm start spoils f(x), and so the quadratic term."""
    gap = pairs.disagreement(k)
    numbers, noise = pair_numbers(gap), of_previous(running_max(gap))
    agrees = pairs.resolves | (gap < SAME_SLOPE_RTOL * abs(pairs.short.term(k)))
    follows = numbers > first_pair(agrees)
    rises = pairs.exists & follows & ~(gap <= SIGNIFICANT * noise)
    index = first_pair(rises & ~(gap < SAME_SLOPE_RTOL / 2 * pairs.change))
    reached, after = numbers >= index, numbers > index

    # The disagreement of a pair is its Taylor term of degree k + 2, as the shorter row sees it.
    growth = pairs.long.step / of_previous(pairs.long.step)
    predicted = over_power(noise, of_previous(pairs.ratio) / pairs.ratio, k) * growth ** (k + 2)
    shows_truncation = pairs.exceeds_noise & pairs.resolves & ~pairs.has_gap
    return _Breakpoint(
        before=agrees & ~reached,
        after=after,
        exists=reached[-1],
        gradual=(follows & ~after & shows_truncation).any(axis=0),
        abrupt=(reached & ~after & (gap > _ABRUPT * predicted)).any(axis=0),
    )


def _short_slope(
    pairs: Pairs, k: int, slopes: Array, split: _Breakpoint
) -> tuple[Array, Array, Array]:
    """The best slope before the breakpoint, its step, and the longer pairs that contradict it."""
    step, gain = pairs.short.step, math.factorial(k) * pairs.gains[k - 1]
    errors = 2 * gain * over_power(pairs.disagreement(k), step, k)
    best = best_pair(errors, split.before)
    slope, error, its_step = at_pair(best, slopes, errors, step)[:, None]

    shift = _MISFITS_OF_SHIFT * gain * over_power(pairs.largest_misfit / (1 - pairs.ratio), step, k)
    is_precise = shift < _MISFITS_OF_SHIFT * MAX_RELATIVE_MISFIT * abs(slope)
    is_precise = pairs.resolves | (split.abrupt[None] & is_precise)
    is_longer = (pair_numbers(slopes) > first_pair(split.before)) & ~split.before
    is_apart = abs(slopes - slope) - shift - error > SAME_SLOPE_RTOL / 4 * abs(slope)
    return slope[0], its_step[0], is_longer & is_precise & is_apart


class Regime(NamedTuple):
    """Which part of the table gives the answer.

    Attributes:
        eligible: The pairs from which the answer may come.
        needs_longer: Whether longer rows could reveal another slope, or make it more precise.
        other_slope: The slope that is passed over, if the user may mean that one; else NaN.
        other_step: A step that gives it.
    """

    eligible: Array
    needs_longer: Array
    other_slope: Array
    other_step: Array


def select(
    pairs: Pairs, k: int, errors: Array, scales: Scales, size: Array, precision: Precision
) -> Regime:
    """Chooses between the short steps and the long ones. `errors` ranks the pairs."""
    xp, slopes, ordinary_x = namespace(size), pairs.derivative(k), ~scales.tiny[:, None]
    split = _breakpoint(pairs, k)
    short_slope, short_step, differs = _short_slope(pairs, k, slopes, split)
    best_long = best_pair(errors, differs)
    long_slope, long_noise, long_step = at_pair(best_long, slopes, pairs.noise, pairs.short.step)
    has_two, levels_off = differs.any(axis=0), saturates(pairs)

    # How far the short slope holds to three digits, in usual steps.
    holds = SIGNIFICANT * pairs.disagreement(k) < SAME_SLOPE_RTOL * abs(pairs.short.term(k))
    extent = xp.where(split.before & holds, pairs.long.step, 0).max(axis=0)
    extent = extent / scales.usual[:, None]
    # Detail that leaves f a quarter of its digits may be noise. For a tiny x, its size says
    # nothing: the long rows may be far beyond the scale of x, or the short ones lost in a sum.
    may_be_noise = ordinary_x & (
        long_noise < precision.values**0.25 * magnitude(pairs, scales, size)
    )

    # Noise can hide a gradual onset, but what is too large to be noise is a feature even so.
    is_feature = has_two & ~may_be_noise & ordinary_x
    smooth = split.exists & ~split.abrupt & (split.gradual | is_feature)
    is_ripple = may_be_noise & ~levels_off & (extent < RATIO**-2)
    takes_long = has_two & (~smooth | is_ripple)

    # A slope that does not last about as far as the usual step is just noise, and no alternative.
    short_matters = (extent > 0.5) & ordinary_x & split.abrupt
    long_matters = (differs & pairs.resolves).any(axis=0) & (may_be_noise | levels_off)
    ambiguous = xp.where(takes_long, short_matters, long_matters)

    is_trend = smooth[None] & (split.after | differs)
    # Next to a pair that resolves f, one with more truncation still gives a tight bound on it.
    nearly_resolves = pairs.misfit < 3 * MAX_RELATIVE_MISFIT * pairs.change
    is_usable = pairs.resolves | (of_previous(pairs.resolves) & nearly_resolves)
    return Regime(
        eligible=xp.where(takes_long[None], differs, is_usable & ~is_trend),
        needs_longer=split.exists & ~smooth,
        other_slope=xp.where(ambiguous, xp.where(takes_long, short_slope, long_slope), xp.nan),
        other_step=xp.where(ambiguous, xp.where(takes_long, short_step, long_step), 0),
    )


def magnitude(pairs: Pairs, scales: Scales, size: Array) -> Array:
    """The size of f: |f(x)|, plus its change over min(1, |x|), since x may be a root."""
    xp, long = namespace(size), pairs.long
    length = xp.where((scales.position > 0) & ~scales.tiny, xp.minimum(scales.position, 1), 1)
    change = abs(long.linear) / long.step * length[None, :, None]
    # Noise inflates this on short rows and truncation on long ones, so the least is the best.
    return size[None] + finite_or_zero(xp.where(xp.isnan(change), xp.inf, change).min(axis=0))


def saturates(pairs: Pairs) -> Array:
    """Whether successive pairs have the same residuals, as beyond a jump or a saturating term."""
    xp, r = namespace(pairs.noise), pairs.ratio
    linear, quadratic = pairs.linear_residual / (1 - r), pairs.quadratic_residual / (1 - r * r)
    difference = xp.hypot(linear[1:] - linear[:-1], quadratic[1:] - quadratic[:-1])
    repeats = difference / _REPEAT_RTOL < xp.hypot(linear, quadratic)[1:]
    return (repeats & (pairs.misfit > SIGNIFICANT * pairs.rounding)[1:]).any(axis=0)


def kink(pairs: Pairs) -> Array:
    """Half the largest jump in slope that any pair shows.

    At a kink the quadratic term grows in proportion to the step. A third of it is allowed as error.
    """
    xp, short = namespace(pairs.noise), pairs.short
    is_linear = 3 * abs(pairs.ratio * pairs.long.quadratic - short.quadratic) < abs(short.quadratic)
    is_kink = is_linear & (abs(pairs.quadratic_residual) > DETECTABLE * pairs.expected_noise)
    return xp.where(is_kink, abs(short.quadratic) / short.step, 0).max(axis=0)
