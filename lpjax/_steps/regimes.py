"""Whether the short and the long rows of a table tell the same story, and if not, which to believe.

From the shortest pair that resolves f, the rows agree until one pair departs from the others. The
way in which it does so decides what the longer rows mean:

- If truncation grew towards that point as a Taylor series does, f is smooth and has a feature of
  that length. The longer rows see only the trend beneath it.
- If nothing announced it, a part of f has begun to respond that had not before, such as a rounded
  term or a solver with a warm start. The longer rows include that part.

Arrays are (pair, line, output), or (line, output).
"""

import math
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import finite_or_zero, namespace, running_max
from lpjax._base.types import Array
from lpjax._steps.scales import RATIO, Scales
from lpjax._steps.table import DETECTABLE, RESOLVED, SIGNIFICANT, Pairs, Precision, per

# Slopes that differ by less than this share are the same for the user's purposes.
SAME = 0.01


def least(errors: Array, eligible: Array) -> Array:
    """The index of the longest eligible pair among those whose error is about the least."""
    xp = namespace(errors)
    errors = xp.where(eligible & (errors < xp.inf), errors, xp.inf)
    good = (errors < xp.inf) & (errors <= 1.2 * errors.min(axis=0, keepdims=True))
    return xp.where(good, _numbers(errors), 0).max(axis=0)


def picked(index: Array, *arrays: Array) -> Array:
    """For each entry, its pair of that index, in each array. One sum compiles as one kernel."""
    xp = namespace(index)
    is_it = _numbers(arrays[0]) == index[None]
    return xp.stack([xp.where(is_it, array, 0) for array in arrays]).sum(axis=1)


def first(flags: Array) -> Array:
    """The index of the first flagged pair, with an axis for pairs; or one beyond the last."""
    return namespace(flags).where(flags, _numbers(flags), len(flags)).min(axis=0, keepdims=True)


def _numbers(array: Array) -> Array:
    return np.arange(len(array), dtype=np.int32)[:, None, None]  # type: ignore[return-value]


def of_previous(array: Array) -> Array:
    xp = namespace(array)
    return xp.concatenate([xp.zeros_like(array[:1]), array[:-1]])


class _Departure(NamedTuple):
    """Where and how the rows stop agreeing.

    Attributes:
        local: The pairs from the first that agrees with itself up to the departure.
        beyond: Those after it.
        exists: Whether there is one.
        announced: Whether truncation shows by then, on a close pair that still resolves f.
        abrupt: Whether something sets in by then faster than any Taylor term could.
    """

    local: Array
    beyond: Array
    exists: Array
    announced: Array
    abrupt: Array


def _departure(pairs: Pairs, k: int) -> _Departure:
    """Only the term of derivative k counts: a warm start spoils f(x), and so the even parts."""
    miss = pairs.miss(k)
    agrees = pairs.resolves | (miss < SAME * abs(pairs.short.term(k)))
    numbers, noise = _numbers(miss), of_previous(running_max(miss))
    follows = numbers > first(agrees)
    rises = pairs.exists & follows & ~(miss <= SIGNIFICANT * noise)
    departure = first(rises & ~(miss < SAME / 2 * pairs.change))
    departed, beyond = numbers >= departure, numbers > departure

    # A pair's miss is its Taylor term of degree k + 2, as the shorter row sees it. Should that
    # vanish, the next one grows a hundred times faster from row to row.
    growth = pairs.long.step / of_previous(pairs.long.step)
    predicted = per(noise, of_previous(pairs.ratio) / pairs.ratio, k) * growth ** (k + 2)
    return _Departure(
        local=agrees & ~departed,
        beyond=beyond,
        exists=departed[-1],
        announced=(follows & ~beyond & pairs.rises & pairs.resolves & ~pairs.is_gap).any(axis=0),
        abrupt=(departed & ~beyond & (miss > 3 * SIGNIFICANT**2 * predicted)).any(axis=0),
    )


class Comparison(NamedTuple):
    """What the departure means.

    Attributes:
        eligible: The pairs from which the answer may come.
        unsettled: Whether more rows could reveal a slope that is not the local one, or sharpen it.
        other_slope: The slope that is passed over, if the user may mean that one; else NaN.
        other_step: A step that gives it.
    """

    eligible: Array
    unsettled: Array
    other_slope: Array
    other_step: Array


