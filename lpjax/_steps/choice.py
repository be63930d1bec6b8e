"""The best step, as far as a table shows it.

A stencil of order p for derivative k has, at step h, the error

    gain · noise / h^k  from noise,  and  constant · |Taylor term p + k| · h^p  from truncation.

Each pair of rows bounds both unknowns, and so has a best step and an error. Among the pairs that
resolve f, the one with the least error is chosen.
"""

import math
from typing import NamedTuple

from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.types import Array
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import regimes, table
from lpjax._steps.scales import RATIO, Scales, balanced_error
from lpjax._steps.table import CENTRAL, DETECTABLE, SIGNIFICANT, Pairs, Precision, over_power

# An entry below this fraction of the largest may be a true zero, with no meaningful relative error.
NEGLIGIBLE = 0.03
# The likely relative error of an entry that earns a warning: 1% is then two standard errors.
WARNING_RTOL = 0.005
# The longest step, as a fraction of a pair's longer one: dense directions overshoot by √2.
_MAX_FRACTION = 0.5**0.5


class SearchOptions(NamedTuple):
    """What a search knows before it evaluates f.

    Attributes:
        stencil: The one that the step is for.
        catches_errors: Whether an exception in f can be caught.
        prefers_short: Whether to take a step below the best one if it is accurate enough.
        min_rows: More rows than the step needs give a better measure of the noise.
    """

    stencil: Stencil
    precision: Precision
    catches_errors: bool = False
    prefers_short: bool = True
    min_rows: int = 2

    @property
    def ideal_rtol(self) -> float:
        """The relative error of the stencil on a smooth, well-scaled f."""
        error = balanced_error(self.precision.values, self.stencil.order, self.stencil.derivative)
        return max(error, self.precision.arithmetic)

    @property
    def rtol(self) -> float:
        """Where the search stops: an error within a digit or so of the ideal is good enough."""
        return self.ideal_rtol**0.85


class Choice(NamedTuple):
    """The best step for each (line, output). `SearchResult` documents the fields that it shares.

    Attributes:
        sufficient_step: A step up to the best one that is accurate enough.
        resolved: Whether any pair resolves f.
        constant: Whether, failing that, f is constant near x.
        kink: The error that a kink at x adds; else zero.
        needs_longer: Whether longer rows could still change the answer, however good it looks.
    """

    step: Array
    error: Array
    sufficient_step: Array
    slope: Array
    slope_error: Array
    min_scale: Array
    noise: Array
    not_smooth: Array
    plateau: Array
    other_slope: Array
    other_step: Array
    resolved: Array
    constant: Array
    kink: Array
    needs_longer: Array

    @property
    def scale(self) -> Array:
        """What each error is compared with."""
        xp = namespace(self.slope)
        column = NEGLIGIBLE * abs(self.slope).max(axis=1, keepdims=True)
        return xp.maximum(xp.maximum(abs(self.slope), self.min_scale), column)


def balanced(stencil: Stencil, pairs: Pairs) -> tuple[Array, Array]:
    """Each pair's best step, and the error there."""
    xp, k, p = namespace(pairs.noise), stencil.derivative, stencil.order
    central, one_sided, dtype = pairs.long.node == CENTRAL, stencil.one_sided, pairs.noise.dtype
    gain = xp.where(central, stencil.noise_gain, one_sided.noise_gain).astype(dtype)
    constant = xp.where(central, stencil.error_constant, one_sided.error_constant).astype(dtype)

    # A term that is lost in the noise of the shorter row may still be as large as that noise.
    odd, even = (each * pairs.noise for each in pairs.gains)
    lost = {2: even, 3: over_power(odd, pairs.ratio, 1), 4: over_power(even, pairs.ratio, 2)}
    bounds = {n: xp.maximum(abs(pairs.terms[n - 1]), noise) for n, noise in lost.items()}
    # Where a pair resolves f the terms fall off, so the last two bound all later ones.
    term = bounds[p + k] if p + k in bounds else xp.maximum(bounds[3], bounds[4])

    fraction = (k * gain * pairs.noise / (p * constant * term)) ** (1 / (p + k))
    # Across a wide gap, a term may have levelled off unseen.
    fraction = xp.fmin(fraction, xp.minimum(RATIO * pairs.ratio, _MAX_FRACTION))
    # Far below the shorter row the noise is unknown, since rounding can grow with the step.
    fraction = xp.maximum(fraction, pairs.ratio / RATIO)
    step = fraction * pairs.long.step
    error = xp.hypot(gain * pairs.noise, constant * term * fraction ** (p + k))
    return step, over_power(error, step, k)