def compare(
    pairs: Pairs, k: int, errors: Array, scales: Scales, size: Array, precision: Precision
) -> Comparison:
    """`errors` ranks the pairs."""
    xp, slopes, step = namespace(size), pairs.derivative(k), pairs.short.step
    departure, gain = _departure(pairs, k), math.factorial(k) * pairs.gains[k - 1]
    local_blur = 2 * gain * per(pairs.miss(k), step, k)
    nearest = least(local_blur, departure.local)
    local, its_blur, its_step = picked(nearest, slopes, local_blur, step)[:, None]

    # Four times the misfit, since a kink or a jump nearby shifts the slope by about that misfit.
    blur = 4 * gain * per(pairs.unexplained / (1 - pairs.ratio), step, k)
    apart = abs(slopes - local) - blur - its_blur
    is_sharp = pairs.resolves | (departure.abrupt[None] & (blur < 4 * RESOLVED * abs(local)))
    is_longer = (_numbers(slopes) > first(departure.local)) & ~departure.local
    differs = is_longer & is_sharp & (apart > SAME / 4 * abs(local))
    disputed, rival = differs.any(axis=0), least(errors, differs)

    # How far the local slope holds to three digits, in usual steps.
    holds = departure.local & (SIGNIFICANT * pairs.miss(k) < SAME * abs(pairs.short.term(k)))
    extent = xp.where(holds, pairs.long.step, 0).max(axis=0) / scales.usual[:, None]
    # Roughness that leaves f a quarter of its digits may be noise. For a tiny x, size says nothing:
    # the long rows may be far beyond its scale, or the short ones lost in a sum.
    rival_slope, rival_noise, rival_step = picked(rival, slopes, pairs.noise, step)
    faint = rival_noise < precision.values**0.25 * magnitude(pairs, scales, size)
    faint = faint & ~scales.tiny[:, None]
    levels_off = saturates(pairs)
    # Noise can hide the announcement, but what is too large to be noise is a feature even so.
    is_large = disputed & ~faint & ~scales.tiny[:, None]
    smooth = departure.exists & ~departure.abrupt & (departure.announced | is_large)
    is_ripple = faint & ~levels_off & (extent < RATIO**-2)
    takes_longer = disputed & (~smooth | is_ripple)

    # A slope that does not last as far as the usual step is no alternative: that is just noise.
    lasts = (extent > 0.5) & ~scales.tiny[:, None]
    has_trend = (differs & pairs.resolves).any(axis=0)
    ambiguous = xp.where(takes_longer, lasts & departure.abrupt, has_trend & (faint | levels_off))
    is_trend = smooth[None] & (departure.beyond | differs)
    # Next to a pair that resolves f, one with more truncation still gives a sharp bound on it.
    bounds = pairs.resolves | (
        of_previous(pairs.resolves) & (pairs.misfit < 3 * RESOLVED * pairs.change)
    )
    return Comparison(
        eligible=xp.where(takes_longer[None], differs, bounds & ~is_trend),
        unsettled=departure.exists & ~smooth,
        other_slope=xp.where(ambiguous, xp.where(takes_longer, local[0], rival_slope), xp.nan),
        other_step=xp.where(ambiguous, xp.where(takes_longer, its_step[0], rival_step), 0),
    )


def magnitude(pairs: Pairs, scales: Scales, size: Array) -> Array:
    """|f|, and since x may be a root, f's change over 1 or |x|, whichever is shorter."""
    xp, long = namespace(size), pairs.long
    length = xp.where((scales.position > 0) & ~scales.tiny, xp.minimum(scales.position, 1), 1)
    change = abs(long.odd) / long.step * length[None, :, None]
    # Noise inflates this on short rows and truncation on long ones, so the least is the best.
    return size[None] + finite_or_zero(xp.where(xp.isnan(change), xp.inf, change).min(axis=0))


def saturates(pairs: Pairs) -> Array:
    """Whether two successive pairs miss by the same amounts, to within a quarter.

    Beyond a jump at x or a term that saturates, they do. Noise does so only by chance.
    """
    xp, r = namespace(pairs.noise), pairs.ratio
    odd, even = pairs.odd / (1 - r), pairs.even / (1 - r * r)
    same = 4 * xp.hypot(odd[1:] - odd[:-1], even[1:] - even[:-1]) < xp.hypot(odd, even)[1:]
    return (same & (pairs.misfit > SIGNIFICANT * pairs.rounding)[1:]).any(axis=0)


def kink(pairs: Pairs) -> Array:
    """Half the largest jump in slope that a pair shows, as an even part that grows linearly."""
    xp, short = namespace(pairs.noise), pairs.short
    is_linear = 3 * abs(pairs.ratio * pairs.long.even - short.even) < abs(short.even)
    is_kink = is_linear & (abs(pairs.even) > DETECTABLE * pairs.level)
    return xp.where(is_kink, abs(short.even) / short.step, 0).max(axis=0)