def choose(options: SearchOptions, pairs: Pairs, scales: Scales, size: Array) -> Choice:
    """Reads the step and the derivative from a table. `size` is |f(x)|, for each output."""
    xp, k = namespace(size), options.stencil.derivative
    relevant = pairs if k == 1 else table.without_cubic(pairs)
    steps, errors = balanced(options.stencil, relevant)
    scores = xp.maximum(errors, options.ideal_rtol * abs(pairs.derivative(k)))
    regime = regimes.select(pairs, k, scores, scales, size, options.precision)
    resolved = regime.eligible.any(axis=0)
    fallback, constant = _fallback_pairs(pairs, scales, resolved)
    best = table.best_pair(scores, xp.where(resolved[None], regime.eligible, fallback))

    term_error = math.factorial(k) * pairs.gains[k - 1] * (pairs.noise + pairs.misfit / SIGNIFICANT)
    slope_errors = over_power(term_error, pairs.short.step, k)
    derivatives, misfits = map(pairs.derivative, (1, 2)), pairs.misfit / pairs.short.step
    at_best = table.at_pair(
        best, errors, steps, relevant.noise, *derivatives, slope_errors, misfits
    )
    error = at_best[0]
    step, noise_bound, first, second, slope_error, slope_misfit = finite_or_zero(at_best[1:])
    step = xp.where(step > 0, step, pairs.short.step[0])
    noise = _typical_noise(relevant, best, noise_bound)

    # A kink is at x unless the chosen rows fit far better than it would allow.
    kink = regimes.kink(pairs)
    kink = xp.where(kink < SIGNIFICANT * slope_misfit, kink, 0)
    plateau = constant & (pairs.long.change > 0).any(axis=0)
    choice = Choice(
        step=step,
        error=error * xp.where(noise < noise_bound, noise / noise_bound, 1),
        sufficient_step=step,
        slope=first if k == 1 else second,
        slope_error=slope_error,
        min_scale=_min_scale(options, scales, step, first, second, constant),
        noise=noise,
        not_smooth=~resolved & ~constant & (noise_bound > SIGNIFICANT**2 * pairs.misfit[0]),
        plateau=plateau,
        other_slope=regime.other_slope,
        other_step=regime.other_step,
        resolved=resolved,
        constant=constant,
        kink=kink if k == 1 else kink / step,
        needs_longer=regime.needs_longer | plateau,
    )
    if not options.prefers_short:
        return choice
    # A step is not shortened far below the rows that have shown this derivative.
    lowest = xp.where(regime.eligible, pairs.short.step, xp.inf).min(axis=0) / RATIO**k
    sufficient = _sufficient_step(options, choice, scales, size, abs(first))
    sufficient = xp.where(resolved, xp.clip(lowest, sufficient, step), sufficient)
    return choice._replace(sufficient_step=sufficient)


def _min_scale(
    options: SearchOptions,
    scales: Scales,
    step: Array,
    first: Array,
    second: Array,
    constant: Array,
) -> Array:
    """What an error is compared with where the derivative vanishes.

    A slope need only be right for some point within the usual step. Curvature does not matter if it
    would not change the slope over a whole unit. A constant f has no scale.
    """
    xp = namespace(step)
    if options.stencil.derivative == 1:
        scale = second * xp.minimum(step, scales.usual[:, None])
    else:
        scale = first / scales.unit[:, None]
    return xp.where(constant, options.rtol / WARNING_RTOL, abs(scale))


def _fallback_pairs(pairs: Pairs, scales: Scales, resolved: Array) -> tuple[Array, Array]:
    """The pairs to choose from where none resolves f; and where that is because f is constant."""
    xp, change = namespace(resolved), pairs.long.change
    constant = (pairs.change == 0) & (change == 0) & (pairs.noise <= SIGNIFICANT * pairs.rounding)
    # Beside an output that has a slope, one that never outgrows its misfits is noise about a zero.
    largest = xp.where(pairs.misfit < xp.inf, pairs.misfit, 0).max(axis=0, keepdims=True)
    is_noise = (change > 0).any(axis=0) & ~(change > SIGNIFICANT * largest).any(axis=0)
    constant = constant & ~(is_noise & resolved.any(axis=1, keepdims=True))[None]
    # Rows beyond a third of a unit may have stepped over f's features, unless all show only noise.
    is_first = pairs.long.step <= scales.start[None, :, None]
    varies = change > DETECTABLE * xp.where(is_first, pairs.largest_misfit, 0).max(axis=0)[None]
    is_within = 3 * pairs.short.step < scales.unit[None, :, None]
    eligible = xp.where(constant[:1], constant, is_within | ~varies.any(axis=0)[None])
    return eligible, constant[0] & ~resolved


def _sufficient_step(
    options: SearchOptions, choice: Choice, scales: Scales, size: Array, slope: Array
) -> Array:
    """The shortest step that gives the ideal error.

    A longer one would meet mixed derivatives, which no single line shows. A Hessian has such terms
    of the same order as its own truncation. So its step is also held to the balance for an f whose
    Taylor terms are all of one size, unless that costs accuracy.
    """
    xp, k, step, error = namespace(size), options.stencil.derivative, choice.step, choice.error
    value = abs(choice.slope)
    ideal_error = options.ideal_rtol * xp.maximum(value, choice.min_scale)
    sufficient = step * xp.fmin(error / ideal_error, 1) ** (1 / k)
    if k == 2:
        curved = value > SIGNIFICANT * error
        length = xp.where(curved, xp.maximum(2 * scales.near[:, None], step), scales.unit[:, None])
        term = xp.where(curved, value * length * length, size[None] + slope * length)
        balance = 2 * length * (choice.noise / term) ** 0.25
        accurate = xp.where(curved, 2 * step * xp.sqrt(error / (WARNING_RTOL * value)), 0)
        sufficient = xp.fmin(xp.maximum(balance, accurate), sufficient)
    if_constant = xp.minimum(RATIO * scales.usual[:, None], step)
    sufficient = xp.where(choice.constant, if_constant, sufficient)
    return xp.where(sufficient > 0, sufficient, step)


def _typical_noise(pairs: Pairs, best: Array, bound: Array) -> Array:
    """The root mean square of the misfits whose largest is `bound`, less any that are far lower."""
    xp = namespace(bound)
    is_shorter = table.pair_numbers(pairs.misfit) < xp.maximum(best, 1)[None]
    counts = is_shorter & (SIGNIFICANT * pairs.misfit > bound[None])
    total = xp.where(counts, (pairs.misfit / bound[None]) ** 2, 0).sum(axis=0)
    mean = total / counts.sum(axis=0).astype(bound.dtype)
    return bound * xp.where(mean > 0, xp.sqrt(mean), 1)


def shared_step(stencil: Stencil, choice: Choice) -> tuple[Array, Array]:
    """One step for all outputs of each line, and the error of each output there.

    It makes their worst relative error least. An error grows as h^p above its own best step, and as
    1/h^k below it.
    """
    xp, k, p = namespace(choice.step), stencil.derivative, stencil.order
    relative = xp.nan_to_num(choice.error / choice.scale, nan=0, posinf=1)
    # Any step suits an output that never changes.
    relative = xp.where(choice.constant & ~choice.plateau, 0, relative)
    log_error = xp.log(xp.clip(relative, float(xp.finfo(relative.dtype).tiny), 1))
    log_step = xp.log(choice.step)
    below, above = (log_error + k * log_step).max(axis=1), (log_error - p * log_step).max(axis=1)
    step = xp.minimum(xp.exp((below - above) / (k + p)), choice.sufficient_step.max(axis=1))
    factor = step[:, None] / choice.step
    return step, choice.error * xp.where(choice.constant, 1, xp.maximum(factor**p, factor**-k))
